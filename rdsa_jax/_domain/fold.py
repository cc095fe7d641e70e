"""A smooth map of all space onto a box, which makes an optimum on a bound a plain minimum.

A solver moves an unbounded z, and the loss is measured at x = fold(z). For one parameter, with the
margin m:

    from lower + m to upper − m     x = z
    from lower − m to lower + m     x = lower + t² / 4m,   where t = z − (lower − m)
    from upper − m to upper + m     x = upper − t² / 4m,   where t = (upper + m) − z

Each parabola joins the straight part with slope 1, and touches its bound with slope 0 at a *turning
point*: z = lower − m, or z = upper + m. Beyond those, the map repeats as in a pair of mirrors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Fold(NamedTuple):
    """The map. Fields and arguments have an entry for each parameter."""

    lower: Array  # the bounds of x, which may be infinite
    upper: Array
    margin: Array  # m: how far inside a bound the straight part ends

    def __call__(self, z: Array) -> Array:
        """The point x in the box that `z` stands for."""
        z, _ = self.mirrored(z)
        from_lower_turn = z - self.lower + self.margin
        from_upper_turn = self.upper + self.margin - z
        near_lower = self.lower + self._parabola(from_lower_turn)
        near_upper = self.upper - self._parabola(from_upper_turn)

        parabola_width = 2 * self.margin
        x = jnp.where(from_lower_turn < parabola_width, near_lower, z)
        x = jnp.where(from_upper_turn < parabola_width, near_upper, x)
        return jnp.clip(x, self.lower, self.upper)

    def _parabola(self, from_turn: Array) -> Array:
        """t² / 4m: how far x is from a bound when z is at the distance t from its turning point."""
        return from_turn * (from_turn / self.margin) / 4

    def mirrored(self, z: Array) -> tuple[Array, Array]:
        """The image of `z` between the turning points, which folds to the same x.

        Also returns the image's slope in z: −1 after an odd number of reflections, and otherwise 1.
        """
        lower_turn = self.lower - self.margin
        upper_turn = self.upper + self.margin
        span = upper_turn - lower_turn
        overshoot = jnp.maximum(lower_turn - z, z - upper_turn)  # negative between the turns

        # The images repeat every two spans, so a long overshoot reduces to one within ± a span.
        # A negative one has been reflected an even number of times.
        reduced = (overshoot + span) % (2 * span) - span
        rebound = jnp.where(overshoot > span, reduced, overshoot)

        image = jnp.where(z > upper_turn, upper_turn - abs(rebound), z)
        image = jnp.where(z < lower_turn, lower_turn + abs(rebound), image)
        is_reversed = (overshoot > 0) & (rebound > 0)
        return image, jnp.where(is_reversed, -1, 1).astype(z.dtype)

    def room(self, z: Array) -> Array:
        """The distance to the nearer turning point, for a `z` between them."""
        to_nearer_bound = jnp.minimum(z - self.lower, self.upper - z)
        return to_nearer_bound + self.margin

    def slope(self, z: Array) -> Array:
        """dx/dz between the turning points: t / 2m on a parabola, and 1 on the straight part."""
        can_move = self.lower < self.upper
        on_parabola = self.room(z) / (2 * self.margin)
        return can_move * jnp.clip(on_parabola, 0, 1)

    def inverse(self, x: Array) -> Array:
        """The z between the turning points that folds to `x`, once that is clipped to the box."""
        x = jnp.clip(x, self.lower, self.upper)
        margins_above_lower = (x - self.lower) / self.margin
        margins_below_upper = (self.upper - x) / self.margin

        # If x is u margins inside a bound, and u < 1, then z is 2√u − 1 margins inside it.
        near_lower = self.lower + self.margin * (2 * jnp.sqrt(margins_above_lower) - 1)
        near_upper = self.upper - self.margin * (2 * jnp.sqrt(margins_below_upper) - 1)
        z = jnp.where(margins_above_lower < 1, near_lower, x)
        return jnp.where(margins_below_upper < 1, near_upper, z)

    def snapped(self, z: Array, blur: Array) -> Array:
        """The point in the box, but exactly on a bound if `z` is about at its turning point.

        `blur` is how uncertain `z` is. No more than one margin of it counts.
        """
        x = self(z)
        image, _ = self.mirrored(z)
        is_at_turn = self.room(image) < jnp.minimum(blur, self.margin)
        nearer_bound = jnp.where(x - self.lower < self.upper - x, self.lower, self.upper)
        return jnp.where(is_at_turn, nearer_bound, x)
