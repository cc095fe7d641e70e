"""The curvature that the probes should show, which sets their length once noise matters.

A probe's *curvature* is the second difference y₊ + y₋ − 2y₀, which grows with its length squared.
Long probes stand out of the noise, and short ones have less bias. A *block* measures N probes.
With noise σ, a fall F of the loss so far, and t blocks spent, the *aim* that balances the two is

    aim factor · 3·√(σ·F) · (1 + t/N)^−⅓

*Far* blocks, whose probes are doubled, adjust the aim factor. It rises while they find the same
parabola as the usual *near* ones, and falls if they show bias. The *far shift* leads from the near
blocks' minimum to theirs, and is three times the near blocks' bias.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.newton.answer import (
    NEARLY_NO_BLOCKS,
    SHIFT_PER_BIAS,
    AnswerAverage,
    answer_variances,
)
from rdsa_jax._solvers.newton.blocks import FAR_CURVATURE
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.move import FinishedRound
from rdsa_jax._solvers.newton.probe_limits import crowding, is_cramped
from rdsa_jax._solvers.newton.state import NewtonContext, NewtonState
from rdsa_jax._solvers.statistics import TINY, chi_square_bound, power

EFFORT_POWER = 1 / 3  # Squared bias goes as aim² and variance as 1/(aim·t), which balance at t^−⅓.

# Found by tuning: the formula.
AIM = 3.0  # in standard deviations of a value
AIM_COMMON_SEEDS = 0.6  # the same where a step's points share their random numbers
FALL_POWER = 0.5  # A loss that has fallen far is a parabola over a wider range.
MOST_SLOPE_PER_CENTRE_NOISE = 8  # The centre's variance counts as at least the slopes' over this.

# Found by tuning: what far blocks must find. Curvatures are over the near high estimate.
CLEAR_CURVATURE = 0.85  # the least near curvature at which they can vouch for a parabola
CURVATURE_TOLERANCE = 0.05  # by which the far curvature may differ beyond its error, and agree
CROWDING_PER_ERROR = 3  # Probes that fill a box add 1/this to that error.
LEVELLING = 0.8  # the share of the near curvature below which the far one shows bias
LEVELLING_ERRORS = 1.5  # standard errors that are first taken off the near curvature
AGREEING_SHIFT_ERRORS = 1  # standard errors within which the far shift agrees with no bias
BIASED_SHIFT_ERRORS = 2  # those that are taken off it before it shows bias

# Found by tuning: the aim factor.
FACTOR_STEP = 2.0  # by which one verdict multiplies or divides it
LEAST_AIM_FACTOR = 1e-3  # that any number of verdicts can lead to
MOST_AHEAD = 4  # Above 1, it may ask for at most this many times the present curvature.


class CurvatureAim(NamedTuple):
    """What the next round's probes aim at."""

    curvature: Array  # in the loss's units, with the factor in it
    factor: Array  # the aim factor
    is_checked: Array  # whether far blocks have found a curvature near the present answer


class FarVerdict(NamedTuple):
    """What far blocks say about the probes' length. Both are false if they cannot tell."""

    agrees: Array  # They find the same parabola, so probes may be longer.
    shows_bias: Array  # Probes should be shorter.


def balanced_curvature(
    estimate: RoundEstimate,
    start_loss: Array,
    blocks_per_parameter: Array,
    common_seeds: Array | bool,
) -> Array:
    """The aim before its factor: 3σ·√(F/σ)·(1 + t/N)^−⅓, where the fall F counts as at least σ."""
    least = estimate.slope_variance / MOST_SLOPE_PER_CENTRE_NOISE
    if_independent = jnp.maximum(estimate.centre_noise, least)
    # Equal seeds show no noise at the centre.
    slope_noise = jnp.where(common_seeds, estimate.slope_variance, if_independent)
    sigma = jnp.sqrt(2 * slope_noise)  # A value has twice a slope's variance.

    fall_in_sigmas = jnp.clip((start_loss - estimate.loss) / sigma, 1, 1 / TINY)
    aim_in_sigmas = jnp.where(common_seeds, AIM_COMMON_SEEDS, AIM)
    first_aim = aim_in_sigmas * sigma * power(fall_in_sigmas, FALL_POWER)
    return first_aim / power(1 + blocks_per_parameter, EFFORT_POWER)


def curvature_gap_error(average: AnswerAverage, estimate: RoundEstimate, crowded: Array) -> Array:
    """The error of the far curvature less the near one, both over the near high estimate.

    A far block's curvature is divided by 4, so it weighs as much as 16 near ones. Probes that fill
    a box are `crowded`: they are folded back into it, and so find less curvature.
    """
    near_error = estimate.curvature_error / estimate.curvature_high
    far_blocks = average.far_window + NEARLY_NO_BLOCKS
    far_per_near_variance = estimate.curvature_weight / FAR_CURVATURE**2 / far_blocks
    return near_error * jnp.sqrt(1 + far_per_near_variance) + crowded / CROWDING_PER_ERROR


def judge_far_blocks(
    average: AnswerAverage,
    estimate: RoundEstimate,
    extents: Array,
    crowded: Array,
    common_seeds: Array | bool,
) -> FarVerdict:
    """Hold the far blocks' curvature and minimum against the near blocks'.

    `extents` are the probes' lengths in each parameter. `crowded` is 1 where they fill a box.
    """
    near_curvature = estimate.curvature / estimate.curvature_high
    error = curvature_gap_error(average, estimate, crowded)
    is_clear = near_curvature > CLEAR_CURVATURE
    same_curvature = jnp.abs(average.far_curvature - near_curvature) < error + CURVATURE_TOLERANCE
    levels_off = average.far_curvature < LEVELLING * (near_curvature - LEVELLING_ERRORS * error)

    n = extents.size
    variances = answer_variances(average, estimate, common_seeds)
    squared_shift = jnp.mean((average.far_shift / extents) ** 2)
    same_minimum = squared_shift < chi_square_bound(n, AGREEING_SHIFT_ERRORS) * variances.far_shift
    beyond_chance = squared_shift - chi_square_bound(n, BIASED_SHIFT_ERRORS) * variances.far_shift
    bias_exceeds_noise = beyond_chance > SHIFT_PER_BIAS**2 * variances.point
    return FarVerdict(
        agrees=same_curvature & is_clear & same_minimum, shows_bias=bias_exceeds_noise | levels_off
    )


def next_aim_factor(old: Array, verdict: FarVerdict, reached: Array) -> Array:
    """Halve the aim factor under bias, and double it while far blocks agree.

    `reached` is the factor that the probes' present curvature stands for. They may lag behind the
    `old` one, so a cut starts from the lower of the two, and a rise cannot run far ahead.
    """
    lowered = jnp.minimum(old, reached) / FACTOR_STEP
    unless_biased = jnp.where(verdict.agrees, old * FACTOR_STEP, old)
    factor = jnp.where(verdict.shows_bias, lowered, unless_biased)
    return jnp.clip(factor, LEAST_AIM_FACTOR, jnp.maximum(MOST_AHEAD * reached, 1))


def next_aim(
    state: NewtonState, finished: FinishedRound, extents: Array, context: NewtonContext
) -> CurvatureAim:
    """The aim for probes with these reshaped `extents`. The state's average includes the round."""
    estimate = finished.estimate
    blocks_per_parameter = state.blocks_spent / extents.size
    balanced = balanced_curvature(
        estimate, state.incumbent.start_loss, blocks_per_parameter, context.common_seeds
    )

    crowded = crowding(extents, context.space)
    verdict = judge_far_blocks(state.average, estimate, extents, crowded, context.common_seeds)
    reached = estimate.curvature_high / (balanced + TINY)
    judged = next_aim_factor(state.aim_factor, verdict, reached)
    factor = jnp.where(finished.means.far_blocks > 0, judged, state.aim_factor)

    # A probe that its limit cuts short would distort the learned basis, so the factor stops rising.
    any_cramped = is_cramped(extents, state.centre, context.space).any()
    highest = jnp.where(any_cramped, jnp.maximum(state.aim_factor, 1), jnp.inf)
    factor = jnp.minimum(factor, highest)
    return CurvatureAim(
        curvature=balanced * factor, factor=factor, is_checked=state.average.far_curvature > 0
    )
