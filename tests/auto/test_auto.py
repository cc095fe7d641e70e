import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from benchmarks import auto_checks
from benchmarks.arena import sampled, suites
from tests.driving import bowl_at, drive, drive_problem
from tests.helpers import assert_same, bowl, noisy_bowl, random_quadratic, seeded_bowl
from tests.marks import slow

PROBLEMS = {p.name: p for suite in ("smooth", "rough", "walls") for p in suites.load(suite)}


def median_gap(problem, runs=20):
    return np.median([problem.gap(x) for x in drive_problem(problem, runs).x])


def skewed(x, rng, noise=0.01):
    return np.sum(np.exp(x - 1) - x, axis=-1) + noise * rng.standard_normal(x.shape[:-1])


# The limits are the best median gap of Qiskit's SPSA, noisyopt's and CMA-ES at two populations.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "best_peer"),
    [
        ("ellipsoid/n=4/noise=0.0001/budget=400", 4.7e-5),
        ("mixed-units/n=4/noise=0.01/budget=400", 1.7e-3),
        ("huber/n=4/noise=0.01/budget=400", 2.8e-3),
        ("rosenbrock/n=4/noise=0.0001/budget=4000", 7.6e-6),
    ],
)
def test_it_beats_the_best_peer_fivefold(name, best_peer):
    assert median_gap(PROBLEMS[name], 45) < best_peer / 5


# The best peer leaves 1.1e-4 and 1.6e-4. The limit is three times what the default reaches.
@pytest.mark.slow
@pytest.mark.parametrize(("family", "reached"), [("poisson", 4.2e-6), ("ellipsoid", 1.8e-6)])
def test_it_beats_the_best_peer_under_outliers(family, reached):
    assert median_gap(PROBLEMS[f"{family}/n=6/outliers/budget=3600"], 45) < 3 * reached


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pinball/n=6/proportional-2%", "poisson/n=6/proportional-70%"])
def test_it_follows_noise_that_shrinks_with_the_loss(name):
    assert median_gap(PROBLEMS[f"{name}/budget=3600"], 15) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "constant"), [(1e-6, 0), (1e6, 0), (1, 1000)])
def test_the_losss_units_change_nothing(factor, constant):
    changed = drive(lambda x, rng: factor * skewed(x, rng) + constant, np.zeros(4), 400)
    assert_same(changed.x, drive(skewed, np.zeros(4), 400).x, 1e-7)


def scaled_bowl(x, size):
    return size * bowl(x)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(4))
def test_float32_with_extreme_units_and_no_noise(key):
    sizes = rdsa.per_run([1e-20, 1e-6, 1.0, 1e6, 1e20] * 6)
    result = rdsa.minimize(scaled_bowl, jnp.zeros(3), 20_000, args=(sizes,), key=key)
    assert_same(result.x, np.ones((30, 3)), 1e-5)
    assert result.success.all()
    relative = np.asarray(result.hess, float) / np.array(sizes.value)[:, None, None]
    # Once the probes are down to rounding, a few runs withhold their Hessian.
    given = np.isfinite(relative).all(axis=(1, 2))
    assert given.mean() > 0.7 and given.reshape(6, 5).any(axis=0).all()
    assert np.abs(relative[given] - 2 * np.eye(3)).max() < 0.1


@pytest.mark.parametrize("n", [slow(1), 4])
@pytest.mark.parametrize(
    ("noise", "start", "per_parameter", "tolerance"),
    [
        pytest.param(0.01, 0, 100, 0.05, id="usual"),
        pytest.param(0, 0, 500, 1e-6, id="no noise"),
        pytest.param(0.01, 1, 100, 0.05, id="start at the optimum"),
        pytest.param(0, 1, 100, 1e-4, id="start at the optimum without noise"),
        pytest.param(0.01, 0, 20, 0.6, id="tiny budget"),
    ],
)
def test_edge_cases_end_sensibly(n, noise, start, per_parameter, tolerance):
    result = drive(lambda x, rng: skewed(x, rng, noise), np.full(n, start), per_parameter * n)
    assert np.quantile(np.abs(result.x - 1), 0.9) < tolerance
    assert result.success.all()
    assert all(np.isfinite(field).all() for field in (result.x, result.fun))


@pytest.mark.parametrize(("noise", "drift"), [(0, 0), (1, 1)])
def test_a_flat_function_stays_put_and_gives_no_error_bars(noise, drift):
    result = drive(lambda x, rng: 3 + noise * rng.standard_normal(x.shape[:-1]), np.ones(4), 4000)
    assert np.median(np.abs(result.x - 1)) <= drift
    assert np.isnan(result.hess).all()
    assert np.isnan(result.x_stderr).all()
    assert "not settled" in str(result)


def test_a_parameter_without_effect_gets_no_error_bar():
    result = drive(lambda x, rng: skewed(x[..., :3], rng), np.zeros(4), 4000)
    assert_same(result.x[:, :3], np.ones((20, 3)), 0.02)
    assert np.isnan(result.x_stderr[:, 3]).all()


@pytest.mark.slow
def test_a_curved_flat_valley_gets_no_error_bars_but_the_other_parameter_does():
    def loss(x, rng):
        exact = (x[..., 0] * x[..., 1] - 1) ** 2 + ((x[..., 2:] - 1) ** 2).sum(-1)
        return exact + 0.01 * rng.standard_normal(exact.shape)

    given = np.isfinite(drive(loss, [0.3, 0.5, 0, 0], 4000, runs=100).x_stderr)
    assert given[:, :2].mean() <= 0.25
    assert given[:, 2:].mean() >= 0.8


@pytest.mark.slow
def test_an_optimum_near_a_bound_is_not_taken_for_one_on_it():
    def cost(x, rng):
        return np.sum(rng.exponential(x) + 1 / x, axis=-1)

    x = drive(cost, np.full(4, 8.0), 4000, runs=100, bounds=(0.01, None)).x
    # The least of 400 values depends on the seed, but none lies at the bound and few lie near it.
    assert x.min() > 0.1 and np.mean(x < 0.5) < 0.01
    assert np.median(np.abs(x - 1)) < 0.15


def test_it_steps_back_from_where_the_objective_fails():
    def loss(x, rng):
        with np.errstate(all="ignore"):
            return np.sum(x - np.log(x), axis=-1) + 0.001 * rng.standard_normal(x.shape[:-1])

    assert_same(drive(loss, np.full(4, 30.0), 4000).x, np.ones((20, 4)), 0.02)


@pytest.mark.slow
def test_common_random_numbers_help():
    def run(common):
        return rdsa.minimize(rdsa.host(seeded_bowl), [0, 0], 500, common_random_numbers=common).x

    assert bowl(run(True)) < bowl(run(False)) / 100


@pytest.mark.slow
def test_runs_do_not_depend_on_their_number():
    many, few = (rdsa.minimize(noisy_bowl, [0, 0, 0], 2000, runs=runs).x for runs in (40, 2))
    assert_same(many[:2], few, 1e-5)


@pytest.mark.slow
def test_its_hessian_is_the_true_one(x64):
    loss, x = random_quadratic(4, 0)
    truth = jax.hessian(loss)(x)
    hess = rdsa.minimize(lambda x, key: loss(x) + 0.01 * jax.random.normal(key), x, 4000).hess
    assert np.linalg.norm(hess - truth) < 0.05 * np.linalg.norm(truth)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["quadratic", "fourth-order", "poisson"])
@pytest.mark.parametrize(("noise", "budget"), [(1e-2, 400), (1e-4, 4000)])
def test_error_bars_cover_the_optimum(family, noise, budget):
    problem = auto_checks.setting(family, 4, noise, budget)
    given_share, covered, *_ = auto_checks.coverage(problem, 500)
    assert given_share > 0.8
    assert 0.9 <= covered <= 0.99


@pytest.mark.parametrize(
    "name",
    ["rosenbrock/n=4/noise=0.0001/budget=400", slow("cusp/n=6/proportional-70%/budget=3600")],
)
def test_no_error_bars_before_the_run_settles(name):
    problem = PROBLEMS[name]
    result = drive_problem(problem)
    assert np.isnan(result.x_stderr).mean() >= 0.9


# With the best step, a pair of measurements along a random direction takes about Σh² / (Σh)² off
# the logarithm of the gap, for curvatures h. That is 1.4 / N here, so the last two budgets allow
# gaps of 0.06 and 0.986. Their limits ask for a half and for two thirds of that rate.
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("n", "budget", "gap"),
    [slow(100, 2000, 0.05), (10_000, 40_000, 0.25), slow(100_000, 2000, 0.9907)],
)
def test_progress_with_many_parameters(n, budget, gap):
    assert auto_checks.large_problem_gap(n, budget) < gap


def test_large_problems_get_linear_state():
    state = jax.eval_shape(rdsa.auto().init, jnp.zeros(100_000))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 10 * 100_000


@pytest.mark.slow
@pytest.mark.parametrize("model", sampled.MODELS)
def test_it_finds_the_minimum_of_the_mean_and_more_budget_helps(model):
    small, large = (median_gap(sampled.mean_problem(model, b), 15) for b in (1000, 16_000))
    assert large < min(0.02, small / 3)


@pytest.mark.parametrize("where", ["on", "near"])
def test_a_crash_penalty_acts_like_nan(where):
    gaps = [median_gap(PROBLEMS[f"walls/optimum-{where}-wall/{y}"]) for y in ("1e+10", "nan")]
    assert max(gaps) < 3e-4


@pytest.mark.parametrize(
    "name", [slow("box-only/wide"), slow("box-only/start=0"), "rounded/start=0"]
)
def test_it_moves_when_the_start_says_nothing_about_scale(name):
    assert median_gap(PROBLEMS[f"walls/{name}"]) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("common", [False, True])
def test_an_optimum_on_a_bound_is_mostly_exact_and_its_neighbours_have_error_bars(common):
    def loss(x, key):
        x = x + 0.1 * jax.random.normal(key, (3,))
        return (x[0] - 3) ** 2 + (x[1] - x[0]) ** 2 + x[2] ** 2

    options = {"bounds": (-4, [2, 4, 4]), "common_random_numbers": common}
    result = rdsa.minimize(loss, [0, 0, 1], 6000, runs=200, **options)
    assert np.median(result.x[:, 0]) == 2
    given = np.isfinite(result.x_stderr[:, 1:])
    covered = np.abs(result.x[:, 1:] - np.array([2, 0])) < 1.96 * result.x_stderr[:, 1:]
    assert given.mean() > (0.3 if common else 0.8)
    assert covered[given].mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("upper", "runs"), [(None, 20), ([1, None, None, None], 100)])
def test_a_perfectly_symmetric_start_does_not_stall(upper, runs):
    bounds = (None, upper) if upper else None
    result = drive(bowl_at([2, 0, 0, 0], 0), [0, 1, 1, 1], 900, runs, bounds=bounds)
    assert_same(result.x, np.tile([1 if upper else 2, 0, 0, 0], (runs, 1)), 1e-4)


@pytest.mark.parametrize("x0", [[0.01] * 4, [1e-8] * 4, [1e-4, 1, 1, 1]])
def test_a_start_that_is_small_by_chance_does_as_well_as_a_start_at_zero(x0):
    x = drive(bowl_at([1, 2, -1, 0.5], 0.3), np.array(x0), 2000).x
    assert np.median(np.abs(x - [1, 2, -1, 0.5]).max(axis=1)) < 0.02


def test_parameters_that_are_truly_small_keep_their_scale():
    def loss(x, rng):
        return np.cosh(np.clip(1e4 * x - 2, -80, 80)).sum(-1) + rng.standard_normal(x.shape[:-1])

    x = drive(loss, np.full(4, 1e-4), 2000).x
    assert np.median(np.abs(1e4 * x - 2).max(axis=1)) < 0.15


def test_a_weak_push_keeps_a_parameter_on_its_bound():
    x = drive(bowl_at([1.1, -0.1, 0.3, 0.6], 0.1), np.full(4, 0.5), 3000, runs=100, bounds=(0, 1)).x
    assert np.mean(x[:, :2] == [1, 0]) > 0.75


def test_a_start_near_a_bound_does_not_shorten_the_probes():
    x = drive(bowl_at([2, 5, 5, 2], 20), np.full(4, 0.6), 1000, runs=100, bounds=(0, 10)).x
    assert np.median(((x - [2, 5, 5, 2]) ** 2).sum(-1)) < 6  # It starts at 43.


@pytest.mark.slow
def test_a_steep_wall_at_a_bound_is_not_mistaken_for_a_minimum():
    def cost(rates, rng):
        exact = np.sum(1 / (rates - 1) + [1, 2] * rates, axis=-1)
        return exact + 0.1 * rng.standard_normal(exact.shape)

    result = drive(cost, [4, 4], 2000, bounds=(1.1, 6))
    assert np.abs(result.x - [2, 1 + 0.5**0.5]).max() < 0.15


def test_a_start_near_zero_does_not_confine_a_parameter():
    assert_same(
        drive(lambda x, rng: skewed(x, rng, 1e-3), [-1e-3, 0, 0, 0], 4000).x.mean(0),
        np.ones(4),
        0.05,
    )
