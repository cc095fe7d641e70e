"""The directions to probe along.

Each is as long as the residuals' bend allows, but no longer than it takes to change them clearly.
So the directions are whitened, and a weakly determined combination gets a long probe of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


class Frame(NamedTuple):
    directions: Array  # a row for each parameter, which moves it and those before it
    inverse: Array
    extents: Array  # the most that a probe moves each parameter
    bend: Array  # the bend that the extents aim at
    signal: Array  # the change in the residuals that is enough for a probe

    @property
    def lengths(self) -> Array:
        return jnp.abs(jnp.diag(self.directions))

    @property
    def stiffness(self) -> Array:
        """The residuals' bend along each parameter, as far as the extents know it."""
        return self.bend / self.extents**2


def along_axes(lengths: Array) -> Frame:
    nothing = jnp.zeros((), lengths.dtype)
    return Frame(jnp.diag(lengths), jnp.diag(1 / lengths), lengths, nothing, nothing)


def whitened(
    jacobian: Array, extents: Array, bend: Array, signal: Array, apart: Array, whole: Array
) -> Frame:
    """A parameter that is `apart` is probed alone, and one that is `whole` by a whole number."""
    slopes, identity = jacobian * (extents / signal)[:, None], jnp.diag(jnp.ones_like(extents))
    alone = jnp.sqrt(1 + jnp.sum(slopes**2, axis=1))
    alone = jnp.where(whole, extents / jnp.maximum(extents / alone // 1, 1), alone)
    stacked = jnp.concatenate([(slopes * ~apart[:, None]).T, identity * jnp.where(apart, alone, 1)])
    root = jnp.linalg.qr(stacked, mode="r")
    root = jnp.where(jnp.diag(root)[:, None] < 0, -root, root)
    root = jnp.where(apart | apart[:, None], identity * root, root)  # Rounding would mix them.
    directions = solve_triangular(root, identity).T * extents
    return Frame(directions, root.T / extents[:, None], extents, bend, signal)
