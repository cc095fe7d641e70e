"""The parts of a global search, each against a closed form or a plain computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from rdsa_jax._solvers.search import final, schedule, sweep
from rdsa_jax._solvers.search.cube import Cube
from rdsa_jax._solvers.search.minima import KEPT, Minima
from rdsa_jax._solvers.search.strategy import Strategy, advance, ranks_of

# A bounded parameter, a periodic one and a fixed one.
MIXED = Cube(np.float32([-2, 0, 5]), np.float32([6, 4, 5]), np.array([False, True, False]))


def unit_cube(n):
    return Cube(np.zeros(n, "f"), np.ones(n, "f"), None)


@pytest.mark.parametrize(
    ("point", "params"),
    [(0.25, [0, 1, 5]), (1.25, [4, 1, 5]), (-0.25, [0, 3, 5]), (2.5, [2, 2, 5])],
)
def test_the_cube_mirrors_at_a_bound_and_wraps_a_period(point, params):
    np.testing.assert_allclose(MIXED.to_params(np.full(3, point, "f")), params, atol=1e-6)


def test_two_points_are_near_across_the_seam_of_a_period():
    here = np.float32([0.5, 0.995, 0.1])
    assert MIXED.is_within(0.02, here, np.float32([0.51, 0.005, 0.9]))
    assert not MIXED.is_within(0.02, here, np.float32([0.53, 0.995, 0.1]))
    assert not unit_cube(3).is_within(0.02, here, np.float32([0.5, 0.005, 0.1]))


def test_integers_are_compared_as_they_are_measured():
    cube = Cube(np.float32([0]), np.float32([4]), is_periodic=None, is_whole=np.array([True]))
    others = np.float32([[0.39], [0.61], [0.64]])
    np.testing.assert_allclose(cube.offsets(others, np.float32([0.45])), [[0], [0], [0.25]])


@settings(max_examples=300)
@given(
    n=st.integers(1, schedule.MAX_PARAMETERS),
    extra=st.integers(0, 3000) | st.integers(0, 10**8),
    width=st.none() | st.integers(schedule.NARROWEST, 10**5),
)
def test_every_schedule_keeps_to_its_budget_and_width(n, extra, width):
    budget = schedule.least_budget(n) + extra
    planned = schedule.schedule(n, budget, width)
    stages = planned.race, planned.sweep, planned.final
    assert sum(stage.steps * stage.cost for stage in stages) + planned.local_budget == budget
    assert planned.local_budget >= budget // 5
    assert max(stage.cost for stage in stages) <= (width or schedule.USUAL_WIDTH)
    assert (planned.local_width or 0) <= (width or 0)
    assert planned.race.steps >= 15
    assert min(planned.race.plan) >= 1


def test_a_width_is_filled_where_the_budget_allows():
    assert 0.98 * 4096 < schedule.schedule(10, 10**7, 4096).race.cost <= 4096


@pytest.mark.parametrize("count", [7, 300])
def test_ranks_are_scipys_with_ties_and_failures(count):
    losses = np.random.default_rng(0).choice(np.float32([-1, 0, 0.5, 2, np.inf]), count)
    np.testing.assert_array_equal(jax.jit(ranks_of)(losses), scipy.stats.rankdata(losses))


def evolved(loss, key, n, steps):
    def step(strategy, key):
        draw_key, noise_key = jax.random.split(key)
        draws = jax.random.normal(draw_key, (6, n))
        ranks = ranks_of(loss(strategy.population(draws), noise_key))
        return advance(strategy, draws, ranks), None

    first = Strategy.at(jnp.full(n, 0.01), jnp.float32(0.003))
    return jax.lax.scan(step, first, jax.random.split(key, steps))[0]


def test_a_strategy_learns_the_inverse_hessian():
    turn = scipy.stats.ortho_group.rvs(4, random_state=0)
    root = np.float32(turn * [1, 3, 10, 30])
    found = evolved(lambda x, _: ((x @ root) ** 2).sum(-1), jax.random.key(0), n=4, steps=100)
    assert np.abs(found.mean).max() < 1e-6
    assert np.linalg.cond(root.T @ found.shape) < 4  # It begins at 30.


def test_noise_alone_does_not_steer_the_step_size():
    """Mirrored pairs cancel in part, which would shrink a path that did not allow for it."""

    def last_path(key):
        return evolved(lambda x, key: jax.random.normal(key, (len(x),)), key, n=4, steps=12).path

    paths = jax.vmap(last_path)(jax.random.split(jax.random.key(0), 500))
    assert np.mean(paths**2) == pytest.approx(1, abs=0.15)


def distinct_minima(spread):
    points = np.float32([[0.5], [0.1], [0.51], [0.9], [0.495]])
    ended = Minima(
        points=points,
        widths=0 * points,
        spreads=np.full(5, spread, "f"),
        levels=np.float32([2, 3, 1, np.inf, np.inf]),
        runs=np.int32([4, 1, 1, 1, 1]),
    )
    return points, ended.best_distinct(unit_cube(1))


def test_near_runs_at_other_levels_do_not_count_as_agreeing():
    _, kept = distinct_minima(spread=0.1)
    assert kept.runs.tolist() == [1, 1] + [0] * (KEPT - 2)


def test_runs_that_end_together_are_one_minimum():
    points, kept = distinct_minima(spread=2)
    assert kept.levels.tolist() == [1, 3] + [np.inf] * (KEPT - 2)
    assert kept.runs.tolist() == [5, 1] + [0] * (KEPT - 2)
    np.testing.assert_array_equal(kept.points[:2], points[[2, 1]])


def test_the_sweep_moves_each_parameter_to_its_better_well():
    best, cube = np.float32([0.2, 0.8, 0.8]), unit_cube(3)

    @jax.jit
    def step(state, number):
        points = sweep.points(state, number)
        wells = jnp.minimum((points - best) ** 2, (points - (1 - best)) ** 2 + 0.001)
        return sweep.tell(state, cube, number, wells.sum(-1))

    state = sweep.Sweep.at(np.float32([0.8, 0.8, 0.2]), count=40)
    for number in range(3 * sweep.STEPS_PER_AXIS):
        state = step(state, number)
    np.testing.assert_allclose(state.point, best, atol=1 / (40 * sweep.ZOOM))


def verdicts(means, noise, common=0.0, scale=1.0, outliers=0.0, failures=0.0, points=range(8)):
    rng, shape = np.random.default_rng(0), (400, 24, 1, final.FINALISTS)
    tables = rng.normal(means, noise, shape) + common * rng.standard_normal((400, 24, 1, 1))
    tables += 1000 * rng.standard_normal(shape) * (rng.random(shape) < outliers)
    tables[rng.random(shape) < failures] = np.inf
    judge = jax.jit(jax.vmap(final.judge, in_axes=(0, None)))
    return judge(np.float32(scale * tables), np.float32(points)[:, None])


FOURTH_IS_BEST = np.where(np.arange(final.FINALISTS) == 3, -1, 0)


def test_noise_alone_seldom_beats_the_start():
    assert verdicts(np.zeros(final.FINALISTS), noise=1).is_surely_lower.mean() < 0.06


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_the_final_sees_through_noise_that_a_step_shares(scale):
    found = verdicts(FOURTH_IS_BEST, noise=0.3, common=100, scale=scale)
    assert (found.best == 3).all() and found.is_surely_lower.all()


def test_rare_outliers_and_failures_do_not_decide_the_final():
    found = verdicts(FOURTH_IS_BEST, noise=0.3, outliers=0.01, failures=0.1)
    assert np.mean((found.best == 3) & found.is_lower) > 0.9


def test_a_point_that_is_listed_six_times_has_no_better_chance():
    found = verdicts(np.zeros(final.FINALISTS), noise=1, points=[0, 0, 0, 0, 0, 0, 1, 2])
    assert np.mean(found.best == 6) == pytest.approx(0.5, abs=0.1)
