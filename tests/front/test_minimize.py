import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdsa_jax as rdsa
from tests.helpers import NEWTON, PERM, SPSA, assert_same, bowl, noisy_bowl
from tests.marks import slow

ADAM = optax.chain(rdsa.estimate_gradient(rdsa.permutation(), 0.1), optax.adam(0.05))


def test_it_is_the_optax_loop():
    x, key = jnp.zeros(3), jax.random.fold_in(jax.random.key(7), 0)
    state = ADAM.init(x)
    for _ in range(5):
        updates, state = ADAM.update(None, state, x, value_fn=noisy_bowl, key=key)
        x = optax.apply_updates(x, updates)
    result = rdsa.minimize(noisy_bowl, [0, 0, 0], 35, method=ADAM, key=7)
    assert_same(result.x, x, 1e-6)
    assert (result.nit, result.nfev, result.status, result.hess) == (5, 30, 0, None)


def test_a_run_depends_only_on_the_key_and_its_index():
    def run(**options):
        return rdsa.minimize(noisy_bowl, jnp.zeros(3), 200, method=SPSA, **options).x

    many = run(runs=203)
    assert len(np.unique(many, axis=0)) == 203
    assert_same(many[:3], run(runs=3), 1e-5)
    assert_same(many[0], run(), 1e-5)
    assert_same(many, run(runs=203, run_chunk_size=24), 1e-5)
    assert not np.allclose(run(key=2**32), run(key=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [NEWTON, slow(rdsa.second_order(rdsa.bernoulli(directions=5), 0.1, 0.5))]
)
@pytest.mark.parametrize("chunk_size", [slow(1), 7])
def test_chunking_measurements_changes_nothing(method, chunk_size, x64):
    def run(size):
        return rdsa.minimize(
            noisy_bowl, jnp.zeros(3), 100, method=method, chunk_size=size, remeasure=9
        )

    assert_same(run(chunk_size), run(None), 1e-9)


def test_starts_and_args_for_each_run():
    def loss(x, key, target, shared, mode):
        return {"sum": jnp.sum}[mode]((x["a"] - target - shared) ** 2)

    starts, targets = np.arange(6.0).reshape(3, 2), np.array([1.0, 2.0, 3.0])
    args = (rdsa.per_run(targets), 10.0, "sum")
    result = rdsa.minimize(loss, rdsa.per_run({"a": starts}), 400, method=PERM, args=args)
    assert_same(result.history.x["a"][:, 0], starts)
    assert_same(result.x["a"], np.tile(targets[:, None] + 10, 2), 1e-4)
    assert_same(result.run(1).x["a"], result.x["a"][1])


def test_new_key_start_args_and_bounds_compile_nothing(caplog):
    def loss(x, key, target):
        return noisy_bowl(x - target, key)

    def run(value):
        method = rdsa.first_order(rdsa.permutation(), 0.1, 0.1)
        options = {"key": value, "args": (float(value),), "bounds": (-value, 9), "runs": 20}
        return rdsa.minimize(loss, [value, 0], 400, method=method, **options).x

    with jax.log_compiles():
        run(1)
        assert "Compiling" in caplog.text
        caplog.clear()
        answer = run(2)
    assert "Compiling" not in caplog.text
    assert_same(answer, np.full((20, 2), 3.0), 0.03)


@pytest.mark.slow
def test_under_jit_and_vmap_over_gains():
    def run(rate):
        method = rdsa.first_order(rdsa.permutation(), optax.constant_schedule(rate), 0.1)
        return rdsa.minimize(noisy_bowl, jnp.zeros(2), 40, method=method, runs=16, bounds=(-5, 5))

    for sweep in (jax.vmap(run), jax.jit(jax.vmap(run))):
        swept = sweep(jnp.array([0.01, 0.2]))
        assert_same(swept.run(1), run(0.2), 1e-5)
        assert_same(swept.x[0].mean(), 1 - 0.98**10, 0.01)


@pytest.mark.parametrize("budget", [8, 404, 40_000])
def test_history_is_thinned_and_runs_from_start_to_answer(budget):
    result = rdsa.minimize(bowl, jnp.zeros(2), budget, method=PERM, history=11)
    nfev, x, _ = result.history
    assert len(nfev) <= 11
    assert (nfev[0], nfev[-1]) == (0, result.nfev)
    assert_same(x[:, 0], 1 - 0.8 ** (np.array(nfev) / 4), 1e-5)
    assert_same(result.history.fun[:-1], jax.vmap(bowl)(x[:-1]) + 0.01, 1e-5)


def test_failures_stay_in_their_run_and_out_of_the_chain():
    def loss(x, key, rate):
        return jnp.where(jax.random.uniform(key) < rate, jnp.inf, bowl(x))

    def run(rates):
        return rdsa.minimize(
            loss, jnp.zeros(2), 1200, method=ADAM, args=(rdsa.per_run(rates),), history=301
        )

    result = run([0.0, 0.1, 1.0])
    assert_same(result.x[0], run([0.0, 0.0, 0.0]).x[0])
    assert_same(result.x[1:], np.array([[1, 1], [0, 0]]), 0.01)
    assert result.status.tolist() == [0, 0, rdsa.Status.NOT_FINITE]
    assert result.nfailed[2] == 1200
    assert result.nskipped[1] == pytest.approx(300 * (1 - 0.9**4), abs=30)
    clean, flaky = (result.history.x[run, :, 0] for run in (0, 1))
    moves = flaky[:60][np.diff(flaky[:61]) != 0]
    assert_same(moves, clean[: len(moves)], 1e-6)
    assert "1 of 3 runs: The objective kept returning NaN" in str(result)


def test_a_step_that_overflows_is_not_reported_as_success():
    method = optax.chain(rdsa.estimate_gradient(rdsa.permutation(), 0.1), optax.scale(jnp.inf))
    result = rdsa.minimize(bowl, [0.0], 100, method=method)
    assert (result.x[0], result.status, result.nskipped) == (0, rdsa.Status.NOT_FINITE, 50)


def test_a_counter_inside_a_jax_objective_equals_nfev():
    calls = []

    def loss(x, key):
        jax.debug.callback(calls.append, x)
        return noisy_bowl(x, key)

    result = rdsa.minimize(loss, jnp.zeros(2), 50, method=NEWTON, runs=11, remeasure=3)
    jax.effects_barrier()
    assert len(calls) == result.nfev.sum() == 11 * 45


@pytest.mark.parametrize("dtype", [slow(jnp.float16), jnp.bfloat16])
def test_zero_learning_rate_keeps_half_precision_bit_identical(dtype):
    x0 = jnp.array([0.1, -0.0, 1.7], dtype)
    for method in (
        rdsa.first_order(rdsa.bernoulli(), 0.0, 0.1),
        rdsa.second_order(rdsa.uniform(), 0, 0.1),
    ):
        x = rdsa.minimize(noisy_bowl, x0, 60, method=method).x
        assert x.dtype == dtype
        assert np.asarray(x).tobytes() == np.asarray(x0).tobytes()


def test_a_delta_too_small_for_the_dtype_is_reported():
    x0 = jnp.array([0.0, 300.0], jnp.bfloat16)
    result = rdsa.minimize(bowl, x0, 40, method=PERM)
    assert result.status == rdsa.Status.DELTA_TOO_SMALL
    assert "too small" in result.message
    with pytest.warns(RuntimeWarning, match="too small"):
        rdsa.gradient(bowl, x0, rdsa.permutation(), 0.1)
    with pytest.warns(RuntimeWarning, match="too small"):
        PERM.update(None, PERM.init(x0), x0, value_fn=bowl)


@pytest.mark.parametrize("method", [PERM, NEWTON, ADAM, slow(None)])
def test_scale_serves_parameters_in_different_units(method):
    units = np.array([1e-3, 1e3])
    result = rdsa.minimize(lambda x: bowl(x / units), [0, 0], 1500, method=method, scale=units)
    assert_same(result.x / units, np.ones(2), 1e-3)
    if method is NEWTON:
        assert_same(result.hess * np.outer(units, units), 2 * np.eye(2), 1e-3)


@pytest.mark.slow
def test_mask_with_bounds_and_the_default_method():
    x0 = {"free": [0.0, 0.0], "frozen": np.arange(300)}
    loss = lambda p: bowl(p["free"] - p["frozen"][1])  # noqa: E731
    result = rdsa.minimize(loss, x0, 400, mask={"free": True, "frozen": False}, bounds=(-5, 5))
    assert_same(result.x, {"free": np.full(2, 2.0), "frozen": np.arange(300)}, 1e-3)
    assert result.hess.shape == (2, 2)


def test_remeasure_gives_the_value_and_its_standard_error():
    options = {"method": SPSA, "runs": 400, "remeasure": 25, "common_random_numbers": True}
    result = rdsa.minimize(noisy_bowl, jnp.zeros(2), 125, **options)
    assert (result.nit[0], result.nfev[0]) == (50, 125)
    assert np.mean(result.fun_stderr) == pytest.approx(0.01 / 5, rel=0.05)
    assert np.std(result.fun - jax.vmap(bowl)(result.x)) == pytest.approx(0.01 / 5, rel=0.15)
    assert "±" in str(result.run(0))


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, k, c: c * noisy_bowl(x, k),
        lambda x, c, key: c * noisy_bowl(x, key),
        lambda x, c, *, rng=None: c * noisy_bowl(x, rng),
    ],
)
def test_the_key_reaches_the_argument_meant_for_it(loss):
    expected = rdsa.minimize(noisy_bowl, [0.0], 20, method=PERM).x
    assert_same(rdsa.minimize(loss, [0.0], 20, method=PERM, args=(1.0,)).x, expected, 1e-6)


def test_an_optional_argument_is_not_mistaken_for_the_key():
    result = rdsa.minimize(lambda x, shift=2.0: bowl(x - shift), 0, 200, method=PERM)
    assert_same(result.x, 3.0, 1e-4)


def test_a_large_state_is_updated_in_place_and_results_along_the_way_stay_whole():
    def run(budget, **options):
        return rdsa.minimize(
            jnp.sum, jnp.zeros(2**19), budget, method=method, history=16, **options
        )

    method, seen = rdsa.first_order(rdsa.bernoulli(), 1e-3, 0.1), []
    whole = run(30, callback=seen.append, callback_every=5)
    assert whole._source.session.compiled.in_place
    assert_same(run(30, resume=seen[0]).x, whole.x)
    assert_same(seen[1].x, whole.history.x[10])


def test_huge_points_are_measured_one_by_one_with_the_same_values(monkeypatch):
    def slopes():
        scheme = rdsa.gaussian(directions=3)
        return rdsa.gradient(noisy_bowl, np.zeros(4), scheme, 0.1, key=0)

    together = slopes()
    monkeypatch.setattr("rdsa_jax._evaluate.vectorized.CHUNK_ELEMENTS", 4)
    assert_same(slopes(), together, 1e-4)
