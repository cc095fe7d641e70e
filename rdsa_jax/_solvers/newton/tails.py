"""What a run knows of its noise's tails: how large deviations are, and where the outliers fall.

A *block* measures the two *sides*, centre ± probe, of each of N probes, and the centre a few
times. A value's *deviation* is its distance from a robust model in which all sides are equally
high. A *round* is the blocks at one centre, and is *long* if it has several.

    for each block:  count the outliers above the model, and those below it
    for each step:   fade the old counts, add the new, and judge the tails
        symmetric:   outliers fall on both sides, so dropping them cannot move the mean's minimum
        skewed:      they fall above, and are part of the mean that is to be minimized
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._solvers.newton.block_fit import BlockFit
from rdsa_jax._solvers.statistics import SURE, blend, blend_geometric, geometric_mean

# All of these were found by tuning.
OUTLIER = 9.0  # typical deviations that make a value a sign of a heavy tail

# How fast the scales follow new blocks.
LONG_ROUND_BLOCK_WEIGHT = 0.3  # a block's own share in the scale that judges it, in a long round
SINGLE_BLOCK_WEIGHT = 0.7  # the same in a round of one block
TYPICAL_RATE = 0.7  # a whole round's share in the typical deviation
CENTRE_GAP_ROUNDS = 4  # the rounds that the centres' gap remembers
RMS_ROUNDS = 2  # the long rounds that the root mean square remembers

# When the tails count as symmetric.
LOW_PER_HIGH = 0.35  # the least ratio of low to high outliers, and of high to low
LEAST_LOW = 0.7  # one recent low outlier, after its count has faded a little
BLOCKS_PER_CHANCE_OUTLIER = 100  # so that the bar rises with the length of the run
HYSTERESIS = 0.5  # lowers the bar once symmetry is believed, so that the verdict does not flicker

# When they count as skewed.
LEAST_HIGH = 1.5  # high outliers that it takes if there are no low ones
HIGH_PER_LOW = 2  # how many more it takes for each low one
MOST_EXTRA_HIGH = 3.0  # the most that low ones can add to that


class TailStatistics(NamedTuple):
    """Running statistics. Scales are in the loss's units, and are 0 while unknown."""

    typical_deviation: Array  # the median magnitude of the sides' deviations
    centre_gap: Array  # the geometric mean of the gaps between centres, which tails hardly move
    high_outliers: Array  # a fading count of those above the model
    low_outliers: Array  # the same below it
    rms_deviation: Array  # the deviations' root mean square, outliers included
    symmetric: Array  # whether outliers fall on both sides
    fails_by_chance: Array  # One point has both failed and not, so a failure marks no wall.

    @classmethod
    def start(cls, dtype: DTypeLike) -> "TailStatistics":
        """Nothing is known."""
        zero = jnp.zeros((), dtype)
        no = jnp.array(False)
        return cls(
            typical_deviation=zero,
            centre_gap=zero,
            high_outliers=zero,
            low_outliers=zero,
            rms_deviation=zero,
            symmetric=no,
            fails_by_chance=no,
        )

    @property
    def skewed(self) -> Array:
        """Whether there are clearly more outliers above the model than below it."""
        extra = jnp.minimum(HIGH_PER_LOW * self.low_outliers, MOST_EXTRA_HIGH)
        return self.high_outliers > LEAST_HIGH + extra


class BlockTails(NamedTuple):
    """The fields of `TailStatistics`, as one block alone shows them."""

    typical_deviation: Array
    centre_gap: Array
    high_outliers: Array
    low_outliers: Array
    rms_deviation: Array
    fails_by_chance: Array


class DeviationScales(NamedTuple):
    """What a block's deviations are held against, in the loss's units."""

    typical: Array  # a side's deviation
    centre_gap: Array  # between two centres; infinite if no two have differed


def deviation_scales(tails: TailStatistics, fit: BlockFit, in_long_round: Array) -> DeviationScales:
    """The run's scales, with the typical deviation drawn towards the block's own.

    The block's own counts for no more than an outlier, so that a wild block cannot excuse itself.
    """
    is_known = tails.typical_deviation > 0
    largest = jnp.where(is_known, OUTLIER * tails.typical_deviation, jnp.inf)
    in_block = jnp.minimum(fit.median_deviation, largest)
    weight = jnp.where(in_long_round, LONG_ROUND_BLOCK_WEIGHT, SINGLE_BLOCK_WEIGHT)
    return DeviationScales(
        typical=blend_geometric(tails.typical_deviation, in_block, weight),
        centre_gap=jnp.where(tails.centre_gap > 0, tails.centre_gap, jnp.inf),
    )


def one_sided_deviations(fit: BlockFit) -> Array:
    """For each probe, the sum of its sides' deviations, or 0 if they deviate about alike.

    The sum cancels the slope. An outlier strikes one side, whereas an unusual curvature shifts
    both. So the sum counts only if the sides differ by more than its half.
    """
    plus = fit.deviations[fit.parts.plus]
    minus = fit.deviations[fit.parts.minus]
    total = plus + minus
    is_one_sided = 2 * jnp.abs(plus - minus) > jnp.abs(total)
    return total * is_one_sided


def find_outliers(fit: BlockFit, scales: DeviationScales, in_long_round: Array) -> Array:
    """Two rows, that mark the high and the low outliers among the probes and then the centres."""
    pairs = one_sided_deviations(fit)
    pair_limit = OUTLIER * scales.typical
    centres = fit.rises[fit.parts.centres]
    centre_limit = OUTLIER * jnp.minimum(scales.typical, SURE * scales.centre_gap)

    # In a round of one block, a low pair must lie that far below the centre, not just the model.
    pair_rise = ~in_long_round * jnp.maximum(2 * fit.side_rise, 0)
    is_high = jnp.append(pairs > pair_limit, centres > centre_limit)
    is_low = jnp.append(pairs + pair_rise < -pair_limit, centres < -centre_limit)
    return jnp.stack([is_high, is_low])


def block_tails(fit: BlockFit, outliers: Array, blocks_spent: Array) -> BlockTails:
    """What one block shows, given its high and low `outliers` from `find_outliers`.

    Outliers do not count in a run's first two blocks, nor on a loss with few values.
    """
    counted = outliers & ~fit.has_ties & (blocks_spent > 1)
    high_count, low_count = jnp.sum(counted, axis=1, dtype=fit.rises.dtype)
    centres = fit.rises[fit.parts.centres]
    return BlockTails(
        typical_deviation=fit.median_deviation,
        centre_gap=geometric_mean(jnp.diff(centres)),
        high_outliers=high_count,
        low_outliers=low_count,
        rms_deviation=jnp.sqrt(jnp.mean(fit.deviations**2)),
        fails_by_chance=fit.fails_by_chance,
    )


def are_symmetric(high: Array, low: Array, blocks_spent: Array, believed: Array) -> Array:
    """Whether the counts of `high` and `low` outliers balance, with more low ones than by chance.

    The test is milder if symmetry was `believed` before.
    """
    strictness = jnp.where(believed, HYSTERESIS, 1)
    to_balance = LOW_PER_HIGH * high
    at_least_one = LEAST_LOW * strictness**2
    by_chance = blocks_spent / BLOCKS_PER_CHANCE_OUTLIER
    has_enough_low = low > strictness * (to_balance + at_least_one + by_chance)
    has_enough_high = high > strictness * LOW_PER_HIGH * low - 1  # One may be missing.
    return has_enough_low & has_enough_high


def learn_tails(
    old: TailStatistics, found: BlockTails, is_near: Array, round_length: Array, blocks_spent: Array
) -> TailStatistics:
    """Take in what a step's blocks have `found`, with an entry for each block.

    Scales and counts come only from the blocks that `is_near` marks, whose probes have the usual
    length.
    """
    blocks = is_near.sum(dtype=round_length.dtype)
    share_of_round = jnp.minimum(blocks / round_length, 1)

    new_typical = geometric_mean(found.typical_deviation, is_near)
    typical = blend_geometric(old.typical_deviation, new_typical, TYPICAL_RATE * share_of_round)
    new_gap = geometric_mean(found.centre_gap, is_near)
    centre_gap = blend_geometric(old.centre_gap, new_gap, share_of_round / CENTRE_GAP_ROUNDS)
    new_square = jnp.sum(found.rms_deviation**2, where=is_near) / jnp.maximum(blocks, 1)
    square_rate = jnp.where(round_length > 1, share_of_round / RMS_ROUNDS, 1)
    mean_square = blend(old.rms_deviation**2, new_square, square_rate)

    # An outlier's weight halves each time that the run's length doubles.
    fade = (blocks_spent + 1) / (blocks_spent + 1 + blocks)
    high = fade * old.high_outliers + jnp.sum(found.high_outliers, where=is_near)
    low = fade * old.low_outliers + jnp.sum(found.low_outliers, where=is_near)
    return TailStatistics(
        typical_deviation=typical,
        centre_gap=centre_gap,
        high_outliers=high,
        low_outliers=low,
        rms_deviation=jnp.sqrt(mean_square),
        symmetric=are_symmetric(high, low, blocks_spent, believed=old.symmetric),
        fails_by_chance=found.fails_by_chance.any(),
    )
