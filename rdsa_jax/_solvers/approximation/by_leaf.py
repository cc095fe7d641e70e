"""A first-order step on a large model: as `probes` and `differences` take it, but leaf by leaf.

    measure the probes x ± δ·d, along each direction d
    g ← the scheme's weighted sum of the directions, by their slopes (y₊ − y₋) / 2δ

A `Placement` fits the probes to bounds, periods and integers. It acts on each parameter by itself,
so every leaf has its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import Factored, Factors, Leaves, largest, shifted
from rdsa_jax._core.request import LeafRequest, Observed
from rdsa_jax._domain.domain import Domain, DomainPart
from rdsa_jax._schemes.by_leaf import LeafDirections
from rdsa_jax._solvers.approximation.differences import (
    Derivatives,
    first_order_slopes,
    inverse_factors,
    is_lost_to_rounding,
)
from rdsa_jax._solvers.approximation.placement import (
    Placement,
    clip_to_quarter_period,
    place_probes,
)
from rdsa_jax._solvers.approximation.stencil import Stencil


class _Leaf(NamedTuple):
    domain: DomainPart
    x: Array
    placement: Placement

    def probe(self, length: Array, direction: Array | Factors) -> Array | Factored:
        """This leaf of x + length·d, for a `length` of +δ or −δ."""
        centre, factors = self.placement.centre(self.x), self.placement.length_factors
        if factors is None:
            return shifted(centre, length, direction)
        if isinstance(direction, tuple):
            return shifted(centre, length * factors, direction)
        move = clip_to_quarter_period(length * direction * factors, self.domain.period)
        # A parameter that the pair does not move needs no room, so it stays at x.
        return jnp.where(direction == 0, self.x, centre) + move


class _LeafProbes(NamedTuple):
    """The request's memo."""

    directions: LeafDirections
    deltas: Array  # δ for each direction
    leaves: list[_Leaf]


def request_leaf_probes(
    stencil: Stencil, domain: Domain, x: Leaves, delta: Array, key: Array
) -> LeafRequest:
    """Describe one step's points around `x`. `delta` is one number, or one for each direction."""
    directions = stencil.scheme.over_leaves(x, key)
    deltas = jnp.broadcast_to(delta.astype(domain.dtype), (directions.count,))
    leaves = [
        _Leaf(domain=part, x=leaf, placement=place_probes(stencil, part, leaf, deltas))
        for part, leaf in domain.parts(x)
    ]

    def point(index: Array) -> tuple[Array | Factored, ...]:
        row = index % directions.count
        length = jnp.where(index < directions.count, deltas[row], -deltas[row])
        parts = zip(leaves, directions.direction(row), strict=True)
        return tuple(leaf.probe(length, direction) for leaf, direction in parts)

    return LeafRequest(
        point=point,
        rows=directions.count,
        points_per_row=stencil.points_per_direction,
        centre=tuple(leaf.placement.centre(leaf.x) for leaf in leaves),
        memo=_LeafProbes(directions=directions, deltas=deltas, leaves=leaves),
    )


def estimate_leaf_gradient(
    stencil: Stencil, request: LeafRequest, observed: Observed
) -> Derivatives:
    """From what was `observed` at the points of `request_leaf_probes`."""
    probes: _LeafProbes = request.memo
    probe_values, _ = request.split(observed.values)
    slopes = first_order_slopes(stencil, probe_values, observed.offset, probes.deltas)
    shortest_reach = probes.deltas.min() * stencil.scheme.reach

    gradient, is_lost = [], []
    for leaf, estimate in zip(probes.leaves, probes.directions.gradient(slopes), strict=True):
        factors = leaf.placement.length_factors
        gradient.append(estimate if factors is None else estimate * inverse_factors(factors))
        is_lost.append(is_lost_to_rounding(shortest_reach, factors, leaf.x, leaf.domain.epsilon))
    return Derivatives(
        gradient=tuple(gradient),
        hessian=None,
        value=jnp.mean(probe_values) + observed.offset,
        failures=observed.failures,
        delta_vanished=largest(is_lost),
        shift=None,
        exact_fit_weight=None,
    )
