"""One block's values, made safe to average: outliers are limited, and failures filled in.

A *block* measures the two *sides*, centre ± probe, of each of N probes, and the centre a few
times. A value's *rise* is its height above the loss at the centre. Its *deviation* is its distance
from a robust model in which all sides are equally high. A *round* is the blocks at one centre. It
is *long*, with several blocks, when noise hides the slope.

    fit the model
    if outliers are known to fall on both sides:  drop them
    if they are known to fall above:              clip at a limit that grows with the run
    otherwise:                                    clip at a few typical deviations
    give each failed side a value, from the probe's other side
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.newton.block_fit import BlockExpectation, BlockFit, fit_block
from rdsa_jax._solvers.newton.tails import (
    BlockTails,
    DeviationScales,
    TailStatistics,
    block_tails,
    deviation_scales,
    find_outliers,
)
from rdsa_jax._solvers.statistics import TINY, least_magnitude, power

# Found by tuning.
DROP = 4.0  # scales beyond which a value is dropped, once outliers are known to lie on both sides
CLIP = 6.0  # scales at which it is clipped until their side is known
SKEWED_CLIP = 2  # the first limit under skewed tails, in typical plus root mean square deviations
SKEWED_CLIP_POWER = 0.25  # That limit grows as this power of the blocks spent.
CENTRE_SCALE_IN_GAPS = 2  # a centre's scale, in usual gaps between two centres
MOST_SIDE_PER_CENTRE_SCALE = 8  # A centre's scale is at most this many times below a side's.

LARGEST_DROP_RATIO = 1e4  # keeps a fourth power within float32's range


class CleaningPrior(NamedTuple):
    """What the run knew before the block."""

    tails: TailStatistics
    curvature: Array  # y₊ + y₋ − 2y₀, as it is expected along the block's probes
    in_long_round: Array
    blocks_spent: Array


class CleanBlock(NamedTuple):
    """A block without outliers or gaps. Vectors have an entry for each value."""

    centre_loss: Array  # infinite if it could not be measured
    rises: Array  # over that loss
    unclipped_rises: Array  # the same with outliers left in, unless they may be dropped
    usable: Array  # false where a value failed, unless failures come by chance
    is_noiseless: Array  # whether no two centres have ever differed
    resolution: Array  # the loss's least step if it has few values, 0 if many, and infinite if one
    tails: BlockTails  # what this block alone shows of the outliers


def scale_of_each_value(fit: BlockFit, scales: DeviationScales) -> Array:
    """Each value's usual deviation. No slope adds to a centre's, so that may be less."""
    least = scales.typical / MOST_SIDE_PER_CENTRE_SCALE
    at_centre = jnp.clip(CENTRE_SCALE_IN_GAPS * scales.centre_gap, least, scales.typical)
    return jnp.where(fit.is_side, scales.typical, at_centre) + TINY


def skewed_clip_limit(prior: CleaningPrior, scales: DeviationScales) -> Array:
    """One-sided outliers are part of the mean, so their limit grows until it lets them all in."""
    growth = power(1 + prior.blocks_spent, SKEWED_CLIP_POWER)
    return SKEWED_CLIP * growth * (scales.typical + prior.tails.rms_deviation)


def drop_smoothly(deviations: Array, cutoff: Array) -> Array:
    """d / (1 + (d/cutoff)⁴), which keeps a small deviation d and takes a large one to 0."""
    ratio = jnp.minimum(jnp.abs(deviations) / cutoff, LARGEST_DROP_RATIO)
    return deviations / (1 + ratio**4)


def limit_outliers(fit: BlockFit, scales: DeviationScales, prior: CleaningPrior) -> Array:
    """The block's deviations, with outliers dropped if the tails are symmetric, or else clipped."""
    scale = scale_of_each_value(fit, scales)
    limit = jnp.where(prior.tails.skewed, skewed_clip_limit(prior, scales), CLIP * scale)
    # Only in a long round are the slopes mostly noise, so that a far side must be an outlier.
    may_clip = (prior.in_long_round | ~fit.is_side) & ~fit.has_ties
    clipped = jnp.where(may_clip, jnp.clip(fit.deviations, -limit, limit), fit.deviations)
    dropped = drop_smoothly(fit.deviations, cutoff=DROP * scale)
    return jnp.where(prior.tails.symmetric, dropped, clipped)


def fill_failures(fit: BlockFit, deviations: Array) -> Array:
    """Give each failed side a deviation, from that of its probe's other side.

    After a failure by chance, the other side's slope carries on. Any other failure marks a wall,
    and the loss may not fall towards a wall.
    """
    plus_and_minus = deviations[fit.parts.sides].reshape(2, -1)
    other_sides = plus_and_minus[::-1].ravel()
    for_sides = jnp.where(fit.fails_by_chance, -other_sides, jnp.abs(other_sides))
    stand_ins = jnp.append(for_sides, deviations[fit.parts.centres])
    return jnp.where(fit.succeeded, deviations, stand_ins)


def loss_resolution(fit: BlockFit) -> Array:
    """The least step between values if some side equals the centre exactly, and otherwise 0.

    It is infinite if all values are equal.
    """
    sides = fit.parts.sides
    equals_centre = fit.succeeded[sides] & (fit.rises[sides] == 0)
    return jnp.where(jnp.any(equals_centre), least_magnitude(fit.rises), 0)


def clean_block(values: Array, n: int, prior: CleaningPrior) -> CleanBlock:
    """Clean the `values` of a block of `n` probes, in which failures are infinite."""
    tails = prior.tails
    expected = BlockExpectation(
        curvature=prior.curvature,
        typical_deviation=tails.typical_deviation,
        fails_by_chance=tails.fails_by_chance,
    )
    fit = fit_block(values, n, expected)
    scales = deviation_scales(tails, fit, prior.in_long_round)

    deviations = fill_failures(fit, limit_outliers(fit, scales, prior))
    rises = fit.side_rise * fit.is_side + deviations

    outliers = find_outliers(fit, scales, prior.in_long_round)
    found = block_tails(fit, outliers, prior.blocks_spent)
    return CleanBlock(
        centre_loss=fit.centre_loss,
        rises=rises,
        unclipped_rises=jnp.where(fit.succeeded & ~tails.symmetric, fit.rises, rises),
        usable=fit.succeeded | fit.fails_by_chance,
        is_noiseless=tails.centre_gap + found.centre_gap == 0,
        resolution=loss_resolution(fit),
        tails=found,
    )
