"""Small statistics that both engines share, and the record that guards them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

TINY = 1e-30  # Values are in units of the first step's range, so this is negligible.
SURE = 3.0  # standard errors that make a difference real
LIKELY = 1.4  # those that are enough for a choice that the next round can undo
CRASH = 1e6  # typical deviations that make a value a failure, such as a penalty of 1e10


def chance(n: Array | int, errors: float) -> Array | float:
    """How far a mean of n squares exceeds its expectation by chance."""
    return 1 + errors * (2 / n) ** 0.5


def rare_chance(n: int, errors: float) -> Array | float:
    """The same for a test that is tried often, where the long tail of a few squares counts."""
    return chance(n, errors) + 2 * errors / n


def length(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector**2) + TINY)


def blend(old: Array, new: Array, rate: Array | float) -> Array:
    return old + rate * (new - old)


def median(values: Array, among: Array) -> Array:
    """The upper median, or 0 of no values. Counting beats sorting at a block's size."""
    values = jnp.where(among, values, jnp.inf)
    excess = jnp.sum(2 * (values[:, None] < values) - among[:, None], axis=0, dtype=values.dtype)
    middle = jnp.max(values, where=among & (excess <= 0), initial=-jnp.inf)
    return jnp.where(middle > -jnp.inf, middle, 0)


def least_size(values: Array) -> Array:
    """The least magnitude above zero, or infinity."""
    return jnp.min(jnp.abs(values), where=jnp.abs(values) > 0, initial=jnp.inf)


def usual_size(values: Array, among: Array | bool = True) -> Array:
    """The geometric mean of the magnitudes above zero, or 0."""
    logs = jnp.log(jnp.abs(values))
    size = jnp.exp(jnp.mean(logs, where=among & jnp.isfinite(logs)))
    return jnp.where(size > 0, size, 0)


def track(size: Array, value: Array, rate: Array | float) -> Array:
    """A running geometric mean. Zero stands for unknown."""
    new = size * (value / (size + TINY)) ** rate
    return jnp.where(value > 0, jnp.where(size > 0, new, value), size)


class Record(NamedTuple):
    """The best point that a run has surely held."""

    point: Array
    ceiling: Array  # The loss there is surely below this.
    first: Array  # the level at the start


def judge(old: Record, point: Array, low: Array, high: Array) -> tuple[Record, Array]:
    """Also return whether `point`, whose loss is in this range, is surely worse than the record.

    The run then goes back and measures that point afresh, as its record may be luck or drift.
    """
    better, worse = high < old.ceiling, low > old.ceiling
    ceiling = jnp.where(worse, jnp.inf, jnp.where(better, high, old.ceiling))
    return old._replace(point=jnp.where(better, point, old.point), ceiling=ceiling), worse
