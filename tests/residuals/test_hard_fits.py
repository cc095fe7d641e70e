"""A decay under heavy noise, with stiff residuals, from a start near zero, and in tiny units.

Each is held against SciPy's fit of the mean residuals. All share one compiled program.
"""

import numpy as np
import pytest
from scipy import optimize

import rdsa_jax as rdsa

TIMES = np.linspace(0, 10, 35)
TRUTH, START = np.array([5, 0.6, 1]), np.array([2, 0.2, 0.3])
BOX, NO_BOX = (np.zeros(3), np.array([20.0, 5, 10])), (np.full(3, -1e30), np.full(3, 1e30))
BUDGET, RUNS = 900, 8


def curve(x):
    return x[..., :1] * np.exp(-x[..., 1:2] * TIMES) + x[..., 2:]


DATA = curve(TRUTH) + 0.1 * np.random.default_rng(1).normal(size=35)


def misfit(x, first_weight=1.0, penalty_weight=0.0):
    weights = np.r_[first_weight, np.ones(34)]
    penalty = penalty_weight * (x[..., :1] * x[..., 1:2] - 3)
    return np.concatenate([weights * (curve(x) - DATA), penalty], axis=-1)


def fit(noise, start=START, bounds=NO_BOX, steps=BUDGET, unit=1.0, **weights):
    """The result, the best point, and each run's excess over the Cramér–Rao bound.

    The fit sees the parameters multiplied by `unit`.
    """
    run = rdsa.AskTell(unit * start, BUDGET, runs=RUNS, bounds=bounds, history=0)
    rng = np.random.default_rng(0)
    while steps and not run.done:
        residuals = misfit(run.ask() / unit, **weights)
        residuals[..., :-1] += noise * rng.normal(size=residuals[..., :-1].shape)
        run.tell(rdsa.Measured(residuals=residuals))
        steps -= 1
    result = run.result()
    best = optimize.least_squares(misfit, TRUTH, kwargs=weights, xtol=1e-15, ftol=1e-15)
    excess = np.sum(misfit(result.x / unit, **weights) ** 2, axis=-1) - 2 * best.cost
    return result, best.x, excess / (3 * noise**2 / BUDGET)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1.0, 2.0])
def test_heavy_noise_does_not_pin_a_parameter_near_its_bound(noise):
    *_, ratios = fit(noise=noise, bounds=BOX)
    assert np.median(ratios) < 15


def test_heavy_noise_does_not_make_tiny_units_pass_for_a_start_near_zero():
    *_, ratios = fit(noise=1.0, unit=1e-6)
    assert np.median(ratios) < 15


@pytest.mark.parametrize("weights", [{"first_weight": 1e4}, {"penalty_weight": 1e3}])
def test_a_stiff_residual_costs_little_and_its_bars_hold(weights):
    result, best, ratios = fit(noise=0.1, **weights)
    assert np.median(ratios) < 20
    assert not np.any(np.abs(result.x - best) > 5 * result.x_stderr)
    assert "not settled" not in result.message


def test_a_start_near_zero_is_left_behind():
    *_, ratios = fit(noise=0.1, start=np.array([2, 1e-8, 1e-8]))
    assert np.median(ratios) < 10


def test_a_fit_on_its_way_gives_no_bar_and_says_so():
    result, *_ = fit(noise=0.1, steps=3, penalty_weight=1e3)
    assert np.isnan(result.x_stderr).all()
    assert "has not settled" in result.message and "has not settled" in result.run(0).message


def test_a_fit_that_crawls_along_a_valley_says_so():
    """After 30 steps no single measurement shows progress, but their average still does."""
    runs = [fit(noise=0.5, start=TRUTH * [1, 0.3, 0], steps=steps) for steps in (30, BUDGET)]
    (early, *_), (late, *_) = runs
    assert sum("has not settled" in early.run(i).message for i in range(RUNS)) >= RUNS // 2
    assert sum("has not settled" in late.run(i).message for i in range(RUNS)) <= 1
