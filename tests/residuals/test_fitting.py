"""Fits through every way in. Tests of one shape share their compiled programs."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import rdsa_jax as rdsa
from tests.helpers import PERM, assert_same
from tests.marks import slow

TIMES = np.linspace(0, 3, 8)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.05 * np.cos(5 * TIMES)
START, BUDGET, RUNS = [1.0, 0.5], 600, 8


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) - DATA


BEST = optimize.least_squares(decay, START).x


def noisy_decay(x, seed):
    return rdsa.Measured(residuals=decay(x) + np.random.default_rng(seed).normal(0, 0.05, 8))


def fit(fun, x0=START, **options):
    return rdsa.minimize(rdsa.host(fun), x0, BUDGET, runs=RUNS, **options)


def padded(*residuals):
    return rdsa.Measured(residuals=np.pad(np.array(residuals, float), (0, 8 - len(residuals))))


@pytest.fixture(scope="module")
def plain_fit():
    # It may be made before any test has set this, and must round as the tests' own fits do.
    jax.config.update("jax_disable_most_optimizations", True)
    return fit(noisy_decay)


def test_a_fit_agrees_with_scipy_on_the_mean_residuals(plain_fit):
    truth = optimize.least_squares(decay, START)
    np.testing.assert_allclose(plain_fit.x, np.tile(BEST, (RUNS, 1)), atol=0.02)
    # The mean sum of squares is higher by 8 × 0.05² = 0.02.
    np.testing.assert_allclose(plain_fit.fun, 2 * truth.cost, atol=0.004)
    np.testing.assert_allclose(np.median(plain_fit.hess, 0), 2 * truth.jac.T @ truth.jac, rtol=0.3)
    assert plain_fit.success.all() and (plain_fit.nfev <= BUDGET).all()


@pytest.mark.parametrize("noise", [slow(0), 1e-5])
@pytest.mark.parametrize("level", [0, 1e-3])
def test_a_fit_whose_optimum_is_at_infinity_says_so_and_a_far_one_does_not(level, noise):
    def fading(x, seed):
        return padded(*np.random.default_rng(seed).normal([1 / x[0] - level, x[1] - 2], noise))

    assert ((fit(fading).status == rdsa.Status.RAN_AWAY) == (level == 0)).all()


@pytest.mark.slow
def test_error_bars_cover_and_are_not_idle():
    results = [fit(noisy_decay, key=key) for key in range(3)]
    errors = np.concatenate([(r.x - BEST) / r.x_stderr for r in results])
    assert np.isfinite(errors).all()
    assert np.mean(np.abs(errors) < 1.96) >= 0.9 and np.std(errors) > 0.3


def test_noise_that_grows_with_a_parameter_does_not_bias_it():
    def spread(x, seed):
        draws = np.random.default_rng(seed).normal(size=2)
        return padded(x[0] * (1 + 0.5 * draws[0]) - 2, x[1] - x[0] + 0.1 * draws[1])

    # The mean sum of squares is least at 2 / (1 + 0.5²) = 1.6.
    np.testing.assert_allclose(np.median(fit(spread).x, axis=0), 2, atol=0.07)


@pytest.mark.parametrize(
    ("model", "barred"),
    [
        (lambda x: [x[0], BEST[1]], [True, False]),
        (lambda x: [x[0] + x[1], BEST[1]], [False, False]),
        (lambda x: [x[0] * x[1], BEST[1]], [False, False]),
    ],
    ids=["inert", "sum", "product"],
)
def test_a_parameter_that_is_not_determined_gets_no_bar(model, barred):
    result = fit(lambda x, seed: noisy_decay(model(x), seed))
    assert (np.isfinite(result.x_stderr) == barred).all()
    np.testing.assert_allclose([model(x)[0] for x in result.x], BEST[0], atol=0.03)


@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda x: (10 * (x[1] - x[0] ** 2), 1 - x[0]), [-1.2, 1.0]),
        (lambda x: (x[0] * x[1] - 1,), [0.0, 0.0]),
        (lambda x: (x[0] ** 2 - 1, x[1] - 3), [0.0, 0.0]),
        (lambda x: (x[0] - 30, 1e6 * x[1] - 1), [1e-6, 1.0]),
        (
            lambda x: np.exp(-((x[0] - 5e3 - TIMES) ** 2)) - x[1] * np.exp(-(TIMES**2)),
            [5000.4, 0.7],
        ),
    ],
    ids=["valley", "saddle", "ridge", "misleading start", "narrow peak"],
)
def test_exact_and_relative_noise_are_fitted_to_rounding(residuals, start):
    def measure(x, seed, spread):
        return padded(*np.random.default_rng(seed).normal(1, spread) * np.array(residuals(x)))

    spreads = rdsa.per_run(np.tile([0, 0.02], RUNS // 2))
    result = fit(measure, start, args=(spreads,))
    assert max(np.sum(np.square(residuals(x))) for x in result.x) < 1e-10


def test_a_fit_that_sees_only_noise_stays_near_its_start():
    faint = lambda x, seed: rdsa.Measured(  # noqa: E731
        residuals=1e-3 * np.tanh(decay(x)) + np.random.default_rng(seed).normal(size=8)
    )
    result = fit(faint)
    assert np.mean((result.x == START).all(axis=1) & result.blind) >= 0.75
    assert np.isnan(result.x_stderr).all()


def test_a_bar_covers_a_drifting_optimum_or_is_not_given():
    def drifting(x, seed, clock):
        clock.append(None)
        return padded(*np.random.default_rng(seed).normal(x - len(clock) / 6000, 0.05))

    run, clocks = rdsa.AskTell(START, BUDGET, runs=RUNS), [[] for _ in range(RUNS)]
    while not run.done:
        asked = zip(run.ask(), run.seeds(), clocks, strict=True)
        run.tell([[drifting(*at, c) for at in zip(xs, ks, strict=True)] for xs, ks, c in asked])
    result = run.result()
    assert np.abs(result.x - 0.1).max() < 0.06
    assert np.mean(np.abs(result.x - 0.1) > 1.96 * result.x_stderr) < 0.1


def test_failures_are_counted_and_survived():
    failures = []

    def flaky(x, seed):
        if seed % 5 == 0 or x[1] > 1.6:
            failures.append(x)
            return np.nan if seed % 2 else padded(1.0, np.inf)
        return noisy_decay(x, seed)

    result = fit(flaky)
    assert result.nfailed.sum() == len(failures) > BUDGET
    np.testing.assert_allclose(result.x, np.tile(BEST, (RUNS, 1)), atol=0.04)


def test_ask_tell_follows_the_host_path(plain_fit):
    run = rdsa.AskTell(START, BUDGET, runs=RUNS)
    while not run.done:
        asked = zip(run.ask(), run.seeds(), strict=True)
        rows = [[noisy_decay(*pair).residuals for pair in zip(*own, strict=True)] for own in asked]
        run.tell(rdsa.Measured(residuals=rows))
    assert_same(run.result().x, plain_fit.x)


@pytest.mark.slow
@pytest.mark.parametrize("calls", [slow(3), 700])
def test_a_killed_fit_resumes_with_its_log(plain_fit, tmp_path, calls):
    count = []

    def simulate(x, seed):
        if len(count) == calls:
            count.append(None)
            raise OSError("power cut")
        count.append(x)
        return rdsa.Measured(7.0, residuals=noisy_decay(x, seed).residuals)

    objective = rdsa.host(simulate, log=tmp_path / "log.csv")
    options = {"runs": RUNS, "checkpoint": tmp_path / "saved"}
    with pytest.raises(OSError, match="power cut"):
        rdsa.minimize(objective, START, BUDGET, **options)
    result = rdsa.minimize(objective, START, BUDGET, **options)
    assert_same((result.x, result.x_stderr), (plain_fit.x, plain_fit.x_stderr))
    with open(tmp_path / "log.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(count) - 1 == result.nfev.sum()
    squares = sum(float(rows[-1][f"residuals[{i}]"]) ** 2 for i in range(8))
    assert float(rows[-1]["value"]) == pytest.approx(squares) and rows[-1]["extras.value"] == "7.0"


@pytest.mark.slow
def test_residuals_may_first_show_after_steps_that_all_failed():
    run = rdsa.AskTell(START, BUDGET, runs=RUNS)
    run.tell(np.full(run.seeds().shape, np.nan))
    spent = run.result().nfev[0]
    while not run.done:
        spent += run.seeds().shape[1]
        run.tell(rdsa.Measured(residuals=[list(map(decay, own)) for own in run.ask()]))
    np.testing.assert_allclose(run.result().x, np.tile(BEST, (RUNS, 1)), atol=1e-4)
    assert (run.result().nfev == spent).all() and spent <= BUDGET


@pytest.mark.slow
def test_a_jax_fit_with_kinds_constraints_and_common_numbers():
    def simulate(x, key):
        noise = 0.05 * jax.random.normal(key, (7,))
        turned = [jnp.cos(x["phase"]) - np.cos(3), jnp.sin(x["phase"]) - np.sin(3)]
        misfits = [*(x["mix"] - 1), x["servers"] - 4.2, jnp.log(x["rate"] / 50), *turned]
        wait = 5.5 - x["servers"] + noise[6]
        return rdsa.Measured(constraints=[wait], residuals={"all": jnp.stack(misfits) + noise[:6]})

    x0 = {
        "mix": rdsa.real([0.1, 0.1], 0, [0.3, 2]),
        "phase": rdsa.real(-2.5, -np.pi, np.pi, periodic=True),
        "rate": rdsa.real(1.0, 1e-3, 1e3, log=True),
        "servers": rdsa.integer(9, 1, 20),
    }
    within = optimize.NonlinearConstraint(lambda x: jnp.sum(x["mix"] ** 2), -np.inf, 0.73)
    options = {"constraints": within, "common_random_numbers": True, "remeasure": 50}
    result = rdsa.minimize(simulate, x0, 1500, **options)
    expected = {"mix": np.array([0.3, 0.8]), "phase": 3.0, "rate": 50.0, "servers": 6}
    assert_same(result.x, expected, 0.02)
    assert result.success and result.x["servers"] == 6
    assert abs(result.fun - (0.7**2 + 0.2**2 + 1.8**2)) < 4 * result.fun_stderr < 0.2


@pytest.mark.slow
def test_a_fit_judges_whole_numbers_by_what_it_measured_there():
    def need(case, k):
        return jnp.stack([(k[0] - 8.5) ** 2 + 0.2, jnp.sum((k - 8) ** 2) - 4.5])[case]

    def measure(k, key, case):
        noise = jax.random.normal(key, (4,))
        misfit = k - jnp.array([6.3, 4.4, 3.2]) + 0.05 * noise[:3]
        return rdsa.Measured(residuals=misfit, constraints=[need(case, k) + 0.02 * noise[3]])

    cases, start = np.repeat([0, 1], 3), rdsa.integer([12, 12, 12], 1, 30)
    result = rdsa.minimize(measure, start, 2000, args=(rdsa.per_run(cases),))
    assert result.success.tolist() == [False] * 3 + [True] * 3
    assert result.x[3:].tolist() == [[7, 7, 7]] * 3
    np.testing.assert_allclose(result.constraints[:, 0], jax.vmap(need)(cases, result.x), atol=0.05)


@pytest.mark.slow
def test_an_unbounded_real_makes_up_for_integers_under_a_noisy_or_exact_constraint():
    def measure(p, key, noise):
        z = jax.random.normal(key, (4,))
        misfit = jnp.append(p["k"], p["x"]) - jnp.array([6.3, 4.4, 1]) + 0.05 * z[:3]
        level = p["k"].sum() + p["x"] - 8.8 + noise * z[3]
        return rdsa.Measured(residuals=misfit, constraints=[level])

    start, noises = {"k": rdsa.integer([10, 10], 1, 30), "x": 3.0}, np.repeat([0.05, 0], 3)
    result = rdsa.minimize(measure, start, 1000, args=(rdsa.per_run(noises),))
    assert result.success.all()
    assert np.all(result.x["k"].sum(axis=1) == 9)
    np.testing.assert_allclose(result.x["x"], -0.2, atol=0.02)


@pytest.mark.slow
def test_a_wide_fit_keeps_to_its_bounds_and_to_a_noisy_constraint():
    run = rdsa.AskTell(START, 20 * 64, method=rdsa.auto(width=64), bounds=(0, [1.9, 5]), runs=RUNS)
    rng = np.random.default_rng(0)
    for _ in range(20):
        points = run.ask()
        assert points.shape[1] <= 64 and points.min() >= 0 and points[..., 0].max() <= 1.9
        rows = np.apply_along_axis(decay, 2, points)
        limit = rng.normal(points[..., 1] ** 2 - 1, 0.05)
        run.tell(rdsa.Measured(constraints=[limit], residuals=rng.normal(rows, 0.05)))
    result = run.result()
    best = optimize.least_squares(decay, START, bounds=(0, [1.9, 1])).x
    assert (np.abs(result.x - best) < 4 * result.x_stderr).all()
    assert np.abs(result.x - best).max() < 0.03 and np.median(result.x_stderr) < 0.02
    assert np.median(result.x[:, 1]) <= 1 and result.success.all()


def test_other_methods_and_update_minimize_the_sum_of_squares():
    fitted = lambda x: rdsa.Measured(residuals=[x - 1, x[0] * x[1]])  # noqa: E731
    summed = lambda x: jnp.sum((x - 1) ** 2) + (x[0] * x[1]) ** 2  # noqa: E731
    x0 = jnp.array([2.0, 0.5])
    ours = rdsa.minimize(rdsa.host(fitted), x0, 40, method=PERM)
    assert_same(ours.x, rdsa.minimize(summed, x0, 40, method=PERM).x, 1e-5)
    method = optax.chain(PERM, optax.scale(0.5))
    first, second = (
        method.update(None, method.init(x0), x0, value_fn=f)[0] for f in (fitted, summed)
    )
    assert_same(first, second, 1e-5)
