"""Small statistics that the default's engines share, and the best point that guards a run."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.trees import keep_if

TINY = 1e-30  # Values are in units of the first step's range, so this is negligible.
SURE = 3.0  # standard errors that make a difference real
LIKELY = 1.4  # those that are enough for a choice that the next round can undo
CRASH = 1e6  # typical deviations that make a value a failure, such as a penalty of 1e10


def chi_square_bound(n: Array | int, errors: float) -> Array | float:
    """1 + errors·√(2/n): how far a mean of n squared normals exceeds 1 by chance."""
    return 1 + errors * (2 / n) ** 0.5


def strict_chi_square_bound(n: int, errors: float) -> Array | float:
    """The same plus 2·errors/n, for a test that is tried often, where the long tail counts."""
    return chi_square_bound(n, errors) + 2 * errors / n


def power(base: Array, exponent: Array | float) -> Array:
    """`base ** exponent` for a base above 0. A CPU vectorizes `exp` and `log`, but not `pow`."""
    return jnp.exp(exponent * jnp.log(base))


def length(vector: Array) -> Array:
    """The Euclidean norm, kept above 0 so that it can divide."""
    return jnp.sqrt(jnp.sum(vector**2) + TINY)


def blend(old: Array, new: Array, rate: Array | float) -> Array:
    """One update of a running mean: `old` at a rate of 0, and `new` at 1."""
    return old + rate * (new - old)


def median(values: Array, among: Array) -> Array:
    """The upper median of the values that `among` marks, or 0 if it marks none.

    It is the largest value that has at most half of them below it. At a block's size, counting
    is faster than sorting.
    """
    values = jnp.where(among, values, jnp.inf)
    votes = 2 * (values[:, None] < values) - among[:, None]  # +1 from a smaller value, else −1
    in_lower_half = jnp.sum(votes, axis=0, dtype=values.dtype) <= 0
    middle = jnp.max(values, where=among & in_lower_half, initial=-jnp.inf)
    return jnp.where(middle > -jnp.inf, middle, 0)


def finite_means(losses: Array) -> Array:
    """Of each column, without the infinite entries. It is infinite where all of them are."""
    is_finite = losses < jnp.inf
    shares = losses / jnp.maximum(is_finite.sum(axis=0), 1).astype(losses.dtype)
    return jnp.where(is_finite.any(axis=0), jnp.sum(shares, axis=0, where=is_finite), jnp.inf)


def least_magnitude(values: Array) -> Array:
    """The least magnitude above zero, or infinity if there is none."""
    return jnp.min(jnp.abs(values), where=jnp.abs(values) > 0, initial=jnp.inf)


def geometric_mean(values: Array, among: Array | bool = True) -> Array:
    """Of the finite magnitudes above zero, or 0 if there are none."""
    logs = jnp.log(jnp.abs(values))
    mean = jnp.exp(jnp.mean(logs, where=among & jnp.isfinite(logs)))
    return jnp.where(mean > 0, mean, 0)


def blend_geometric(old: Array, new: Array, rate: Array | float) -> Array:
    """`blend` of the logarithms. Zero on either side stands for unknown."""
    blended = old * power(new / (old + TINY), rate)
    return jnp.where(new > 0, jnp.where(old > 0, blended, new), old)


class Incumbent(NamedTuple):
    """The best point that a run has surely held."""

    point: Vector
    ceiling: Array  # The loss there is surely below this. Infinite until it has been measured.
    start_loss: Array  # the loss at the run's start


def challenge(old: Incumbent, point: Vector, low: Array, high: Array) -> tuple[Incumbent, Array]:
    """Hold a `point`, whose loss surely lies between `low` and `high`, against the incumbent.

    Also returns whether the point is surely worse. The run then goes back to the incumbent and
    measures it afresh, as its ceiling may be luck or drift. So that ceiling is forgotten.
    """
    better = high < old.ceiling
    worse = low > old.ceiling
    ceiling = jnp.where(worse, jnp.inf, jnp.where(better, high, old.ceiling))
    return old._replace(point=keep_if(better, point, old.point), ceiling=ceiling), worse
