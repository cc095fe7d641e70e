"""The box as a unit cube, in which the search measures all its lengths.

Any real vector stands for a point. Past a bound it comes back as in a mirror, and along a periodic
parameter it goes round.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.domain import Domain

# Two points count as one minimum if no parameter differs by more than this share of its range.
SAME_MINIMUM = 0.02


class Cube(NamedTuple):
    lower: Array
    upper: Array
    is_periodic: Array | None  # for each parameter, or None if none is

    @classmethod
    def of(cls, domain: Domain) -> "Cube":
        if domain.period is None:
            assert domain.box is not None
            return cls(*domain.box, is_periodic=None)
        is_periodic = domain.period < jnp.inf
        lower, upper = domain.box or (0, 0)
        # The objective gets a periodic parameter wrapped into its range, so any one period will do.
        return cls(
            lower=jnp.where(is_periodic, 0, lower),
            upper=jnp.where(is_periodic, domain.period, upper),
            is_periodic=is_periodic,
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
        """How far two folded points are apart in each parameter. A fixed one counts for nothing."""
        apart = jnp.where(self.ranges > 0, jnp.abs(point - other), 0)
        if self.is_periodic is None:
            return apart
        return jnp.where(self.is_periodic, jnp.minimum(apart, 1 - apart), apart)

    def is_same_minimum(self, point: Array, other: Array) -> Array:
        return jnp.all(self.offsets(point, other) <= SAME_MINIMUM, axis=-1)
