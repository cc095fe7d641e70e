"""`update` in the user's own loop: keywords, donation, and calls outside jit."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdsa_jax as rdsa
from tests.helpers import NEWTON, PERM, SPSA, assert_same, bowl, noisy_bowl
from tests.marks import slow

SLOPE = rdsa.estimate_gradient(rdsa.permutation(), 0.5)
X = np.zeros(2, "float32")


@contextlib.contextmanager
def compilations():
    seen = []

    def note(event, duration, **_):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
@pytest.mark.parametrize("compile", [lambda f: f, jax.jit])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x, batch: bowl(x - batch["shift"]),
        lambda x, key, batch=None: bowl(x - batch["shift"]),
        lambda x, batch, key: bowl(x - batch["shift"]),
    ],
)
def test_named_keywords_reach_the_loss(loss, compile, wrap):
    tx = optax.chain(SLOPE, optax.sgd(0.5))

    def step(batch):
        return tx.update(None, tx.init(X), X, value_fn=wrap(loss), key=0, batch=batch, other=1)[0]

    assert_same(compile(step)({"shift": np.array([1.0, 2.0])}), np.array([2, 3]), 1e-6)


@pytest.mark.parametrize(
    "tx",
    [
        rdsa.auto(),
        rdsa.second_order(rdsa.permutation(), warm_start=SPSA, warm_steps=2, feedback=True),
        rdsa.paper.method("1spsa"),
    ],
)
def test_no_two_leaves_of_a_fresh_state_share_a_buffer(tx):
    buffers = [x.unsafe_buffer_pointer() for x in jax.tree.leaves(tx.init(X)) if x.size]
    assert len(set(buffers)) == len(buffers)


def test_donating_a_state_spares_the_users_arrays():
    hessian = 2 * jnp.eye(2)
    tx = rdsa.second_order(rdsa.permutation_pairs(), 1.0, 0.5, initial_hessian=hessian)
    step = jax.jit(functools.partial(tx.update, None, value_fn=bowl), donate_argnums=0)
    assert_same(step(tx.init(X), X)[0], np.ones(2), 1e-5)
    assert not hessian.is_deleted()


@pytest.mark.parametrize("tx", [slow(rdsa.auto(mask=[True, False])), NEWTON, PERM])
def test_outside_jit_one_compilation_serves_every_value_that_the_loss_reads(tx):
    params, outside = [jnp.zeros(2), jnp.ones(())], {}

    def loss(p, key):
        return outside["weight"] * noisy_bowl(jax.nn.relu(p[0] + 1) - outside["shift"], key) + p[1]

    def value(state, weight, shift):
        outside.update(weight=weight, shift=shift)
        state = tx.update(None, state, params, value_fn=lambda p, key: loss(p, key), key=0)[1]
        return state.tally.last_value

    state, shifts = tx.init(params), [jnp.zeros(2), jnp.array([3.0, 3.0])]
    with compilations() as first:
        near = value(state, 1.0, shifts[0])
    with compilations() as later:
        far = value(state, 5.0, shifts[1])
    assert 1 <= len(first) <= 5
    assert not later
    assert_same((near, far), (1, 1 + 5 * 18), 0.05)


@pytest.mark.slow
def test_outside_jit_a_host_takes_the_steps_that_minimize_does(x64):
    tx, x = rdsa.auto(), jnp.zeros(2)
    state, key = tx.init(x), jax.random.fold_in(jax.random.key(0), 0)
    reward = rdsa.host(lambda x, seed: -bowl(x) + 0.01 * np.random.default_rng(seed).normal())
    result = rdsa.minimize(reward, x, 100, maximize=True)
    for _ in range(result.nit):
        updates, state = tx.update(None, state, x, value_fn=reward, key=key, maximize=True)
        x = x + updates
    assert_same(x, result.x, 1e-6)
    with pytest.raises(ZeroDivisionError):
        tx.update(None, state, x, value_fn=rdsa.host(lambda x: 1 / 0), key=0)


def test_outside_jit_a_schedule_may_branch_in_python():
    tx = rdsa.first_order(rdsa.permutation(), lambda n: 0.5 if n < 1 else 0.0, 0.5)
    first, state = tx.update(None, tx.init(X), X, value_fn=bowl)
    assert_same((first, tx.update(None, state, X, value_fn=bowl)[0]), (np.ones(2), X))


def slope(loss, **keywords):
    return SLOPE.update(None, SLOPE.init(X), X, value_fn=loss, key=0, **keywords)[0]


def shifted(x, batch=0.0):
    return bowl(x - batch)


@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x, **kw: bowl(x - kw.get("batch", 0) + kw.get("value", 0) + kw.get("budget", 0)),
        lambda x, key, **kw: bowl(x - kw.get("batch", 0)),
        lambda *args, **kw: shifted(*args, **kw),  # It refuses `other`.
    ],
)
def test_a_loss_with_kwargs_gets_the_keywords_that_are_not_for_optax(loss, wrap):
    found = slope(wrap(loss), batch=1.0, other=2, value=3.0, budget=100)
    assert_same(found, np.array([-4, -4]), 1e-5)


@pytest.mark.parametrize(
    ("loss", "given", "message"),
    [
        (lambda x, batch: 0.0, {}, "got no batch="),
        (lambda x, key, sample: 0.0, {}, "got no sample="),
        (lambda x, sample, key: 0.0, {}, "got no sample="),
        (lambda x, k, sample: 0.0, {}, "got no sample="),
        (lambda x, *, sample: 0.0, {}, "got no sample="),
        (lambda x, sample: 0.0, {"samples": 1}, "got no sample=. It got samples="),
        (lambda key, x: 0.0, {}, "key first"),
    ],
)
def test_a_missing_keyword_is_named(loss, given, message):
    with pytest.raises(TypeError, match=message):
        slope(loss, **given)


def test_the_key_may_still_have_any_name():
    assert np.isfinite(slope(lambda x, k, batch: noisy_bowl(x - batch, k), batch=1.0, lr=1)).all()


@pytest.mark.parametrize("tx", [rdsa.auto(), rdsa.auto(mask=True), PERM])
def test_a_model_with_functions_for_leaves_is_pointed_to_partition(tx):
    model = {"weight": X, "activation": jax.nn.relu}
    with pytest.raises(TypeError, match=r"activation.*eqx\.partition"):
        tx.init(model)
    with pytest.raises(TypeError, match=r"activation.*eqx\.partition"):
        tx.update(None, tx.init(X), model, value_fn=bowl, key=0)
