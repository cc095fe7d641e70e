"""What a round says about the loss: its noise, its curvature and its value, with their errors.

A *block* measures the centre ± each of N *probes*, and the centre a few times. A *round* is the
blocks at one centre. Along a probe, the *slope* is (y₊ − y₋)/2 and the *curvature* is the second
difference y₊ + y₋ − 2y₀, both in the loss's units. With *common seeds*, all points of a step share
their random numbers.

A slope's variance is estimated twice. Repeats at the centre give the *centre noise*, even from one
block. The scatter between blocks gives the *slope variance*, which also holds any noise or
roughness that only the probes meet.

    pool both variances with those of earlier rounds
    signal share = the part of the mean slope that noise does not explain
    curvature    = this round's, averaged with earlier ones as far as the centre has rested
    loss         = this round's mean at the centre
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._solvers.newton.round_sums import RoundMeans
from rdsa_jax._solvers.newton.tails import TailStatistics
from rdsa_jax._solvers.statistics import LIKELY, SURE, TINY, blend, chi_square_bound

# Found by tuning.
CLEAR_SLOPE = 1.5  # the slope's mean square over its noise at which it starts to count as signal
OLD_CURVATURE_WEIGHT = 0.8  # the share of their weight that past rounds keep while the centre rests
OLD_FREEDOM = 12.0  # the degrees of freedom that past rounds may always keep in a variance
OLD_PER_NEW_FREEDOM = 1.5  # or this many for each of the new round's, if that is more
OLD_FREEDOM_COMMON_SEEDS = 0.5  # the share of theirs that they bring along with common seeds
CHANCE_SHORTFALL = 8.0  # With ν degrees, a variance may be 1 + this·(1/ν + 1/ν²) times too low.
MOST_VARIANCE_PER_TYPICAL = 2  # an old variance's cap under symmetric tails, in typical deviations²
MOST_SKEWED_VARIANCE_RATIO = 1e6  # of an old variance to a new one, that outliers can explain
STALE_CURVATURE_RATIO = 10  # An old curvature this many times the most that a round allows is void.


class RoundEstimate(NamedTuple):
    """A round's findings. Values are in the loss's units, and variances in their square."""

    centre_noise: Array  # the variance that a slope would have with the noise at the centre
    slope_variance: Array  # of a slope in one block
    mean_slope_variance: Array  # of a slope's mean over the round
    signal_share: Array  # of the mean slope: from 0 where noise explains it, to 1
    curvature: Array  # the mean over the probes
    curvature_error: Array  # its standard error
    curvature_weight: Array  # the blocks behind it, earlier rounds' included
    loss: Array  # the mean at the centre; infinite if it failed or has not been measured
    loss_error: Array  # its standard error
    slope_freedom: Array  # the degrees of freedom behind `slope_variance`
    centre_freedom: Array  # those behind `centre_noise`
    typical_deviation: Array  # the median distance of a value from a robust fit, at the time
    unevenness: Array  # the variance among a block's curvatures

    @classmethod
    def zeros(cls, dtype: DTypeLike) -> "RoundEstimate":
        """With 0 in every field."""
        return cls._make([jnp.zeros((), dtype)] * len(cls._fields))

    @property
    def error_inflation(self) -> Array:
        """A factor on standard errors, which few measurements can understate by chance."""
        return small_sample_factor(jnp.maximum(self.slope_freedom, 1))

    @property
    def curvature_size(self) -> Array:
        """The curvature's magnitude, or 0 if it is negative and that may be chance.

        A clearly negative curvature limits a move as a positive one does.
        """
        is_clearly_negative = self.curvature < -SURE * self.curvature_error
        return jnp.where(is_clearly_negative, -self.curvature, jnp.maximum(self.curvature, 0))

    @property
    def curvature_low(self) -> Array:
        """The curvature's size less one standard error, and at least 0."""
        return jnp.maximum(self.curvature_size - self.curvature_error, 0)

    @property
    def curvature_high(self) -> Array:
        """The curvature's size plus one standard error. It is above 0, so that it can divide."""
        return self.curvature_size + self.curvature_error + TINY


class VarianceSample(NamedTuple):
    """A variance with its degrees of freedom, or a vector of each."""

    variance: Array
    freedom: Array


class RoundNoise(NamedTuple):
    """The two estimates of a slope's variance in one block."""

    at_centre: VarianceSample
    between_blocks: VarianceSample


def small_sample_factor(freedom: Array) -> Array:
    """1 + 3/ν, which widens an error that rests on only ν degrees of freedom."""
    return 1 + SURE / freedom


def between_block_freedom(blocks: Array) -> Array:
    """The degrees of freedom in a variance between blocks, kept above 0 so that they can divide."""
    return jnp.maximum(blocks - 1, 1)


def earlier_variances(
    last: RoundEstimate, means: RoundMeans, tails: TailStatistics, common_seeds: Array | bool
) -> VarianceSample:
    """The `last` round's centre noise and slope variance, lowered if the noise has since fallen.

    Noise may fall with the loss. The median deviation shows that, whatever the outliers do.
    """
    slopes_measured = means.slope.size * means.blocks
    chance_margin = 1 + 1 / jnp.sqrt(slopes_measured)
    noise_ratio = chance_margin * tails.typical_deviation / (last.typical_deviation + TINY)
    noise_ratio = jnp.where(means.blocks > 1, jnp.minimum(noise_ratio, 1), 1)
    variances = noise_ratio**2 * jnp.stack([last.centre_noise, last.slope_variance])

    # Symmetric outliers are dropped from now on, so what they added before no longer counts.
    without_outliers = MOST_VARIANCE_PER_TYPICAL * tails.typical_deviation**2
    variances = jnp.minimum(variances, jnp.where(tails.symmetric, without_outliers, jnp.inf))

    kept_share = jnp.where(common_seeds, OLD_FREEDOM_COMMON_SEEDS, 1)
    freedom = kept_share * jnp.stack([last.centre_freedom, last.slope_freedom])
    return VarianceSample(variance=variances, freedom=freedom)


def fresh_variances(means: RoundMeans, centres: int) -> VarianceSample:
    """This round's centre noise and slope variance, from blocks with this many `centres`.

    A single block has no scatter to show, so its centre noise stands in for both.
    """
    n = means.slope.size
    has_scatter = means.blocks > 1
    freedom_per_probe = between_block_freedom(means.blocks)
    about_mean = jnp.maximum(means.slope_squares / n - means.mean_square_slope, 0)
    scatter = about_mean * means.blocks / freedom_per_probe

    slope_variance = jnp.where(has_scatter, scatter, means.centre_noise)
    slope_freedom = jnp.where(has_scatter, n * freedom_per_probe, centres - 1)
    centre_freedom = means.blocks * (centres - 1)
    return VarianceSample(
        variance=jnp.stack([means.centre_noise, slope_variance]),
        freedom=jnp.stack([centre_freedom, slope_freedom]),
    )


def pool_variance(old: VarianceSample, new: VarianceSample, skewed: Array) -> VarianceSample:
    """The mean of two variances, weighted by their degrees of freedom.

    The old one's are capped. They all but vanish if the new variance is smaller than chance
    explains, unless the noise is `skewed`: the new round may then merely have met no outlier.
    That excuse has a limit, or one probe that exploded would hide every slope for many rounds.
    """
    chance_factor = 1 + CHANCE_SHORTFALL / new.freedom + CHANCE_SHORTFALL / new.freedom**2
    agreement = jnp.minimum(chance_factor * new.variance / (old.variance + TINY), 1) ** 2
    most_old_freedom = jnp.maximum(OLD_FREEDOM, OLD_PER_NEW_FREEDOM * new.freedom)
    has_exploded = (new.variance > 0) & (old.variance > MOST_SKEWED_VARIANCE_RATIO * new.variance)
    is_excused = skewed & ~has_exploded
    old_freedom = jnp.where(is_excused, 1, agreement) * jnp.minimum(old.freedom, most_old_freedom)

    freedom = old_freedom + new.freedom
    variance = (old_freedom * old.variance + new.freedom * new.variance) / freedom
    return VarianceSample(variance=variance, freedom=freedom)


def pool_noise(earlier: VarianceSample, fresh: VarianceSample, tails: TailStatistics) -> RoundNoise:
    """Pool earlier rounds with this one. Each sample holds a centre noise and a slope variance."""
    has_more_high_outliers = tails.high_outliers > 1 + tails.low_outliers
    pooled = pool_variance(earlier, fresh, skewed=has_more_high_outliers)
    centre_noise, slope_variance = pooled.variance
    centre_freedom, slope_freedom = pooled.freedom

    # The centre noise is a floor for the slope variance, as far as it has the more evidence.
    floor = centre_noise * centre_freedom / (centre_freedom + slope_freedom)
    slope_variance = jnp.maximum(slope_variance, floor) + TINY
    return RoundNoise(
        at_centre=VarianceSample(variance=centre_noise, freedom=centre_freedom),
        between_blocks=VarianceSample(variance=slope_variance, freedom=slope_freedom),
    )


def slope_signal_share(means: RoundMeans, slope_noise: VarianceSample) -> Array:
    """The share of the mean slope's square that lies clearly beyond what noise would give."""
    chance_factor = CLEAR_SLOPE * chi_square_bound(means.slope.size, LIKELY)
    chance_factor *= small_sample_factor(slope_noise.freedom)
    by_chance = chance_factor * slope_noise.variance / means.blocks
    return jnp.maximum(1 - by_chance / (means.mean_square_slope + TINY), 0)


def curvature_weight(
    means: RoundMeans, last: RoundEstimate, signal_share: Array, fresh_error: Array
) -> Array:
    """The blocks behind the curvature: this round's, and earlier ones while the centre rests.

    It rests in a round of several blocks, as far as the slope is noise. An earlier curvature that
    this round's flatly contradicts, given its `fresh_error`, came from probes that exploded.
    """
    most_plausible = jnp.abs(means.curvature) + SURE * fresh_error
    is_plausible = jnp.abs(last.curvature) <= STALE_CURVATURE_RATIO * most_plausible
    resting = ((means.blocks > 1) & is_plausible) * (1 - signal_share)
    return resting * OLD_CURVATURE_WEIGHT * last.curvature_weight + means.blocks


def curvature_error(slope_variance: Array, n: int, centres: int, blocks: Array) -> Array:
    """The standard error of y₊ + y₋ − 2y₀, averaged over `blocks` of `n` probes.

    A value has twice a slope's variance v, so one block's mean has 4v·(1/n + 2/centres).
    """
    return 2 * jnp.sqrt(slope_variance * (1 / n + 2 / centres) / blocks)


def loss_error(
    means: RoundMeans,
    last_loss: Array,
    noise: VarianceSample,
    centres: int,
    common_seeds: Array | bool,
) -> Array:
    """The standard error of the round's mean at the centre, given the centre `noise`.

    One block's variance is the most that any of three sources shows: the scatter between blocks,
    the unclipped centres within a block, and the pooled noise.
    """
    freedom = between_block_freedom(means.blocks)
    about_mean = jnp.nan_to_num(means.loss_squares - (means.loss - last_loss) ** 2, neginf=0)
    between_blocks = about_mean * means.blocks / freedom
    value_variance = 2 * noise.variance
    within_block = jnp.maximum(means.loss_variance, value_variance / centres)
    block_variance = jnp.maximum(between_blocks, within_block)

    # With common seeds a few blocks alone show the loss's noise, too few to trust their mean.
    blocks_averaged = jnp.where(common_seeds, 1, means.blocks)
    inflation = small_sample_factor(jnp.where(common_seeds, freedom, noise.freedom))
    return jnp.sqrt(block_variance / blocks_averaged) * inflation


def estimate_round(
    means: RoundMeans,
    centres: int,
    last: RoundEstimate,
    tails: TailStatistics,
    common_seeds: Array | bool,
) -> RoundEstimate:
    """Join a round's `means` to the `last` estimate. Each block had this many `centres`."""
    earlier = earlier_variances(last, means, tails, common_seeds)
    noise = pool_noise(earlier, fresh_variances(means, centres), tails)
    slope_variance = noise.between_blocks.variance
    signal_share = slope_signal_share(means, noise.between_blocks)

    fresh_error = curvature_error(slope_variance, means.slope.size, centres, means.blocks)
    weight = curvature_weight(means, last, signal_share, fresh_error)
    with_earlier = blend(last.curvature, means.curvature, means.blocks / weight)
    curvature = jnp.where(weight > means.blocks, with_earlier, means.curvature)
    return RoundEstimate(
        centre_noise=noise.at_centre.variance,
        slope_variance=slope_variance,
        mean_slope_variance=slope_variance / means.blocks,
        signal_share=signal_share,
        curvature=curvature,
        curvature_error=curvature_error(slope_variance, means.slope.size, centres, weight),
        curvature_weight=weight,
        loss=means.loss,
        loss_error=loss_error(means, last.loss, noise.at_centre, centres, common_seeds),
        slope_freedom=noise.between_blocks.freedom,
        centre_freedom=noise.at_centre.freedom,
        typical_deviation=tails.typical_deviation,
        unevenness=means.unevenness,
    )
