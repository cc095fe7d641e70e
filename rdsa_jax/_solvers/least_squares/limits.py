"""Where a fit may measure: the box, whole numbers, and how long a probe may be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.space import sizes

_LONGEST_ARC = 0.2  # of a period
_REACH = 20  # times the usual longest probe, for a parameter that shows no effect


class Limits(NamedTuple):
    """One entry for each parameter."""

    lower: Array
    upper: Array
    whole: Array
    size: Array  # a guess at the distance over which the parameter matters
    usual: Array  # the longest probe of a parameter whose effect shows
    longest: Array
    rounding: Array

    @property
    def movable(self) -> Array:
        return self.lower < self.upper

    def room(self, x: Array) -> Array:
        return jnp.minimum(x - self.lower, self.upper - x)

    def confined(self, extents: Array) -> Array:
        extents = jnp.maximum(jnp.minimum(extents, self.longest), 64 * self.rounding)
        return jnp.where(self.whole, jnp.maximum(extents, 1), extents)


def read_limits(domain: Domain, origin: Array, x: Array) -> Limits:
    whole, endless = jnp.broadcast_to(domain.whole, x.shape), jnp.full_like(x, jnp.inf)
    lower, upper = domain.box or (-endless, endless)
    lower, upper = jnp.where(whole, jnp.ceil(lower), lower), jnp.where(whole, upper // 1, upper)
    first = sizes(domain, origin)
    span = jnp.where(lower < upper, upper / 4 - lower / 4, first)
    size = jnp.maximum(first, jnp.abs(x))
    if domain.period is not None:
        span = jnp.minimum(span, _LONGEST_ARC * domain.period)
    # A start near zero says little about how far the parameter has to go.
    usual = jnp.minimum(jnp.maximum(size, 1) / 2, span)
    rounding = domain.epsilon * jnp.maximum(jnp.abs(x), domain.epsilon * first)
    longest = jnp.minimum(_REACH * usual, span)
    return Limits(lower, upper, whole, jnp.minimum(size, 4 * span), usual, longest, rounding)
