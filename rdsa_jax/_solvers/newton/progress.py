"""Whether a round's centre is worse than the last one, or than the best that the run has held.

A *block* measures the centre ± each of N *probes*, and the centre a few times. A *round* is the
blocks at one centre. A probe's *curvature* is the second difference y₊ + y₋ − 2y₀. The *incumbent*
is the best point so far, and its *ceiling* is a value that its loss is surely below. With *common
seeds*, all points of a step share their random numbers, and so see one sample path.

There are three ways to fail, and `retreat.py` acts on them:

    risen         the loss is likely above the last round's
    crashed       it is enormously above that, or could not be measured
    surely worse  it is surely above the incumbent's ceiling
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.retreat import MOST_PARTIAL_RETREATS
from rdsa_jax._solvers.newton.round_sums import SLOPE_ROW, RoundMeans, RoundTotals
from rdsa_jax._solvers.newton.state import NewtonContext, NewtonState
from rdsa_jax._solvers.newton.tails import TailStatistics
from rdsa_jax._solvers.statistics import CRASH, SURE, Incumbent, challenge, length

# Found by tuning.
LOSS_ERRORS = 2.5  # standard errors on each of two losses, so that one is surely worse
RISE_ERRORS = 2  # standard errors of their difference that make a rise since the last round
SLIGHT_MOVE = 0.1  # in probes, a move too short to be blamed for a rise
LEAST_SAMPLE_PATHS = 3  # blocks in a round with common seeds, as one path is not the mean
ABOVE_ROUNDING = 1e-3  # in the first step's range, a difference of losses that is not rounding
TYPICAL_PER_LEAST_NOISE = 3.0  # The incumbent's noise is at least the typical deviation over this.


class RoundProgress(NamedTuple):
    """The verdicts on a round's centre."""

    incumbent: Incumbent  # after this centre has challenged it
    is_surely_worse: Array  # than the incumbent
    has_risen: Array  # since the last round, by a move that can be taken back
    has_crashed: Array
    is_averaging: Array  # whether the round has several blocks, and the answer averages still more


class LossInterval(NamedTuple):
    """Values between which the loss at the centre surely lies."""

    low: Array
    high: Array


def rise_from_noisy_move(state: NewtonState, is_averaging: Array) -> Array:
    """The rise that is excused while the answer averages over rounds: ½·curvature·|last move|².

    The last move was then noise. It raises the centre by that much, but averages out of the answer.
    """
    curvature = state.last_estimate.curvature_high
    return is_averaging * curvature * jnp.sum(state.last_move**2) / 2


def loss_margin(
    estimate: RoundEstimate, blocks: Array, last_loss: Array, context: NewtonContext
) -> Array:
    """How far the true loss may lie from the round's, or infinity where rounds do not compare."""
    # Under constraints the loss is a Lagrangian, which changes with the multipliers.
    margin = LOSS_ERRORS * estimate.loss_error if context.is_unconstrained else jnp.inf
    # With common seeds, only the blocks' scatter about the last round's loss shows the noise.
    shows_noise = (blocks >= LEAST_SAMPLE_PATHS) & (last_loss < jnp.inf)
    return jnp.where(context.common_seeds & ~shows_noise, jnp.inf, margin)


def loss_interval(
    state: NewtonState,
    estimate: RoundEstimate,
    means: RoundMeans,
    excused_rise: Array,
    context: NewtonContext,
) -> LossInterval:
    """The interval with which the centre challenges the incumbent."""
    has_independent_noise = jnp.logical_not(context.common_seeds)
    margin = loss_margin(estimate, means.blocks, state.last_estimate.loss, context)
    low = estimate.loss - margin - excused_rise
    high = estimate.loss + margin
    if context.is_unconstrained:
        # Noise that grows with the loss would excuse any rise, so use the incumbent's noise too.
        by_incumbent = means.lowest_loss - SURE * state.incumbent_noise
        low = jnp.where(has_independent_noise, jnp.maximum(low, by_incumbent), low)

    # A plateau has no noise, so it would displace a better, noisy start. It loses outright.
    is_above_start = estimate.loss > state.incumbent.start_loss + ABOVE_ROUNDING
    on_high_plateau = (means.flat_share == 1) & is_above_start & has_independent_noise
    return LossInterval(
        low=jnp.where(on_high_plateau, jnp.inf, low),
        high=jnp.where(on_high_plateau, jnp.inf, high),
    )


def has_risen(
    state: NewtonState, estimate: RoundEstimate, excused_rise: Array, common_seeds: Array | bool
) -> Array:
    """Whether the loss has likely risen since the last round, and the last move can be blamed.

    It cannot if it was slight or has been cut back enough, nor with common seeds.
    """
    last = state.last_estimate
    rise = estimate.loss - last.loss
    rise_error = jnp.hypot(estimate.loss_error, last.loss_error)
    is_likely = rise > RISE_ERRORS * rise_error + excused_rise

    may_retreat_again = state.retreats < MOST_PARTIAL_RETREATS
    has_moved = length(state.last_move) > SLIGHT_MOVE
    return is_likely & (may_retreat_again & has_moved & jnp.logical_not(common_seeds))


def needs_second_look(state: NewtonState, totals: RoundTotals, context: NewtonContext) -> Array:
    """Whether to measure the centre again before a rise is believed, as it may be a new batch's.

    A convex loss rises by no more than its new slope along the last move. Beyond that, only a
    second step at the same centre can tell a bump from a minibatch.
    """
    last = state.last_estimate
    sums = totals.sums
    blocks = jnp.maximum(sums.blocks, 1)
    loss = sums.loss / blocks
    slope = totals.packed_vectors[SLOPE_ROW] / blocks
    by_overshoot = jnp.maximum(jnp.sum(slope * state.last_move), 0)
    by_noise = SURE * 2**0.5 * last.loss_error  # for a difference of two such losses
    is_unexplained = (loss > last.loss + by_overshoot + by_noise) & (loss < jnp.inf)
    may_be_batch = state.shared_draws.are_in_question & jnp.logical_not(context.common_seeds)
    return is_unexplained & may_be_batch & context.is_unconstrained


def has_crashed(state: NewtonState, estimate: RoundEstimate, is_unconstrained: bool) -> Array:
    """Whether the centre failed or, without constraints, rose as if by a huge penalty."""
    last = state.last_estimate
    usual_change = state.tails.typical_deviation + last.curvature_high
    is_huge_rise = estimate.loss - last.loss > CRASH * usual_change
    return (is_unconstrained & is_huge_rise) | (estimate.loss == jnp.inf)


def incumbent_noise(estimate: RoundEstimate, centre_values: Array, tails: TailStatistics) -> Array:
    """The most that one value's standard deviation can be here, to keep with a new incumbent.

    The round's loss is a mean of this many `centre_values`.
    """
    from_centres = estimate.loss_error * jnp.sqrt(centre_values)
    from_sides = tails.typical_deviation / TYPICAL_PER_LEAST_NOISE
    return jnp.maximum(from_centres, from_sides)


def judge_progress(
    state: NewtonState, estimate: RoundEstimate, means: RoundMeans, context: NewtonContext
) -> RoundProgress:
    """Hold the round's loss against the last round's and against the incumbent's."""
    is_averaging = (means.blocks > 1) & (state.average.window > means.blocks)
    excused_rise = rise_from_noisy_move(state, is_averaging)

    interval = loss_interval(state, estimate, means, excused_rise, context)
    incumbent, is_worse = challenge(state.incumbent, state.centre, interval.low, interval.high)
    has_earlier_round = state.last_estimate.loss < jnp.inf
    start_loss = jnp.where(has_earlier_round, incumbent.start_loss, estimate.loss)
    return RoundProgress(
        incumbent=incumbent._replace(start_loss=start_loss),
        is_surely_worse=is_worse,
        has_risen=has_risen(state, estimate, excused_rise, context.common_seeds),
        has_crashed=has_crashed(state, estimate, context.is_unconstrained),
        is_averaging=is_averaging,
    )
