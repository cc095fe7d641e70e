"""The functions that join the default's rules into a step, each on a state made by hand."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rdsa_jax._domain.fold import Fold
from rdsa_jax._solvers.auto import engines, step
from rdsa_jax._solvers.auto.algorithm import shape
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.newton import advance, answer, basin, probes, rounds, tails
from tests.auto.by_hand import ONES, SLOPES, SPACE, N, block, known, settled, sums
from tests.helpers import assert_same

BOXED = SPACE._replace(limited=ONES > 0, longest=2 * ONES, fold=Fold(0 * ONES, 4 * ONES, ONES / 5))
HALF_OPEN = SPACE._replace(fold=Fold(0 * ONES, np.inf * ONES, ONES / 5))


@pytest.fixture(scope="module")
def state():
    """With both engines."""
    return jax.device_get(jax.jit(lambda: AutoState.start(shape(20, None), N, "float32"))())


@pytest.mark.parametrize(
    ("x", "in_rounds"), [([0.3, -0.2, 0.4, -0.1], False), ([5, 6, 7, 8], True)]
)
def test_both_engines_begin_at_the_start_and_its_look_picks_one(state, x, in_rounds):
    new = jax.jit(step.begin)(state, np.float32(x), SPACE)
    assert_same([new.shown, new.basin.centre, new.network.centre], [np.float32(x)] * 3)
    assert new.in_rounds == in_rounds


def test_the_engines_follow_only_a_parameter_that_was_moved_from_outside(state):
    held = state._replace(shown=ONES, basin=state.basin._replace(centre=1.25 * ONES))
    new = jax.jit(step.follow)(held, np.float32([3, 1 + 1e-7, 1, 1]), SPACE, 1.2e-7)
    assert list(new.basin.centre) == [3.25, 1.25, 1.25, 1.25]


@pytest.mark.parametrize(
    ("place", "lagging", "space", "runaway"),
    [(900, 500, SPACE, True), (900, 900, SPACE, False), (50, 5, SPACE, False), (900, 5, BOXED, 0)],
)
def test_a_runaway_is_far_off_unbounded_and_still_flying(state, place, lagging, space, runaway):
    found = state.findings._replace(distance=lagging, blind=False)
    flying = state._replace(shown=place * ONES, findings=found, auto_steps=50.0)
    assert jax.jit(step.watch_distance)(flying, space, 0.0).runaway == runaway


@pytest.mark.parametrize(("in_rounds", "rough"), [(True, False), (True, True), (False, False)])
def test_the_idle_engine_stands_ready_at_the_others_answer(state, in_rounds, rough):
    before = state._replace(in_rounds=in_rounds, pending=None)
    by_rounds, by_many = before._replace(shown=2 * ONES), before._replace(shown=3 * ONES)
    new = jax.jit(step.hand_over)(before, by_rounds, rough, by_many, SPACE)
    idle = new.network if in_rounds else new.basin
    assert_same([new.shown, idle.centre], [(3 - in_rounds) * ONES] * 2)
    assert new.in_rounds == (in_rounds and not rough)


def test_weights_share_a_size_unless_a_box_is_smaller(state):
    space = SPACE._replace(size=np.float32([9, 0.01, 0.1, 2]), limited=np.arange(N) > 1)
    sizes = jax.jit(engines.weight_sizes)(state._replace(weights_size=0.5), space)
    assert_same(sizes, np.array([0.5, 0.5, 0.1, 0.5]), 1e-6)


def test_a_bar_is_unchanged_inside_a_box_and_widens_where_probes_pass_a_bound():
    z = np.float32([2, 2, 0.3, 0.3])
    found = jax.jit(engines.folded_error)(BOXED.fold, z, z, ONES / 100, np.float32([1, 2, 0.1, 2]))
    assert_same(found, np.array([0.01, 0.01, 0.01, 0.26]), 1e-5)


def test_a_networks_move_makes_up_part_of_a_violation():
    levels = np.float32([1.5, 1, 0.5, 1, 1, 1])  # 1 at the centre, with a slope on the first probe
    rows, meter = np.stack([0 * levels, levels], 1), types.SimpleNamespace(region=None)
    meet = jax.jit(lambda limits: engines.meet_constraints(meter, limits, rows, ONES[:2] * 0, 1, 9))
    assert_same(meet(ConstraintState.start(0, 1, "float32"))[0], np.array([-0.6, 0]), 1e-3)


def test_the_probes_outvote_a_glitch_at_one_of_two_centres():
    y = block(bends=0 * SLOPES + 2, centres=(0, -50))
    assert jax.jit(tails.middle_level, static_argnums=1)(y, N, 2.0, False) == 5


def test_axis_probes_double_after_the_survey_as_far_as_a_box_allows(fresh):
    done = fresh._replace(survey=fresh.survey._replace(open=ONES < 0))
    cases = (fresh, SPACE), (done, SPACE), (done, BOXED)
    assert [jax.jit(basin.axis_probes)(*case)[0] for case in cases] == [1, 2, 1.5]


def test_only_a_box_crowds_probes_and_only_a_lone_bound_pins_them():
    spaces = SPACE, HALF_OPEN, BOXED
    assert [jax.jit(advance.crowding)(ONES, space) for space in spaces] == [0, 0, 1]
    assert [jax.jit(probes.pinned)(ONES, ONES, space) for space in spaces] == [0, 1, 0]


@pytest.mark.parametrize(("bend", "energy", "seen"), [(2, 2, False), (9, 0, True), (0, 9, True)])
def test_seeing_takes_a_clear_bend_or_slope(fresh, bend, energy, seen):
    now = known(fresh, bend=bend, bend_error=1, doubt=1)
    assert jax.jit(advance.sees, static_argnums=2)(now, energy, N) == seen


def test_what_a_round_found_is_put_in_units_of_the_grown_probes(fresh):
    move = advance.Move(ONES, ONES, None, SLOPES, 1.0, 0.0)
    carry = jax.jit(advance.carry_over, static_argnums=5)
    new = carry(fresh._replace(average=settled(fresh)), known(fresh), sums(blocks=9), move, 2.0, 0)
    found = new.last.bend, new.last_slope, new.last_move, new.average.window
    assert_same(found, (8, 2 * SLOPES, ONES / 2, 25), 1e-6)


def test_far_findings_that_withhold_a_bar(fresh):
    assert list(answer.overgrown(np.float32([29, 1, 1, 9]), SPACE)) == [True, False, False, False]
    assert not answer.overgrown(29 * ONES, SPACE).any()
    found = [answer.steepens(settled(fresh, far_bend=bend), known(fresh), N) for bend in (1, 1.3)]
    assert found == [False, True]


@jax.jit
def tell(state, y):
    setting = basin.Setting(SPACE, 1e-7, False, 0.0)
    return rounds.tell(state, jnp.eye(N)[None], jnp.zeros(1, int), y[None], setting)[0]


def test_one_block_of_a_round_bowl_leads_to_its_minimum(fresh):
    slopes = np.sign(SLOPES)
    new = tell(fresh, block(slopes, 1.25 * ONES, (1e-5, -1e-5)))
    assert_same([new.centre, new.average.point], [-slopes / 1.25] * 2, 1e-3)


def test_a_chance_rise_takes_back_the_move_and_keeps_a_settled_answer(fresh):
    held = fresh._replace(
        centre=3 * ONES,
        last_move=ONES / 10,
        pool=np.float32(2),
        survey=fresh.survey._replace(open=ONES < 0),
        last=known(fresh, level=4),
        average=jax.tree.map(np.float32, settled(fresh, point=ONES / 2)),
    )
    y = block(SLOPES / 2, 0 * SLOPES + 2)
    new = tell(tell(held, y), y)
    assert_same([new.centre, new.average.point, new.average.window], [ONES, ONES / 2, 100], 1e-6)
