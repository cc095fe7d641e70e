"""The answer: an average of the centres since they last travelled, less any clear bias.

A *block* measures the centre ± each of N *probes*, and a *round* is the blocks at one centre. Along
a probe, the *slope* is (y₊ − y₋)/2 and the *curvature* is the second difference y₊ + y₋ − 2y₀. So
a round puts the minimum −slope/curvature probes away, with the slope's variance over curvature².
A parameter's *extent* is how far a move of one probe can take it.

Central differences have a bias that grows with the probes' length squared. *Far* blocks, whose
probes are doubled, have four times that of the usual *near* ones. The *far shift*, from the near
blocks' minimum to the far blocks', is therefore three times the bias (Richardson extrapolation).

    after each round:
        forget the past, as far as the new centre is further from it than noise explains
        average in the new centre and the far shift, weighted by their blocks
    answer = average − far shift / 3, as far as that shift is signal
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.newton.blocks import FAR_CURVATURE
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.round_sums import RoundMeans
from rdsa_jax._solvers.statistics import (
    SURE,
    TINY,
    blend,
    chi_square_bound,
    power,
    strict_chi_square_bound,
)

SHIFT_PER_BIAS = FAR_CURVATURE - 1  # the far shift over the near blocks' bias
REMOVED_SHARE = 1 / SHIFT_PER_BIAS  # of a clear far shift, that is taken off the answer
NEARLY_NO_BLOCKS = 1e-6  # added to a count of blocks, so that it can divide

# Found by tuning.
FADE_POWER = 0.8  # Old blocks have more bias, so their weight falls as this power of the run.
TRAVEL_ERRORS = 2  # standard errors beyond which a new centre has travelled from the average
LARGEST_RESIDUAL = 10  # in standard errors, the most that one round's distance counts for
UNLIKE_PARABOLA = 0.4  # the log of the far curvature over a parabola's at which the loss is none


class AnswerAverage(NamedTuple):
    """Running means over rounds, weighted by their blocks.

    A round's *residual* is the distance from the average to its own minimum, in standard errors.
    """

    point: Array  # the mean of the centres, in the parameters' units
    window: Array  # the near blocks behind it, after fading
    rounds: Array  # the rounds behind it, after fading
    dispersion: Array  # each parameter's mean squared residual, about 1 if noise explains them
    trend: Array  # each parameter's mean residual, about 0 unless the minimum drifts
    lengthening: Array  # the log of the factor by which a round's reshaping grows each extent
    far_window: Array  # the far blocks behind the next two fields, after fading
    far_shift: Array  # in the parameters' units
    far_curvature: Array  # at the usual length, over the near high estimate: about 1 on a parabola
    constraint_variance: Array  # what the constraints' noise adds to `point`, in probes squared

    @classmethod
    def start(cls, point: Array) -> "AnswerAverage":
        """An average of no rounds, whose answer is this `point`."""
        zero = jnp.zeros((), point.dtype)
        zeros = jnp.zeros_like(point)
        return cls(
            point=point,
            window=zero,
            rounds=zero,
            dispersion=zeros,
            trend=zeros,
            lengthening=zeros,
            far_window=zero,
            far_shift=zeros,
            far_curvature=zero,
            constraint_variance=zero,
        )


class AnswerSample(NamedTuple):
    """What one round adds to the average. Points and extents are in the parameters' units."""

    centre: Array  # the point to average
    near_minimum: Array  # where the round's near blocks put the minimum
    far_minimum: Array  # where its far blocks do
    extents: Array
    lengthening: Array  # the log of the factor by which reshaping grew each extent
    constraint_variance: Array  # what the constraints' noise added to the move, in probes squared


class AnswerVariances(NamedTuple):
    """What noise alone causes along one probe, in probes squared."""

    point: Array  # in the average
    far_shift: Array


def residual_variance(
    old: AnswerAverage, sample: AnswerSample, estimate: RoundEstimate, blocks: Array
) -> Array:
    """In probes squared, the variance of the gap from the `old` average to a round of `blocks`."""
    slope_variance = estimate.mean_slope_variance * estimate.error_inflation
    from_loss = slope_variance / estimate.curvature_high**2
    from_constraints = sample.constraint_variance / sample.centre.size
    with_averages_error = 1 + blocks / (old.window + 1)
    return (from_loss + from_constraints) * with_averages_error


def kept_share(
    old: AnswerAverage, sample: AnswerSample, variance: Array, blocks: Array, blocks_spent: Array
) -> Array:
    """The share of its weight that the `old` average keeps, after a round of these `blocks`.

    It falls fast once the new centre is further off than noise of this `variance` explains, where
    noise may explain no more than about a probe. A round of one block keeps nothing.
    """
    squared_distance = jnp.mean(((sample.centre - old.point) / sample.extents) ** 2) + TINY
    chance_factor = strict_chi_square_bound(sample.centre.size, TRAVEL_ERRORS)
    by_chance = chance_factor * jnp.minimum(variance, 1)
    agreement = jnp.minimum(by_chance / squared_distance, 1) ** 2

    earlier_share_of_run = 1 - blocks / (blocks_spent + 1)
    fade = (blocks > 1) * power(earlier_share_of_run, FADE_POWER)
    return agreement * fade


def update_average(
    old: AnswerAverage,
    sample: AnswerSample,
    estimate: RoundEstimate,
    means: RoundMeans,
    blocks_spent: Array,
) -> AnswerAverage:
    """Fade the `old` average, and add a round's `sample` with the weight of its blocks."""
    variance = residual_variance(old, sample, estimate, means.blocks)
    kept = kept_share(old, sample, variance, means.blocks, blocks_spent)
    window = kept * old.window + means.blocks
    rate = means.blocks / window
    far_window = kept * old.far_window + means.far_blocks
    far_rate = means.far_blocks / (far_window + TINY)

    errors = sample.extents * jnp.sqrt(variance) + TINY
    residuals = (sample.near_minimum - old.point) / errors
    residuals = jnp.clip(residuals, -LARGEST_RESIDUAL, LARGEST_RESIDUAL)
    far_shift = sample.far_minimum - sample.near_minimum
    far_curvature = means.far_curvature / estimate.curvature_high
    return AnswerAverage(
        point=blend(old.point, sample.centre, rate),
        window=window,
        rounds=kept * old.rounds + 1,
        dispersion=blend(old.dispersion, residuals**2, rate),
        trend=blend(old.trend, residuals, rate),
        lengthening=blend(old.lengthening, sample.lengthening, rate),
        far_window=far_window,
        far_shift=blend(old.far_shift, far_shift, far_rate),
        far_curvature=blend(old.far_curvature, far_curvature, far_rate),
        constraint_variance=sample.constraint_variance * rate,
    )


def answer_variances(
    average: AnswerAverage, estimate: RoundEstimate, common_seeds: Array | bool
) -> AnswerVariances:
    """The variances of the average and of its far shift, from the slopes' noise.

    A doubled probe has a quarter of the variance. With common random numbers it gains nothing, as
    the noise that is left then grows with the length.
    """
    near_block = estimate.slope_variance / (estimate.curvature_high**2 + TINY)
    far_block = jnp.where(common_seeds, near_block, near_block / FAR_CURVATURE)
    near_mean = near_block / (average.window + TINY)
    far_mean = far_block / (average.far_window + NEARLY_NO_BLOCKS)
    return AnswerVariances(point=near_mean, far_shift=near_mean + far_mean)


def debiased_point(
    average: AnswerAverage, estimate: RoundEstimate, extents: Array, common_seeds: Array | bool
) -> Array:
    """The average, less as much of its bias as the far shift clearly shows."""
    squared_shift = jnp.mean((average.far_shift / extents) ** 2)
    shift_variance = answer_variances(average, estimate, common_seeds).far_shift
    by_chance = chi_square_bound(extents.size, 1) * shift_variance
    signal_share = jnp.maximum(1 - by_chance / (squared_shift + TINY), 0)

    # The shift is three times the bias only where far blocks still find about a parabola.
    is_like_parabola = jnp.abs(jnp.log(average.far_curvature)) < UNLIKE_PARABOLA
    has_clear_curvature = estimate.curvature > SURE * estimate.curvature_error
    removed = REMOVED_SHARE * (signal_share * is_like_parabola) * has_clear_curvature
    return average.point - removed * average.far_shift
