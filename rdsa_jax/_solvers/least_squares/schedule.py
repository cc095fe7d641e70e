"""Which points a step measures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.least_squares.limits import Limits
from rdsa_jax._solvers.least_squares.probes import multiples
from rdsa_jax._solvers.least_squares.state import FitState

SCOUTING = 0.25  # of the steps
_GOLDEN = 0.6180339887


class Shape(NamedTuple):
    pairs: int
    centres: int


class Schedule(NamedTuple):
    points: Array  # each pair's first, each pair's second, and then the centres
    centre: Array
    central: Array  # which points count as measurements of the centre
    columns: Array  # for each pair, its direction
    along: Array  # and how far along that its two points are
    live: Array  # whether it leaves the centre
    scouting: Array


def scouts(state: FitState, limits: Limits, columns: Array, count: Array) -> tuple[Array, Array]:
    """Two parameters may act only together, as a·b does at 0.

    So some pairs of a parameter with no effect move all others that have none. Returns which
    pairs those are, and their offsets. They tell no slope, but may find a better point.
    """
    idle, own = state.idle & ~state.unmoved, columns[:, None] == jnp.arange(state.idle.size)
    # Multiples of an irrational number never fall into step with the sweep.
    turns = (1 + count % 1000) * _GOLDEN * (1 + jnp.arange(idle.size)) % 1
    reach = idle * jnp.minimum(state.frame.lengths, limits.usual)
    others = ~own * jnp.where(turns < 0.5, reach, -reach)
    chosen = idle[columns] & (idle.sum() > 1) & (turns[0] < SCOUTING)
    return chosen, jnp.stack([others + own * reach, others - own * reach])


def schedule(state: FitState, limits: Limits, shape: Shape, common: bool, count: Array) -> Schedule:
    """Near the answer the level matters as much as the slopes, so half the pairs stay central.

    With `common` random numbers a repeat tells nothing, and the last point is the anchor.
    """
    k, promised = shape.pairs, state.proposal.promised
    odd = jnp.where(state.unsure & (state.level.weight > 0), 0, count % 2)
    live = jnp.arange(k) < jnp.where(promised | common, k, (k + odd) // 2)
    # A single measurement could not tell a quiet move's harm from an outlier.
    repeated = (shape.centres > 1) | ~live.all()
    centre = jnp.where(promised | repeated, state.proposal.point, state.anchor)
    places = (state.column + jnp.arange(k)) % jnp.maximum(limits.movable.sum(), 1)
    columns = jnp.argsort(~limits.movable)[places]
    along = multiples(state.frame, limits, centre, columns) * live
    scouting, sideways = scouts(state, limits, columns, count)
    offsets = along[..., None] * state.frame.directions[columns]
    offsets = jnp.where((scouting & live)[:, None], sideways, offsets).reshape(2 * k, -1)
    centres = jnp.stack([centre] * (shape.centres - 1) + [state.anchor if common else centre])
    central = jnp.concatenate([~live, ~live, jnp.ones(shape.centres, bool)])
    if common:
        central = jnp.arange(central.size) == central.size - 2
    points = jnp.concatenate([centre + offsets, centres])
    return Schedule(points, centre, central, columns, along, live, scouting)
