"""A linear model of M constraints in N parameters: c(x) ≈ mean + normal·(x − anchor).

A constraint's *normal* is its gradient. Each has an *anchor* of its own, because each mean is
taken over its own stretch of the run.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class LinearModel(NamedTuple):
    """Values are in each constraint's own units."""

    means: Array  # (M,) each constraint's value at its anchor
    errors: Array  # (M,) the standard errors of those means
    anchors: Array  # (N, M) a point in each column
    normals: Array  # (N, M) a gradient in each column

    def at(self, point: Array) -> Array:
        """Each constraint's predicted value at `point`."""
        displacements = point[:, None] - self.anchors
        return self.means + jnp.sum(displacements * self.normals, axis=0)
