"""The box as a unit cube, in which the search measures all its lengths.

Any real vector stands for a point. Past a bound it comes back as in a mirror, and along a periodic
parameter it goes round.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import nearest_whole


class Cube(NamedTuple):
    lower: Array
    upper: Array
    is_periodic: Array | None  # for each parameter, or None if none is
    is_whole: np.ndarray | None = None  # likewise

    @classmethod
    def of(cls, domain: Domain) -> "Cube":
        is_whole = domain.whole if domain.whole.any() else None
        if domain.period is None:
            assert domain.box is not None
            return cls(*domain.box, is_periodic=None, is_whole=is_whole)
        is_periodic = domain.period < jnp.inf
        lower, upper = domain.box or (0, 0)
        # The objective gets a periodic parameter wrapped into its range, so any one period will do.
        return cls(
            lower=jnp.where(is_periodic, 0, lower),
            upper=jnp.where(is_periodic, domain.period, upper),
            is_periodic=is_periodic,
            is_whole=is_whole,
        )

    @property
    def ranges(self) -> Array:
        return self.upper - self.lower

    def folded(self, point: Array) -> Array:
        """The point within [0, 1] that this one stands for."""
        mirrored = jnp.abs(point - 2 * jnp.floor(point / 2 + 0.5))
        if self.is_periodic is None:
            return mirrored
        return jnp.where(self.is_periodic, point - jnp.floor(point), mirrored)

    def to_params(self, point: Array) -> Array:
        share = self.folded(point)
        return (1 - share) * self.lower + share * self.upper  # This form cannot overflow.

    def from_params(self, x: Array) -> Array:
        share = (x - self.lower) / jnp.where(self.ranges > 0, self.ranges, jnp.inf)
        return self.folded(share)

    def offsets(self, point: Array, other: Array) -> Array:
        """How far apart two folded points are measured, in each parameter."""
        apart = jnp.abs(self._rounded(point) - self._rounded(other))
        apart = jnp.where(self.ranges > 0, apart, 0)
        if self.is_periodic is None:
            return apart
        return jnp.where(self.is_periodic, jnp.minimum(apart, 1 - apart), apart)

    def is_within(self, reach: Array | float, point: Array, other: Array) -> Array:
        return jnp.all(self.offsets(point, other) <= reach, axis=-1)

    def _rounded(self, point: Array) -> Array:
        if self.is_whole is None:
            return point
        whole = self.from_params(nearest_whole(self.to_params(point)))
        return jnp.where(self.is_whole, whole, point)
