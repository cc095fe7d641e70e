"""Where `auto` may probe: inside the box, above rounding error, and not absurdly far away."""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.tuning import Tuning
from rdsa_jax._measure.seam import Meter
from rdsa_jax._schemes.base import matmul


class Space:
    def __init__(self, tuning: Tuning, meter: Meter, origin: Array, dense: bool) -> None:
        self._tuning, self._meter, self._origin, self.box = tuning, meter, origin, meter.box
        size = jnp.abs(origin)
        # Among many parameters, such as weights, a small one is small by chance.
        size = size if dense else jnp.maximum(size, size.mean())
        self.size = jnp.where((size == 0) | (meter.scale is not None), 1, size)
        # A start near zero says little about how far the parameter has to go.
        self._range = tuning.reach * jnp.maximum(self.size, 1)
        if self.box is not None:
            quarter = self.box.upper / 4 - self.box.lower / 4
            # A bound of 1e300 stands for none, and says nothing about scale.
            telling = quarter < tuning.crash * jnp.maximum(self.size, 1)
            self.size = jnp.where(telling, quarter, self.size)
            self._range = jnp.where(telling & (quarter > 0), tuning.reach * quarter, self._range)

    def first_extents(self, spread: float, constrained: bool) -> Array:
        size = self.size
        # A constraint is read where the probes are, so they should fit around the start.
        if self.box is not None and constrained:
            room = jnp.minimum(self._origin - self.box.lower, self.box.upper - self._origin)
            size = jnp.where(room > 0, jnp.clip(room, size / 4, size), size)
        return jnp.maximum(
            self._tuning.first_probe * max(1, spread / 4) * size, self._whole(spread)
        )

    def may_be_too_short(self, extents: Array) -> Array:
        """Well below the first extents of a start at zero, which a small start may stand for."""
        usual = self._tuning.first_probe * self._range / self._tuning.reach
        return (extents > 0) & (extents < usual / self._tuning.clear) & (self.size < usual)

    def _whole(self, spread: float) -> Array:
        """The shortest extents at which probes still change an integer."""
        least = spread * (0.5 if spread > 1 else max(0.75, 0.35 * self.size.size**0.5))
        return jnp.where(self._meter.whole, least, 0).astype(self.size.dtype)

    def inside(self, point: Array, margin: Array | float = 0.0) -> Array:
        if self.box is None:
            return point
        margin = jnp.minimum(margin, self.box.upper / 2 - self.box.lower / 2)
        return jnp.clip(point, self.box.lower + margin, self.box.upper - margin)

    def snapped(self, point: Array) -> Array:
        """Onto a bound that is so near that rounding hides the difference in the loss."""
        blur = self._meter.epsilon**0.5 / 4 * jnp.minimum(jnp.abs(point), self.size)
        for bound in self.box or ():
            near = (jnp.abs(point - bound) < blur) & (point == self.inside(point))
            point = jnp.where(near, bound, point)
        return point

    def turned(self, point: Array, probes: Array, extents: Array) -> Array:
        """The move, in probes, that brings `point` back to the box in the learned metric.

        The centre may rest half a probe outside, so that an answer on a bound is exactly on it.
        """
        excess = point - self.inside(point, -extents / 2)
        unit = jnp.where(extents > 0, extents, 1)
        return -matmul(probes / unit, excess / unit)

    def creeps(self, centre: Array, answer: Array, ahead: Array) -> Array:
        """Whether a bound is within `ahead`, and the centre is well on its way there."""
        bound, reached = self.inside(centre + ahead), self.side(centre + ahead) * ahead > 0
        return reached & (jnp.abs(bound - answer) > 1.25 * jnp.abs(bound - centre))

    def side(self, point: Array) -> Array:
        """1 above the box, −1 below it, and 0 inside."""
        return jnp.sign(point - self.inside(point))

    def confined(self, extents: Array, centre: Array, squeezed: Array, spread: float) -> Array:
        """Return allowed extents. Near a bound they fall to `squeezed`, rather than at once.

        A probe moves each parameter by about its extent over `spread`.
        """
        longest = self._range * spread + jnp.abs(centre - self._origin)
        rounding = 4 * self._meter.epsilon**0.8 * jnp.abs(centre) * spread
        shortest = jnp.maximum(rounding, jnp.finfo(centre.dtype).tiny ** 0.3 * self.size)
        shortest = jnp.maximum(shortest, self._whole(spread))
        if self.box is not None:
            room = jnp.minimum(centre - self.box.lower, self.box.upper - centre)
            longest = jnp.minimum(longest, jnp.maximum(room / 2 * spread, squeezed))
        return jnp.where(self.size > 0, jnp.maximum(jnp.minimum(extents, longest), shortest), 0)

    def fullness(self, extents: Array, spread: float) -> Array:
        """Each extent, as a share of the longest that the parameter's size allows."""
        return extents / (self._range * spread)
