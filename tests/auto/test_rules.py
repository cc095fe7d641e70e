"""Each of the default's functions alone, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from rdsa_jax._domain.fold import Fold
from rdsa_jax._solvers import statistics
from rdsa_jax._solvers.auto import choice
from rdsa_jax._solvers.auto.losses import scale_rows
from rdsa_jax._solvers.auto.network_step import probes_on_demand
from rdsa_jax._solvers.auto.shape import usual_shape
from rdsa_jax._solvers.auto.slices import PendingBlock, add_slice, whole_block
from rdsa_jax._solvers.network import engine, observation, probe_length
from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.newton import (
    aim,
    answer,
    axis_curvature,
    basis,
    block_sums,
    blocks,
    cleaning,
    error_bars,
    estimate,
    lengths,
    planning,
    probe_limits,
    retreat,
    round_length,
    survey,
    tails,
)
from rdsa_jax._solvers.newton.move import Confinement, newton_step
from rdsa_jax._solvers.newton.shape import pull_towards_axes, trusted_shape
from rdsa_jax._solvers.newton.state import NewtonContext
from tests.auto.by_hand import BENDS, ONES, SLOPES, SPACE, N, block, known, settled, sums
from tests.helpers import assert_same


def clean(seen, y, n, *rest):
    prior = cleaning.CleaningPrior(seen, *rest)
    return jax.jit(cleaning.clean_block, static_argnums=1)(y, n, prior)


@given(st.lists(st.integers(-9, 9), min_size=7, max_size=7), st.integers(0, 7))
def test_the_median_is_the_upper_one_of_those_chosen(values, count):
    found = jax.jit(statistics.median)(np.array(values, "float32"), np.arange(7) < count)
    assert found == (sorted(values[:count])[count // 2] if count else 0)


def test_sizes_leave_out_zeros():
    values = jnp.array([0, -2.0, 8])
    assert_same(
        [statistics.geometric_mean(values), statistics.least_magnitude(values)], [4, 2], 1e-5
    )
    assert_same(
        statistics.blend_geometric(jnp.array([0.0, 1, 1]), jnp.array([3.0, 0, 9]), 0.5),
        [3, 1, 3],
        1e-5,
    )


def test_only_a_surely_worse_point_loses_to_the_record():
    record = statistics.Incumbent(0.0, 1.0, 5.0)
    assert statistics.challenge(record, 7.0, 0.2, 0.8)[0].point == 7
    assert not statistics.challenge(record, 7.0, 0.9, 3.0)[1]
    kept, worse = statistics.challenge(record, 7.0, 1.1, 3.0)
    assert (kept.point, kept.ceiling, worse) == (0, np.inf, True)


@given(st.integers(1, 300), st.integers(4, 3000))
def test_a_step_fits_its_width_and_uses_over_a_third_of_it(n, width):
    form = usual_shape(n, width)
    assert width / 3 < form.cost <= width
    assert not form.has_newton or form.pairs * form.slices >= n


@given(st.floats(-50, 50, width=32), st.floats(0, 1, width=32))
def test_the_fold_stays_in_the_box_and_has_an_inverse(z, x):
    fold = Fold(*np.float32([0, 1, 0.05]))
    assert 0 <= jax.jit(Fold.__call__)(fold, z) <= 1
    assert abs(jax.jit(lambda f, x: f(f.inverse(x)))(fold, x) - x) < 1e-6


@pytest.mark.parametrize("z", [-0.3, -0.02, 0.5, 1.03, 1.4, 2.6])
def test_the_folds_slope_is_its_derivative(z):
    fold = Fold(*np.float32([0, 1, 0.05]))
    image, sign = fold.mirrored(jnp.float32(z))
    assert_same(sign * fold.slope(image), jax.grad(fold)(jnp.float32(z)), 1e-4)


def test_slices_make_up_their_block_whatever_their_offsets():
    pending = PendingBlock(jnp.ones((1, 2, 3)), jnp.zeros((2, 5, 1)), 0.0, 0.0)
    for index, (rows, offset) in enumerate([([1, 2, -1, -2, 0], 7.0), ([4, 9, -2, 9, 1], 6.0)]):
        pending = add_slice(pending, jnp.array(rows, float)[:, None], offset, index)
    assert_same(whole_block(pending, 2, False)[:, 0], np.array([1, 2, 3, -1, -2, -3, 0, 0]), 0)


def test_a_block_gives_the_slopes_and_bend_of_a_quadratic(fresh):
    turn = scipy.linalg.hadamard(N).astype("float32") / 2
    cleaned = clean(fresh.tails, block(), N, 0.0, False, 0.0)
    found = jax.jit(block_sums.block_totals)(cleaned, turn, blocks.NEAR, fresh.last_estimate, False)
    totals = found.sums
    assert_same(found.vectors.slope, SLOPES @ turn, 1e-5)
    assert_same(
        [totals.blocks, totals.curvature, totals.loss, totals.far_blocks], [1, 5, 5, 0], 1e-5
    )
    assert (np.diff(np.diag(turn @ found.log_shape @ turn.T)) > 0).all()


@pytest.mark.parametrize("failure", [np.inf, 1e12])
def test_the_loss_does_not_fall_towards_a_failed_probe(fresh, failure):
    y = block(bends=0 * BENDS, centres=(0, 0))
    y[[1, 2]] = failure
    cleaned = clean(fresh.tails, y, N, 0.0, False, 0.0)
    assert list(np.flatnonzero(~cleaned.usable)) == [1, 2]
    assert_same((cleaned.rises[:N] - cleaned.rises[N : 2 * N]) / 2, np.array([1, 0, 3, 0.5]), 1e-5)


@pytest.mark.parametrize(("sides", "outliers"), [([0], 1), ([0, N], 0)])
def test_an_uneven_bend_is_no_outlier(fresh, sides, outliers):
    y = block(0.1 * SLOPES, 0 * BENDS + 400)
    y[sides] -= 100
    seen = fresh.tails._replace(typical_deviation=np.float32(0.2))
    assert clean(seen, y, N, 400.0, True, 50.0).tails.low_outliers == outliers


@pytest.mark.parametrize(("symmetric", "least", "most"), [(True, 0, 3), (False, 100, 104)])
def test_only_outliers_on_both_sides_are_dropped(symmetric, least, most):
    y = block(0.1 * SLOPES, 0 * BENDS + 4)
    y[0] += 100
    seen = tails.TailStatistics(*np.float32([0.2, 0.2, 9, 9 * symmetric, 30]), symmetric, np.False_)
    assert least < clean(seen, y, N, 4.0, True, 50.0).rises[0] < most


@pytest.mark.parametrize(("lows", "symmetric"), [(4, True), (0, False)])
def test_symmetry_needs_low_outliers(fresh, lows, symmetric):
    found = tails.BlockTails(*np.float32([[1], [1], [4], [lows], [1]]), np.array([False]))
    new = jax.jit(tails.learn_tails)(fresh.tails, found, np.array([True]), 2.0, 10.0)
    assert new.symmetric == symmetric


def test_the_survey_shortens_a_plateau_and_lengthens_an_unfelt_axis(fresh):
    y = block(np.array([0, 0, 3, 3]), np.array([8, 0, 1, 1]))
    found, factors, _ = jax.jit(survey.update_survey)(fresh.survey, y, True, True)
    assert list(factors) == [1 / survey.SHORTEN_BY, survey.LENGTHEN_BY, 1, 1]
    assert list(found.undecided) == [True, True, False, False]


def test_a_far_smaller_variance_ends_the_old_one_unless_outliers_explain_it():
    old, new = estimate.VarianceSample(1.0, 12.0), estimate.VarianceSample(1e-6, 12.0)
    assert estimate.pool_variance(old, new, False)[0] < 2e-6
    assert_same(tuple(estimate.pool_variance(old, new, True)), (0.5, 24), 1e-5)


@pytest.mark.parametrize(("slope", "moving"), [(0.1, False), (5.0, True)])
def test_a_rounds_scatter_says_whether_the_centre_is_moving(fresh, slope, moving):
    mean = sums(blocks=9.0, slope_squares=N * (slope**2 + 8 / 9), centre_noise=1.0, curvature=3.0)
    now = jax.jit(estimate.estimate_round, static_argnums=(1, 4))(
        mean._replace(slope=slope * ONES, mean_square_slope=slope**2),
        2,
        fresh.last_estimate,
        fresh.tails,
        False,
    )
    assert_same([now.slope_variance, now.mean_slope_variance, now.curvature], [1, 1 / 9, 3], 1e-4)
    assert (now.signal_share > 0.9) if moving else (now.signal_share == 0)


def test_a_move_is_newtons_with_evidence_and_nothing_without(fresh):
    slope, move = jnp.float32(SLOPES), jax.jit(newton_step)
    assert_same(move(slope, 3.5, known(fresh), 9.0, Confinement(1.0, 0.0)), -SLOPES / 2, 2e-3)
    assert_same(
        np.linalg.norm(move(slope, 3.5, known(fresh), 0.5, Confinement(1.0, 0.0))), 0.5, 1e-5
    )
    assert not move(
        slope,
        3.5,
        known(fresh, mean_slope_variance=9, curvature_error=9),
        9.0,
        Confinement(0.0, 0.0),
    ).any()


def test_rounds_lengthen_under_noise_and_shorten_without(fresh):
    state = fresh._replace(round_length=8.0, blocks_spent=100.0)
    pools = [
        round_length.next_round_length(state, known(fresh, mean_slope_variance=d), 1.0, False, 1.0)
        for d in (1, 1e-3)
    ]
    assert_same(pools, [10, 4], 1e-5)


def test_a_shape_that_noise_explains_is_left_alone(fresh):
    found, now = np.diag(np.float32([0.1, -0.1, 0.1, -0.1])), known(fresh)
    clear, noisy = (
        jax.jit(trusted_shape)(sums(blocks=9.0, log_shape=found, shape_squares=s), now)
        for s in (0.04, 900.0)
    )
    assert_same(clear, (N + 2) / 2 * found, 0.02)
    assert np.abs(noisy).max() < 0.01


def test_flattened_probes_open_up_only_while_noise_hides_their_bend(fresh):
    units = np.linalg.cholesky(np.float32([[1, 0.99], [0.99, 1]])).T

    def volume(bend_error):
        logs = pull_towards_axes(units, known(fresh, curvature_error=bend_error), sums(blocks=9.0))
        frame = scipy.linalg.expm(-np.asarray(logs) / 2) @ units
        return np.linalg.det(frame / np.linalg.norm(frame, axis=0)) / np.linalg.det(units)

    assert volume(2.0) > 1.15
    assert_same(volume(1e-4), 1, 1e-3)


def test_reshaping_is_the_matrix_exponential_and_then_the_secant_rule(fresh):
    logs, reshape = np.diag(np.float32([0.4, -0.4, 0, 0])), jax.jit(basis.change_of_basis)
    assert_same(reshape(logs, known(fresh), 0 * ONES, 0 * ONES), scipy.linalg.expm(-logs / 2), 3e-3)
    hessian, move = np.diag(np.float32([6, 2, 2, 2])), np.float32([1, 0, 0, 0])
    change = reshape(0 * logs, known(fresh), hessian @ move, move)
    assert_same(change @ hessian @ change.T, 2 * np.eye(N), 0.01)


def test_the_aimed_bend_falls_with_the_cube_root_of_effort(fresh):
    early, late = (
        aim.balanced_curvature(known(fresh), 0.0, effort, False) for effort in (0.0, 7.0)
    )
    assert_same([early / 2e-4**0.5, early / late], [aim.AIM, 2], 1e-4)


def test_probes_grow_towards_their_aim_unless_they_are_noisier_than_the_centre(fresh):
    growth, mean = jax.jit(lengths.common_growth, static_argnums=4), sums(blocks=16.0)
    assert_same(
        growth(known(fresh), mean, ONES, aim.CurvatureAim(4.0, 1.0, True), False),
        2 ** (lengths.RESIZE_RATE / 2),
        1e-4,
    )
    assert (
        growth(
            known(fresh, slope_variance=1e-2), mean, ONES, aim.CurvatureAim(4.0, 1.0, True), False
        )
        < 0.6
    )


def test_a_short_move_shortens_probes_only_until_their_aim_has_been_checked(fresh):
    growth, mean = jax.jit(lengths.common_growth, static_argnums=4), sums(blocks=1.0)
    assert growth(known(fresh), mean, 1e-3 * ONES, aim.CurvatureAim(2.0, 1.0, False), False) < 0.5
    assert_same(
        growth(known(fresh), mean, 1e-3 * ONES, aim.CurvatureAim(2.0, 1.0, True), False), 1, 1e-3
    )


def test_probes_pass_their_reach_only_while_nothing_has_been_seen():
    wanted, setting = np.float32([1, 1e4, 1, 0]), NewtonContext(SPACE, 1e-7, False, 0)
    assert_same(probe_limits.allowed_extents(wanted, ONES, 0 * ONES, setting, True)[1], 30, 0)
    assert probe_limits.allowed_extents(1e4 * ONES, ONES, 0 * ONES, setting, False).min() == 1e4
    assert probe_limits.allowed_extents(1e30 * ONES, ONES, 0 * ONES, setting, True).max() < 1e9
    assert probe_limits.allowed_extents(wanted, ONES, ONES, setting, True)[3] > 1e-6


@pytest.mark.parametrize(("centre", "window"), [(0.001, 20), (5.0, 10)])
def test_the_answer_forgets_its_past_when_the_centre_travels(fresh, centre, window):
    old, points = fresh.average._replace(window=np.float32(10)), np.tile(centre * ONES, (3, 1))
    sample = answer.AnswerSample(*points, ONES, lengthening=0.0, constraint_variance=0.0)
    new = jax.jit(answer.update_average)(old, sample, known(fresh), sums(blocks=10.0), 1e6)
    assert_same([new.window, new.point[0] / centre], [window, 10 / window], 1e-3)


@pytest.mark.parametrize(
    ("far_bend", "factor"), [(1.0, aim.FACTOR_STEP), (0.4, 1 / aim.FACTOR_STEP)]
)
def test_boldness_follows_what_far_blocks_find(fresh, far_bend, factor):
    run = settled(fresh, far_curvature=far_bend)
    verdict = aim.judge_far_blocks(run, known(fresh), ONES, 0.0, False)
    assert_same(aim.next_aim_factor(1.0, verdict, known(fresh).curvature_high / 2.0), factor, 1e-3)


def test_only_a_clear_bias_is_taken_out(fresh):
    clear, slight = (
        answer.debiased_point(settled(fresh, far_shift=shift * ONES), known(fresh), ONES, False)
        / shift
        for shift in (0.3, 1e-4)
    )
    assert_same(clear, -ONES / 3, 1e-3)
    assert not slight.any()


def test_an_axis_without_a_bend_is_lengthened(fresh):
    mean = sums(axis_curvatures=np.float32([8, 8, 8, 0]), axis_blocks=1.0)
    own = axis_curvature.update_axis_curvature(fresh.axis_curvature, mean, 2 * ONES, known(fresh))
    factors = axis_curvature.axis_stretches(own, 1.0, known(fresh))
    assert (
        list(factors > 1)
        == list(own.lower_bound() < error_bars.LEAST_AXIS_RATIO)
        == [False, False, False, True]
    )


def bars(*args):
    found = jax.jit(error_bars.standard_error, static_argnums=4)(*args)
    return np.where(found.given, found.error, -1)


def test_a_bar_holds_noise_and_bias_and_is_withheld_under_drift_or_without_effect(fresh):
    own = axis_curvature.AxisCurvature(np.float32([1, 1, 1, 0]), 100 * ONES)
    plain = bars(settled(fresh), own, known(fresh), ONES, False)
    assert_same(plain[:3] / (0.01 / 2 / 10), np.ones(3), 0.15)
    assert plain[3] == -1
    assert bars(settled(fresh, far_shift=0.3 * ONES), own, known(fresh), ONES, False)[0] > 0.1
    assert (bars(settled(fresh, trend=3 * ONES), own, known(fresh), ONES, False) == -1).all()


def test_a_slight_trend_over_many_rounds_withholds_the_bars(fresh):
    own = axis_curvature.AxisCurvature(ONES, 100 * ONES)
    few, lots = (settled(fresh, trend=ONES, rounds=k) for k in (3.0, 30.0))
    assert (bars(few, own, known(fresh), ONES, False) > 0).all()
    assert (bars(lots, own, known(fresh), ONES, False) == -1).all()


def test_a_hessian_needs_even_bends(fresh):
    assert error_bars.is_sharp(settled(fresh), known(fresh), N)
    assert not error_bars.is_sharp(settled(fresh), known(fresh, unevenness=1), N)


def test_every_blocks_probes_are_orthogonal(fresh):
    state = fresh._replace(
        survey=fresh.survey._replace(undecided=ONES < 0), round_length=np.float32(8)
    )
    signs = np.random.default_rng(0).choice(np.float32([-1, 1]), (8, 2, N))
    _, kinds, table = jax.jit(planning.ask)(state, signs, SPACE)
    assert list(kinds) == [0, 0, 0, blocks.AXES, 0, 0, 0, blocks.FAR]
    assert_same(
        table @ table.swapaxes(1, 2), np.where(kinds > 0, 4, 1)[:, None, None] * np.eye(N), 1e-5
    )


@pytest.mark.parametrize(("partly", "place"), [(True, 1), (False, -1)])
def test_going_back_is_partial_or_to_the_record(fresh, partly, place):
    state = fresh._replace(centre=3 * ONES, incumbent=fresh.incumbent._replace(point=-ONES))
    new = jax.jit(retreat.retreat)(state, known(fresh), state.incumbent, partly)
    assert_same([new.centre, new.average.point], [place * ONES] * 2, 1e-6)


def test_going_back_to_the_record_forgets_the_noise_of_far_places(fresh):
    state = fresh._replace(
        incumbent_noise=np.float32(0.1),
        last_estimate=known(fresh, centre_noise=1e6, slope_variance=0.01),
    )
    back, partly = (
        jax.jit(retreat.retreat)(state, state.last_estimate, state.incumbent, p)
        for p in (False, True)
    )
    assert_same(
        [
            back.last_estimate.centre_noise,
            back.last_estimate.slope_variance,
            partly.last_estimate.centre_noise,
        ],
        [0.09, 0.01, 1e6],
        1e-5,
    )


def test_after_a_failure_the_answer_is_a_point_that_was_measured(fresh):
    state = fresh._replace(centre=3 * ONES)
    new = jax.jit(retreat.retreat)(state, known(fresh, loss=np.inf), state.incumbent, True)
    assert_same([new.centre, new.average.point], [ONES, 0 * ONES], 1e-6)


@pytest.mark.parametrize(
    ("start", "weights"),
    [
        (lambda draws: 0.3 * draws * (np.arange(60) < 50), True),
        (lambda draws: 0 * draws, False),
        (lambda draws: 100 + draws, False),
        (lambda draws: draws * np.logspace(-3, 3, 60), False),
    ],
)
def test_weights_have_mixed_signs_and_one_scale(start, weights):
    x = start(np.random.default_rng(0).normal(size=60))
    assert_same(jax.jit(choice.weights_size)(x), weights * np.sqrt(np.mean(x**2)), 1e-6)


@pytest.mark.parametrize(("slopes", "rough"), [(SLOPES, False), (np.array([0, 0, 0, 1]), True)])
def test_a_loss_that_most_probes_do_not_feel_is_rough(fresh, slopes, rough):
    assert jax.jit(choice.is_rough)(fresh, block(slopes)) == rough


@pytest.mark.parametrize(("bends", "bowl"), [(0 * BENDS + 90, True), (BENDS - 4, False)])
def test_only_a_bowl_gets_newtons_move_and_longer_probes(bends, bowl):
    @jax.jit
    def run(y):
        state = NetworkState.start(jnp.zeros(400))
        state, slopes = jax.lax.scan(
            lambda s, _: observation.observe(s, y, N, 0.0)[:2], state, length=9
        )
        probe = probe_length.next_probe_length(
            state._replace(incumbent=state.incumbent._replace(start_loss=1e4)), slopes[0], 0.3
        )
        return (
            slopes[0],
            engine.propose_move(state, slopes[0])[0],
            probe,
            choice.update_smoothness(0 * probe, state),
        )

    slopes, weights, probe, smoothness = run(block(bends=bends))
    assert_same(slopes, SLOPES, 1e-5)
    assert (
        np.allclose(weights, -SLOPES / 90, rtol=0.05) == (probe > 0.31) == (smoothness > 0) == bowl
    )


def test_a_network_goes_back_when_its_loss_has_surely_risen():
    state = NetworkState.start(ONES)._replace(steps=20.0, loss=9.0, loss_variance=1.0)
    for ceiling, place in ((1.0, 0), (9.0, 1.3)):
        held = state._replace(incumbent=statistics.Incumbent(0 * ONES, ceiling, 1.0))
        assert_same(engine.advance(held, ONES, 0.3, True).centre, place * ONES, 1e-6)


def test_probes_made_one_at_a_time_add_up():
    table, probe, combine = probes_on_demand(jax.random.key(0), jnp.float32(BENDS), N)
    rows = jax.vmap(probe)(table)
    assert_same(np.abs(rows), np.tile(BENDS, (N, 1)), 0)
    assert_same(combine(jnp.float32(SLOPES)), SLOPES @ rows, 1e-5)


def test_values_are_rescaled_once_and_failures_marked():
    scale = jax.jit(scale_rows, static_argnums=3)
    rows, level, unit = scale(np.float32([[3], [5], [11], [np.nan]]), 1.0, 0.0, "float32")
    assert_same([level, unit, *rows[:3, 0]], [1, 4, 0, 0.5, 2], 1e-5)
    assert rows[3, 0] == np.inf
