"""The problem as a method with no settings sees it: a size for each parameter, and no bounds.

A parameter's *size* is a guess at how far it must move to matter. The lengths of *probes*, which
are the moves at which the loss is measured, are given as multiples of it.

Bounds are taken away by a `Fold`, a smooth map from an unbounded z onto the point x in the box.
It is the identity except within a *margin* of each bound, and reaches the bound at a *turning
point*, beyond which it comes back as in a mirror. The method moves z.

The constants here are tuned, not derived. N is the number of parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.box import Box
from rdsa_jax._domain.domain import DomainPart
from rdsa_jax._domain.fold import Fold
from rdsa_jax._domain.region import whole_bounds

FIRST_PROBE = 0.45  # in sizes. Even at twice this, a parameter keeps its sign.
REACH = 30.0  # the longest probe in sizes, as a start says little about the way to go
FAR_OFF = 100.0  # sizes from the start, beyond which a run that still flies outwards has run away
NO_BOUND = 1e6  # A box of this many sizes stands for none, and says nothing about scale.
LONGEST_ARC = 0.2  # of a period, so that a doubled probe stays short of its opposite
_LONGEST_IN_BOX = 1.5  # the longest probe in sizes within a box, unless √N is more
_LEAST_INTEGER_MOVE = 0.5  # by a probe that mixes all parameters, so that rounding sees it

MARGIN = 0.2  # the fold's margin, in sizes
LONE_MARGIN = 0.02  # less where only the start gives the size, which may be far too large
_LEAST_MARGIN = MARGIN**3  # in sizes, however near to a bound the start is
_ON_BOUND_PER_MARGIN = 100  # Within a margin over this of a turning point, z is on the bound.


class Space(NamedTuple):
    """Lengths for each parameter, and the map that takes the bounds away."""

    size: Array  # how far it must move to matter
    usual: Array  # the size, but at least 1 if only the start gave it, as that may be near zero
    shortest: Array  # the shortest probe that still changes an integer, and 0 for a real
    longest: Array  # the longest probe
    limited: Array  # whether a box or a period sets `longest`, which then cannot yield
    fold: Fold | None  # None without bounds
    basin: Array | None = None  # the domain's

    @property
    def first_size(self) -> Array:
        """The size by which a run takes its first probes."""
        return within_basin(self.size, self.basin)

    def inside(self, z: Array) -> Array:
        """The point x within the bounds that `z` stands for."""
        return z if self.fold is None else self.fold(z)

    def unfolded(self, x: Array) -> Array:
        """A z that stands for `x`: the inverse of `inside`."""
        return x if self.fold is None else self.fold.inverse(x)

    def snapped(self, z: Array, blur: Array) -> Array:
        """As `inside`, but exactly on a bound where `z` is within `blur` of its turning point."""
        return z if self.fold is None else self.fold.snapped(z, blur)

    def first_probes(self) -> Array:
        """The length of each parameter's probe, before anything has been measured."""
        return jnp.clip(FIRST_PROBE * self.first_size, self.shortest, self.longest)

    def is_on_bound(self, z: Array) -> Array:
        """For each parameter, whether `z` is at a turning point."""
        if self.fold is None:
            return jnp.zeros_like(z, bool)
        return self.fold.room(z) < self.fold.margin / _ON_BOUND_PER_MARGIN

    def off_bounds(self, z: Array, share: Array | float = 1) -> Array:
        """Move a start that is on a bound inwards, by this `share` of one first probe.

        At a turning point both probes of a pair would fold to the same x, and show no slope.
        """
        if self.fold is None:
            return z
        is_at_lower = z < self.fold.lower
        inwards = jnp.where(is_at_lower, FIRST_PROBE, -FIRST_PROBE) * self.first_size
        return jnp.where(self.is_on_bound(z), z + share * inwards, z)


def sizes(domain: DomainPart, origin: Array) -> Array:
    """Each parameter's size, for a run that starts at `origin`. It is the first that applies of:

    a radian of its period, a quarter of its box, the user's scale, its start's magnitude, and 1.
    """
    # Vectors are already divided by the user's scale, so that is 1 here.
    ignores_start = (origin == 0) | (domain.scale is not None)
    size = jnp.where(ignores_start, 1, jnp.abs(origin))

    quarter = _quarter_of_box(domain.box, size)
    size = jnp.where(quarter > 0, quarter, size)

    if domain.period is None:
        return size
    one_radian = domain.period / (2 * jnp.pi)
    return jnp.where(domain.period < jnp.inf, one_radian, size)


def within_basin(size: Array, basin: Array | None) -> Array:
    """A fixed parameter has a basin of no length, and keeps its size."""
    return size if basin is None else jnp.where(basin > 0, jnp.minimum(size, basin), size)


def _quarter_of_box(box: Box | None, size: Array) -> Array:
    """A quarter of each parameter's range, or 0 where that is too wide to say anything."""
    if box is None:
        return jnp.zeros_like(size)
    quarter = box.upper / 4 - box.lower / 4  # Dividing first cannot overflow.
    is_telling = quarter < NO_BOUND * jnp.maximum(size, 1)
    return jnp.where(is_telling, quarter, 0)


def read_space(domain: DomainPart, origin: Array) -> Space:
    """The lengths and the fold for a run that starts at `origin`."""
    space = _lengths_without_periods(domain, sizes(domain, origin))
    if domain.period is not None:
        space = _limit_to_periods(space, domain.period)
    if domain.box is not None:
        margin = _fold_margin(space, domain.box, origin)
        # For an integer, a long turn would all round to one value, and so be a plateau.
        margin = jnp.where(domain.whole, MARGIN, margin)
        bounds = whole_bounds(domain.box, domain.whole)
        space = space._replace(fold=Fold(lower=bounds.lower, upper=bounds.upper, margin=margin))
    return space._replace(longest=jnp.maximum(space.longest, space.shortest))


def _lengths_without_periods(domain: DomainPart, size: Array) -> Space:
    """The limits on probes that follow from the sizes, the box and the integers."""
    is_boxed = _quarter_of_box(domain.box, size) > 0
    usual = jnp.where(is_boxed, size, jnp.maximum(size, 1))

    # A probe that mixes all N parameters moves each by only about 1/√N of its length.
    root_n = domain.n**0.5
    longest_in_box = max(_LONGEST_IN_BOX, root_n) * usual
    shortest_for_integers = max(1, _LEAST_INTEGER_MOVE * root_n)
    return Space(
        size=size,
        usual=usual,
        shortest=jnp.where(domain.whole, shortest_for_integers, 0).astype(size.dtype),
        longest=jnp.where(is_boxed, longest_in_box, REACH * usual),
        limited=is_boxed,
        fold=None,
        basin=domain.basin,
    )


def _limit_to_periods(space: Space, period: Array) -> Space:
    """Let its period set the lengths of each parameter that has a finite one."""
    is_periodic = period < jnp.inf
    return space._replace(
        usual=jnp.where(is_periodic, space.size, space.usual),
        longest=jnp.where(is_periodic, LONGEST_ARC * period, space.longest),
        limited=space.limited | is_periodic,
    )


def _fold_margin(space: Space, box: Box, origin: Array) -> Array:
    """A share of each size, cut so that a start near a bound is on the fold's straight part."""
    by_size = jnp.where(space.limited, MARGIN, LONE_MARGIN) * space.size
    to_nearer_bound = jnp.minimum(origin - box.lower, box.upper - origin)
    # A start exactly on a bound is in the margin however small that is, so it sets no limit.
    by_start = jnp.where(to_nearer_bound > 0, to_nearer_bound, jnp.inf)
    margin = jnp.minimum(by_size, by_start)
    return jnp.maximum(margin, _LEAST_MARGIN * space.size)
