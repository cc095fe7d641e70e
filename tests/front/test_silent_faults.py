import functools
import gc
import itertools
import random
import time
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import rdsa_jax as rdsa
from tests.helpers import NEWTON, PERM, assert_same, bowl, noisy_bowl, seeded_bowl


class Target:
    centre = 1.0

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2)


@pytest.mark.parametrize("through", ["args", "fun", "method"])
def test_a_changed_attribute_gives_the_new_answer(through):
    target = Target()
    fun = {"args": lambda x, t: t(x), "fun": target, "method": target.__call__}[through]
    for target.centre in (1.0, 2.0, np.array([3.0, 4.0]), np.array([3.0, 5.0])):
        result = rdsa.minimize(fun, [0, 0], 400, method=PERM, args=(target,) * (through == "args"))
        assert_same(result.x, np.zeros(2) + target.centre, 1e-4)


@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        random.random,
        lambda rng=np.random.default_rng(0): rng.normal(size=2),  # noqa: B008
        lambda: time.perf_counter_ns() % 10**6,
        itertools.count().__next__,
    ],
)
def test_randomness_that_tracing_would_freeze_is_refused(draw):
    with pytest.raises(TypeError, match=r"`key`.*rdsa.host"):
        rdsa.minimize(lambda x: np.sum((x - 1) ** 2 + draw()), [0, 0], 100)


def test_many_runs_solve_a_stiff_newton_step_as_one_does():
    method = rdsa.second_order(rdsa.permutation_pairs(), learning_rate=0.5, delta=0.1)
    loss = lambda x: 1e10 * x[0] ** 2 + (x[1] - 1) ** 2  # noqa: E731
    one, many = (rdsa.minimize(loss, [0, 0], 300, method=method, runs=r).x for r in (None, 16))
    assert_same(many, np.tile(one, (16, 1)), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("steepness", "best"), [(1, 1), (1e4, 37)])
def test_calibration_sees_noise_that_vanishes_at_the_start(steepness, best):
    def loss(x, key):
        return steepness * jnp.sum((x - best) ** 2) + x @ jax.random.normal(key, x.shape)

    method = rdsa.first_order(rdsa.bernoulli())
    result = rdsa.minimize(loss, jnp.zeros(4), 10_000, method=method, runs=64)
    assert result.success.all()
    assert np.median(np.mean((result.x / best - 1) ** 2, axis=1)) < 0.15  # of the start's excess


def test_a_run_that_diverges_says_so():
    method = rdsa.first_order(rdsa.permutation(), learning_rate=1.2, delta=0.1)
    assert rdsa.minimize(bowl, [0, 0], 400, method=method).status == rdsa.Status.DIVERGED


@pytest.mark.parametrize("method", [None, PERM, rdsa.first_order(rdsa.bernoulli())])
def test_a_loss_that_never_changes_is_no_success(method):
    result = rdsa.minimize(rdsa.host(lambda x: 1e10), [1, 1], 300, method=method)
    assert (result.status, result.success) == (rdsa.Status.LOSS_NEVER_CHANGED, False)


def test_rbg_keys_warn():
    with pytest.warns(UserWarning, match="chunk_size"):
        rdsa.minimize(noisy_bowl, [0, 0], 40, method=PERM, key=jax.random.key(0, impl="rbg"))


def test_too_many_runs_are_refused_with_the_size():
    with pytest.raises(ValueError, match=r"needs at least [\d,.]+ GB"):
        rdsa.minimize(noisy_bowl, np.zeros(100), 1000, runs=10**9)


def test_a_sparse_matrix_built_from_x_works_in_many_runs():
    def loss(x):
        matrix = sparse.BCOO((x, jnp.array([[0, 1], [1, 0]])), shape=(2, 2))
        return bowl(matrix @ jnp.ones(2))

    assert_same(rdsa.minimize(loss, [0, 0], 400, method=PERM, runs=16).x, np.ones((16, 2)), 1e-4)


@pytest.mark.slow
@pytest.mark.last
def test_clear_caches_frees_the_objective():
    holder = Target()
    rdsa.minimize(lambda x, h=holder: h(x), [0, 0], 40, method=PERM)
    alive = weakref.ref(holder)
    del holder
    jax.clear_caches()
    gc.collect()
    assert alive() is None


SETTINGS = {
    "disable_jit": jax.disable_jit,
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Explicit,))),
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "nans": lambda: jax.debug_nans(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
}


def every_entry_point(x):
    options = {"remeasure": 2, "callback": lambda result: bool(result.success.all()), "runs": 2}
    results = [rdsa.minimize(noisy_bowl, [0, 0], 60, **options)]
    results.append(rdsa.minimize(noisy_bowl, [0, 0], 60, method=NEWTON, **options | {"runs": 9}))
    results.append(rdsa.minimize(rdsa.host(seeded_bowl), [0, 0], 60, bounds=(0, 2), **options))
    run = rdsa.AskTell([0, 0], 60)
    run.tell([bowl(point) for point in run.ask()])
    tx, problem = rdsa.auto(), rdsa.paper.problem("quadratic", 2)
    return types.SimpleNamespace(
        printed=[str(result) for result in (*results, results[0].run(1), run.result())],
        arrays=(
            rdsa.gradient(noisy_bowl, [0, 0], rdsa.bernoulli(), 0.1, key=0),
            rdsa.hessian(bowl, [0, 0], rdsa.permutation_pairs(), 0.1),
            rdsa.gaussian().matrix(2, key=0),
            problem.error(results[0].x),
            tx.update(None, tx.init(x), x, value_fn=noisy_bowl, key=0)[0],
            PERM.update(None, PERM.init(x), x, value_fn=problem.fun, key=0)[0],
        ),
    )


@functools.cache
def with_the_usual_settings():
    return every_entry_point(jnp.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_jax_settings_change_no_result(name):
    x, usual = jnp.zeros(2), with_the_usual_settings()
    with SETTINGS[name]():
        changed = every_entry_point(x)
    assert changed.printed == usual.printed
    assert_same(changed.arrays, usual.arrays, 1e-6)
