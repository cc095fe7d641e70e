"""Where `auto` may probe: inside the box, above rounding error, and not absurdly far away."""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto import basis as bases
from rdsa_jax._auto.fold import Fold, NoFold
from rdsa_jax._auto.signals import tiny
from rdsa_jax._measure.seam import Meter

_FIRST_PROBE = 0.2
_LONGEST_PROBE = 60.0


class Space:
    def __init__(self, meter: Meter, origin: Array, x: Array, share: float) -> None:
        self._x, self._epsilon = x, meter.epsilon
        # Each parameter's presumed size: its scale if given, or else that of its start.
        self._unit = jnp.where((origin == 0) | (meter.scale is not None), 1, jnp.abs(origin))
        # A few random directions spread their length over many parameters.
        self._dilution = share**-0.5
        self.fold = NoFold() if meter.box is None else Fold(meter.box, self._unit)
        self.into_box = self.fold.into_box
        longest = _LONGEST_PROBE * jnp.maximum(self._unit, 1) + jnp.abs(x - origin)
        longest, fixed = jnp.minimum(longest, self.fold.longest_probe(x)), _FIRST_PROBE * self._unit
        self._longest = jnp.where(self.fold.width > 0, longest, fixed) * self._dilution

    def around(self, z: Array, offset: Array) -> Array:
        return self.into_box(z + jnp.array([[1], [-1]], z.dtype) * offset)

    def stands_for_x(self, z: Array) -> Array:
        slack = 4 * self._epsilon * (jnp.abs(self._x) + self.fold.margin)
        return jnp.abs(self.into_box(z) - self._x) <= slack

    def first_extents(self) -> Array:
        return jnp.minimum(_FIRST_PROBE * self._unit * self._dilution, self._longest / 3)

    def _fullness(self, basis: Array) -> Array:
        return bases.extents(basis) / self._longest

    def fullest(self, basis: Array) -> Array:
        """How near any parameter that can move is to its longest probe, from 0 to about 1."""
        return jnp.max(jnp.where(self.fold.width > 0, self._fullness(basis), 0))

    def room_to_grow(self, basis: Array) -> Array:
        return jnp.maximum(1 / jnp.min(self._fullness(basis)), 1)

    def crowding(self, basis: Array, probes: Array) -> Array:
        return jnp.sum((self._fullness(basis) * probes / self._longest) ** 2, axis=1)

    def confine(self, basis: Array, z: Array) -> Array:
        rounding = 2 * self._epsilon**0.8 * jnp.abs(z) * self._dilution
        shortest = jnp.maximum(rounding, tiny(basis) ** 0.3 * jnp.minimum(self._unit, 1))
        extents = bases.extents(basis)
        return bases.stretch(basis, jnp.clip(extents, shortest, 1.5 * self._longest) / extents)
