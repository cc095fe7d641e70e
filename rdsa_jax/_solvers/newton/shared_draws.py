"""Finding out that all points of a step share an unseen draw, such as a minibatch.

Repeats of the centre within a step then show little noise or none, although the next step sees
another loss. That is what common random numbers do too, so the engine takes up its rules for those.

A step's *level* is its mean loss at the centre. Whenever a step measures a centre again:

    surprise = (the change of the level)² / the variance that noise within steps explains
    evidence = evidence + log(surprise / the surprise that chance can give), within limits

That is a cumulative sum test. Independent noise drives the evidence to 0, so a false alarm ends.
A deterministic loss never gives it any evidence.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.trees import keep_if
from rdsa_jax._solvers.statistics import TINY, blend

NEUTRAL_SURPRISE = 3.0  # Independent noise exceeds it in one comparison of twelve.
ENOUGH_EVIDENCE = 4.0
MOST_EVIDENCE = 3 * ENOUGH_EVIDENCE  # so that a verdict can still be undone
LARGEST_DROP = 1.0  # of the evidence in one comparison, as two batches may be alike by chance
LARGEST_GAIN = 3.0  # so that one comparison is not enough, if there is noise within steps
LARGEST_GAIN_WITH_TIES = 1.5  # On a loss with few values, centres often agree by chance.
MOST_SECOND_LOOKS = 4  # steps that a run may spend on this test alone
NOISE_RATE = 0.2  # each step's weight in the running variance
ROUNDING_STEPS = 16  # by which two levels of a deterministic loss may differ


class StepLevel(NamedTuple):
    """What one step shows of the loss at its centre, in the run's unit of loss."""

    centre: Array
    level: Array  # infinite if any repeat failed, or if there has been no step
    variance: Array  # of the level, as the step's own repeats show it


class SharedDraws(NamedTuple):
    """The test's state."""

    earlier: StepLevel  # the last step at a centre that the run may measure again
    usual_variance: Array  # a running mean of the steps' variances
    comparisons: Array  # how many have been made since the first move
    evidence: Array

    @classmethod
    def start(cls, centre: Array) -> "SharedDraws":
        """Nothing has been measured."""
        zero = jnp.zeros((), centre.dtype)
        unmeasured = StepLevel(centre=centre, level=jnp.full_like(zero, jnp.inf), variance=zero)
        return cls(earlier=unmeasured, usual_variance=zero, comparisons=zero, evidence=zero)

    @property
    def are_likely(self) -> Array:
        """Whether the levels of steps differ by clearly more than their own noise explains."""
        return self.evidence > ENOUGH_EVIDENCE

    @property
    def are_in_question(self) -> Array:
        """Whether no centre has been measured twice, or the first few left some suspicion."""
        is_suspected = (self.evidence > 0) & (self.comparisons < MOST_SECOND_LOOKS)
        return (self.comparisons == 0) | is_suspected


def read_level(centre: Array, repeats: Array, offset: Array) -> StepLevel:
    """For a step whose losses at the `centre` are `repeats + offset`. Failures are infinite."""
    variance = jnp.var(repeats - repeats[0], ddof=1) / len(repeats)  # exactly 0 if they agree
    return StepLevel(
        centre=centre,
        level=offset + repeats.mean(),
        variance=jnp.where(variance < jnp.inf, variance, 0),
    )


def weigh_step(
    old: SharedDraws, step: StepLevel, offset: Array, has_ties: Array, has_moved: Array
) -> SharedDraws:
    """Hold a `step` against the earlier one, if both measured the same centre.

    `offset` is its lowest loss, and `has_ties` says whether any probe's loss equals the centre's.
    Until the run `has_moved`, agreement settles nothing: at weights of 0, a classifier has the same
    loss on every batch.
    """
    earlier = old.earlier
    usual_variance = blend(old.usual_variance, step.variance, NOISE_RATE)
    # The two steps' own variances excuse an outlier, and the usual one a chance agreement.
    explained = jnp.maximum(step.variance + earlier.variance, 2 * usual_variance)

    change = jnp.abs(step.level - earlier.level)
    magnitude = jnp.abs(step.level) + jnp.abs(offset)
    rounding = ROUNDING_STEPS * jnp.finfo(change.dtype).eps * magnitude
    change = jnp.maximum(change - rounding, 0)
    # Where nothing differs, as with a batch that is kept for some steps, the gain is log 1 = 0.
    gain = jnp.log((change**2 / NEUTRAL_SURPRISE + TINY) / (explained + TINY))

    if_no_ties = jnp.where(explained == 0, MOST_EVIDENCE, LARGEST_GAIN)
    largest_gain = jnp.where(has_ties, LARGEST_GAIN_WITH_TIES, if_no_ties)
    gain = jnp.clip(gain, -LARGEST_DROP, largest_gain.astype(gain.dtype))

    both_succeeded = step.level + earlier.level < jnp.inf
    are_comparable = both_succeeded & jnp.all(step.centre == earlier.centre)
    evidence = old.evidence + jnp.where(are_comparable, gain, 0)
    return old._replace(
        usual_variance=usual_variance,
        comparisons=old.comparisons + (are_comparable & has_moved),
        evidence=jnp.clip(evidence, 0, MOST_EVIDENCE),
    )


def remember_step(
    draws: SharedDraws, step: StepLevel, next_centre: Array, incumbent: Array
) -> SharedDraws:
    """Keep a `step` if the run stays at its centre, or may go back there as to the `incumbent`."""
    may_return = jnp.all(step.centre == next_centre) | jnp.all(step.centre == incumbent)
    return draws._replace(earlier=keep_if(may_return, step, draws.earlier))
