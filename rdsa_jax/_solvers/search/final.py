"""The third stage: pick the winner by the means of fresh measurements.

The race's levels would not do. They are medians, and the lowest of many is partly luck. The
*finalists* are the race's minima, the sweep's point and, last, the user's start. Each step measures
them all, so that comparisons within a step also hold under common random numbers.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.search.minima import KEPT
from rdsa_jax._solvers.statistics import SURE, TINY, finite_means

FINALISTS = KEPT + 2
SWEPT = KEPT  # the indices of the two that are not the race's
START = KEPT + 1


def noted(table: Array, number: Array, losses: Array) -> Array:
    """Fill in the row of the step with this `number`: each finalist's mean, or else infinity."""
    losses = losses.reshape(-1, FINALISTS)
    is_its_row = jnp.arange(len(table)) == number
    return jnp.where(is_its_row[:, None], finite_means(losses), table)


def winner(table: Array) -> tuple[Array, Array]:
    """The index of the lowest finalist other than the start, and whether it surely beats that."""
    means = finite_means(table)
    best = jnp.argmin(means[:START])
    of_best = jnp.sum(table, axis=1, where=jnp.arange(FINALISTS) == best)

    is_pair = (of_best < jnp.inf) & (table[:, START] < jnp.inf)
    pairs = jnp.sum(is_pair, dtype=table.dtype)
    gains = jnp.where(is_pair, table[:, START], 0) - jnp.where(is_pair, of_best, 0)
    gains /= jnp.maximum(jnp.abs(gains).max(), TINY)  # Their squares might leave the dtype's range.
    gain = gains.sum() / jnp.maximum(pairs, 1)
    squares = jnp.sum((gains - gain) ** 2, where=is_pair)
    error = jnp.sqrt(squares / jnp.maximum(pairs * (pairs - 1), 1))

    is_lower = means[:START].min() < means[START]
    return best, jnp.where(pairs > 1, gain > SURE * error, is_lower)
