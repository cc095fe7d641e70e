"""A block of N pairs that is measured over several steps, a slice of it in each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Pending(NamedTuple):
    signs: Array  # that mix the block's probes
    rows: Array  # for each slice: its + probes, − probes and centres, with the loss first
    offset: Array  # of the losses
    filled: Array  # slices since the first


def add_slice(old: Pending, rows: Array, offset: Array, index: Array) -> Pending:
    first = index == 0
    rows = rows.at[:, 0].add(jnp.where(first, 0, offset - old.offset))
    rows = jnp.where((jnp.arange(len(old.rows)) == index)[:, None, None], rows, old.rows)
    filled = jnp.where(first, 1, old.filled + (old.filled > 0))
    return Pending(old.signs, rows, jnp.where(first, offset, old.offset), filled)


def whole_block(pending: Pending, pairs: int, common: bool) -> Array:
    """Its rows. With `common` seeds each slice has a level of its own, which is taken out."""
    rows, n = pending.rows, pending.signs.shape[-1]
    if common:
        levels = jnp.where(jnp.isfinite(rows[:, -1:]), rows[:, -1:], 0)
        rows += levels.mean(axis=0) - levels
    parts = jnp.split(rows, [pairs, 2 * pairs], axis=1)
    plus, minus, centres = (part.reshape(-1, rows.shape[2]) for part in parts)
    return jnp.concatenate([plus[:n], minus[:n], centres])
