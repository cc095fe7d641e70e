"""Bounds for `auto`: it searches all of space, and a smooth fold maps that into the box.

The fold is the identity except within a margin of each bound, where it is a parabola that turns
back. An optimum on a bound thus becomes an ordinary smooth minimum, and probes stay symmetric.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._measure.bounds import Box


class Fold:
    def __init__(self, box: Box, unit: Array) -> None:
        self.lower, self.upper = box
        self.width = self.upper - self.lower
        self.margin = jnp.where(self.width > 0, jnp.minimum(self.width / 8, unit / 4), unit)

    def into_box(self, z: Array) -> Array:
        first, last = self.lower - self.margin, self.upper + self.margin
        # Beyond a crease the map repeats in mirror image.
        period = 2 * (last - first)
        turns = jnp.round((z - (first + last) / 2) / period)
        z = jnp.where(jnp.isfinite(period), z - turns * period, z)
        z = jnp.where(z < first, 2 * first - z, jnp.where(z > last, 2 * last - z, z))
        x = jnp.where(z < first + 2 * self.margin, self.lower + self._parabola(z - first), z)
        x = jnp.where(z > last - 2 * self.margin, self.upper - self._parabola(last - z), x)
        return jnp.clip(x, self.lower, self.upper)

    def out_of_box(self, x: Array) -> Array:
        """Invert the fold, but stay off the creases, where every slope vanishes."""
        below, above = x - self.lower, self.upper - x

        def root(distance: Array) -> Array:
            return 2 * jnp.sqrt(jnp.maximum(distance / self.margin, 1 / 64)) * self.margin

        z = jnp.where(below < self.margin, self.lower - self.margin + root(below), x)
        return jnp.where(above < self.margin, self.upper + self.margin - root(above), z)

    def longest_probe(self, x: Array) -> Array:
        """A probe that reaches far across a crease sees a mirror image, and so a false minimum."""
        return 1.5 * self.margin + 0.7 * jnp.minimum(x - self.lower, self.upper - x)

    def _parabola(self, distance: Array) -> Array:
        return distance * (distance / (4 * self.margin))


class NoFold:
    width = jnp.inf
    margin = 0.0

    def longest_probe(self, x: Array) -> float:
        return jnp.inf

    def into_box(self, z: Array) -> Array:
        return z

    def out_of_box(self, x: Array) -> Array:
        return x
