"""Each parameter's curvature when it moves alone, which shows if its probes are far too short.

A probe's *curvature* is the second difference y₊ + y₋ − 2y₀, which grows with its length squared.
A parameter's *extent* is how far a move of one probe can take it. The usual probes mix all
parameters, and so hide one whose extent is far too short. An *axis block*, which has one probe
along each parameter, shows it.

With a well-learned basis, a parameter that moves alone by its extent has at least the probes' mean
curvature. So the *ratio* of the two should be 1 or more.

    after a round with axis blocks:
        average their ratios into the running ones, weighted by precision
        stretch each parameter whose ratio is clearly too low
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.round_sums import RoundMeans
from rdsa_jax._solvers.statistics import SURE, TINY, blend

# Found by tuning.
LOW_RATIO = 0.6  # below which a parameter's extent is too short
LOW_RATIO_ERRORS = 1.5  # standard errors by which the ratio must be below that for a stretch
CURVATURE_ERRORS = 2  # those by which the probes' mean curvature must be above 0 for one
MOST_STRETCH = 3  # of an extent, in one round
LARGEST_RATIO = 4  # the most that one round's ratio counts for, either way
MOST_LEVELLING = 4  # how many times lower than the probes' the axes' mean curvature may count
MOST_PRECISION_PER_BLOCK = 100  # so that no block's ratio counts as better than ±0.1
OLD_PRECISION_SHARE = 0.7  # that earlier axis blocks keep when new ones come


class AxisCurvature(NamedTuple):
    """A running estimate for each parameter."""

    ratio: Array  # its curvature at its extent, over the probes' mean
    precision: Array  # the inverse of that ratio's variance; 0 before any axis block

    def lower_bound(self) -> Array:
        """What each ratio is surely above."""
        return self.ratio - SURE / jnp.sqrt(self.precision + TINY)

    def may_be_too_low(self) -> Array:
        """Whether any ratio is not yet known to be high enough, so that axis blocks must go on."""
        return (self.lower_bound() < LOW_RATIO).any()

    def rescaled(self, growth: Array) -> "AxisCurvature":
        """After each extent has grown by this factor, relative to the probes as a whole."""
        ratio_growth = growth**2
        return AxisCurvature(
            ratio=self.ratio * ratio_growth, precision=self.precision / ratio_growth**2
        )


def update_axis_curvature(
    old: AxisCurvature, means: RoundMeans, lengths: Array, estimate: RoundEstimate
) -> AxisCurvature:
    """Take in a round's axis blocks, if it had any. Their probes were `lengths` extents long."""
    squared_lengths = lengths**2
    curvatures = means.axis_curvatures / squared_lengths
    pair_variance = 4 * estimate.slope_variance  # y₊ + y₋ has four times that of (y₊ − y₋)/2.
    variances = pair_variance * estimate.error_inflation**2 / squared_lengths**2

    # Far along an axis a loss may level off, so each is held against the other axes too.
    high = estimate.curvature_high
    reference = jnp.clip(curvatures.mean(), high / MOST_LEVELLING, high)
    ratios = jnp.clip(curvatures / reference, -LARGEST_RATIO, LARGEST_RATIO)

    block_precision = jnp.minimum(reference**2 / variances, MOST_PRECISION_PER_BLOCK)
    new_precision = means.axis_blocks * block_precision
    old_precision = old.precision * jnp.where(means.axis_blocks > 0, OLD_PRECISION_SHARE, 1)
    precision = old_precision + new_precision
    ratio = blend(old.ratio, ratios, new_precision / (precision + TINY))
    return AxisCurvature(ratio=ratio, precision=precision)


def axis_stretches(axes: AxisCurvature, axis_blocks: Array, estimate: RoundEstimate) -> Array:
    """A factor on each extent: 1/√ratio if the ratio is clearly too low, and otherwise 1.

    Only a round with new `axis_blocks` and a clear mean curvature stretches any.
    """
    ratio_at_most = jnp.abs(axes.ratio) + LOW_RATIO_ERRORS / jnp.sqrt(axes.precision + TINY)
    has_clear_curvature = estimate.curvature > CURVATURE_ERRORS * estimate.curvature_error
    is_too_short = (ratio_at_most < LOW_RATIO) & has_clear_curvature & (axis_blocks > 0)
    stretches = jnp.minimum(1 / jnp.sqrt(ratio_at_most), MOST_STRETCH)
    return jnp.where(is_too_short, stretches, 1)
