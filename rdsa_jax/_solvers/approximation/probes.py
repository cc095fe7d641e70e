"""The points at which one step measures the loss.

Along each direction d of the scheme, the step measures the *probes* x + δd and x − δd. 2SPSA also
measures both of them moved by δe, for a second direction e. Near bounds, and for periodic or
integer parameters, a `Placement` shifts their centre and rescales them parameter by parameter.

The points are not written out here, since there may be very many. A `Request` holds a table with
a row for each direction, and a function that makes a row's points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.request import Request, both_ways
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.approximation.placement import (
    Placement,
    clip_to_quarter_period,
    place_probes,
)
from rdsa_jax._solvers.approximation.stencil import Directions, Stencil


class ProbeTable(NamedTuple):
    """A request's table, with a row for each direction. A single row has the same fields."""

    delta: Array  # the probe length δ
    directions: Directions


class Probes(NamedTuple):
    """All that defines one step's probes. It is the request's memo, which the estimate reads."""

    table: ProbeTable
    placement: Placement


def request_probes(
    stencil: Stencil,
    domain: Domain,
    x: Array,
    delta: Array,
    key: Array,
    step_number: Array | int = 0,
) -> Request:
    """Describe one step's points around `x`. `delta` is one number, or one for each direction."""
    directions = stencil.draw_directions(x.size, key, step_number, x.dtype)
    deltas = jnp.broadcast_to(delta.astype(x.dtype), (len(directions.first),))
    table = ProbeTable(delta=deltas, directions=directions)
    placement = place_probes(stencil, domain, x, deltas)
    centre = placement.centre(x)

    maker = _PointMaker(
        stencil=stencil,
        x=x,
        centre=centre,
        length_factors=placement.length_factors,
        period=domain.period,
    )
    return Request(
        table=table,
        expand=maker.points_of_row,
        points_per_row=stencil.points_per_direction,
        centre=centre,
        repeats=stencil.centre_repeats(x.size),
        memo=Probes(table=table, placement=placement),
    )


class _PointMaker(NamedTuple):
    """Turns one row of a `ProbeTable` into points."""

    stencil: Stencil
    x: Array  # the current parameters
    centre: Array  # x, or a point nearby with room for the probes
    length_factors: Array | None  # by which each parameter's move is multiplied
    period: Array | None  # of each parameter, if any repeats

    def points_of_row(self, row: ProbeTable) -> Array:
        """In order: x + δd, x − δd, x + δd + δe, x − δd + δe, as far as the stencil wants them."""
        plain_move = self._plain_move(row.directions.first, row.delta)
        move = clip_to_quarter_period(self._rescaled(plain_move), self.period)
        pair = both_ways(self._midpoint(plain_move), move)
        if row.directions.second is None:
            return pair[: self.stencil.points_per_direction]

        second_move = self._rescaled(self._plain_move(row.directions.second, row.delta))
        return jnp.concatenate([pair, pair + second_move])

    def _plain_move(self, direction_row: Array, delta: Array) -> Array:
        """δd, for the direction d that a row of the scheme's table stands for."""
        direction = self.stencil.scheme.direction(direction_row, self.x.size, self.x.dtype)
        return direction * delta

    def _rescaled(self, move: Array) -> Array:
        """The move, fitted to each parameter's bounds, period or whole numbers."""
        return move if self.length_factors is None else move * self.length_factors

    def _midpoint(self, move: Array) -> Array:
        """The point between a pair of probes.

        A parameter that the pair does not move needs no room, so it stays at x. That is not
        possible at second order, where each pair is compared with the one centre.
        """
        is_placed = self.length_factors is not None
        if is_placed and not self.stencil.second_order:
            return jnp.where(move == 0, self.x, self.centre)
        return self.centre
