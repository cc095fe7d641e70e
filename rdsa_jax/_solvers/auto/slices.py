"""A block that is too large for one step, and so is measured a *slice* at a time.

A *block* measures both ends of N probes, and their centre several times. A slice measures some of
those pairs, and the centre again. Each is a table with a *row* for each point, in the order: plus
ends, minus ends, centres. A row holds the loss, and then any constraints.

Losses are stored less an *offset*, to keep their precision. Each step has an offset of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class PendingBlock(NamedTuple):
    """The slices measured so far."""

    signs: Array  # (1, 2, N) the random ±1 that mix the probes, drawn once for all slices
    rows: Array  # (slices, points in a slice, 1 + constraints)
    offset: Array  # the first slice's, which all stored losses share, in loss units
    filled: Array  # how many slices are in; it stays 0 until a block's first slice arrives


def add_slice(pending: PendingBlock, rows: Array, offset: Array, index: Array) -> PendingBlock:
    """Store slice `index`, whose `rows` have losses less `offset`. Slice 0 opens a block."""
    is_first = index == 0
    to_blocks_offset = jnp.where(is_first, 0, offset - pending.offset)
    rows = rows.at[:, 0].add(to_blocks_offset)

    is_this_slice = jnp.arange(len(pending.rows)) == index
    # An engine that takes over in the middle of a block must wait for the next one.
    has_first_slice = pending.filled > 0
    return PendingBlock(
        signs=pending.signs,
        rows=jnp.where(is_this_slice[:, None, None], rows, pending.rows),
        offset=jnp.where(is_first, offset, pending.offset),
        filled=jnp.where(is_first, 1, pending.filled + has_first_slice),
    )


def whole_block(pending: PendingBlock, pairs: int, common_seeds: Array | bool) -> Array:
    """Join slices of so many `pairs` into one block's rows: N plus ends, N minus ends, centres."""
    slices = jnp.where(common_seeds, _without_seed_effects(pending.rows, pairs), pending.rows)

    plus, minus, centres = jnp.split(slices, [pairs, 2 * pairs], axis=1)
    row_length = slices.shape[2]
    all_plus = plus.reshape(-1, row_length)
    all_minus = minus.reshape(-1, row_length)
    all_centres = centres.reshape(-1, row_length)

    n = pending.signs.shape[-1]  # The last slice may repeat some probes, to fill its step.
    return jnp.concatenate([all_plus[:n], all_minus[:n], all_centres])


def _without_seed_effects(slices: Array, pairs: int) -> Array:
    """Shift each slice so that all agree at the centre, on the mean of their values there.

    With common random numbers or minibatches, each slice has one draw that shifts all its values.
    """
    centres = slices[:, 2 * pairs :]
    at_centre = jnp.mean(centres, axis=1, keepdims=True, where=jnp.isfinite(centres))
    at_centre = jnp.where(jnp.isfinite(at_centre), at_centre, 0)
    shifts = at_centre.mean(axis=0) - at_centre
    return slices + shifts
