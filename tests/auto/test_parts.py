"""The functions that join the default's rules into a step, each on a state made by hand."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rdsa_jax._domain.domain import TreeDomain
from rdsa_jax._domain.fold import Fold
from rdsa_jax._solvers.auto.beginning import begin_at, follow
from rdsa_jax._solvers.auto.network_step import weight_sizes
from rdsa_jax._solvers.auto.newton_step import NewtonOutcome
from rdsa_jax._solvers.auto.report import folded_error
from rdsa_jax._solvers.auto.runaway import distance_from_origin, watch_for_runaway
from rdsa_jax._solvers.auto.shape import usual_shape
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.auto.step import hand_over
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.network.constrained import fit_to_constraints
from rdsa_jax._solvers.newton import advance, block_fit, error_bars, planning, probe_limits, rounds
from rdsa_jax._solvers.newton.move import FinishedRound, RoundMove, shows_signal
from rdsa_jax._solvers.newton.state import NewtonContext
from tests.auto.by_hand import ONES, SLOPES, SPACE, N, block, known, settled, sums
from tests.helpers import assert_same

BOXED = SPACE._replace(limited=ONES > 0, longest=2 * ONES, fold=Fold(0 * ONES, 4 * ONES, ONES / 5))
HALF_OPEN = SPACE._replace(fold=Fold(0 * ONES, np.inf * ONES, ONES / 5))


@pytest.fixture(scope="module")
def state():
    """With both engines."""
    return jax.device_get(
        jax.jit(lambda: AutoState.blank(usual_shape(20, None), TreeDomain().flat(ONES), ONES))()
    )


@pytest.mark.parametrize(
    ("x", "in_rounds"), [([0.3, -0.2, 0.4, -0.1], False), ([5, 6, 7, 8], True)]
)
def test_both_engines_begin_at_the_start_and_its_look_picks_one(state, x, in_rounds):
    new = jax.jit(begin_at)(state, np.float32(x), SPACE)
    assert_same([new.answer, new.newton.centre, new.network.centre], [np.float32(x)] * 3)
    assert new.newton_in_charge == in_rounds


def test_the_engines_follow_only_a_parameter_that_was_moved_from_outside(state):
    held = state._replace(answer=ONES, newton=state.newton._replace(centre=1.25 * ONES))
    new = jax.jit(follow)(held, np.float32([3, 1 + 1e-7, 1, 1]), SPACE, 1.2e-7)
    assert list(new.newton.centre) == [3.25, 1.25, 1.25, 1.25]


@pytest.mark.parametrize(
    ("place", "lagging", "space", "runaway"),
    [(900, 500, SPACE, True), (900, 900, SPACE, False), (50, 5, SPACE, False), (900, 5, BOXED, 0)],
)
def test_a_runaway_is_far_off_unbounded_and_still_flying(state, place, lagging, space, runaway):
    found = state.findings._replace(mean_distance=lagging, blind=False)
    flying = state._replace(answer=place * ONES, findings=found, steps=50.0)
    distance = distance_from_origin(flying.answer, flying.origin, space)
    assert jax.jit(watch_for_runaway)(flying, distance, 0.0).runaway == runaway


@pytest.mark.parametrize(("in_rounds", "rough"), [(True, False), (True, True), (False, False)])
def test_the_idle_engine_stands_ready_at_the_others_answer(state, in_rounds, rough):
    before = state._replace(newton_in_charge=in_rounds, pending=None)
    by_rounds, by_many = before._replace(answer=2 * ONES), before._replace(answer=3 * ONES)
    new = jax.jit(hand_over)(before, NewtonOutcome(by_rounds, rough), by_many, SPACE)
    idle = new.network if in_rounds else new.newton
    assert_same([new.answer, idle.centre], [(3 - in_rounds) * ONES] * 2)
    assert new.newton_in_charge == (in_rounds and not rough)


def test_weights_share_a_size_unless_a_box_is_smaller(state):
    space = SPACE._replace(size=np.float32([9, 0.01, 0.1, 2]), limited=np.arange(N) > 1)
    sizes = jax.jit(weight_sizes)(state._replace(weights_size=0.5), space)
    assert_same(sizes, np.array([0.5, 0.5, 0.1, 0.5]), 1e-6)


def test_a_bar_is_unchanged_inside_a_box_and_widens_where_probes_pass_a_bound():
    z = np.float32([2, 2, 0.3, 0.3])
    found = jax.jit(folded_error)(BOXED.fold, z, ONES / 100, np.float32([1, 2, 0.1, 2]))
    assert_same(found, np.array([0.01, 0.01, 0.01, 0.26]), 1e-5)


def test_a_networks_move_makes_up_part_of_a_violation():
    levels = np.float32([1.5, 1, 0.5, 1, 1, 1])  # 1 at the centre, with a slope on the first probe
    rows, domain = np.stack([0 * levels, levels], 1), types.SimpleNamespace(region=None, n=9)
    meet = jax.jit(lambda limits: fit_to_constraints(domain, limits, rows, ONES[:2] * 0, 1))
    assert_same(meet(ConstraintState.start(0, 1, "float32"))[0], np.array([-0.6, 0]), 1e-3)


def test_the_probes_outvote_a_glitch_at_one_of_two_centres():
    y = block(bends=0 * SLOPES + 2, centres=(0, -50))
    assert jax.jit(block_fit.robust_centre_loss, static_argnums=1)(y, N, 2.0, False) == 5


def test_axis_probes_double_after_the_survey_as_far_as_a_box_allows(fresh):
    done = fresh._replace(survey=fresh.survey._replace(undecided=ONES < 0))
    cases = (fresh, SPACE), (done, SPACE), (done, BOXED)
    assert [jax.jit(planning.axis_probe_lengths)(*case)[0] for case in cases] == [1, 2, 1.5]


def test_only_a_box_crowds_probes_and_only_a_lone_bound_pins_them():
    spaces = SPACE, HALF_OPEN, BOXED
    assert [jax.jit(probe_limits.crowding)(ONES, space) for space in spaces] == [0, 0, 1]
    assert [jax.jit(probe_limits.pinned_share)(ONES, ONES, space) for space in spaces] == [0, 1, 0]


@pytest.mark.parametrize(("bend", "energy", "seen"), [(2, 2, False), (9, 0, True), (0, 9, True)])
def test_seeing_takes_a_clear_bend_or_slope(fresh, bend, energy, seen):
    now = known(fresh, curvature=bend, curvature_error=1, mean_slope_variance=1)
    assert jax.jit(shows_signal, static_argnums=2)(now, energy, N) == seen


def test_what_a_round_found_is_put_in_units_of_the_grown_probes(fresh):
    move = RoundMove(ONES, ONES, None, SLOPES, 1.0, 0.0)
    carry = jax.jit(advance.carry_over, static_argnums=3)
    finished = FinishedRound(sums(blocks=9), known(fresh), move)
    new = carry(fresh._replace(average=settled(fresh)), finished, 2.0, 0)
    found = new.last_estimate.curvature, new.last_slope, new.last_move, new.average.window
    assert_same(found, (8, 2 * SLOPES, ONES / 2, 25), 1e-6)


def test_far_findings_that_withhold_a_bar(fresh):
    assert list(error_bars.overgrown(np.float32([29, 1, 1, 9]), SPACE)) == [
        True,
        False,
        False,
        False,
    ]
    assert not error_bars.overgrown(29 * ONES, SPACE).any()
    found = [
        error_bars.steepens(settled(fresh, far_curvature=bend), known(fresh), N)
        for bend in (1, 1.3)
    ]
    assert found == [False, True]


@jax.jit
def tell(state, y):
    setting = NewtonContext(SPACE, 1e-7, False, 0.0)
    return rounds.tell(state, jnp.eye(N)[None], jnp.zeros(1, int), y[None], setting)[0]


def test_one_block_of_a_round_bowl_leads_to_its_minimum(fresh):
    slopes = np.sign(SLOPES)
    new = tell(fresh, block(slopes, 1.25 * ONES, (1e-5, -1e-5)))
    assert_same([new.centre, new.average.point], [-slopes / 1.25] * 2, 1e-3)


def test_a_chance_rise_takes_back_the_move_and_keeps_a_settled_answer(fresh):
    held = fresh._replace(
        centre=3 * ONES,
        last_move=ONES / 10,
        round_length=np.float32(2),
        survey=fresh.survey._replace(undecided=ONES < 0),
        last_estimate=known(fresh, loss=4),
        shared_draws=fresh.shared_draws._replace(comparisons=np.float32(1)),  # no minibatches
        average=jax.tree.map(np.float32, settled(fresh, point=ONES / 2)),
    )
    y = block(SLOPES / 2, 0 * SLOPES + 2)
    new = tell(tell(held, y), y)
    assert_same([new.centre, new.average.point, new.average.window], [ONES, ONES / 2, 100], 1e-6)
