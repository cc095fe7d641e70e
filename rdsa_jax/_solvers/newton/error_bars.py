"""The answer's standard errors, and whether they and the Hessian can be trusted.

Nothing here changes where a run measures.

A *block* measures the centre ± each of N *probes*, and a *round* is the blocks at one centre. A
probe's *curvature* is the second difference y₊ + y₋ − 2y₀. A parameter's *extent* is how far a move
of one probe can take it. The answer averages the rounds, and a round's *residual* is the distance
from that average to its own minimum, in standard errors. *Far* blocks have doubled probes. The
*far shift*, from the usual *near* blocks' minimum to theirs, is three times the answer's bias.

    variance = noise, widened if the residuals scatter or trend more than it explains
             + the bias² that the far shift shows
             + the noise of any constraints
             + a guess at further bias², if far blocks do not quite find a parabola

A bar is given only if the run has settled on a parabola, and its parameter has an effect.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton.answer import (
    SHIFT_PER_BIAS,
    UNLIKE_PARABOLA,
    AnswerAverage,
    answer_variances,
)
from rdsa_jax._solvers.newton.axis_curvature import AxisCurvature
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.statistics import SURE, TINY, chi_square_bound, strict_chi_square_bound

# Found by tuning: a bar's width.
DISPERSION_ALLOWANCE = 0.5  # taken off the mean squared residual before it widens a bar
DRIFT_ERRORS = 2  # standard errors of the trend beyond which it widens a bar
SHIFT_ALLOWANCE = 2  # variances that are taken off a single parameter's squared far shift
CONSTRAINT_VARIANCE_FACTOR = 3.0  # on the variance that constraints add
HIDDEN_BIAS = 0.15  # in probes for each unit of mismatch: bias that doubling does not show
HARMLESS_MISMATCH = 0.1  # the mismatch that adds none
WIDENING_PER_SHAPE_VARIANCE = 6  # of a coupled parameter's bar, while the basis is not yet learned

# Found by tuning: whether a bar is given.
SETTLED_BLOCKS = 2.0  # that the average must exceed
SETTLED_FAR_BLOCKS = 0.9  # one, after it has faded a little
SETTLED_ROUNDS = 1.8  # two, likewise
CURVATURE_ERRORS = 2  # standard errors by which the curvature must be above 0
ROUGH_VARIANCE_RATIO = 1.5  # the slopes' variance over the centre's from which probes are rough
ROUGH_PENALTY = UNLIKE_PARABOLA / 2  # Rough probes are allowed this much less mismatch.
DRIFTING_TREND = 1.5  # the mean residual that shows drift, over all parameters
DRIFTING_OWN_TREND = 2 * DRIFTING_TREND  # the same for a single one
CREEP_ERRORS = 8.0  # standard errors by which a slight trend, over many rounds, shows a slow drift
LEAST_AXIS_RATIO = 0.1  # the curvature along its own axis, over the probes', that a bar needs
MOST_LENGTHENING = 0.06  # in logs per round; probes that keep growing faster lie in a flat valley
OVERGROWN_SHARE = 0.7  # of the longest extent, above which one may be overgrown
OVERGROWN_RATIO = 10  # It must also be this many times the least share of any parameter.
OVERGROWN_RATIO_IN_BOX = 4  # the same where a box or a period sets the longest extent
VALLEY_EXCESS = 0.4  # over N + 2, the far curvature's excess that one curved valley causes
MOST_SHAPE_VARIANCE = 0.25  # that rules out a flat direction, which alone causes 1/(N − 1)

# Found by tuning: whether the Hessian is given.
HESSIAN_ERROR = 0.15  # the most that its relative error may be
HESSIAN_FAR_TOLERANCE = 2 * HESSIAN_ERROR  # for the far curvature over a parabola's, around 1


class ErrorBars(NamedTuple):
    """With an entry for each parameter."""

    error: Array  # the standard error, in the parameter's units; meaningless unless it is given
    given: Array  # whether it can be trusted


class ParabolaCheck(NamedTuple):
    """How well the loss is known to be a parabola."""

    high_per_curvature: Array  # the curvature's high estimate over the estimate itself
    mismatch: Array  # |log(far curvature / a parabola's)|


class ShapeVariance(NamedTuple):
    """The variance among the Hessian's eigenvalues in the basis, over their squared mean."""

    measured: Array  # what the probes' curvatures show beyond their noise
    hidden: Array  # what that noise could hide
    sure: Array  # what is left of `measured` after allowing for chance


def shape_variance(estimate: RoundEstimate, n: int) -> ShapeVariance:
    """How far the basis of `n` probes is from evening out the curvature."""
    # A mixed probe shows 2/(N + 2) of the unevenness.
    per_unevenness = (n + 2) / 2 / (estimate.curvature**2 + TINY)
    pair_variance = 4 * estimate.slope_variance  # y₊ + y₋ has four times that of (y₊ − y₋)/2.
    beyond_noise = estimate.unevenness - pair_variance
    has_shape = n > 1
    hidden = has_shape * (n + 2) * 2 * estimate.mean_slope_variance

    per_block = estimate.mean_slope_variance / (estimate.slope_variance + TINY)
    by_chance = SURE * pair_variance * jnp.sqrt(2 * per_block / max(n - 1, 1))
    return ShapeVariance(
        measured=per_unevenness * jnp.maximum(beyond_noise, 0),
        hidden=per_unevenness * hidden,
        sure=per_unevenness * jnp.maximum(beyond_noise - by_chance, 0),
    )


def uneven_widening(estimate: RoundEstimate, n: int) -> Array:
    """The factor on a bar for directions that curve less than the probes' mean.

    Along those, noise moves the minimum further, and the centre lags behind it.
    """
    return 1 + WIDENING_PER_SHAPE_VARIANCE * shape_variance(estimate, n).sure


def rules_out_flat_direction(estimate: RoundEstimate, n: int) -> Array:
    """Whether the curvature is known to be about even, so that the longest probes have some too."""
    shape = shape_variance(estimate, n)
    return shape.measured + shape.hidden < MOST_SHAPE_VARIANCE


def check_parabola(average: AnswerAverage, estimate: RoundEstimate) -> ParabolaCheck:
    """Compare the far curvature, which is stored over the high estimate, with the near one."""
    high_per_curvature = estimate.curvature_high / (jnp.abs(estimate.curvature) + TINY)
    far_per_near = average.far_curvature * high_per_curvature
    return ParabolaCheck(
        high_per_curvature=high_per_curvature, mismatch=jnp.abs(jnp.log(far_per_near))
    )


def unrest_factor(average: AnswerAverage) -> Array:
    """For each parameter, the factor on its variance for residuals that scatter or trend."""
    from_scatter = jnp.maximum(average.dispersion - DISPERSION_ALLOWANCE, 1)
    # By chance, the mean of k residuals has a square of about 1/k.
    trend_over_chance = average.trend**2 * average.rounds
    from_trend = jnp.maximum(trend_over_chance - chi_square_bound(1, DRIFT_ERRORS), 0)
    return from_scatter + from_trend


def squared_bias(shift: Array, shift_variance: Array) -> Array:
    """For each parameter, what the far `shift` shows beyond its noise. All are in probes.

    Each counts its own shift, and the mean over all parameters, which has less noise.
    """
    squared_shift = shift**2
    individual = jnp.maximum(squared_shift - SHIFT_ALLOWANCE * shift_variance, 0)
    shared = jnp.maximum(squared_shift.mean() - shift_variance, 0)
    return (individual + shared) / SHIFT_PER_BIAS**2


def variance_in_probes(
    average: AnswerAverage,
    estimate: RoundEstimate,
    parabola: ParabolaCheck,
    extents: Array,
    common_seeds: Array | bool,
) -> Array:
    """Each parameter's mean squared error, in its extent squared: the sum at the top."""
    variances = answer_variances(average, estimate, common_seeds)
    noise = variances.point * unrest_factor(average)
    bias = squared_bias(average.far_shift / extents, variances.far_shift)
    from_constraints = CONSTRAINT_VARIANCE_FACTOR * average.constraint_variance
    # Moves divide by the curvature's high estimate, which understates distances.
    measured = (noise + bias + from_constraints) * parabola.high_per_curvature**2

    hidden_bias = HIDDEN_BIAS * jnp.maximum(parabola.mismatch - HARMLESS_MISMATCH, 0)
    return measured + hidden_bias**2


def has_enough_rounds(average: AnswerAverage) -> Array:
    """Whether the answer rests on a few blocks, a far one, and about two rounds."""
    return (
        (average.window > SETTLED_BLOCKS)
        & (average.far_window > SETTLED_FAR_BLOCKS)
        & (average.rounds > SETTLED_ROUNDS)
    )


def finds_parabola(
    estimate: RoundEstimate, parabola: ParabolaCheck, common_seeds: Array | bool
) -> Array:
    """Whether the curvature is clearly positive, and far blocks find about the same.

    The near curvature's own error excuses a mismatch, unless rough probes point to a real one.
    With common random numbers the centre shows no noise, so roughness is not held against them.
    """
    is_smooth = estimate.slope_variance < ROUGH_VARIANCE_RATIO * estimate.centre_noise
    relative_error = parabola.high_per_curvature - 1
    if_rough = jnp.where(common_seeds, 0, -ROUGH_PENALTY)
    tolerance = UNLIKE_PARABOLA + jnp.where(is_smooth, relative_error, if_rough)
    has_clear_curvature = estimate.curvature > CURVATURE_ERRORS * estimate.curvature_error
    return has_clear_curvature & (parabola.mismatch < tolerance)


def has_settled(
    average: AnswerAverage,
    estimate: RoundEstimate,
    parabola: ParabolaCheck,
    common_seeds: Array | bool,
) -> Array:
    """Whether the run as a whole rests on a parabola, whose minimum neither drifts nor creeps."""
    n = average.trend.size
    squared_trend = jnp.mean(average.trend**2)
    # The limit falls to half as more parameters are averaged.
    has_no_drift = squared_trend < DRIFTING_TREND**2 * (1 + 1 / n) / 2
    has_no_creep = squared_trend * average.rounds < strict_chi_square_bound(n, CREEP_ERRORS)
    is_parabola = finds_parabola(estimate, parabola, common_seeds)
    return has_enough_rounds(average) & is_parabola & has_no_drift & has_no_creep


def standard_error(
    average: AnswerAverage,
    axes: AxisCurvature,
    estimate: RoundEstimate,
    extents: Array,
    common_seeds: Array | bool,
) -> ErrorBars:
    """Each parameter's standard error, and whether it can be trusted.

    `axes` has the curvature along each parameter's own axis, over the probes' mean.
    """
    parabola = check_parabola(average, estimate)
    variance = variance_in_probes(average, estimate, parabola, extents, common_seeds)
    # A parameter with less curvature than the probes' mean is placed that much less precisely.
    axis_ratio = jnp.clip(axes.ratio, LEAST_AXIS_RATIO, 1)
    error = extents * jnp.sqrt(variance) / axis_ratio

    is_settled = has_settled(average, estimate, parabola, common_seeds)
    has_effect = axes.lower_bound() > LEAST_AXIS_RATIO
    is_steady = jnp.abs(average.trend) < DRIFTING_OWN_TREND
    has_stopped_growing = average.lengthening < MOST_LENGTHENING
    return ErrorBars(error=error, given=is_settled & has_effect & is_steady & has_stopped_growing)


def overgrown(extents: Array, space: Space) -> Array:
    """The parameters whose probes alone have grown to their limit, and so have found nothing."""
    share_of_limit = extents / space.longest
    ratio = jnp.where(space.limited, OVERGROWN_RATIO_IN_BOX, OVERGROWN_RATIO)
    far_above_least = ratio * share_of_limit.min()
    return share_of_limit > jnp.maximum(OVERGROWN_SHARE, far_above_least)


def steepens(average: AnswerAverage, estimate: RoundEstimate, n: int) -> Array:
    """Whether far probes find more curvature than on a parabola, as in a flat, curved valley."""
    far_curvature = average.far_curvature * estimate.curvature_high
    return far_curvature > (1 + VALLEY_EXCESS / (n + 2)) * estimate.curvature


def is_sharp(average: AnswerAverage, estimate: RoundEstimate, n: int) -> Array:
    """Whether the basis and the mean curvature give the Hessian to within `HESSIAN_ERROR`.

    That Hessian assumes equal curvature along all `n` probes. Its error comes from unevenness that
    was measured, from any that noise could hide, and from the mean curvature's own error.
    """
    shape = shape_variance(estimate, n)
    from_shape = (shape.measured + shape.hidden) * estimate.curvature**2
    error = jnp.sqrt(from_shape + estimate.curvature_error**2)
    is_precise = error < HESSIAN_ERROR * estimate.curvature

    is_unchecked = average.far_window < 1
    far_blocks_agree = jnp.abs(average.far_curvature - 1) < HESSIAN_FAR_TOLERANCE
    return is_precise & (is_unchecked | far_blocks_agree)
