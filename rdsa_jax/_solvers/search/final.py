"""The third stage: pick the winner by the means of fresh measurements.

The race's levels would not do. They are medians, and the lowest of many is partly luck. The
*finalists* are the race's minima, the sweep's point and, last, the user's start. Each step measures
them all, so that comparisons within a step also hold under common random numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.search.minima import KEPT
from rdsa_jax._solvers.statistics import SURE, TINY, finite_means

FINALISTS = KEPT + 2
START = FINALISTS - 1  # its index
# At each end, one in so many of a finalist's losses is clipped, and at least one. That stops a rare
# outlier from deciding, while losses that are often large still count.
LOSSES_PER_CLIPPED = 12


class Verdict(NamedTuple):
    best: Array  # the index of the lowest finalist other than the start
    is_lower: Array  # than the start
    is_surely_lower: Array


def noted(table: Array, number: Array, losses: Array) -> Array:
    """Fill in the step with this `number`. The table's axes are steps, repeats and finalists."""
    is_its_row = jnp.arange(len(table)) == number
    return jnp.where(is_its_row[:, None, None], losses.reshape(-1, FINALISTS), table)


def judge(table: Array, finalists: Array) -> Verdict:
    """An entry that failed or is yet to be measured is infinite."""
    clipped = _clipped(table.reshape(-1, FINALISTS))
    # A point that is listed twice gets one mean, and not two chances.
    is_twin = jnp.all(finalists[:, None] == finalists, axis=-1)
    means = finite_means(jnp.where(is_twin, finite_means(clipped)[:, None], jnp.inf))
    best = jnp.argmin(means[:START])
    is_lower = means[:START].min() < means[START]

    by_step = jax.vmap(finite_means)(clipped.reshape(table.shape))
    of_best = jnp.sum(by_step, axis=1, where=jnp.arange(FINALISTS) == best)
    is_sure = _surely_differ(of_best, by_step[:, START]) | (means[START] == jnp.inf)
    return Verdict(best=best, is_lower=is_lower, is_surely_lower=is_lower & is_sure)


def _clipped(losses: Array) -> Array:
    """Each column with its few most extreme losses moved in to the next one."""
    counts = jnp.sum(losses < jnp.inf, axis=0)
    per_end = jnp.maximum(counts // LOSSES_PER_CLIPPED, 1)
    per_end = jnp.minimum(per_end, (counts - 1) // 2)  # The two ends must not cross.
    limits = jnp.stack([per_end, counts - 1 - per_end])
    lowest, highest = jnp.take_along_axis(jnp.sort(losses, axis=0), limits, axis=0, mode="clip")
    return jnp.where(losses < jnp.inf, jnp.clip(losses, lowest, highest), jnp.inf)


def _surely_differ(losses: Array, others: Array) -> Array:
    """A paired t-test, on the steps in which both succeeded."""
    is_pair = (losses < jnp.inf) & (others < jnp.inf)
    pairs = jnp.sum(is_pair, dtype=losses.dtype)
    gaps = jnp.where(is_pair, others, 0) - jnp.where(is_pair, losses, 0)
    gaps /= jnp.maximum(jnp.abs(gaps).max(), TINY)  # Their squares might leave the dtype's range.
    mean = gaps.sum() / jnp.maximum(pairs, 1)
    squares = jnp.sum((gaps - mean) ** 2, where=is_pair)
    error = jnp.sqrt(squares / jnp.maximum(pairs * (pairs - 1), 1))
    return (pairs > 1) & (jnp.abs(mean) > SURE * error)
