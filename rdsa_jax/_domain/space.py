"""The problem as a method with no settings sees it: a size for each parameter, and no bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.box import Box
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.fold import Fold

FIRST_PROBE = 0.45  # in sizes; at twice this, a parameter still keeps its sign
REACH = 30.0  # the longest probe in sizes, as a start says little about the way to go
FAR_OFF = 100.0  # sizes from the start, beyond which a run that still flies outwards has run away
MARGIN = 0.2  # in sizes, the stretch next to a bound over which the fold turns
LONE_MARGIN = 0.02  # less where only the start gives the size, which may be far too large
NO_BOUND = 1e6  # a box of this many sizes stands for none, and says nothing about scale
LONGEST_ARC = 0.2  # of a period, so that a doubled probe stays short of its opposite


class Space(NamedTuple):
    """Lengths for each parameter."""

    size: Array
    usual: Array  # what the size would be if the start were zero
    shortest: Array  # the probe that still changes an integer
    longest: Array
    limited: Array  # whether a box or a period sets `longest`, which then cannot yield
    fold: Fold | None

    def inside(self, z: Array) -> Array:
        return z if self.fold is None else self.fold(z)

    def unfolded(self, x: Array) -> Array:
        return x if self.fold is None else self.fold.inverse(x)

    def snapped(self, z: Array, blur: Array) -> Array:
        return z if self.fold is None else self.fold.snapped(z, blur)

    def first_probes(self) -> Array:
        return jnp.clip(FIRST_PROBE * self.size, self.shortest, self.longest)

    def off_bounds(self, z: Array) -> Array:
        """On a bound both probes fold to one point, so a start there steps inside."""
        if self.fold is None:
            return z
        inwards = jnp.where(z < self.fold.lower, FIRST_PROBE, -FIRST_PROBE) * self.size
        return jnp.where(self.fold.room(z) < self.fold.margin / 100, z + inwards, z)


def _quarter(box: Box | None, size: Array) -> Array:
    """A quarter of each parameter's box, or 0 where that says nothing."""
    if box is None:
        return jnp.zeros_like(size)
    quarter = box.upper / 4 - box.lower / 4
    return jnp.where(quarter < NO_BOUND * jnp.maximum(size, 1), quarter, 0)


def sizes(domain: Domain, origin: Array) -> Array:
    """A radian of a period, a quarter of a box, the user's scale, the start's magnitude, or 1."""
    size = jnp.where((origin == 0) | (domain.scale is not None), 1, jnp.abs(origin))
    quarter = _quarter(domain.box, size)
    size = jnp.where(quarter > 0, quarter, size)
    if domain.period is None:
        return size
    return jnp.where(domain.period < jnp.inf, domain.period / (2 * jnp.pi), size)


def read_space(domain: Domain, origin: Array) -> Space:
    n, size = origin.size, sizes(domain, origin)
    limited = _quarter(domain.box, size) > 0
    usual = jnp.where(limited, size, jnp.maximum(size, 1))
    # A mixed probe moves each parameter by about 1/√N of its length.
    longest = jnp.where(limited, max(1.5, n**0.5) * usual, REACH * usual)
    shortest = jnp.where(domain.whole, max(1, 0.5 * n**0.5), 0).astype(size.dtype)
    if domain.period is not None:
        periodic = domain.period < jnp.inf
        longest = jnp.where(periodic, LONGEST_ARC * domain.period, longest)
        usual, limited = jnp.where(periodic, size, usual), limited | periodic
    fold = None
    if domain.box is not None:
        room = jnp.minimum(origin - domain.box.lower, domain.box.upper - origin)
        margin = jnp.minimum(
            jnp.where(limited, MARGIN, LONE_MARGIN) * size, jnp.where(room > 0, room, jnp.inf)
        )
        # A long turn would round to one integer, and so be a plateau.
        margin = jnp.where(domain.whole, MARGIN, jnp.maximum(margin, MARGIN**3 * size))
        lower = jnp.where(domain.whole, jnp.ceil(domain.box.lower), domain.box.lower)
        upper = jnp.where(domain.whole, jnp.floor(domain.box.upper), domain.box.upper)
        fold = Fold(lower, upper, margin)
    return Space(size, usual, shortest, jnp.maximum(longest, shortest), limited, fold)
