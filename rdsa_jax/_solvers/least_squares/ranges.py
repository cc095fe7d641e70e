"""Where a fit may measure: each parameter's bounds, and how far a probe may move it.

A probe is a point measured near another, for a finite difference. A parameter's extent is the most
that a probe moves it. All lengths are in the parameters' units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.box import Box
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.space import sizes

# These are tuned, not derived.
PROBES_PER_BOX = 4  # The box is at least this many of the longest probes wide.
PROBES_PER_SIZE = 2  # A parameter's size is this many of its usual probes.
LONGEST_SHARE_OF_PERIOD = 0.2  # for a probe of a periodic parameter
LONGEST_PER_USUAL = 20  # how far a probe may outgrow its usual extent
LEAST_ROUNDING_STEPS = 64  # in an extent, so that rounding does not swallow the probe


class ParameterRanges(NamedTuple):
    """One entry for each parameter."""

    lower: Array  # the bound, which is whole for an integer and −∞ if there is none
    upper: Array  # likewise
    is_integer: Array
    size: Array  # a guess at the distance over which the parameter matters
    usual_extent: Array  # A probe outgrows this only if it looks linear, or shows no effect.
    longest_extent: Array  # Its growth stops here in any case.
    rounding_step: Array  # about the spacing of floating-point numbers at the current value

    @property
    def movable(self) -> Array:
        """Which parameters are not fixed by equal bounds."""
        return self.lower < self.upper

    def distance_to_bound(self, point: Array) -> Array:
        """From each coordinate to the nearer of its bounds."""
        return jnp.minimum(point - self.lower, self.upper - point)

    def clip_extents(self, extents: Array) -> Array:
        """Keep extents within the longest, yet long enough to change their parameters."""
        extents = jnp.minimum(extents, self.longest_extent)
        extents = jnp.maximum(extents, LEAST_ROUNDING_STEPS * self.rounding_step)
        return jnp.where(self.is_integer, jnp.maximum(extents, 1), extents)


def read_ranges(domain: Domain, start: Array, point: Array) -> ParameterRanges:
    """The ranges around `point`, in a run that began at `start`."""
    is_integer = jnp.broadcast_to(domain.whole, point.shape)
    box = _attainable_box(domain, is_integer, point)
    start_size = sizes(domain, start)
    extent_cap = _extent_cap(domain, box, start_size)

    size = jnp.maximum(start_size, jnp.abs(point))
    # A start near zero says little about how far the parameter has to go.
    size_or_one = jnp.maximum(size, 1)
    usual_extent = jnp.minimum(size_or_one / PROBES_PER_SIZE, extent_cap)
    nonzero_magnitude = jnp.maximum(jnp.abs(point), domain.epsilon * start_size)
    return ParameterRanges(
        lower=box.lower,
        upper=box.upper,
        is_integer=is_integer,
        size=jnp.minimum(size, PROBES_PER_BOX * extent_cap),
        usual_extent=usual_extent,
        longest_extent=jnp.minimum(LONGEST_PER_USUAL * usual_extent, extent_cap),
        rounding_step=domain.epsilon * nonzero_magnitude,
    )


def _attainable_box(domain: Domain, is_integer: Array, point: Array) -> Box:
    """The bounds, shaped like `point`: infinite if none are given, and rounded in for integers."""
    infinite = jnp.full_like(point, jnp.inf)
    lower, upper = domain.box or (-infinite, infinite)
    return Box(
        lower=jnp.where(is_integer, jnp.ceil(lower), lower),
        upper=jnp.where(is_integer, jnp.floor(upper), upper),
    )


def _extent_cap(domain: Domain, box: Box, start_size: Array) -> Array:
    """The longest probe that a parameter's box and period allow. It is infinite without either."""
    # Dividing first keeps the width of a huge box from overflowing.
    share_of_box = box.upper / PROBES_PER_BOX - box.lower / PROBES_PER_BOX
    # A fixed parameter is never probed, but its extent must stay positive.
    cap = jnp.where(box.lower < box.upper, share_of_box, start_size)
    if domain.period is None:
        return cap
    return jnp.minimum(cap, LONGEST_SHARE_OF_PERIOD * domain.period)
