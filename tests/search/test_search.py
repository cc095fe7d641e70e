"""Whole searches on known landscapes. Most share one shape, and so one compiled program."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.driving import bowl_at, drive, start

SEARCH = rdsa.global_search()
BEST = np.array([1.3, -2.2, 0.4])
X0, BUDGET, RUNS = [-4.0, 3.0, 2.0], 6000, 40
OPTIONS = {"bounds": (-5, 5), "method": SEARCH}
slow = pytest.mark.slow


def rastrigin(x, best=BEST, xp=np):
    return ((x - best) ** 2 + 20 * xp.sin(np.pi * (x - best)) ** 2).sum(-1)


def with_noise(mean, noise):
    return lambda x, rng: rng.normal(mean(x), noise)


def search(loss, x0=X0, budget=BUDGET, **options):
    return drive(loss, x0, budget, RUNS, **OPTIONS | options)


def share_at(result, best=BEST, within=0.1):
    return np.mean(np.abs(result.x - best).max(-1) < within)


def warned(result):
    return np.array(["may have been missed" in result.run(i).message for i in range(RUNS)])


@pytest.fixture(scope="module")
def ripples():
    return search(with_noise(rastrigin, 0.3))


@slow
def test_it_finds_the_best_of_a_thousand_minima(ripples):
    assert share_at(ripples) > 0.85
    assert ripples.success.all() and not ripples.blind.any()
    assert np.all((ripples.nfev > 0.99 * BUDGET) & (ripples.nfev <= BUDGET))


@slow
def test_its_error_bars_hold_within_the_basin(ripples):
    found = np.abs(ripples.x - BEST).max(-1) < 0.1
    errors = (np.abs(ripples.x - BEST) / ripples.x_stderr)[found]
    given = errors[np.isfinite(errors)]
    assert given.size > errors.size / 2
    assert np.mean(given < 1.96) > 0.85


@slow
def test_it_finds_a_narrow_well_to_which_no_trend_leads():
    def wells(x):
        return np.minimum(0.02 * ((x + BEST) ** 2).sum(-1), 0.5 * ((x - BEST) ** 2).sum(-1) - 1)

    assert share_at(search(with_noise(wells, 0.02))) > 0.8


@slow
def test_the_winner_is_the_best_by_its_mean_and_not_by_its_ranks():
    """One well is usually the lower, but has frequent large losses."""

    def loss(x, rng):
        safe, risky = ((x - BEST) ** 2).sum(-1), ((x + BEST) ** 2).sum(-1) - 0.5
        shocks = 10 * (rng.random(safe.shape) < 0.25)
        return np.where(safe < risky, safe, risky + shocks) + rng.normal(0, 0.3, safe.shape)

    assert share_at(search(loss), within=0.5) > 0.8


@slow
def test_the_value_is_not_biased_by_the_choice():
    """Among so many equal minima, the lowest value seen is far below the truth."""

    def level(x):
        return (np.sin(2 * x) ** 2).sum(-1)

    results = [search(with_noise(level, 1.0), key=key) for key in range(2)]
    errors = np.concatenate([result.fun - level(result.x) for result in results])
    assert abs(errors.mean()) < 0.35


@slow
def test_under_noise_alone_it_stays_at_the_start_and_says_so():
    result = search(lambda x, rng: rng.standard_normal(x.shape[:-1]))
    # The default alone takes noise for a signal in about a fifth of such runs.
    assert share_at(result, X0, within=0.5) > 0.55
    assert result.blind.mean() > 0.5
    assert np.mean([" 0 of the search" in result.run(i).message for i in range(RUNS)]) > 0.6


@slow
def test_a_start_in_a_well_that_no_run_could_find_is_kept():
    def needle(x):
        return np.minimum(((x + BEST) ** 2).sum(-1), 1e5 * ((x - BEST) ** 2).sum(-1) - 1)

    assert share_at(search(with_noise(needle, 0.01), x0=BEST), within=0.003) > 0.9


@slow
def test_the_message_tells_one_basin_from_many():
    single = search(bowl_at(BEST, 0))
    words = single.run(0).message.split()
    agreeing, in_all = (int(word) for word in words if word.isdigit())
    assert 1 < agreeing <= in_all
    assert warned(single).mean() < 0.2

    def pits(x):  # 8,000 of them, with unrelated depths
        cells = np.round(2 * x)
        return ((2 * x - cells) ** 2).sum(-1) + np.sin(cells @ [12.9, 78.2, 37.7]) * 437.5 % 1

    assert warned(search(with_noise(pits, 0.001))).mean() > 0.9


@slow
def test_runs_in_neighbouring_minima_of_a_generous_box_do_not_count_as_agreeing():
    result = search(with_noise(rastrigin, 0.01), bounds=(-50, 50))
    is_wrong = rastrigin(result.x) > 0.5
    assert np.mean(is_wrong & ~warned(result)) < 0.1


@slow
@pytest.mark.parametrize(("noise", "outliers"), [(1.2, 0), (0.1, 0.02)])
def test_a_start_in_the_second_best_well_is_no_handicap(noise, outliers):
    def loss(x, rng):
        wells = np.minimum(((x - BEST) ** 2).sum(-1), ((x - X0) ** 2).sum(-1) + 4) / 4
        shocks = rng.normal(0, 100, wells.shape) * (rng.random(wells.shape) < outliers)
        return rng.normal(wells, noise) + shocks

    assert share_at(search(loss), within=1) > 0.8


@slow
def test_while_it_explores_the_value_belongs_to_the_answer():
    run = start(X0, BUDGET, RUNS, **OPTIONS)
    for _ in range(15):
        run.tell(rastrigin(run.ask()))
        result = run.result()
        np.testing.assert_allclose(result.fun, rastrigin(result.x), atol=1e-3)


@slow
def test_it_gets_past_failures_even_at_the_start():
    def fragile(x, rng):
        fails = (x[..., 0] < -1) | (rng.random(x.shape[:-1]) < 0.1)
        return np.where(fails, np.nan, rng.normal(rastrigin(x), 0.1))

    result = search(fragile)
    assert share_at(result) > 0.8
    assert result.success.all() and result.nfailed.min() > 0.08 * BUDGET


@slow
def test_if_everything_fails_it_says_so():
    result = search(lambda x, rng: np.full(x.shape[:-1], np.nan))
    assert not result.success.any()
    assert "Every measurement failed" in result.message and "local runs" not in result.message
    np.testing.assert_allclose(result.x[0], X0)


@slow
def test_a_corner_is_reached_and_never_passed():
    def slope(x, rng):
        assert np.abs(x).max() <= 5
        return rng.normal(x @ [1, -1, 1] + np.sin(4 * x).sum(-1) / 8, 0.01)

    assert share_at(search(slope), [-5, 5, -5], within=0.02) > 0.9


@slow
def test_a_larger_budget_goes_on_from_the_middle_of_the_race():
    def exact(x, rng):
        return rastrigin(x)

    run = start(X0, BUDGET, RUNS, **OPTIONS)
    for _ in range(20):
        run.tell(rastrigin(run.ask()))
    assert "still exploring" in run.result().message
    resumed = search(exact, budget=BUDGET + 500, resume=run.result())
    assert resumed.nfev.min() > BUDGET + 450
    np.testing.assert_allclose(resumed.x, search(exact).x, atol=1e-3)


@slow
@pytest.mark.heavy
def test_rastrigin_in_ten_dimensions_under_jit():
    best = np.random.default_rng(0).uniform(-3, 3, 10)

    def loss(x, key):
        return rastrigin(x, best, jnp) + jax.random.normal(key)

    @jax.jit
    def run(x0):
        return rdsa.minimize(loss, x0, 40_000, bounds=(-5.12, 5.12), method=SEARCH, runs=32)

    result = run(jnp.zeros(10))
    assert np.median(rastrigin(np.asarray(result.x), best)) < 2
    assert "local runs reached this minimum" in result.message


@slow
def test_every_kind_of_parameter_at_once_as_a_reward():
    def reward(p, key):
        count = (p["count"] - 37) ** 2 / 400 + jnp.sin(jnp.pi * (p["count"] - 37) / 7) ** 2
        decades = jnp.log10(p["rate"]) + 4
        rate = 0.1 * decades**2 + jnp.sin(3 * decades) ** 2
        turn = p["angle"] - 3.1  # next to the seam
        angle = 2 - jnp.cos(turn) - jnp.cos(5 * turn)
        return p["frozen"] - (count + rate + angle) + 0.01 * jax.random.normal(key)

    x0 = {
        "count": rdsa.integer(3, 0, 60),
        "rate": rdsa.real(0.1, 1e-6, 1, log=True),
        "angle": rdsa.real(0, -np.pi, np.pi, periodic=True),
        "fixed": rdsa.real(2, 2, 2),
        "frozen": 7.0,
    }
    mask = {name: name != "frozen" for name in x0}
    options = {"method": rdsa.global_search(width=32), "mask": mask, "remeasure": 20}
    result = rdsa.minimize(reward, x0, 8000, runs=16, maximize=True, **options)
    assert np.mean(result.x["count"] == 37) > 0.8
    assert np.median(result.x["rate"]) == pytest.approx(1e-4, rel=0.02)
    assert np.median(np.cos(result.x["angle"] - 3.1)) > 0.9999
    assert np.all(result.x["fixed"] == 2)
    assert np.median(result.fun) == pytest.approx(7, abs=0.01)


@slow
def test_a_frequency_is_fitted_through_an_executor_and_a_checkpoint(tmp_path):
    times, calls = np.linspace(0, 10, 40), []

    def misfit(x, seed):
        calls.append(seed)
        noise = np.random.default_rng(seed).normal(0, 0.1, times.size)
        return rdsa.Measured(residuals=x[0] * np.sin(x[1] * times) - np.sin(4.2 * times) + noise)

    with ThreadPoolExecutor(2) as pool:
        problem = rdsa.host(misfit, executor=pool), [0.5, 1.0], 2000
        options = {"bounds": ([0, 0], [3, 6]), "method": SEARCH}
        cut = rdsa.minimize(*problem, **options, checkpoint=tmp_path, callback=lambda r: r.nit > 9)
        result = rdsa.minimize(*problem, **options, checkpoint=tmp_path)
        assert cut.nit == 10 and len(calls) == result.nfev
        np.testing.assert_array_equal(result.x, rdsa.minimize(*problem, **options).x)
    assert np.all(np.abs(result.x - [1, 4.2]) < 5 * result.x_stderr)
    assert result.x_stderr.max() < 0.01


@slow
def test_too_small_a_budget_gives_a_warning_and_the_defaults_run():
    problem = bowl_at(0.3, 0.1), np.zeros(4), 1099, 100
    with pytest.warns(RuntimeWarning, match=r"too small.* at least 1,100"):
        result = drive(*problem, bounds=(-1, 1), method=SEARCH)
    np.testing.assert_allclose(result.x, drive(*problem, bounds=(-1, 1)).x, atol=1e-6)
    assert "local runs" not in result.message
    with pytest.warns(RuntimeWarning, match="began with budget=1,099.* Begin a new search"):
        start(np.zeros(4), 8000, 100, bounds=(-1, 1), method=SEARCH, resume=result)
