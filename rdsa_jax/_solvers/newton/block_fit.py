"""A robust model of one block's values, and which of them have failed.

A *block* measures the two *sides*, centre ± probe, of each of N probes, and then the centre a few
times. A probe's *curvature* is the second difference y₊ + y₋ − 2y₀. The engine keeps its probes
at about equal curvature, so near a minimum all sides are about equally high. The model is:

    a centre's value = centre loss
    a side's value   = centre loss + side rise

Medians fit both numbers. A value's *deviation* is what is left: noise, slope, or an outlier. A
failed measurement arrives as infinity, and a huge penalty is treated as one too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._solvers.newton.blocks import BlockParts, block_parts
from rdsa_jax._solvers.statistics import CRASH, geometric_mean, median


class BlockExpectation(NamedTuple):
    """What earlier blocks lead the run to expect of this one."""

    curvature: Array  # of one of its probes, in the loss's units
    typical_deviation: Array  # of a side, in the loss's units; 0 if unknown
    fails_by_chance: Array  # whether one point has both failed and succeeded


class BlockFit(NamedTuple):
    """The model of a block. Vectors have an entry for each value, and are in the loss's units."""

    parts: BlockParts  # where the sides and the centres lie in those vectors
    is_side: np.ndarray  # false at the centres
    succeeded: Array  # false at failures and huge penalties
    centre_loss: Array  # infinite if it could not be measured
    rises: Array  # each value less the centre loss; 0 at failures
    side_rise: Array  # the sides' median rise, which is about half a curvature
    deviations: Array  # each value less the model; 0 at failures
    median_deviation: Array  # the median magnitude of the sides' deviations that are not 0
    has_ties: Array  # whether a side equals the next value, as on a loss with few values
    fails_by_chance: Array  # whether one point has both failed and succeeded, now or earlier


def robust_centre_loss(values: Array, n: int, curvature: Array, fails_by_chance: Array) -> Array:
    """The median of the centres, in a block of `n` probes with about this `curvature`.

    The sides give an estimate too. It breaks the tie among an even number of centres, so that a
    glitch at one of two is outvoted. If a centre failed, the lowest is taken. If all failed by
    chance, the sides' estimate stands in.
    """
    parts = block_parts(n)
    centres = values[parts.centres]
    pair_means = values[parts.plus] / 2 + values[parts.minus] / 2
    from_sides = median(pair_means, pair_means < jnp.inf) - curvature / 2

    votes = jnp.append(centres, from_sides)
    odd_count = len(centres) + 1 - len(centres) % 2
    majority = median(votes, jnp.arange(len(votes)) < odd_count)
    lowest_centre = centres.min()
    from_centres = jnp.where((centres < jnp.inf).all(), majority, lowest_centre)

    all_centres_failed = lowest_centre == jnp.inf
    some_pair_succeeded = pair_means.min() < jnp.inf
    sides_stand_in = fails_by_chance & all_centres_failed & some_pair_succeeded
    return jnp.where(sides_stand_in, votes[-1], from_centres)


def is_plausible(rises: Array, expected: BlockExpectation) -> Array:
    """Which `rises` over the centre are neither infinite nor so huge as to be a penalty.

    They are held against earlier blocks, or against each other if there are none.
    """
    is_scale_known = expected.typical_deviation > 0
    known_scale = expected.typical_deviation + jnp.abs(expected.curvature)
    scale = jnp.where(is_scale_known, known_scale, geometric_mean(rises))
    return rises < CRASH * scale


def fit_block(values: Array, n: int, expected: BlockExpectation) -> BlockFit:
    """Fit the model to the `values` of a block of `n` probes."""
    parts = block_parts(n)
    is_side = np.arange(len(values)) < 2 * n
    centres = values[parts.centres]
    only_some_centres_failed = (centres.min() < jnp.inf) & (centres.max() == jnp.inf)
    fails_by_chance = expected.fails_by_chance | only_some_centres_failed

    centre_loss = robust_centre_loss(values, n, expected.curvature, fails_by_chance)
    is_finite = (values < jnp.inf) & (centre_loss < jnp.inf)
    rises = jnp.where(is_finite, values - centre_loss, jnp.inf)
    succeeded = is_plausible(rises, expected)
    rises = jnp.where(succeeded, rises, 0)

    # The expected rise has a vote too, so there is a median even if every side failed.
    votes = jnp.append(rises[parts.sides], expected.curvature / 2)
    side_rise = median(votes, jnp.append(succeeded[parts.sides], True))
    deviations = jnp.where(succeeded, rises - side_rise * is_side, 0)
    side_deviations = deviations[parts.sides]

    equals_next = rises[1:] == rises[:-1]
    return BlockFit(
        parts=parts,
        is_side=is_side,
        succeeded=succeeded,
        centre_loss=centre_loss,
        rises=rises,
        side_rise=side_rise,
        deviations=deviations,
        median_deviation=median(jnp.abs(side_deviations), side_deviations != 0),
        has_ties=jnp.any(succeeded[1:] & is_side[:-1] & equals_next),
        fails_by_chance=fails_by_chance,
    )
