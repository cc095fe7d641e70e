"""A smooth map of all space onto a box, which makes an optimum on a bound a plain minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Fold(NamedTuple):
    """It is the identity inside, and turns along a parabola within `margin` of each bound."""

    lower: Array
    upper: Array
    margin: Array

    def __call__(self, z: Array) -> Array:
        z = self.mirrored(z)[0]
        below, above = z - self.lower + self.margin, self.upper + self.margin - z
        x = jnp.where(below < 2 * self.margin, self.lower + below * (below / self.margin) / 4, z)
        x = jnp.where(above < 2 * self.margin, self.upper - above * (above / self.margin) / 4, x)
        return jnp.clip(x, self.lower, self.upper)

    def mirrored(self, z: Array) -> tuple[Array, Array]:
        """The image of `z` between the two turning points, and −1 where it is a reflection."""
        low, high = self.lower - self.margin, self.upper + self.margin
        span, beyond = high - low, jnp.maximum(low - z, z - high)
        back = jnp.where(beyond > span, (beyond + span) % (2 * span) - span, beyond)
        image = jnp.where(z < low, low + abs(back), jnp.where(z > high, high - abs(back), z))
        return image, jnp.where((beyond > 0) & (back > 0), -1, 1).astype(z.dtype)

    def room(self, z: Array) -> Array:
        """The distance to the nearer turning point, from between them."""
        return jnp.minimum(z - self.lower, self.upper - z) + self.margin

    def slope(self, z: Array) -> Array:
        return (self.lower < self.upper) * jnp.clip(self.room(z) / (2 * self.margin), 0, 1)

    def inverse(self, x: Array) -> Array:
        x = jnp.clip(x, self.lower, self.upper)
        below, above = (x - self.lower) / self.margin, (self.upper - x) / self.margin
        z = jnp.where(below < 1, self.lower + self.margin * (2 * jnp.sqrt(below) - 1), x)
        return jnp.where(above < 1, self.upper - self.margin * (2 * jnp.sqrt(above) - 1), z)

    def snapped(self, z: Array, blur: Array) -> Array:
        """The point in the box, and exactly on a bound if `z` is within `blur` of its turn."""
        x, on_bound = self(z), self.room(self.mirrored(z)[0]) < jnp.minimum(blur, self.margin)
        nearer = jnp.where(x - self.lower < self.upper - x, self.lower, self.upper)
        return jnp.where(on_bound, nearer, x)
