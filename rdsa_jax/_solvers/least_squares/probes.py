"""Pairs of probes around a centre, and the slope and bend that each pair shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.frame import Frame
from rdsa_jax._solvers.least_squares.limits import Limits

_LEAST_ROOM = 0.25  # of a probe. With less, two probes on one side are more precise.


class Pairs(NamedTuple):
    """A row for each pair."""

    columns: Array  # which of the frame's directions it follows
    secants: Array
    differences: Array  # what the measurement changes by over the secant
    lopsided: Array  # the second difference of its points, which is 0 unless they were moved
    bends: Array
    worth: Array  # 1 for a symmetric pair of full length, and 0 for one that failed

    def bends_given(self, jacobian: Array) -> Array:
        return self.bends - matmul(self.lopsided, jacobian)


def multiples(frame: Frame, limits: Limits, centre: Array, columns: Array) -> Array:
    """How far along its direction each probe goes, shaped (2, pairs): ±1, where there is room."""
    share = jnp.minimum(limits.room(centre) / frame.lengths, 1)
    inward = jnp.where(centre - limits.lower < limits.upper - centre, 1, -1).astype(centre.dtype)
    fits = jnp.where(limits.whole, share > 0, share >= _LEAST_ROOM)
    # The next whole number may be the only other one.
    far = jnp.where(limits.whole, 0, 2 * inward)
    return jnp.stack([jnp.where(fits, share, inward), jnp.where(fits, -share, far)])[:, columns]


def read_pairs(columns: Array, along: Array, offsets: Array, rises: Array, good: Array) -> Pairs:
    """Fit a parabola through the centre and each pair.

    `along`, `offsets` and `rises` have the axes (2, pairs, ...), and are relative to the centre.
    """
    a, b = along
    chord = a * b * (a - b) == 0
    volume = jnp.where(chord, 1, a * b * (b - a))
    for_slope = jnp.where(chord, jnp.stack([divided(a, a**2), 0 * b]), jnp.stack([b**2, -(a**2)]))
    for_slope, for_bend = for_slope / volume, jnp.where(chord, 0, jnp.stack([-b, a]) * 2 / volume)
    variance = jnp.sum(for_slope**2, axis=0) + for_slope.sum(axis=0) ** 2
    rises = jnp.where(good[:, None], rises, 0)

    def combined(weights: Array, rows: Array) -> Array:
        return weights[0, :, None] * rows[0] + weights[1, :, None] * rows[1]

    return Pairs(
        columns,
        combined(for_slope, offsets),
        combined(for_slope, rises),
        combined(for_bend, offsets),
        combined(for_bend, rises),
        divided(good / 2, variance).astype(a.dtype),
    )
