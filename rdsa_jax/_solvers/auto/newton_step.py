"""A step of the Newton engine, within the problem's bounds and constraints.

The engine takes whole *blocks*: the centre ± each of N *probes*, and the centre a few times. It
sees the bounds as a `Fold`, which maps its *unfolded* points smoothly into the box. Under
constraints it is told the Lagrangian in place of the loss, and its moves are steered.

A *row* holds one point's loss and then its constraints. A block's rows come in the order: plus
ends, minus ends, centres.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.space import Space
from rdsa_jax._schemes.dense import random_signs
from rdsa_jax._solvers.auto import choice, integers
from rdsa_jax._solvers.auto.departure import depart, with_checks
from rdsa_jax._solvers.auto.losses import ScaledRows, failures_as_infinity, with_true_losses
from rdsa_jax._solvers.auto.shape import StepShape
from rdsa_jax._solvers.auto.slices import add_slice, whole_block
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.constraints.blocks import MeasuredBlock, block_sums
from rdsa_jax._solvers.constraints.kinds import has_rounding, noisy_mask
from rdsa_jax._solvers.constraints.lagrangian import lagrangian_values
from rdsa_jax._solvers.constraints.safe_side import nudge_inside
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.constraints.steering import make_steer, measured_violations
from rdsa_jax._solvers.constraints.visits import MeasuredPoints
from rdsa_jax._solvers.newton import planning, rounds
from rdsa_jax._solvers.newton.answer import debiased_point
from rdsa_jax._solvers.newton.planning import BlockPlan
from rdsa_jax._solvers.newton.rounds import NewtonUpdate
from rdsa_jax._solvers.newton.shared_draws import SharedDraws, read_level, remember_step, weigh_step
from rdsa_jax._solvers.newton.state import NewtonContext, NewtonState

# In probes: an answer this near to where the fold turns is put exactly on the bound. Empirical.
ON_BOUND = 0.5


class NewtonProbes(NamedTuple):
    """What the engine asked for in one step."""

    plan: BlockPlan  # of whole blocks, or of one slice of a block
    signs: Array  # the random ±1 that mixed its probes
    slice_index: Array  # the step's place in its block


class MeasuredBlocks(NamedTuple):
    plan: BlockPlan
    rows: Array  # (blocks, points, 1 + constraints), in the run's unit of loss
    offset: Array  # to add to those losses


class NewtonOutcome(NamedTuple):
    state: AutoState
    is_rough: Array  # whether the loss looks better suited to the network engine


def ask_newton(
    shape: StepShape, space: Space, state: AutoState, key: Array, step_number: Array
) -> NewtonProbes:
    assert state.newton is not None
    n, dtype = state.answer.size, state.answer.dtype
    slice_index = step_number % shape.slices
    signs = random_signs(key, 2 * shape.blocks, n, dtype).reshape(shape.blocks, 2, n)
    probes_in_slice = None
    if state.pending is not None:
        signs = jnp.where(slice_index == 0, signs, state.pending.signs)  # one draw for the block
        # The last slice fills its step by starting over.
        probes_in_slice = (slice_index * shape.pairs + jnp.arange(shape.pairs)) % n
    plan = planning.ask(state.newton, signs, space, probes_in_slice)
    return NewtonProbes(plan=plan, signs=signs, slice_index=slice_index)


def tell_newton(
    shape: StepShape,
    domain: Domain,
    space: Space,
    state: AutoState,
    probes: NewtonProbes,
    measured: ScaledRows,
) -> NewtonOutcome:
    """Give the engine the step's losses, after looking in them for signs of a minibatch."""
    if domain.common_random_numbers:
        return _tell_step(shape, domain, space, state, probes, measured)

    assert state.newton is not None
    sides, repeats = jnp.split(measured.losses, [2 * shape.all_pairs])
    level = read_level(state.newton.centre, repeats, measured.offset)
    has_ties = jnp.any(sides == repeats[0])
    has_moved = state.newton.last_estimate.loss < jnp.inf
    draws = weigh_step(state.newton.shared_draws, level, measured.offset, has_ties, has_moved)
    state = state._replace(newton=_with_draws(state.newton, draws))

    outcome = _tell_step(shape, domain, space, state, probes, measured)
    newton = outcome.state.newton
    assert newton is not None
    draws = remember_step(draws, level, newton.centre, newton.incumbent.point)
    newton = newton._replace(shared_draws=draws)
    return outcome._replace(state=outcome.state._replace(newton=newton))


def _with_draws(newton: NewtonState, draws: SharedDraws) -> NewtonState:
    """Once steps turn out to share draws, the record so far is only that of a lucky batch."""
    is_news = draws.are_likely & ~newton.shared_draws.are_likely
    ceiling = jnp.where(is_news, jnp.inf, newton.incumbent.ceiling)
    return newton._replace(shared_draws=draws, incumbent=newton.incumbent._replace(ceiling=ceiling))


def _tell_step(
    shape: StepShape,
    domain: Domain,
    space: Space,
    state: AutoState,
    probes: NewtonProbes,
    measured: ScaledRows,
) -> NewtonOutcome:
    """Give the engine the step's blocks, or store the step's slice until its block is whole."""
    if state.pending is None:
        blocks = MeasuredBlocks(probes.plan, _by_block(shape, measured.rows), measured.offset)
        return _tell_blocks(domain, space, state, blocks)

    pending = add_slice(state.pending, measured.rows, measured.offset, probes.slice_index)
    state = state._replace(pending=pending)
    waiting = NewtonOutcome(state=state, is_rough=jnp.array(False))

    def tell_whole_block() -> NewtonOutcome:
        assert state.newton is not None
        common_seeds = state.newton.has_common_seeds(domain.common_random_numbers)
        block = MeasuredBlocks(
            plan=planning.ask(state.newton, pending.signs, space),
            rows=whole_block(pending, shape.pairs, common_seeds)[None],
            offset=pending.offset,
        )
        # An engine that took over in mid-block has missed the first slices.
        has_every_slice = pending.filled == shape.slices
        return keep_if(has_every_slice, _tell_blocks(domain, space, state, block), waiting)

    # Every run of a batch is at the same slice, so this is a real branch, even under `vmap`.
    is_last_slice = probes.slice_index == shape.slices - 1
    return jax.lax.cond(is_last_slice, tell_whole_block, lambda: waiting)


def _by_block(shape: StepShape, rows: Array) -> Array:
    """A step has all its plus ends first, whereas the engine wants each block's rows together."""
    plus_minus_and_centres = jnp.split(rows, [shape.all_pairs, 2 * shape.all_pairs])
    parts = [part.reshape(shape.blocks, -1, rows.shape[1]) for part in plus_minus_and_centres]
    return jnp.concatenate(parts, axis=1)


def _tell_blocks(
    domain: Domain, space: Space, state: AutoState, blocks: MeasuredBlocks
) -> NewtonOutcome:
    newton = state.newton
    assert newton is not None
    checks_back: Array | bool = False
    context = NewtonContext(
        space=space,
        epsilon=domain.epsilon,
        common_seeds=newton.has_common_seeds(domain.common_random_numbers),
        loss_offset=blocks.offset,
    )
    if domain.constraints:
        update, constraints = _tell_constrained(domain, state, blocks, context)
        state = state._replace(constraints=constraints)
    else:
        plan, losses = blocks.plan, blocks.rows[..., 0]
        assert state.start_evidence is not None
        checks_back = state.start_evidence.check_is_due
        update = rounds.tell(newton, plan.rotations, plan.kinds, losses, context, checks_back)
        state = state._replace(start_evidence=with_checks(state.start_evidence, newton, losses))

    is_rough = jnp.array(False)
    if state.network is not None:
        # Once the network engine has found the loss smooth, the run never goes back to it.
        may_hand_over = (state.smoothness == 0) & jnp.logical_not(checks_back)
        is_rough = choice.is_rough(update.state, blocks.rows[0, :, 0]) & may_hand_over
    return NewtonOutcome(state=_with_answer(domain, space, state, update), is_rough=is_rough)


def _tell_constrained(
    domain: Domain, state: AutoState, blocks: MeasuredBlocks, context: NewtonContext
) -> tuple[NewtonUpdate, ConstraintState]:
    """Tell the engine the Lagrangian, and have its move fitted to the constraints."""
    newton, known, plan = state.newton, state.constraints, blocks.plan
    assert newton is not None
    space = context.space
    centres = blocks.rows.shape[1] - 2 * domain.n
    both_ends = jnp.hstack([plan.probes, -plan.probes])
    unfolded = newton.centre + jnp.pad(both_ends, ((0, 0), (0, centres), (0, 0)))
    points = space.inside(unfolded)

    # Rounding shifts a point in the box. Beyond a turn of the fold, that shift is mirrored.
    orientation = 1 if space.fold is None else space.fold.mirrored(unfolded)[1]
    shifts = orientation * (domain.rounded(points) - points)
    measured = MeasuredBlock(rows=blocks.rows, probes=plan.probes, rounding_shifts=shifts)
    lagrangian = jax.vmap(functools.partial(lagrangian_values, domain, known))(measured)
    added = jax.vmap(functools.partial(block_sums, domain, known))(measured)
    sums = jax.tree.map(lambda old, new: old + new.sum(axis=0), known.sums, added)

    least_values: Array | float = -jnp.inf
    if has_rounding(domain, known.size):
        centre_rows = jnp.concatenate(blocks.rows[:, -centres:])
        least_values = measured_violations(domain, known, centre_rows)
    context = context._replace(
        steer=make_steer(domain, newton.centre, least_values),
        noisy_constraints=domain.noisy_constraints > 0,
    )
    # The engine carries the constraints' state through its move, so that a retreat undoes both.
    carrying = newton._replace(constraint_state=known._replace(sums=sums))
    values = failures_as_infinity(lagrangian)
    update = rounds.tell(carrying, plan.rotations, plan.kinds, values, context)

    constraints = update.state.constraint_state
    round_goes_on = update.state.totals.packed_sums.any()
    sums = jax.tree.map(lambda total: jnp.where(round_goes_on, total, 0), constraints.sums)
    constraints = constraints._replace(sums=sums)
    if domain.whole.any():
        rows = with_true_losses(blocks.rows, blocks.offset, state.loss_unit)
        position = integers.SearchPosition(
            centre=newton.centre,
            answer=state.findings.unfolded_answer,
            probe_extents=newton.extents,
        )
        visited = MeasuredPoints(points=points, rows=rows)
        constraints = integers.record_blocks(domain, space, constraints, visited, position)
    return update._replace(state=update.state._replace(constraint_state=None)), constraints


def _with_answer(domain: Domain, space: Space, state: AutoState, update: NewtonUpdate) -> AutoState:
    """Take the engine's new state, and turn its average into an answer that meets all limits."""
    assert state.bar_evidence is not None
    preview, constraints = update.preview, state.constraints
    estimate, extents = preview.last_estimate, preview.extents
    common_seeds = preview.has_common_seeds(domain.common_random_numbers)
    unfolded = debiased_point(preview.average, estimate, extents, common_seeds)
    if domain.noisy_constraints and not domain.whole.all():
        is_noisy = noisy_mask(domain, constraints.size)
        model, basis = constraints.linear_model, update.state.basis
        unfolded = nudge_inside(domain, model, is_noisy, basis, unfolded)
    answer = space.snapped(unfolded, ON_BOUND * extents)
    evidence = state.bar_evidence.renewed(preview, unfolded)

    fold_slope = jnp.ones_like(unfolded) if space.fold is None else space.fold.slope(unfolded)
    if has_rounding(domain, constraints.size):
        # An integer's probes are far longer than the fold's turn, and so do not feel it.
        fold_slope = jnp.where(domain.whole, 1, fold_slope)
        unrounded = integers.AnswerPoint(unfolded=unfolded, in_box=answer)
        unfolded, answer, constraints = integers.round_answer(domain, space, constraints, unrounded)

    findings = state.findings._replace(
        unfolded_answer=unfolded, fold_slope=fold_slope, blind=~preview.has_seen_signal
    )
    if not domain.constraints:  # The start may break them, and a Lagrangian's levels keep changing.
        departure = depart(state, update, answer, common_seeds)
        answer = departure.answer
        findings = findings._replace(blind=departure.blind)
        state = state._replace(start_evidence=departure.evidence)

    has_measured_a_centre = estimate.loss < jnp.inf
    return state._replace(
        answer=jnp.where(has_measured_a_centre, answer, state.answer),
        newton=update.state,
        constraints=constraints,
        findings=findings,
        bar_evidence=evidence,
    )
