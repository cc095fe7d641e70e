"""The learned probes, and the coordinates in which they are orthonormal."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._schemes.base import matmul
from rdsa_jax._schemes.dense import random_signs

MAX_DENSE = 100


class Frame(NamedTuple):
    """Above `MAX_DENSE` parameters, `probes` is a diagonal and the rest is empty."""

    probes: Array  # one in each row
    # In the probes' coordinates, one in each column. The two kinds transform inversely.
    slopes: Array  # their running mean, the last step's, the mean misfit, and each constraint's
    moves: Array  # from the answer to the centre, and the last move

    @classmethod
    def start(cls, n: int, constraints: int, dtype: Any) -> "Frame":
        rows = n if n <= MAX_DENSE else 0
        probes = jnp.eye(n, dtype=dtype) if rows else jnp.ones(n, dtype)
        return cls(probes, jnp.zeros((rows, 3 + constraints), dtype), jnp.zeros((rows, 2), dtype))

    def extents(self) -> Array:
        """How far a move of one probe's length can take each parameter."""
        return self.probes if self.probes.ndim == 1 else jnp.sqrt((self.probes**2).sum(axis=0))

    def coupling(self) -> Array:
        """Each parameter's squared correlations with the others, summed."""
        if self.probes.ndim == 1:
            return jnp.zeros_like(self.probes)
        extents = self.extents()
        units = self.probes / jnp.where(extents > 0, extents, 1)
        return (matmul(units.T, units) ** 2).sum(axis=0) - 1

    def in_probes(self, shifts: Array) -> Array:
        """The moves, in probes, that shift the parameters by these columns."""
        extents = self.extents()
        scale = jnp.where(extents > 0, extents, 1)
        units = self.probes / scale
        ridge = jnp.finfo(units.dtype).eps ** 0.7 * jnp.eye(len(units), dtype=units.dtype)
        system = matmul(units.T, units) + ridge
        return matmul(units, jnp.linalg.solve(system, shifts / scale[:, None]))

    def stretched(self, factors: Array) -> "Frame":
        return self._replace(probes=self.probes * factors)

    def scaled(self, factors: Array) -> "Frame":
        """Scale each probe."""
        column = factors[:, None]
        return Frame(self.probes * column, self.slopes * column, self.moves / column)

    def rotated(self, secant: "Secant", key: Array) -> "Frame":
        """Apply the secant correction, and mix the probes afresh."""
        n, dtype = len(self.probes), self.probes.dtype
        slopes = secant.on_slopes(jnp.hstack([self.probes, self.slopes]))
        columns = jnp.hstack([slopes, secant.on_moves(self.moves)])
        # A cosine transform with random signs is orthogonal, and needs no factorization.
        middles = np.arange(n) + 0.5
        cosines = jnp.asarray(
            np.cos(np.pi / n * np.outer(middles, middles)) * (2 / n) ** 0.5, dtype
        )
        mixed = matmul(cosines, columns * random_signs(key, 1, n, dtype).T)
        return Frame(*jnp.split(mixed, [n, slopes.shape[1]], axis=1))

    def hessian(self, bend: Array) -> Array:
        """The Hessian under which every probe has this bend."""
        if self.probes.ndim == 1:
            return (jnp.sqrt(bend) / self.probes) ** 2
        root = jnp.sqrt(bend) * jnp.linalg.inv(self.probes)
        return matmul(root, root.T)


class Secant(NamedTuple):
    """BFGS in product form: the change I − shear·headingᵀ of the probes."""

    heading: Array
    shear: Array
    stretch: Array  # along the heading

    def on_slopes(self, columns: Array) -> Array:
        return columns - self.shear[:, None] * matmul(self.heading, columns)

    def on_moves(self, columns: Array) -> Array:
        return columns + (self.heading / self.stretch)[:, None] * matmul(self.shear, columns)

    def solve(self, slopes: Array) -> Array:
        slopes -= self.shear * jnp.sum(self.heading * slopes)
        return slopes - self.heading * jnp.sum(self.shear * slopes)


def sparse_directions(key: Array, count: int, n: int, dtype: Any) -> Array:
    """Rows of about unit length. Half of the entries are zero, so that bends tell entries apart."""
    signs = random_signs(key, 2 * count, n, dtype)
    return (signs[:count] + signs[count:]) / (2 * n) ** 0.5


def diagonal_factors(directions: Array, log_excess: Array) -> Array:
    """Normalized least mean squares. It slows down where a diagonal explains little."""
    n = directions.shape[1]
    rate = 0.25 / (1 + n * jnp.mean(log_excess**2))
    return jnp.exp(-rate * matmul(log_excess, n * directions**2 - 1))
