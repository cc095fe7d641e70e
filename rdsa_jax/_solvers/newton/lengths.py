"""How long the next round's probes are.

A *block* measures the centre ± each of N *probes*, and a *round* is the blocks at one centre. A
probe's *curvature* is the second difference y₊ + y₋ − 2y₀. It grows with the length squared, so
multiplying it by r takes a log growth of ½·log r. The *aim* is the curvature that balances noise
against bias. A parameter's *extent* is how far a move of one probe can take it.

    one factor for all probes:
        after a single block, as the run travels:  follow the length of the move
        after several, as it settles:              approach the aim
        if all values were equal:                  grow fast
    stretch any parameter whose own axis shows too little curvature
    keep each extent within its limits
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.newton.aim import CurvatureAim, next_aim
from rdsa_jax._solvers.newton.axis_curvature import (
    AxisCurvature,
    axis_stretches,
    update_axis_curvature,
)
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.move import FinishedRound
from rdsa_jax._solvers.newton.planning import axis_probe_lengths
from rdsa_jax._solvers.newton.probe_limits import allowed_extents, hides_rounding
from rdsa_jax._solvers.newton.round_sums import RoundMeans
from rdsa_jax._solvers.newton.state import NewtonContext, NewtonState
from rdsa_jax._solvers.statistics import SURE, TINY, length

# All of these were found by tuning.
RESIZE_RATE = 0.75  # the share of the way to the wanted length, in logs, that a round goes
MOST_LOG_GROWTH = 1  # that a round may want
FLAT_LOG_GROWTH = 1.5  # after a round whose values were all equal

# While the run travels.
MOVE_PER_PROBE = 2  # Probes aim to be this many times shorter than the move.
LEAST_TRAVEL_LOG_GROWTH = -1.5  # that a single block may want
VISIBLE_CURVATURE = 8.0  # the least to keep, in standard deviations of a value
UNCLEAR_FLOOR_WEIGHT = 0.1  # the share of the way to it that counts while the curvature is unclear
CLEAR_SIGNAL = 0.9  # the slope's signal share from which none of that way counts

# While it settles.
LEAST_SETTLE_LOG_GROWTH = -1  # that a round of several blocks may want
LEAST_CURVATURE_ERRORS = 1.5  # The present curvature counts as at least this many standard errors.
ROUGHNESS = 1.3  # the noise that is allowed at the probes, over that at the centre
WALLED_SHARE = 0.1  # of the blocks with a failed side, above which probes shorten
WALLED_LOG_GROWTH_DIVISOR = 2  # They then want a log growth of at most −share/this.

# Under noisy constraints.
CONSTRAINT_NOISE_GAIN = 4  # Probes grow by at least √(this × the variance that those add).
MOST_CONSTRAINT_GROWTH = 1.4  # the most that this rule asks of one round


class ResizedProbes(NamedTuple):
    """The next round's lengths, and what was learned in choosing them."""

    factors: Array  # on each parameter's extent
    growth: Array  # their geometric mean
    aim_factor: Array  # for `NewtonState.aim_factor`
    axis_curvature: AxisCurvature  # rescaled to the new extents


def log_growth_for(curvature_ratio: Array) -> Array:
    """The log of the factor on the probes that multiplies their curvature by this ratio."""
    return jnp.log(curvature_ratio + TINY) / 2


def travel_floor(estimate: RoundEstimate, aim: CurvatureAim) -> Array:
    """The least log growth after a single block, however short its move was.

    It keeps the curvature visible above the noise, and at the aim once far blocks have checked
    that. An unclear curvature says little about the length that this takes, so it counts for less.
    """
    value_deviation = jnp.sqrt(2 * estimate.centre_noise)  # A slope has half a value's variance.
    visible = VISIBLE_CURVATURE * value_deviation
    to_visible = log_growth_for(visible / (estimate.curvature_size + TINY))

    is_clear = estimate.curvature_size > SURE * estimate.curvature_error
    weight_if_unclear = UNCLEAR_FLOOR_WEIGHT * (estimate.signal_share < CLEAR_SIGNAL)
    floor = to_visible * jnp.where(is_clear, 1, weight_if_unclear)

    to_aim = log_growth_for(aim.curvature / estimate.curvature_high)
    return jnp.maximum(floor, jnp.where(aim.is_checked, to_aim, floor))


def travel_log_growth(estimate: RoundEstimate, move: Array, aim: CurvatureAim) -> Array:
    """The log growth that a single block wants: to half the length of its `move`, in probes."""
    to_follow_move = jnp.log(length(move) / MOVE_PER_PROBE)
    wanted = jnp.maximum(to_follow_move, travel_floor(estimate, aim))
    return jnp.clip(wanted, LEAST_TRAVEL_LOG_GROWTH, MOST_LOG_GROWTH)


def roughness_ceiling(estimate: RoundEstimate, blocks: Array) -> Array:
    """The most log growth that keeps the noise at the probes near to that at the centre.

    Noise at the probes is taken to grow with their length. 1/√blocks allows for chance.
    """
    allowed_variance = ROUGHNESS**2 * (estimate.centre_noise + TINY)
    return jnp.log(allowed_variance / estimate.slope_variance) / 2 + 1 / jnp.sqrt(blocks)


def settle_log_growth(
    estimate: RoundEstimate, means: RoundMeans, aim: CurvatureAim, common_seeds: Array | bool
) -> Array:
    """The log growth that a round of several blocks wants: to the aim, unless probes are rough.

    Probes that keep failing shorten in any case.
    """
    still_visible = SURE * estimate.curvature_error
    target = jnp.maximum(aim.curvature, still_visible)
    present = jnp.maximum(estimate.curvature, LEAST_CURVATURE_ERRORS * estimate.curvature_error)
    wanted = log_growth_for(target / (present + TINY))

    is_hidden = estimate.curvature < estimate.curvature_error
    if_smooth = jnp.minimum(wanted, roughness_ceiling(estimate, means.blocks))
    # Equal seeds show no noise at the centre to compare with.
    wanted = jnp.where(is_hidden | common_seeds, wanted, if_smooth)

    away_from_wall = -means.walled_share / WALLED_LOG_GROWTH_DIVISOR
    most = jnp.where(means.walled_share > WALLED_SHARE, away_from_wall, MOST_LOG_GROWTH)
    return jnp.clip(wanted, LEAST_SETTLE_LOG_GROWTH, most)


def common_growth(
    estimate: RoundEstimate,
    means: RoundMeans,
    move: Array,
    aim: CurvatureAim,
    common_seeds: Array | bool,
) -> Array:
    """The factor on all probes that the loss calls for, after a round with this `move`."""
    settling = settle_log_growth(estimate, means, aim, common_seeds)
    travelling = travel_log_growth(estimate, move, aim)
    log_growth = RESIZE_RATE * jnp.where(means.blocks > 1, settling, travelling)
    return jnp.exp(jnp.where(means.flat_share == 1, FLAT_LOG_GROWTH, log_growth))


def growth_for_constraints(constraint_variance: Array) -> Array:
    """The least factor on the probes, as a constraint's slopes must stand out of its noise too.

    `constraint_variance` is what that noise added to the move, in probes squared.
    """
    wanted = jnp.sqrt(CONSTRAINT_NOISE_GAIN * constraint_variance)
    return jnp.minimum(wanted, MOST_CONSTRAINT_GROWTH)


def resize_probes(
    state: NewtonState,
    finished: FinishedRound,
    extents: Array,
    next_centre: Array,
    context: NewtonContext,
) -> ResizedProbes:
    """Choose factors on the `extents` of the reshaped basis. The state still has the old one."""
    estimate = finished.estimate
    means = finished.means
    aim = next_aim(state, finished, extents, context)
    for_loss = common_growth(estimate, means, finished.move.pace, aim, context.common_seeds)
    growth = jnp.maximum(for_loss, growth_for_constraints(finished.move.constraint_variance))

    old_extents = state.extents
    axis_lengths = axis_probe_lengths(state, context.space) / old_extents
    axis_curvature = update_axis_curvature(state.axis_curvature, means, axis_lengths, estimate)
    stretches = axis_stretches(axis_curvature, means.axis_blocks, estimate)

    wanted = extents * growth * stretches
    is_in_doubt = hides_rounding(old_extents, estimate, state.blocks_spent)
    allowed = allowed_extents(
        wanted, old_extents, next_centre, context, state.has_seen_signal, is_in_doubt
    )
    factors = allowed / extents
    # An axis's curvature is relative to the probes' mean, so growth that all share cancels.
    relative_growth = allowed / growth / old_extents
    return ResizedProbes(
        factors=factors,
        growth=jnp.exp(jnp.log(factors).mean()),
        aim_factor=aim.factor,
        axis_curvature=axis_curvature.rescaled(relative_growth),
    )
