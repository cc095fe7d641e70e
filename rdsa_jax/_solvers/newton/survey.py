"""The survey: the first blocks go along the axes, and correct lengths that were guessed badly.

A *block* here measures the centre a few times, and the two *sides* centre ± length of each axis.
A side's *rise* is its loss less the centre's. A parameter's *size* is the scale that its start or
its bounds suggest, and its *usual* size is what that would be had it started at 0.

    after each block, for each axis:
        both sides rise alike, as on a plateau around a narrow well  →  shorten it
        it was shortened, and its sides are still high               →  shorten it again
        it was shortened once, and the rises fell as a parabola's    →  undo that
        it starts tiny, and neither side differs from the centre     →  lengthen it
    the survey ends with the first block that leaves no axis to try again
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import FIRST_PROBE, Space
from rdsa_jax._solvers.newton.blocks import block_parts
from rdsa_jax._solvers.statistics import SURE, blend

# Found by tuning.
SHORTEN_BY = 8.0  # how many times shorter an axis gets while both its sides lie on a plateau
LENGTHEN_BY = 4.0  # how many times longer one gets while it has no effect
PLATEAU_SHARE = 0.3  # of its first rise, which a side on a plateau keeps; a parabola keeps 1/64
ALIKE_WITHIN = 2  # the factor within which two sides' rises count as alike
NO_EFFECT_MARGIN = 1.5  # a factor on the noise threshold, below which an axis has no effect
LEAST_ROUNDING_ERRORS = 1e3  # An axis is shortened only while it is longer than this many.
MOST_BLOCKS = 16  # after which the survey ends in any case


class AxisSurvey(NamedTuple):
    """What the survey has found so far."""

    blocks: Array  # how many it has seen
    noise_variance: Array  # of one value at the centre, in the loss's units squared
    first_rises: Array  # 2×N: each axis's plus and minus side, before it was first shortened
    shortenings: Array  # how many times each axis has been shortened
    undecided: Array  # whether each axis's length is still in question

    @classmethod
    def start(cls, centre: Array) -> "AxisSurvey":
        """No blocks yet, and every axis in question."""
        zero = jnp.zeros((), centre.dtype)
        zeros = jnp.zeros_like(centre)
        all_true = jnp.ones_like(zeros, bool)
        return cls(
            blocks=zero,
            noise_variance=zero,
            first_rises=jnp.stack([zeros, zeros]),
            shortenings=zeros,
            undecided=all_true,
        )

    @property
    def is_running(self) -> Array:
        """Whether any axis's length is still in question."""
        return self.undecided.any()


class SurveyUpdate(NamedTuple):
    """What one more block does to the survey."""

    survey: AxisSurvey
    length_factors: Array  # on each axis's probe
    values: Array  # the block, with the earlier values of any axis whose shortening was undone


class NoiseThreshold(NamedTuple):
    """The least rise that noise at the centre does not explain."""

    rise: Array  # in the loss's units
    freedom: Array  # the degrees of freedom behind it. With few, the tests ask for more.


def may_lengthen(extents: Array, space: Space) -> Array:
    """The axes that start far below their usual size, and whose probes are still far too short."""
    is_still_short = extents < FIRST_PROBE * space.usual / LENGTHEN_BY
    starts_tiny = space.size < space.usual / LENGTHEN_BY
    return is_still_short & starts_tiny


def may_shorten(extents: Array, centre: Array, space: Space, epsilon: Array | float) -> Array:
    """The axes that are not integers, and whose probes are well above rounding error."""
    is_real = space.shortest == 0
    is_above_rounding = extents > LEAST_ROUNDING_ERRORS * epsilon * jnp.abs(centre)
    return is_real & is_above_rounding


def lies_on_plateau(old: AxisSurvey, rises: Array, threshold: NoiseThreshold) -> Array:
    """For each axis, whether both sides seem to lie on a plateau above the centre.

    At first that means clear rises that are alike. After a shortening it means that they have
    hardly fallen.
    """
    lower = rises.min(axis=0)
    both_rise = lower > threshold.rise * (1 + 1 / threshold.freedom)
    are_alike = ALIKE_WITHIN * lower >= rises.max(axis=0)
    is_still_high = lower >= PLATEAU_SHARE * old.first_rises.min(axis=0)
    return jnp.where(old.shortenings == 0, both_rise & are_alike, is_still_high)


def has_no_effect(rises: Array, threshold: NoiseThreshold) -> Array:
    """For each axis, whether noise explains the rises of both sides."""
    margin = NO_EFFECT_MARGIN + SURE / threshold.freedom
    return jnp.abs(rises).max(axis=0) <= threshold.rise * margin


def was_shortened_in_vain(old: AxisSurvey, rises: Array) -> Array:
    """For each axis, whether one shortening has found a parabola, so the first length was sound.

    A parabola's rise falls faster than the length. A length at which a side failed is not sound.
    """
    was_shortened_once = old.undecided & (old.shortenings == 1)
    fell_fast = rises.min(axis=0) < old.first_rises.min(axis=0) / SHORTEN_BY
    had_no_failure = (old.first_rises < jnp.inf).all(axis=0)
    return was_shortened_once & fell_fast & had_no_failure


def update_survey(
    old: AxisSurvey, values: Array, can_lengthen: Array, can_shorten: Array
) -> SurveyUpdate:
    """Take in a block's `values`, in which failures are infinite, and choose each axis's length.

    Once the survey has ended, every factor is 1 and the values are returned as they came.
    """
    n = old.undecided.size
    parts = block_parts(n)
    centres = values[parts.centres]
    sides = values[parts.sides].reshape(2, n)
    centre_loss = jnp.mean(centres, where=centres < jnp.inf)
    rises = jnp.where(sides < jnp.inf, sides - jnp.nan_to_num(centre_loss), jnp.inf)

    blocks = old.blocks + 1
    block_variance = jnp.nan_to_num(jnp.var(centres, ddof=1))
    noise_variance = blend(old.noise_variance, block_variance, 1 / blocks)
    threshold = NoiseThreshold(
        rise=SURE * jnp.sqrt(noise_variance), freedom=blocks * (len(centres) - 1)
    )

    in_question = old.undecided & (blocks < MOST_BLOCKS)
    never_shortened = old.shortenings == 0
    shorten = in_question & can_shorten & lies_on_plateau(old, rises, threshold)
    # While any axis is in question, one that had been settled may still be lengthened.
    lengthen = in_question.any() & can_lengthen & never_shortened & has_no_effect(rises, threshold)
    undo = was_shortened_in_vain(old, rises)

    factors = jnp.where(lengthen, LENGTHEN_BY, jnp.ones_like(old.shortenings))
    factors = jnp.where(shorten, 1 / SHORTEN_BY, factors)
    factors = jnp.where(undo, SHORTEN_BY, factors)
    restored_sides = jnp.where(undo, old.first_rises + centre_loss, sides)
    survey = AxisSurvey(
        blocks=blocks,
        noise_variance=noise_variance,
        first_rises=jnp.where(never_shortened & shorten, rises, old.first_rises),
        shortenings=old.shortenings + shorten,
        undecided=(shorten | lengthen) & ~undo,
    )
    return SurveyUpdate(
        survey=survey, length_factors=factors, values=jnp.append(restored_sides, centres)
    )
