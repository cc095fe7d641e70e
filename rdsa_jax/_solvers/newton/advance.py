"""Going on from a round that found no rise: the move, the answer, and the next round's probes.

A *round* is the *blocks* measured at one centre, and a block measures the centre ± each of N
*probes*, which are the rows of the basis. Along a probe, the *slope* is (y₊ − y₋)/2 and the
*curvature* is the second difference y₊ + y₋ − 2y₀. A vector "in probes" holds coordinates in the
basis. A parameter's *extent* is how far a move of one probe can take it. The engine's points may
lie anywhere, as a smooth *fold* maps them into the bounds, mirroring at each.

    reshape the basis, so that all probes have about the same curvature
    take Newton's move in it, fitted to any constraints, or step off a saddle
    add the new centre to the answer's average
    resize the probes
    rescale what the round found to the new probes, and choose the next round's length
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.space import REACH, Space
from rdsa_jax._solvers.newton.answer import AnswerAverage, AnswerSample, update_average
from rdsa_jax._solvers.newton.basis import ReshapedBasis, reshape_basis
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.lengths import resize_probes
from rdsa_jax._solvers.newton.move import (
    FinishedRound,
    is_on_saddle,
    shows_signal,
    unconstrained_move,
)
from rdsa_jax._solvers.newton.round_length import count_stalls, needs_long_round, next_round_length
from rdsa_jax._solvers.newton.round_sums import RoundMeans
from rdsa_jax._solvers.newton.state import (
    LEAST_TRUST_RADIUS,
    USUAL_TRUST_RADIUS,
    NewtonContext,
    NewtonState,
)
from rdsa_jax._solvers.newton.steering import steer_round
from rdsa_jax._solvers.statistics import length

# Found by tuning.
RESTED_BLOCKS = 2  # A round of more blocks than this shows that the centre had come to rest.
SUSPECT_STRETCH = 1.5  # of the slope by reshaping, which is more than a round at rest learns
TRAVELLING_SIGNAL = 0.5  # the slope's signal share above which the trust radius follows the moves
TRUST_PER_MOVE = 2  # That radius then grows to this many times the last move.


class Destination(NamedTuple):
    """Where a round leads, in the parameters' units."""

    centre: Array  # the next round's
    near_minimum: Array  # where the usual probes put the minimum
    far_minimum: Array  # where doubled ones do
    reflections: Array  # −1 for each parameter in which the fold has mirrored the centre, else 1


def advance(
    state: NewtonState, estimate: RoundEstimate, means: RoundMeans, context: NewtonContext
) -> NewtonState:
    """The state for the next round, after one with this `estimate` and these `means`."""
    reshaped = reshape_basis(state, estimate, means, context.epsilon)

    on_saddle = is_on_saddle(estimate, means.dip, state.tails)
    has_signal = shows_signal(estimate, reshaped.old_mean_square_slope, state.centre.size)
    state = state._replace(has_seen_signal=state.has_seen_signal | on_saddle | has_signal)

    move = unconstrained_move(state, estimate, reshaped, context.space)
    finished = FinishedRound(means=means, estimate=estimate, move=move)
    if not context.is_unconstrained:
        steered = steer_round(state, finished, reshaped.basis, context)
        finished = steered.finished
        state = state._replace(
            constraint_state=steered.constraint_state,
            has_seen_signal=state.has_seen_signal | steered.is_pushed,
        )

    destination = find_destination(state, finished, reshaped.basis, on_saddle, context.space)
    average = add_to_answer(state, finished, reshaped, destination, context.noisy_constraints)
    state = state._replace(average=average)

    resized = resize_probes(state, finished, reshaped.extents, destination.centre, context)
    state = carry_over(state, finished, resized.growth, context.common_seeds)
    state = reflect_constraints(state, destination.reflections)
    return state._replace(
        centre=destination.centre,
        last_centre=state.centre,
        basis=reshaped.basis * (resized.factors * destination.reflections),
        axis_curvature=resized.axis_curvature,
        aim_factor=resized.aim_factor,
    )


def find_destination(
    state: NewtonState, finished: FinishedRound, basis: Array, on_saddle: Array, space: Space
) -> Destination:
    """Make the move, which is in the reshaped `basis`. On a saddle, add one probe along the dip.

    The dip is a direction in the old basis in which the loss is lower on both sides.
    """
    move = finished.move
    offsets = matmul(jnp.vstack([move.step, move.minima]), basis)
    centre, near_minimum, far_minimum = state.centre + offsets

    dip = finished.means.dip
    centre += on_saddle * matmul(dip / length(dip), state.basis)

    if space.fold is None:
        reflections = jnp.ones_like(centre)
    else:  # Centres stay on one side of each mirror, so that they can be averaged.
        centre, reflections = space.fold.mirrored(centre)
    return Destination(
        centre=centre, near_minimum=near_minimum, far_minimum=far_minimum, reflections=reflections
    )


def is_risky_move(finished: FinishedRound, reshaped_slope: Array, noisy_constraints: bool) -> Array:
    """Whether the new centre should count in the answer only once it has been measured.

    That holds next to failures, and for a real move under noisy constraints. It also holds if
    reshaping has stretched the slope after a rest, as the loss itself may have changed.
    """
    means = finished.means
    has_slope = finished.estimate.signal_share > 0
    is_near_wall = means.walled_share > 0
    may_break_constraint = noisy_constraints & has_slope

    had_rested = means.blocks > RESTED_BLOCKS
    is_stretched = length(reshaped_slope) > SUSPECT_STRETCH * length(means.slope)
    return is_near_wall | may_break_constraint | (had_rested & has_slope & is_stretched)


def add_to_answer(
    state: NewtonState,
    finished: FinishedRound,
    reshaped: ReshapedBasis,
    destination: Destination,
    noisy_constraints: bool,
) -> AnswerAverage:
    """The answer's average with the new centre in it, or with the old one after a risky move."""
    is_risky = is_risky_move(finished, reshaped.slope, noisy_constraints)
    sample = AnswerSample(
        centre=jnp.where(is_risky, state.centre, destination.centre),
        near_minimum=destination.near_minimum,
        far_minimum=destination.far_minimum,
        extents=reshaped.extents,
        lengthening=reshaped.lengthening,
        constraint_variance=finished.move.constraint_variance,
    )
    return update_average(
        state.average, sample, finished.estimate, finished.means, state.blocks_spent
    )


def next_trust_radius(old: Array, finished: FinishedRound, growth: Array) -> Array:
    """The longest next move, in probes that have grown by the factor `growth`.

    While the slope is clear, which means that noise explains little of it, a long move raises the
    radius. In the old probes it is then at least one probe, even after a retreat has cut it, and
    at most REACH (thirty). Otherwise it returns to its usual value. Only a round in which the loss
    rose shrinks it, and `retreat` handles that.
    """
    earned = TRUST_PER_MOVE * length(finished.move.step)
    in_old_probes = jnp.clip(earned, jnp.maximum(old, 1), REACH)
    while_travelling = jnp.maximum(in_old_probes / growth, LEAST_TRUST_RADIUS)
    is_travelling = finished.estimate.signal_share > TRAVELLING_SIGNAL
    return jnp.where(is_travelling, while_travelling, USUAL_TRUST_RADIUS)


def rescale_estimate(
    estimate: RoundEstimate, growth: Array, common_seeds: Array | bool
) -> RoundEstimate:
    """The `estimate` as it would be with probes that are `growth` times as long.

    Curvatures grow with the length squared. A slope's noise stays as it is, unless both sides
    share their random numbers: what is left of it then grows with the length.
    """
    curvature_growth = growth**2
    variance_growth = jnp.where(common_seeds, curvature_growth, 1)
    # Shorter probes measured the curvature less precisely, by the fourth power of the length.
    precision_gain = jnp.maximum(growth, 1) ** 2
    return estimate._replace(
        curvature=estimate.curvature * curvature_growth,
        curvature_error=estimate.curvature_error * curvature_growth,
        curvature_weight=estimate.curvature_weight / precision_gain**2,
        slope_variance=estimate.slope_variance * variance_growth,
    )


def discount_average(average: AnswerAverage, growth: Array) -> AnswerAverage:
    """If probes have grown, count past blocks for less: they placed the minimum less precisely."""
    precision_gain = jnp.maximum(growth, 1) ** 2
    return average._replace(
        window=average.window / precision_gain, far_window=average.far_window / precision_gain
    )


def carry_over(
    state: NewtonState, finished: FinishedRound, growth: Array, common_seeds: Array | bool
) -> NewtonState:
    """Rescale what the round found to probes `growth` times as long, and size the next round."""
    estimate = finished.estimate
    move = finished.move
    stalls = count_stalls(state, estimate)
    must_be_long = needs_long_round(finished, stalls, common_seeds)
    round_length = next_round_length(state, estimate, move.mean_square_slope, must_be_long, growth)
    no_retreats = jnp.zeros_like(stalls)
    return state._replace(
        round_length=round_length,
        last_estimate=rescale_estimate(estimate, growth, common_seeds),
        average=discount_average(state.average, growth),
        last_slope=move.slope * growth,
        last_move=move.step / growth,
        trust_radius=next_trust_radius(state.trust_radius, finished, growth),
        retreats=no_retreats,
        stalls=stalls,
    )


def reflect_constraints(state: NewtonState, reflections: Array) -> NewtonState:
    """Mirror the constraints' gradients in each parameter in which the centre was mirrored."""
    known = state.constraint_state
    if known is None:
        return state
    mirrored = known._replace(normals=known.normals * reflections[:, None])
    return state._replace(constraint_state=mirrored)
