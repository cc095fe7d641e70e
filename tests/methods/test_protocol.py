"""What Optax's links and tools expect of a transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM, Recorder, assert_same, bowl
from tests.marks import slow
from tests.methods.test_own_loop import compilations

DELTA = 0.25
SLOPE = rdsa.estimate_gradient(rdsa.permutation(), DELTA)
X = np.zeros(2, "float32")


def by_minimize(method, loss, start, steps, **options):
    return rdsa.minimize(loss, start, 4 * steps, method=method, **options).x


def by_host(method, loss, start, steps, **options):
    recorder = Recorder(loss)
    found = rdsa.minimize(rdsa.host(recorder), start, 4 * steps, method=method, **options)
    assert len(recorder.points) == 4 * steps
    return found.x


def by_ask_tell(method, loss, start, steps, **options):
    optimizer = rdsa.AskTell(start, 4 * steps, method=method, **options)
    for _ in range(steps):
        optimizer.tell(jax.vmap(loss)(optimizer.ask()))
    return optimizer.result().x


def by_solver(method, loss, start, steps, **options):
    solver = rdsa.Solver(start, method=method, **options)

    def step(state, _):
        return solver.tell(state, jax.vmap(loss)(solver.ask(state)[0])), None

    return solver.result(jax.lax.scan(step, solver.init(0), length=steps)[0]).x


DRIVERS = [by_minimize, slow(by_host), by_ask_tell, slow(by_solver)]


@pytest.mark.parametrize("drive", DRIVERS)
def test_polyaks_step_gets_this_steps_value_in_the_sign_that_is_minimized(drive):
    expected = X
    for _ in range(3):
        gradient, mean_of_probes = 2 * (expected - 1), bowl(expected) + DELTA**2
        expected = expected - mean_of_probes / (gradient @ gradient) * gradient
    method = optax.chain(SLOPE, optax.polyak_sgd())
    assert_same(drive(method, lambda x: -bowl(x), X, 3, maximize=True), expected, 1e-5)


@pytest.mark.parametrize("drive", [by_minimize, slow(by_host)])
def test_reduce_on_plateau_ends_an_oscillation(drive):
    method = optax.chain(SLOPE, optax.sgd(1.0), optax.contrib.reduce_on_plateau(0.5, patience=2))
    assert_same(drive(method, bowl, X, 8), np.ones(2), 1e-5)


def test_a_step_measures_once_and_runs_later_links_once():
    measured, values = [], []

    def loss(x):
        jax.debug.callback(measured.append, x)
        return bowl(x)

    def note(updates, state, params, *, value, **_):
        jax.debug.callback(values.append, value)
        return updates, state

    link = optax.GradientTransformationExtraArgs(lambda _: (), note)
    by_minimize(optax.chain(SLOPE, link, optax.sgd(0.5)), loss, X, 2)
    jax.effects_barrier()
    assert len(measured) == 8
    assert_same(np.array(values), np.array([2, 0]) + DELTA**2, 1e-6)


def test_a_link_that_names_its_keywords_need_not_take_value():
    def update(updates, state, params, *, value_fn, key):
        return PERM.update(updates, state, params, value_fn=value_fn, key=key)

    method = optax.GradientTransformationExtraArgs(PERM.init, update)
    assert_same(by_minimize(method, bowl, X, 1), np.full(2, 0.2), 1e-5)


@pytest.mark.parametrize("drive", DRIVERS)
def test_frozen_leaves_stay_frozen_under_weight_decay(drive):
    start = {"base": np.full(2, 5.0, "float32"), "free": X}
    estimate = rdsa.estimate_gradient(rdsa.permutation(), 0.5, mask={"base": False, "free": True})
    method = optax.chain(estimate, optax.add_decayed_weights(2.0), optax.sgd(0.25))
    found = drive(method, lambda p: bowl(p["free"] + p["base"] - 5), start, 2)
    assert_same(found["base"], start["base"])
    assert_same(found["free"], np.full(2, 0.5), 1e-5)  # the minimum of (x − 1)² + x²


def own_link(update):
    return optax.GradientTransformationExtraArgs(lambda _: (), update)


def with_curvature(updates, state, params, *, hvp_fn, **_):
    return hvp_fn(updates), state


def with_search(updates, state, params, *, value_fn, **_):
    return updates * value_fn(params), state


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (optax.lbfgs(), "lbfgs.*gradient function"),
        (optax.scale_by_backtracking_linesearch(5), "backtracking_linesearch.*gradient function"),
        (optax.contrib.sophia(0.1), "sophia.*gradient function"),
        (optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1), opaque_mode=True), "sam.*gradient"),
        (own_link(with_curvature), "with_curvature needs 'hvp_fn'"),
        (own_link(with_search), "calls value_fn"),
        (optax.MultiSteps(optax.polyak_sgd(), 2).gradient_transformation(), "polyak.*MultiSteps"),
    ],
)
def test_links_that_need_more_than_the_value_are_refused_by_name(link, message):
    recorder = Recorder(bowl)
    with pytest.raises(ValueError, match=message):
        rdsa.minimize(rdsa.host(recorder), X, 40, method=optax.chain(SLOPE, link))
    assert not recorder.points


def test_a_method_inside_a_conditional_runs_but_has_no_value_to_give():
    assert_same(by_minimize(optax.apply_if_finite(PERM, 3), bowl, X, 1), np.full(2, 0.2), 1e-5)
    method = optax.apply_if_finite(optax.chain(SLOPE, optax.polyak_sgd()), 3)
    with pytest.raises(ValueError, match=r"polyak needs value=.*apply_if_finite"):
        by_minimize(method, bowl, X, 1)


def test_multi_steps_around_the_estimator_is_told_where_to_go():
    wrapped = optax.MultiSteps(optax.chain(SLOPE, optax.sgd(0.1)), 2)
    plain = wrapped.gradient_transformation()
    for method in (wrapped, plain, optax.chain(plain, optax.clip(1.0))):
        with pytest.raises((TypeError, ValueError), match=r"MultiSteps.*after that part"):
            by_minimize(method, bowl, X, 4)


@pytest.mark.parametrize(
    "first",
    [
        SLOPE,
        slow(rdsa.auto()),
        rdsa.second_order(rdsa.bernoulli(), mask=[True, False], warm_start=PERM, warm_steps=2),
        rdsa.estimate_gradient(rdsa.permutation([3, 2, 1, 0]), 0.1),
    ],
)
def test_map_params_reaches_only_the_later_links(first):
    tx = optax.chain(first, optax.trace(0.9))
    state = tx.init([X, X])
    mapped = optax.tree.map_params(tx, lambda leaf: leaf + 1, state)
    assert_same(mapped, (state[0], optax.TraceState([X + 1, X + 1])))


def test_map_params_sees_each_other_leaf_of_a_state():
    tx = rdsa.second_order(rdsa.bernoulli())
    state = tx.init(X)
    mapped = optax.tree.map_params(tx, None, state, transform_non_params=jnp.zeros_like)
    assert_same(mapped, optax.tree.zeros_like(state))


@pytest.mark.parametrize(
    ("slip", "meant"),
    [("maximise", "maximize"), ("bound", "bounds"), ("common_random", "common_random_numbers")],
)
def test_a_keyword_close_to_ours_gets_a_warning(slip, meant):
    with pytest.warns(UserWarning, match=f"{slip}=.*{meant}=") as caught:
        SLOPE.update(None, SLOPE.init(X), X, value_fn=bowl, **{slip: True})
    assert caught[0].filename == __file__


def test_keywords_that_something_takes_get_none():
    def loss(x, bound):
        return bowl(x - bound)

    SLOPE.update(None, SLOPE.init(X), X, value_fn=loss, bound=1.0, value=0.0, grad_fn=None, lr=1)


def in_scan(x, weight):
    return jax.lax.scan(lambda total, row: (total + weight * row, None), 0.0, x)[0]


def in_while(x, weight):
    """Its length differs between the probes."""
    return weight * x[0] + jax.lax.while_loop(lambda y: y < weight, lambda y: y + weight, x[1])


def in_cond(x, weight):
    def branch(_, total):
        return jax.lax.cond(total < 100, lambda: total + weight * x[0], lambda: total)

    return jax.lax.fori_loop(0, 2, branch, 0.0)


def in_remat(x, weight):
    return jax.checkpoint(lambda x: weight * x[0])(x)


@pytest.mark.parametrize("loss", [in_scan, in_while, slow(in_cond), slow(in_remat)])
def test_outside_jit_a_new_number_inside_a_loop_compiles_nothing(loss):
    def slope(weight):
        return SLOPE.update(None, SLOPE.init(X), X, value_fn=loss, weight=weight)[0]

    slope(1.0)
    with compilations() as later:
        found = slope(3.0)
    assert not later
    rises = [loss(move, 3.0) - loss(-move, 3.0) for move in DELTA * jnp.eye(2)]
    assert_same(found, np.array(rises) / (2 * DELTA), 1e-5)


@pytest.mark.parametrize("tx", [PERM, slow(rdsa.auto())])
def test_outside_jit_a_step_does_not_read_all_the_data(tx, monkeypatch):
    data, as_array, sizes = jnp.ones(100_000), np.asarray, []

    def noting(value, *args, **keywords):
        sizes.append(getattr(value, "size", 0))
        return as_array(value, *args, **keywords)

    monkeypatch.setattr(np, "asarray", noting)
    tx.update(None, tx.init(X), X, value_fn=lambda x: bowl(x - data[x.argmax()]), key=0)
    assert max(sizes) < data.size
