"""Ways in which a run could get lost, or be sure of a wrong answer. Most share one program."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from benchmarks.arena import zoo
from benchmarks.arena.score import run_auto
from tests.driving import bowl_at, drive, drive_problem
from tests.helpers import assert_same
from tests.marks import slow


def noisy(exact, level):
    return lambda x, rng: rng.normal(exact(x), level)


@pytest.mark.slow
def test_a_weak_signal_in_many_parameters_loses_no_run():
    best = 100 + 10 * np.random.default_rng(0).normal(size=60)
    gap = lambda x: ((x - best) ** 2).sum(-1) / ((100 - best) ** 2).sum()  # noqa: E731
    ends = gap(drive(noisy(gap, 3), np.full(60, 100.0), 20_000, runs=6, bounds=(20, 180)).x)
    assert np.median(ends) < 0.5
    assert ends.max() < 1


@pytest.mark.parametrize("noise", [0, 0.01])
def test_it_leaves_a_saddle_that_no_axis_shows(noise):
    def energy(x):
        return -np.sin(2 * x[..., 0]) * np.sin(4 * x[..., 1]) + (x[..., 2:] ** 2).sum(-1)

    assert energy(drive(noisy(energy, noise), np.zeros(4), 4000).x).max() < -0.98


@pytest.mark.parametrize(
    "reward", [lambda x: -((x - 1) ** 2).sum(-1), lambda x: (x[..., 1:] ** 2).sum(-1) - x[..., 0]]
)
def test_a_run_that_flies_off_says_so(reward):
    result = drive(noisy(reward, 0.1), np.full(4, 0.5), 4000)
    assert (result.status == rdsa.Status.RAN_AWAY).all()
    assert "maximize=True" in str(result)


def test_a_far_optimum_is_no_runaway():
    result = drive(bowl_at([1e4, -3e3, 5, 1], 1), np.zeros(4), 4000)
    assert result.success.all()
    assert_same(result.x, np.tile([1e4, -3e3, 5, 1], (20, 1)), 0.1)


def test_a_run_that_has_just_reached_a_far_optimum_is_no_runaway():
    result = drive(bowl_at(500, 0), np.zeros(4), 160)
    assert_same(result.x, np.full((20, 4), 500), 1e-3)
    assert result.success.all()


def test_a_loss_that_falls_by_twenty_orders_of_magnitude_is_followed_to_the_end():
    x = drive(
        noisy(lambda x: np.cosh(np.clip(x - 1, -700, 700)).sum(-1), 0.01), np.full(4, 50.0), 8000
    ).x
    assert np.abs(x - 1).max() < 0.1


def test_first_probes_far_up_an_exponential_do_not_trap_the_run():
    loss = noisy(lambda x: np.cosh(np.clip(x - 300, -700, 700)).sum(-1), 0.1)
    assert np.abs(drive(loss, np.full(4, 298.0), 4000).x - 300).max() < 0.1


@pytest.mark.slow
def test_a_straight_flat_valley_seldom_gets_bars():
    loss = noisy(lambda x: (x[..., :2].sum(-1) - 2) ** 2 + ((x[..., 2:] - 1) ** 2).sum(-1), 0.01)
    given = np.isfinite(drive(loss, [4.0, 3, 3, 3], 1000, runs=100).x_stderr)
    assert given[:, :2].mean() < 0.2 < given[:, 2:].mean()


@pytest.mark.slow
def test_a_late_change_of_the_loss_gives_no_wild_answer():
    clock = itertools.count()
    loss = noisy(lambda x: ((x - 1 - 0.5 * (next(clock) > 360)) ** 2).sum(-1), 0.1)
    assert ((drive(loss, np.full(4, 3.0), 4000, runs=100).x - 1.5) ** 2).sum(-1).max() < 2


@pytest.mark.slow
def test_a_count_reward_does_not_end_on_its_plateau_of_zeros():
    def loss(x, rng):
        return -1.0 * rng.poisson(np.maximum(3 - ((x - 1) ** 2).sum(-1), 0))

    x = drive(loss, np.full(4, 1.6), 4000, runs=100).x
    assert np.mean(((x - 1) ** 2).sum(-1) > 3) <= 0.01


@pytest.mark.slow
def test_a_network_on_pure_noise_says_that_it_saw_nothing():
    start, bounds = np.random.default_rng(0).normal(0, 0.5, 120), (-np.inf, np.inf)
    result = drive(noisy(lambda x: 0 * x[..., 0], 1), start, 4000, runs=64, bounds=bounds)
    assert result.blind.mean() > 0.9


@pytest.mark.slow
def test_a_lucky_level_under_common_seeds_throws_no_run_back():
    def loss(x, rng):
        return ((x - 1) ** 2).sum(-1) + 10 * rng.standard_normal((len(x), 1))

    x = drive(loss, np.zeros(4), 1000, runs=128, common_random_numbers=True).x
    assert np.abs(x - 1).max() < 0.01


@pytest.mark.slow
def test_noise_that_grows_with_the_loss_excuses_no_rise():
    problem = zoo.problem(0, sizes=(32,))  # Its counts have a mean that grows exponentially.
    assert max(map(problem.gap, run_auto(dataclasses.replace(problem, budget=16_000), 6).x)) < 3


@pytest.mark.slow
def test_stiff_least_squares_end_far_below_their_noise():
    problem = dataclasses.replace(zoo.least_squares(5), budget=16_000)
    assert np.median([problem.gap(x) for x in run_auto(problem, 6).x]) < 1e-9


def test_a_fixed_parameter_has_no_error():
    bounds = [-5, -5, -5, 0.5], [5, 5, 5, 0.5]
    result = drive(bowl_at(1, 0.05), np.full(4, 0.5), 3000, runs=100, bounds=bounds)
    assert (result.x_stderr[:, 3] < 1e-12).all()


def test_a_run_that_sees_nothing_says_so():
    assert drive(noisy(lambda x: 0 * x[..., 0], 1), np.ones(4), 400).blind.mean() > 0.8
    assert not drive(bowl_at(0, 0.1), np.ones(4), 400).blind.any()


@pytest.mark.parametrize("index", [2, 5, 8])
def test_a_peak_far_narrower_than_the_start_is_found(index):
    problem = zoo.peak(index)
    result = drive_problem(problem)
    assert max(map(problem.gap, result.x)) < 0.01
    assert not np.any(np.abs(result.x - problem.optimum) > 5 * result.x_stderr)


def test_a_drifting_optimum_gets_no_wrong_bars():
    clock, first = itertools.count(1), np.array([1.0, -0.5, 0.8, 0.3])
    loss = noisy(lambda x: ((x - first - next(clock) / 4000) ** 2).sum(-1), 0.05)
    result = drive(loss, np.zeros(4), 4000)
    errors = np.abs(result.x - first - next(clock) / 4000)
    assert errors.max() < 0.02  # The optimum has moved by 0.1.
    assert np.mean(errors > 1.96 * result.x_stderr) < 0.1
    # Bars may be withheld for the drift, but not without it.
    assert np.isfinite(drive(bowl_at(first, 0.05), np.zeros(4), 4000).x_stderr).mean() > 0.9


def test_a_parameter_without_effect_gets_no_bar_in_a_box():
    loss = noisy(lambda x: np.sqrt(0.01 + ((x[..., :2] - 0.3) ** 2).sum(-1)), 0.02)
    result = drive(loss, np.full(4, 0.5), 3000, runs=100, bounds=(0, 1))
    assert np.isnan(result.x_stderr[:, 2:]).mean() > 0.99
    assert np.abs(result.x[:, :2] - 0.3).max() < 0.05


def test_forty_trials_are_enough_for_four_parameters():
    gap = lambda x: 4 * ((x - [0.3, 0.7, 0.6, 0.45]) ** 2).sum(-1)  # noqa: E731
    ends = gap(drive(noisy(gap, 0.05), [0.5, 0.5, 0.3, 0.7], 40, runs=100, bounds=(0, 1)).x)
    assert np.median(ends) < 0.036


@pytest.mark.parametrize(("start", "grid"), [(0, 1e3), (1, 1e6)])
def test_it_leaves_a_plateau_however_coarse(start, grid):
    steps = lambda x: ((np.round(x / grid) - [3, 5, -2, 4]) ** 2).sum(-1)  # noqa: E731
    x = drive(noisy(steps, 0), np.full(4, start), 4000).x
    assert np.median(steps(x)) == 0


@pytest.mark.slow
def test_twenty_wide_steps_beat_cma_with_that_population():
    def gap(x):
        return np.log1p((x - [1.5, -0.7, 2, 0.4, -1.2]) ** 2 @ [1, 3, 10, 30, 100])

    options = {"method": rdsa.auto(width=500), "bounds": (-5, 5), "runs": 12}
    result = drive(noisy(gap, 0.5), np.zeros(5), 10_000, **options)
    assert (result.nit == 20).all()
    assert np.median(gap(result.x)) < 0.0068  # that of `cma`
    assert gap(result.x).max() < 0.1


@pytest.mark.parametrize("width", [0, 3, 2.5, "wide"])
def test_a_width_below_the_smallest_step_is_refused(width):
    with pytest.raises((ValueError, TypeError), match="width"):
        rdsa.auto(width=width)


@pytest.mark.parametrize("n", [10, slow(40), 300])
def test_a_budget_of_nine_is_accepted_at_any_size(n):
    result = drive(bowl_at(1, 0), np.zeros(n), 9, runs=1)
    assert 0 < result.nfev[0] <= 9
    assert np.isfinite(result.x).all()


def rollout_loss(x, key):
    """A policy of 49 weights must hold a wobbly point near zero. Its score is a count of steps."""

    def move(place, wind):
        push = jnp.sign(jnp.tanh(x[:36].reshape(12, 3) @ jnp.append(place, 1)) @ x[36:48] + x[48])
        speed = place[1] + 0.1 * (place[0] + push) + wind
        return jnp.stack([place[0] + 0.1 * speed, speed]), jnp.abs(place[0]) < 1

    inside = jax.lax.scan(move, jnp.zeros(2), 0.05 * jax.random.normal(key, (100,)))[1]
    return -jnp.cumprod(inside).sum().astype(float)


def weights(count):
    return 0.3 * np.random.default_rng(0).normal(size=(count, 49)).astype("float32")


@pytest.mark.slow
@pytest.mark.heavy
def test_a_policy_is_trained_from_weights_and_from_zeros():
    starts = rdsa.per_run(np.concatenate([weights(8), 0 * weights(8)]))
    x = rdsa.minimize(rollout_loss, starts, 6000, common_random_numbers=True).x
    scores = jax.vmap(rollout_loss)(x, jax.random.split(jax.random.key(9), 16))
    assert scores[:8].mean() < -80
    assert scores[8:].mean() < -80


@pytest.mark.slow
def test_a_stiff_bowl_gets_the_learned_basis_though_its_start_looks_like_weights():
    stiffness = jnp.logspace(0, 3, 49)
    x = rdsa.minimize(lambda x: stiffness @ (x - 1) ** 2, rdsa.per_run(weights(4)), 6000).x
    assert np.abs(x - 1).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "noise", "bounds"),
    [
        pytest.param(0, 1e-7, (-np.inf, np.inf), id="little noise"),
        slow(0, 0, (0, np.inf), id="on the bounds"),
        slow(0.01, 0.1, (-np.inf, np.inf), id="small by chance"),
    ],
)
def test_many_parameters_do_not_stall(start, noise, bounds):
    x = drive(bowl_at(1, noise), np.full(120, start, float), 20_000, runs=4, bounds=bounds).x
    assert ((x - 1) ** 2).mean(axis=1).max() < 0.01


def test_a_tiny_start_that_looks_like_weights_does_not_stall():
    start = 1e-6 * np.random.default_rng(0).normal(size=120)
    x = drive(bowl_at(1, 0.1), start, 10_000, runs=4, bounds=(-np.inf, np.inf)).x
    assert ((x - 1) ** 2).mean(axis=1).max() < 0.01


def test_failures_by_chance_are_no_wall():
    def loss(x, rng):
        return np.where(rng.random(x.shape[:-1]) < 0.2, np.nan, bowl_at(1, 0.05)(x, rng))

    assert np.median(((drive(loss, np.zeros(4), 4000).x - 1) ** 2).sum(axis=1)) < 1e-3


@pytest.mark.slow
def test_a_constraint_is_judged_before_the_first_block_is_whole():
    def loss(x, rng):
        return rdsa.Measured(((x - 1) ** 2).sum(-1), [(x**2).mean(-1) - 0.25])

    result = drive(loss, np.full(40, 2.0), 70, runs=2)
    assert (result.status == rdsa.Status.INFEASIBLE).all()
    assert_same(result.constraints, np.full((2, 1), 3.75), 1e-9)


@pytest.mark.slow
def test_a_wide_classifier_on_small_batches_does_not_end_above_its_start():
    rng = np.random.default_rng(0)
    best = rng.normal(0, 2 / 120**0.5, 120)

    def entropy(x, rows, labels):
        logits = x @ rows.swapaxes(-1, -2)
        return np.mean(np.logaddexp(0, logits) - labels[..., None, :] * logits, axis=-1)

    def draw(*shape):
        rows = rng.normal(size=(*shape, 120))
        return rows, rows @ best > rng.logistic(size=shape)

    x = drive(lambda x, _: entropy(x, *draw(len(x), 16)), np.zeros(120), 20_000, runs=8).x
    start, least, *ends = entropy(np.vstack([0 * best, best, x]), *draw(5000))
    assert max(ends) < start
    assert np.median(ends) - least < 0.75 * (start - least)
