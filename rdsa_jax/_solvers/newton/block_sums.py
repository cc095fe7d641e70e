"""What one cleaned block adds to the sums of its round.

A *block* measures the two *sides*, centre ± probe, of each of N probes, and the centre a few
times. A *round* is the blocks at one centre. Along a probe, the *slope* is (y₊ − y₋)/2 and the
*curvature* is the second difference y₊ + y₋ − 2y₀, both in the loss's units.

Each block has its own probes, `rotation @ basis`. So its vectors are rotated back into the basis,
which the round's blocks share. A *near* block has the usual length, a *far* one has twice that,
and an *axis* block follows the parameters. Each adds only to the sums of its own kind.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._solvers.newton.blocks import AXES, FAR, FAR_CURVATURE, FAR_LENGTH, NEAR, block_parts
from rdsa_jax._solvers.newton.cleaning import CleanBlock
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.round_sums import (
    SQUARED_STEP_PER_SLOPE_VARIANCE,
    RoundSums,
    RoundTotals,
    RoundVectors,
)
from rdsa_jax._solvers.statistics import TINY

# Found by tuning. A "deviation" is the standard deviation of a slope's noise.
CUSHION = 8.0  # deviations added to a curvature before its log is taken, so noise stays linear
NOISE_FLOOR = 2  # deviations that are left even where a negative curvature cancels the cushion
SLOPE_PER_CURVATURE = 8.0  # A slope counts in that log as a curvature this many times smaller.
RELATIVE_FLOOR = 1e-6  # the least that a curvature counts for, over the block's mean magnitude
FAILED_SIDE_LOG = 0.5  # added to the log if a side failed, so that the probe shortens
DIP_DEPTH = 12.0  # deviations by which both sides must lie below the centre
FAILED_AXIS_CURVATURE = 8  # for an axis with a failed side, over the usual probe's curvature


class Differences(NamedTuple):
    """A block's finite differences, with an entry for each of its probes."""

    slopes: Array
    curvatures: Array
    higher_rises: Array  # the higher side, less the centre
    both_usable: Array  # false if either side hit a wall of failures


class BlockReading(NamedTuple):
    """All that is read off a block, before its kind decides what counts."""

    differences: Differences
    centre_noise: Array  # the variance that a slope would have with the centres' noise
    log_curvatures: Array  # for each probe, less their mean
    is_dip: Array  # marks at most one probe, which is clearly lower on both sides


def finite_differences(block: CleanBlock, n: int) -> Differences:
    """The central differences along each of the block's `n` probes."""
    parts = block_parts(n)
    centre = block.rises[parts.centres].mean()
    plus = block.rises[parts.plus] - centre
    minus = block.rises[parts.minus] - centre
    return Differences(
        slopes=(plus - minus) / 2,
        curvatures=plus + minus,
        higher_rises=jnp.maximum(plus, minus),
        both_usable=block.usable[parts.plus] & block.usable[parts.minus],
    )


def centre_noise(block: CleanBlock, n: int) -> Array:
    """The variance of (y₊ − y₋)/2 if the sides were as noisy as the centres: half of theirs."""
    noise = jnp.var(block.rises[block_parts(n).centres], ddof=1) / 2
    # On a loss with few values, equal centres do not show that there is no noise.
    is_hidden = (noise == 0) & (block.resolution < jnp.inf)
    return jnp.where(is_hidden, block.resolution**2 / SQUARED_STEP_PER_SLOPE_VARIANCE, noise)


def log_curvatures(differences: Differences, slope_deviation: Array) -> Array:
    """Each probe's log curvature, less their mean. A probe with a high one should be shorter.

    A curvature can be negative, zero or mostly noise, so it is cushioned and floored first.
    """
    cushioned = jnp.abs(differences.curvatures + CUSHION * slope_deviation)
    noise_floor = NOISE_FLOOR * slope_deviation
    from_slope = jnp.abs(differences.slopes) / SLOPE_PER_CURVATURE
    relative_floor = RELATIVE_FLOOR * jnp.abs(differences.curvatures).mean()
    logs = jnp.log(cushioned + noise_floor + from_slope + relative_floor + TINY)
    logs += FAILED_SIDE_LOG * ~differences.both_usable
    return logs - logs.mean()


def mark_dip(higher_rises: Array, slope_deviation: Array) -> Array:
    """Mark the probe whose higher side is lowest, if even that side is clearly below the centre.

    Such a probe leads off a saddle, where no probe has a slope.
    """
    is_lowest = jnp.arange(len(higher_rises)) == jnp.argmin(higher_rises)
    is_clearly_below = higher_rises < -DIP_DEPTH * slope_deviation
    return is_lowest & is_clearly_below


def read_clean_block(
    block: CleanBlock, n: int, last: RoundEstimate, in_long_round: Array
) -> BlockReading:
    """Take the differences along the `n` probes, and hold them against the noise.

    In a round of several blocks, that noise is the slopes' variance in the `last` round. In a round
    of one, it is what the centres show.
    """
    differences = finite_differences(block, n)
    noise = centre_noise(block, n)
    at_centres = jnp.maximum(noise, last.centre_noise)
    slope_variance = jnp.where(in_long_round, last.slope_variance, at_centres)
    slope_deviation = jnp.sqrt(last.error_inflation * slope_variance)
    dip_deviation = jnp.where(block.is_noiseless, 0, slope_deviation)
    return BlockReading(
        differences=differences,
        centre_noise=noise,
        log_curvatures=log_curvatures(differences, slope_deviation),
        is_dip=mark_dip(differences.higher_rises, dip_deviation),
    )


def scalar_terms(block: CleanBlock, reading: BlockReading, last_loss: Array) -> RoundSums:
    """What the block would add to each scalar sum, if it were of that sum's kind."""
    differences = reading.differences
    n = len(differences.slopes)
    parts = block_parts(n)
    centres = block.unclipped_rises[parts.centres]
    loss = block.centre_loss + centres.mean()
    curvature = differences.curvatures.mean()
    one_block = jnp.ones_like(curvature)
    return RoundSums(
        blocks=one_block,
        slope_squares=jnp.sum(differences.slopes**2),
        curvature=curvature,
        unevenness=jnp.sum((differences.curvatures - curvature) ** 2) / max(n - 1, 1),
        shape_squares=jnp.sum(reading.log_curvatures**2),
        centre_noise=reading.centre_noise,
        loss=loss,
        loss_squares=jnp.nan_to_num((loss - last_loss) ** 2, posinf=0),
        loss_variance=jnp.var(centres, ddof=1) / len(centres),
        lowest_loss=block.centre_loss + centres.min(),
        walled=block.usable[parts.centres].all() & ~differences.both_usable.all(),
        flat=block.usable.all() & (block.resolution == jnp.inf),
        far_blocks=one_block,
        far_curvature=curvature / FAR_CURVATURE,
        axis_blocks=one_block,
    )


def vector_terms(
    block: CleanBlock, reading: BlockReading, rotation: Array, last: RoundEstimate
) -> RoundVectors:
    """What the block would add to each vector sum, if it were of that sum's kind."""
    differences = reading.differences
    slope, dip = matmul(jnp.stack([differences.slopes, reading.is_dip]), rotation)

    # The axes' curvatures may differ widely, so these come from the values before clipping.
    parts = block_parts(len(rotation))
    measured = block.unclipped_rises[parts.plus] + block.unclipped_rises[parts.minus]
    at_wall = FAILED_AXIS_CURVATURE * last.curvature_high
    return RoundVectors(
        slope=slope,
        far_slope=slope / FAR_LENGTH,
        axis_curvatures=jnp.where(differences.both_usable, measured, at_wall),
        dip=dip,
    )


def block_totals(
    block: CleanBlock, rotation: Array, kind: Array, last: RoundEstimate, in_long_round: Array
) -> RoundTotals:
    """What a block of this `kind` adds to its round: zero in the sums of the other kinds."""
    reading = read_clean_block(block, len(rotation), last, in_long_round)
    scalars = scalar_terms(block, reading, last.loss)
    vectors = vector_terms(block, reading, rotation, last)

    is_near = kind == NEAR
    is_far = (kind == FAR) & block.usable.all()
    is_axes = (kind == AXES) & (scalars.loss < jnp.inf)
    all_if_near = RoundSums._make([is_near] * len(scalars))
    scalar_counts = all_if_near._replace(
        far_blocks=is_far, far_curvature=is_far, axis_blocks=is_axes
    )
    vector_counts = RoundVectors(
        slope=is_near, far_slope=is_far, axis_curvatures=is_axes, dip=is_near
    )

    packed_scalars = jnp.array(scalars, block.rises.dtype)
    counted_vectors = [
        jnp.where(counts, vector, 0) for counts, vector in zip(vector_counts, vectors, strict=True)
    ]
    counted_logs = is_near * reading.log_curvatures
    return RoundTotals(
        packed_sums=jnp.where(jnp.stack(scalar_counts), packed_scalars, 0),
        packed_vectors=jnp.stack(counted_vectors),
        log_shape=matmul(rotation.T * counted_logs, rotation),  # Rᵀ·diag(logs)·R
    )
