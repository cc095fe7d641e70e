"""One step of a fit: measure the proposed centre and a few pairs around it, learn, and propose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome, Step
from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.space import FAR_OFF, FIRST_PROBE, sizes
from rdsa_jax._solvers.least_squares import lengths
from rdsa_jax._solvers.least_squares.bars import influences
from rdsa_jax._solvers.least_squares.frame import along_axes
from rdsa_jax._solvers.least_squares.learn import (
    Centres,
    learn_from_centres,
    learn_from_pairs,
    pool,
    with_record,
    with_tip,
)
from rdsa_jax._solvers.least_squares.limits import Limits, read_limits
from rdsa_jax._solvers.least_squares.noise import length
from rdsa_jax._solvers.least_squares.probes import Pairs, read_pairs
from rdsa_jax._solvers.least_squares.propose import propose
from rdsa_jax._solvers.least_squares.schedule import Schedule, Shape, schedule
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.statistics import SURE


class Found(NamedTuple):
    points: Array  # where the measurements really were
    rows: Array  # each one's residuals and constraints, or zeros if it failed
    good: Array


def begin(state: FitState, domain: Domain, origin: Array, anchor: Array) -> FitState:
    extents = read_limits(domain, origin, anchor).confined(FIRST_PROBE * sizes(domain, origin))
    extents = jnp.where(domain.whole, extents // 1, extents)
    return state._replace(
        origin=origin,
        anchor=anchor,
        age=jnp.ones_like(state.age),
        level=state.level._replace(point=anchor),
        frame=along_axes(extents),
        extents=extents,
        proposal=state.proposal._replace(point=anchor),
    )


def found_at(domain: Domain, asked: Array, observed: Observed) -> Found:
    points = jax.vmap(domain.measured_at)(asked)
    known = None if domain.region is None else jax.vmap(domain.region.values)(points)
    parts = [part for part in (observed.residuals, known, observed.constraints) if part is not None]
    rows = jnp.concatenate([part.astype(points.dtype) for part in parts], axis=1)
    values = observed.values.astype(points.dtype)
    good = jnp.isfinite(values) & jnp.isfinite(rows).all(axis=1)
    return Found(points, jnp.where(good[:, None], rows, 0), good)


def runs_away(state: FitState, domain: Domain) -> Array:
    """Whether a parameter has gone far with no bound ahead, and goes on or has lost its effect."""
    way, m = state.answer - state.origin, state.residuals
    far = jnp.abs(way) > FAR_OFF * jnp.maximum(sizes(domain, state.origin), 1)
    if domain.box is not None:
        far &= jnp.isinf(jnp.where(way > 0, domain.box.upper, domain.box.lower))
    again = way[:, None] * state.slopes.jacobian[:, :m]  # what going as far again would change
    effect = jnp.sum(again**2, axis=1)
    onward = -matmul(again, state.expected(state.answer)[:m]) > effect / 4
    return jnp.any(far & (onward | state.idle | (effect < SURE**2 * state.noise.total)))


def conclude(old: FitState, new: FitState, domain: Domain, x: Array, good: Array) -> Outcome:
    """Propose the next centre. Where nothing has ever been measured, look further afield."""
    lost = (new.level.weight == 0) & ~good.any()
    wider = old.extents * lengths.MOST_GROWTH
    new = keep_if(lost, new._replace(extents=wider, wariness=old.wariness), new)
    new = propose(new, domain, read_limits(domain, new.origin, new.anchor))
    new = new._replace(runaway=runs_away(new, domain))
    loss = jnp.sum(new.expected(new.answer)[: new.residuals] ** 2)
    loss = jnp.where(new.level.weight > 0, loss, jnp.sum(new.last_row[: new.residuals] ** 2))
    return Outcome(new.answer - x, new, loss, jnp.sum(~good, dtype="int32"), good.any())


def common_centres(state: FitState, point: Array, rows: Array, good: Array) -> Centres:
    """With common random numbers, a step is one sample, and its last centre is the anchor."""
    both = good[-2] & good[-1] & (state.level.weight > 0)
    shared = both * (rows[-1] - state.expected(state.anchor))
    deviations = both * (rows[-1:] - state.last_row) / 2**0.5
    count, degrees = good[-2].astype(point.dtype), both.astype(point.dtype)
    return Centres(point, rows[-2], count, deviations, degrees, rows[-2] - shared)


def pairs_of(
    state: FitState, plan: Schedule, centres: Centres, accepted: Array, common: bool, found: Found
) -> tuple[Pairs, Array]:
    """The step's pairs, and which of them failed."""
    (points, rows, good), k, m = found, len(plan.columns), state.residuals
    # Slopes around a centre that was refused still serve, unless it is far off.
    near = (centres.weight > 0) & (length(centres.mean[:m]) < 2 * length(state.level.mean[:m]))
    counted, whole = plan.live & ~plan.scouting & (accepted | near), good[:k] & good[k : 2 * k]
    level = jnp.where(accepted & (not common), state.expected(plan.centre), centres.mean)
    offsets, rises = (x[: 2 * k].reshape(2, k, -1) for x in (points - plan.centre, rows - level))
    return read_pairs(plan.columns, plan.along, offsets, rises, counted & whole), counted & ~whole


def with_counts(
    state: FitState, old: FitState, plan: Schedule, limits: Limits, good: Array
) -> FitState:
    """Move on in the sweep, and note how often a centre fails where it should be safe."""
    failing = jnp.sum(plan.central & ~good) / plan.central.sum()
    change = ~old.proposal.leap * (failing - state.failure_rate) / (old.age + 2)
    column = (state.column + plan.live.sum()) % jnp.maximum(limits.movable.sum(), 1)
    return state._replace(
        failure_rate=state.failure_rate + change.astype(old.age.dtype),
        column=column.astype("int32"),
    )


def ask(shape: Shape, domain: Domain, state: FitState, step: Step) -> Request:
    x = step.x
    old = keep_if(state.age > 0, state, begin(state, domain, x, domain.measured_at(x)))
    limits = read_limits(domain, old.origin, old.anchor)
    plan = schedule(old, limits, shape, domain.common_random_numbers, step.number)
    return Request.at(plan.points, centre=plan.centre, memo=(old, limits, plan))


def tell(domain: Domain, step: Step, request: Request, observed: Observed) -> Outcome:
    old, limits, plan = request.memo
    x, known = step.x, domain.known_constraints
    common, m = domain.common_random_numbers, old.residuals
    points, rows, good = found = found_at(domain, plan.points, observed)

    if common:
        centres = common_centres(old, plan.centre, rows, good)
    else:
        centres = pool(plan.centre, rows, good & plan.central)
    state, accepted = learn_from_centres(old, centres, known)
    at_anchor = jnp.where(common & good[-1], rows[-1], old.last_row)
    state = state._replace(last_row=jnp.where(accepted, centres.mean, at_anchor))
    pairs, failed = pairs_of(state, plan, centres, accepted, common, found)
    state, slope_surprises, gains = learn_from_pairs(state, limits, pairs, failed)

    surprises = (rows - old.expected(plan.centre)) * (good & plan.central)[:, None]
    gain = divided(accepted.astype(x.dtype), state.level.weight)
    weights = jnp.concatenate([state.expected(plan.centre)[:m], state.duals.prices])
    added = influences(state.slopes.jacobian, surprises, gain, slope_surprises, gains, weights, m)
    added = added.sum(axis=0, keepdims=True) if common else added
    state = state._replace(scatter=state.scatter + matmul(added.T, added))

    state = with_tip(state, domain, points, rows, good & ~plan.central)
    state = with_record(with_counts(state, old, plan, limits, good), known)
    return conclude(old, state, domain, x, good)
