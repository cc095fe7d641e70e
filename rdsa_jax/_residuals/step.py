"""One step of a fit: measure the proposed centre and a few pairs around it, learn, and propose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._measure.seam import Meter, Readings
from rdsa_jax._methods.transformation import Outcome, keep_if
from rdsa_jax._residuals import lengths
from rdsa_jax._residuals.bars import influences
from rdsa_jax._residuals.frame import along_axes
from rdsa_jax._residuals.learn import (
    Centres,
    learn_from_centres,
    learn_from_pairs,
    pool,
    with_record,
    with_tip,
)
from rdsa_jax._residuals.limits import FIRST_PROBE, Limits, read_limits, sizes
from rdsa_jax._residuals.noise import divided
from rdsa_jax._residuals.probes import multiples, read_pairs
from rdsa_jax._residuals.propose import count_known, propose
from rdsa_jax._residuals.state import FitState
from rdsa_jax._schemes.base import matmul

SCOUTING = 0.25  # of the steps
_GOLDEN = 0.6180339887


class Shape(NamedTuple):
    pairs: int
    centres: int


def begin(state: FitState, meter: Meter, origin: Array, anchor: Array) -> FitState:
    extents = read_limits(meter, origin, anchor).confined(FIRST_PROBE * sizes(meter, origin))
    extents = jnp.where(meter.whole, extents // 1, extents)
    return state._replace(
        origin=origin,
        anchor=anchor,
        age=jnp.ones_like(state.age),
        level=state.level._replace(point=anchor),
        frame=along_axes(extents),
        extents=extents,
        proposal=state.proposal._replace(point=anchor),
    )


def rows_of(meter: Meter, points: Array, readings: Readings) -> tuple[Array, Array]:
    """Each point's residuals and constraints, and whether all of them are finite."""
    known = None if meter.region is None else jax.vmap(meter.region.values)(points)
    parts = [part for part in (readings.residuals, known, readings.constraints) if part is not None]
    rows = jnp.concatenate([part.astype(points.dtype) for part in parts], axis=1)
    values = jnp.concatenate([readings.probes.ravel(), readings.centres]).astype(points.dtype)
    good = jnp.isfinite(values) & jnp.isfinite(rows).all(axis=1)
    return jnp.where(good[:, None], rows, 0), good


def conclude(old: FitState, new: FitState, meter: Meter, x: Array, good: Array) -> Outcome:
    """Propose the next centre. Where nothing has ever been measured, look further afield."""
    lost = (new.level.weight == 0) & ~good.any()
    wider = old.extents * lengths.MOST_GROWTH
    new = keep_if(lost, new._replace(extents=wider, wariness=old.wariness), new)
    new = propose(new, meter, read_limits(meter, new.origin, new.anchor))
    loss = jnp.sum(new.expected(new.answer)[: new.residuals] ** 2)
    loss = jnp.where(new.level.weight > 0, loss, jnp.sum(new.last_row[: new.residuals] ** 2))
    return Outcome(new.answer - x, new, loss, jnp.sum(~good, dtype="int32"), good.any())


def plan_probes(
    state: FitState, limits: Limits, shape: Shape, common: bool, count: Array
) -> tuple[Array, Array, Array, Array]:
    """The centre, the pairs' columns, how far along them they go, and which pairs are probes.

    Near the answer the level matters as much as the slopes, so half the pairs measure the centre.
    """
    order, leap = jnp.argsort(~limits.movable), state.proposal.promised
    odd = jnp.where(state.unsure & (state.level.weight > 0), 0, count % 2)
    places = (state.column + jnp.arange(shape.pairs)) % jnp.maximum(limits.movable.sum(), 1)
    probing = shape.pairs if common else jnp.where(leap, shape.pairs, (shape.pairs + odd) // 2)
    live = jnp.arange(shape.pairs) < probing
    # A single measurement could not tell a quiet move's harm from an outlier.
    repeated = common | (shape.centres > 1) | (probing < shape.pairs)
    centre = jnp.where(leap | repeated, state.proposal.point, state.anchor)
    return centre, order[places], multiples(state.frame, limits, centre, order[places]) * live, live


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


def common_centres(state: FitState, point: Array, rows: Array, good: Array) -> Centres:
    """With common random numbers, a step is one sample, and its last centre is the anchor."""
    both = good[-2] & good[-1] & (state.level.weight > 0)
    shared = both * (rows[-1] - state.expected(state.anchor))
    deviations = both * (rows[-1:] - state.last_row) / 2**0.5
    count, degrees = good[-2].astype(point.dtype), both.astype(point.dtype)
    return Centres(point, rows[-2], count, deviations, degrees, rows[-2] - shared)


def step(shape: Shape, meter: Meter, x: Array, state: FitState, count: Array) -> Outcome:
    state = old = keep_if(state.age > 0, state, begin(state, meter, x, meter.measured_at(x)))
    limits, known = read_limits(meter, state.origin, state.anchor), count_known(meter)
    common, k, m = meter.common_random_numbers, shape.pairs, state.residuals
    centre, columns, along, live = plan_probes(state, limits, shape, common, count)
    scouting, sideways = scouts(state, limits, columns, count)
    offsets = along[..., None] * state.frame.directions[columns]
    offsets = jnp.where((scouting & live)[:, None], sideways, offsets)
    probes = centre + offsets.reshape(2 * k, -1)
    centres = [centre] * (shape.centres - 1) + [state.anchor if common else centre]
    asked = jnp.concatenate([probes, jnp.stack(centres)])
    readings = meter.read(asked, lambda point: point[None], 1, centre, 0)
    points = jax.vmap(meter.measured_at)(asked)
    rows, good = rows_of(meter, points, readings)

    at_centre = jnp.concatenate([~live, ~live, jnp.ones(shape.centres, bool)])
    found = pool(centre, rows, good & at_centre)
    if common:
        found, at_centre = (
            common_centres(old, centre, rows, good),
            jnp.arange(len(rows)) == len(rows) - 2,
        )
    surprises = (rows - state.expected(centre)) * (good & at_centre)[:, None]
    state, accepted = learn_from_centres(state, found, known)
    quiet = ~old.proposal.leap
    failure = quiet * (1 - (good & at_centre).sum() / at_centre.sum() - state.failure_rate)
    state = state._replace(
        last_row=jnp.where(
            accepted, found.mean, jnp.where(common & good[-1], rows[-1], old.last_row)
        ),
        failure_rate=state.failure_rate + (failure / (old.age + 2)).astype(x.dtype),
        column=((state.column + live.sum()) % jnp.maximum(limits.movable.sum(), 1)).astype("int32"),
    )

    # Slopes around a centre that was refused still serve, unless it is far off.
    near = (found.weight > 0) & (
        jnp.sum(found.mean[:m] ** 2) < 4 * jnp.sum(state.level.mean[:m] ** 2)
    )
    level = jnp.where(accepted & ~jnp.array(common), state.expected(centre), found.mean)
    counted, whole = live & ~scouting & (accepted | near), good[:k] & good[k : 2 * k]
    offsets, rises = (part[: 2 * k].reshape(2, k, -1) for part in (points - centre, rows - level))
    pairs = read_pairs(columns, along, offsets, rises, counted & whole)
    state, slope_surprises, gains = learn_from_pairs(state, limits, pairs, counted & ~whole)

    gain = divided(accepted.astype(x.dtype), state.level.weight)
    weights = jnp.concatenate([state.expected(centre)[:m], state.duals.prices])
    added = influences(state.slopes.jacobian, surprises, gain, slope_surprises, gains, weights, m)
    added = added.sum(axis=0, keepdims=True) if common else added
    state = state._replace(scatter=state.scatter + matmul(added.T, added))
    state = with_record(with_tip(state, points, rows, good & ~at_centre, known), known)
    return conclude(old, state, meter, x, good)
