"""A round's running sums, and the means that they give when it ends.

A *block* measures the centre ± each of N *probes*, and the centre a few times. A *round* is the
blocks at one centre. Along a probe, the *slope* is (y₊ − y₋)/2 and the *curvature* is the second
difference y₊ + y₋ − 2y₀, both in the loss's units. *Near* blocks have the usual probes, *far*
blocks have doubled ones, and *axis* blocks have one along each parameter. A probe's two *sides* are
centre ± probe. The *basis* has a probe in each row, and each block measures its own rotation of it.

Each block adds to the sums of its own kind. `block_sums.py` works out what it adds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Found by tuning: the usual shift of a pair's middle when its sides are rounded to whole numbers.
INTEGER_SHIFT = 0.2

# A loss that is rounded to steps of q is taken to have the variance q²/4, and a slope half of that.
SQUARED_STEP_PER_SLOPE_VARIANCE = 8


class RoundSums(NamedTuple):
    """Sums over a round's near blocks, unless a field names another kind."""

    blocks: Array  # their number
    slope_squares: Array  # of the squares of all of a block's slopes
    curvature: Array  # of a block's mean curvature
    unevenness: Array  # of the variance among a block's curvatures
    shape_squares: Array  # of the squares of all entries of a block's `log_shape`
    centre_noise: Array  # of the variance that a slope would have with the centres' noise
    loss: Array  # of the mean at the centre
    loss_squares: Array  # of the square of that mean's distance from the last round's
    loss_variance: Array  # of that mean's variance, as the block's centres show it
    lowest_loss: Array  # of a block's lowest centre
    walled: Array  # the number in which a side failed and the centre did not
    flat: Array  # the number whose values were all equal
    far_blocks: Array  # the number of those in which nothing failed
    far_curvature: Array  # of their mean curvature, scaled to the usual length
    axis_blocks: Array  # the number of those whose centre did not fail


class RoundVectors(NamedTuple):
    """Sums over a round's blocks, with an entry for each probe of the basis."""

    slope: Array  # of near blocks
    far_slope: Array  # of far blocks, scaled to the usual length
    axis_curvatures: Array  # of axis blocks, with an entry for each parameter
    dip: Array  # of near blocks: a direction of length 1 that is lower on both sides, or else 0


SLOPE_ROW = 0  # of those vectors, when they are packed into one array
NEAR_AND_FAR_SLOPE_ROWS = slice(0, 2)


class RoundTotals(NamedTuple):
    """All of a round's sums, packed into few arrays so that a device needs few launches."""

    packed_sums: Array  # the fields of `RoundSums`
    packed_vectors: Array  # a row for each field of `RoundVectors`
    log_shape: Array  # N×N: the sum of the near blocks' log curvatures, each along its direction

    @classmethod
    def start(cls, centre: Array) -> "RoundTotals":
        """No blocks yet."""
        zeros = jnp.zeros_like(centre)
        return cls(
            packed_sums=jnp.zeros(len(RoundSums._fields), centre.dtype),
            packed_vectors=jnp.stack([zeros] * len(RoundVectors._fields)),
            log_shape=jnp.diag(zeros),
        )

    @property
    def sums(self) -> RoundSums:
        """The packed sums, by name."""
        return RoundSums._make(self.packed_sums)

    @property
    def vectors(self) -> RoundVectors:
        """The packed vectors, by name."""
        return RoundVectors._make(self.packed_vectors)


class RoundMeans(NamedTuple):
    """Means over a round's near blocks, unless a field names another kind."""

    blocks: Array  # their number, and at least 1
    slope: Array  # along each probe of the basis
    mean_square_slope: Array  # of `slope`, over the probes; it holds both signal and noise
    near_and_far_slopes: Array  # 2×N: `slope`, and the far blocks' scaled to the usual length
    slope_squares: Array  # the sum of a single block's squared slopes
    curvature: Array  # of a probe
    unevenness: Array  # the variance among a block's curvatures
    log_shape: Array  # N×N: how the log of the curvature varies with the direction in the basis
    shape_squares: Array  # the sum of the squared entries of a single block's `log_shape`
    centre_noise: Array  # the variance that a slope would have with the centres' noise
    loss: Array  # at the centre
    loss_squares: Array  # the squared distance of a block's loss from the last round's
    loss_variance: Array  # of a block's loss, as its centres show it
    lowest_loss: Array  # a block's lowest centre
    walled_share: Array  # of the blocks, in which a side failed and the centre did not
    flat_share: Array  # of the blocks, whose values were all equal
    dip: Array  # in probes: a direction that is lower on both sides, 1 long if all blocks agree
    far_blocks: Array  # their number
    far_curvature: Array  # their mean curvature, scaled to the usual length
    axis_blocks: Array  # their number
    axis_curvatures: Array  # their curvature along each parameter, at their own length


def round_means(totals: RoundTotals) -> RoundMeans:
    """Divide each sum by the number of blocks of its kind. A kind with no blocks gives zeros."""
    sums = totals.sums
    near_blocks = jnp.maximum(sums.blocks, 1)
    far_blocks = jnp.maximum(sums.far_blocks, 1)
    axis_blocks = jnp.maximum(sums.axis_blocks, 1)
    per_near_block = RoundSums._make(totals.packed_sums / near_blocks)

    counts = RoundVectors(
        slope=near_blocks, far_slope=far_blocks, axis_curvatures=axis_blocks, dip=near_blocks
    )
    packed_vectors = totals.packed_vectors / jnp.stack(counts)[:, None]
    vectors = RoundVectors._make(packed_vectors)
    return RoundMeans(
        blocks=near_blocks,
        slope=vectors.slope,
        mean_square_slope=jnp.mean(packed_vectors[SLOPE_ROW] ** 2),
        near_and_far_slopes=packed_vectors[NEAR_AND_FAR_SLOPE_ROWS],
        slope_squares=per_near_block.slope_squares,
        curvature=per_near_block.curvature,
        unevenness=per_near_block.unevenness,
        log_shape=totals.log_shape / near_blocks,
        shape_squares=per_near_block.shape_squares,
        centre_noise=per_near_block.centre_noise,
        loss=per_near_block.loss,
        loss_squares=per_near_block.loss_squares,
        loss_variance=per_near_block.loss_variance,
        lowest_loss=per_near_block.lowest_loss,
        walled_share=per_near_block.walled,
        flat_share=per_near_block.flat,
        dip=vectors.dip,
        far_blocks=sums.far_blocks,
        far_curvature=sums.far_curvature / far_blocks,
        axis_blocks=sums.axis_blocks,
        axis_curvatures=vectors.axis_curvatures,
    )


def with_rounding_noise(
    means: RoundMeans, extents: Array, is_integer: Array, epsilon: Array | float
) -> RoundMeans:
    """Raise the noise to what rounding causes, which repeats at one centre do not show.

    The loss is rounded to a relative precision `epsilon`. Rounding an integer parameter shifts a
    pair's middle, and a shift of s probes adds s × curvature to the slope. `extents` are the
    probes' lengths in each parameter.
    """
    loss_step = jnp.min(epsilon) * jnp.nan_to_num(means.loss, posinf=0)
    from_loss = loss_step**2 / SQUARED_STEP_PER_SLOPE_VARIANCE
    slope_errors = jnp.where(is_integer, INTEGER_SHIFT * means.curvature / extents, 0)
    from_integers = jnp.mean(slope_errors**2)
    return means._replace(centre_noise=jnp.maximum(means.centre_noise, from_loss + from_integers))
