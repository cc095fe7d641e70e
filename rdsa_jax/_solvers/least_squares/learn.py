"""What a step's measurements change: first its centres, then its pairs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.constraints.visits import SUSPECT
from rdsa_jax._solvers.least_squares import lengths
from rdsa_jax._solvers.least_squares.limits import Limits
from rdsa_jax._solvers.least_squares.model import Level
from rdsa_jax._solvers.least_squares.noise import length
from rdsa_jax._solvers.least_squares.probes import Pairs
from rdsa_jax._solvers.least_squares.propose import merit, merit_noise, noise_floor
from rdsa_jax._solvers.least_squares.state import FitState, Mark, Trust
from rdsa_jax._solvers.statistics import SURE

EASING = 4.0  # of the damping, after a leap that kept over half its promise
GROSS = 10  # times what a probe should change: a crash, not a slope
CHANCE = 0.01  # of taking the noise to have fallen when it has not
STALE = 4.0  # variances of a surprise, at which the old level stops counting in full


class Centres(NamedTuple):
    point: Array
    mean: Array
    weight: Array  # the number of independent measurements
    deviations: Array  # rows of pure noise
    degrees: Array
    compared: Array  # `mean`, less the noise that it is known to share with the anchor


def pool(point: Array, rows: Array, good: Array) -> Centres:
    count = good.sum().astype(point.dtype)
    # Equal rows must give exactly no noise.
    first = jnp.where(count > 0, rows[jnp.argmax(good)], 0)
    rows = jnp.where(good[:, None], rows - first, 0)
    mean = divided(rows.sum(axis=0), count)
    deviations, degrees = (rows - mean) * good[:, None], jnp.maximum(count - 1, 0)
    return Centres(point, first + mean, count, deviations, degrees, first + mean)


def settled_by_constraints(state: FitState, centres: Centres, known: int) -> tuple[Array, Array]:
    """Whether other integers surely win, and surely lose. A price cannot judge a whole step."""
    noisy = slice(state.residuals + known, None)
    before, after = state.expected(state.anchor)[noisy], centres.mean[noisy]
    counts = jnp.maximum(jnp.stack([state.level.weight, centres.weight]), 1)[:, None]
    old, new = SUSPECT * jnp.sqrt(state.noise.variances[noisy] / counts)
    was, now = jnp.maximum(before - old, 0), jnp.maximum(after - new, 0)
    mended = (was > 0) & ((now == 0) | (after + new < was))
    beside = jnp.all((jnp.abs(centres.point - state.anchor) <= 1) | ~state.unmoved)
    stepped = state.needs_measuring(centres.point, known)
    return stepped & mended.any() & jnp.all(now <= was), stepped & beside & ~was.any() & now.any()


def judge(state: FitState, centres: Centres, known: int) -> tuple[Array, Trust]:
    """Whether the centre becomes the anchor, and how far the model is trusted from now on."""
    proposal, trust, before = state.proposal, state.trust, state.expected(state.anchor)
    count, old = jnp.maximum(centres.weight, 1), jnp.maximum(state.level.weight, 1)
    noise = merit_noise(state, before, jnp.minimum(count, old))
    luck = state.noise.total * (1 / count - 1 / old)
    fall = merit(state, before, known) - merit(state, centres.compared, known) + luck
    # Refusing a quiet move for its noise would bias the mean, so that takes far more evidence.
    least = jnp.where(proposal.leap, jnp.where(proposal.promised, 0, -noise), -2 * SURE * noise)
    held = jnp.all(centres.point == state.anchor)
    wins, loses = settled_by_constraints(state, centres, known)
    better = wins | ((fall > least) & ~loses)
    accepted = (centres.weight > 0) & (better | held | (state.level.weight == 0))
    kept = divided(fall + noise, proposal.fall)
    easing = jnp.where(kept > 1 / 2, EASING, jnp.where(kept < 1 / 5, 1 / 2, 1))
    easing = jnp.where(proposal.promised, easing, 2)
    damping = trust.damping / easing
    damping = jnp.where(proposal.leap, damping, jnp.minimum(damping, jnp.sqrt(damping)))
    eased = Trust(
        jnp.maximum(damping, jnp.finfo(fall.dtype).eps),
        jnp.minimum(2 * trust.restoring, 1),
        0 * trust.refusals,
    )
    damping = jnp.minimum(trust.damping + 2 * proposal.resistance, 1 / jnp.finfo(fall.dtype).eps)
    tightened = Trust(damping, trust.restoring / 3, trust.refusals + 1)
    return accepted, keep_if(accepted, eased, keep_if(held, trust, tightened))


def after_leap(state: FitState, centres: Centres) -> FitState:
    """Start the averages afresh. The slopes count for as much as the leap has left of them."""
    m, frame, move = state.residuals, state.frame, centres.point - state.anchor
    surprise, noise = centres.compared - state.expected(centres.point), noise_floor(state)
    real = jnp.maximum(1 - 2 * divided(noise**2, jnp.sum((surprise * state.units) ** 2)), 0)
    slopes = state.slopes.with_secant(move, real * surprise, frame.stiffness)
    bends = matmul(frame.directions**2, frame.stiffness)
    stale = jnp.sum(frame.stiffness * move**2) / noise * (bends / noise)
    calmer = state.noise.scaled(state.noise.share_left(surprise[:m] ** 2, 1, CHANCE))
    return state._replace(
        level=Level(centres.point, centres.mean, centres.weight),
        slopes=slopes.faded(1 / (1 + stale), most=1),
        noise=calmer._replace(degrees=jnp.minimum(calmer.degrees, 1)),
        age=jnp.ones_like(state.age),
        scatter=jnp.zeros_like(state.scatter),
        departed=jnp.ones_like(state.departed),
    )


def misfit_of_level(state: FitState, centres: Centres) -> Array:
    """The model's squared error at the centre, beyond chance, in variances of a measurement."""
    surprise = length((centres.mean - state.expected(centres.point)) * state.units)
    variance = divided(state.level.weight + centres.weight, state.level.weight * centres.weight)
    # A long run looks often, so each look asks for more evidence.
    chance = (STALE + 3 * jnp.log(state.age)) * variance
    # An outlier is no such error. It shows among the step's own repeats, if there are any.
    scatter = divided(jnp.sum((centres.deviations * state.units) ** 2), centres.degrees)
    error = (surprise / jnp.maximum(noise_floor(state), jnp.sqrt(scatter))) ** 2
    return jnp.where((centres.degrees > 0) | state.proposal.leap, jnp.maximum(error - chance, 0), 0)


def after_rest(state: FitState, centres: Centres) -> FitState:
    """Weigh each step by its age, and forget faster if the old centres no longer fit."""
    level, fitting = state.level, 1 / (1 + state.level.weight * misfit_of_level(state, centres))
    keep = fitting * state.age / (state.age + 1)
    level = level.with_centres(centres.point, centres.mean, centres.weight, keep)
    return state._replace(
        level=level,
        slopes=state.slopes.faded(keep),
        noise=state.noise._replace(degrees=keep * state.noise.degrees),
        age=fitting * state.age + 1,
        scatter=state.scatter * (1 - divided(centres.weight, level.weight)) ** 2,
    )


def calmed(state: FitState, centres: Centres) -> FitState:
    """Once the noise has fallen, the noisier measurements count for less."""
    m, surprise = state.residuals, centres.mean - state.expected(centres.point)
    squares = surprise**2 + divided(jnp.sum(centres.deviations**2, axis=0), centres.weight)
    share = state.noise.share_left(squares[:m], centres.weight, CHANCE / state.age**2)
    noise = state.noise.scaled(share)
    return state._replace(
        noise=noise._replace(degrees=share * noise.degrees),
        level=state.level._replace(weight=share * state.level.weight),
        age=jnp.maximum(share * state.age, 1),
    )


def learn_from_centres(state: FitState, centres: Centres, known: int) -> tuple[FitState, Array]:
    m, leap = state.residuals, state.proposal.leap

    def hearing(state: FitState) -> FitState:
        noise = state.noise.heard(centres.deviations, centres.degrees, centres.mean[:m])
        return state._replace(noise=noise)

    heard = hearing(calmed(state, centres))
    accepted, trust = judge(keep_if(state.proposal.promised, state, heard), centres, known)
    # A leap that shows nothing new is only a long quiet move.
    afresh = leap & (state.proposal.promised | (misfit_of_level(state, centres) > 0))
    afresh |= state.needs_measuring(centres.point, known)
    new = keep_if(afresh, hearing(after_leap(state, centres)), after_rest(heard, centres))
    new = new._replace(anchor=centres.point)
    return keep_if(accepted, new, state)._replace(trust=trust), accepted


def learn_from_pairs(
    state: FitState, limits: Limits, pairs: Pairs, failed: Array
) -> tuple[FitState, Array, Array]:
    """Also returns what `Slopes.with_pairs` does, for the error bars."""
    frame, noise = state.frame, noise_floor(state)
    bends = length(pairs.bends_given(state.slopes.jacobian) * state.units)
    gross = (bends > GROSS * (frame.signal + frame.bend)) & (pairs.worth > 0)
    pairs = pairs._replace(worth=jnp.where(gross, 0, pairs.worth))
    slopes, surprises, gains = state.slopes.with_pairs(frame, pairs)
    visits = pairs.columns == jnp.arange(state.anchor.size)[:, None]
    passed, crashed = (jnp.any(visits & flags, axis=1) for flags in (pairs.worth > 0, gross))
    seen = lengths.shown(frame, slopes, state.units, state.noise.margin * noise, state.level.weight)
    growth = jnp.where(passed, lengths.growth_of(frame, limits, seen), 1)
    failures, passes = (jnp.sum(visits & flags, axis=1) for flags in (failed, pairs.worth > 0))
    share = (failures / jnp.maximum(failures + passes, 1)).astype(growth.dtype)
    change = (failures + passes > 0) * (share - state.wariness)
    wariness = state.wariness + lengths.WARINESS_GAIN * change
    growth = lengths.after_failures(growth, failures > passes, wariness, state.failure_rate)
    growth = jnp.where(crashed, 1 / lengths.MOST_SHRINKING, growth)
    extents = jnp.minimum(frame.extents * growth, limits.longest)
    clear = seen.rises * jnp.sqrt(slopes.counts) > SURE * noise
    sighted = state.sighted | jnp.any(passed & (clear | (seen.sure_bends > 2 * SURE * noise)))
    state = state._replace(slopes=slopes, extents=extents, wariness=wariness, sighted=sighted)
    state = state._replace(idle=jnp.where(passed, seen.idle, state.idle))
    return state, surprises, gains


def with_tip(state: FitState, domain: Domain, points: Array, rows: Array, good: Array) -> FitState:
    """Remember the best probe that meets the known constraints."""
    if domain.region is not None:
        values = rows[:, state.residuals : state.residuals + domain.known_constraints]
        good &= jnp.all(jnp.where(domain.region.equal, values == 0, values <= 0), axis=1)
    losses = jnp.where(good, merit(state, rows, domain.known_constraints), jnp.inf)
    best = jnp.argmin(losses)
    ceiling = losses[best] + SURE * merit_noise(state, rows[best], 1)
    return state._replace(
        tip=keep_if(ceiling < state.tip.ceiling, Mark(points[best], ceiling), state.tip)
    )


def with_record(state: FitState, known: int) -> FitState:
    """Go back to the best anchor, if small moves have added up to a sure loss."""
    m, level, record = state.residuals, state.level, state.record
    count = jnp.maximum(level.weight, 1)
    loss = jnp.sum(level.mean[:m] ** 2) - state.noise.total / count
    margin = SURE * merit_noise(state, level.mean, count)
    # Meeting a noisy constraint may rightly cost any amount, and a few repeats may hide the noise.
    fit = jnp.all(level.mean[m + known :] <= 0) & (state.noise.degrees >= 4)
    better = fit & (loss + margin < record.ceiling)
    state = state._replace(record=keep_if(better, Mark(state.anchor, loss + margin), record))
    worse = (loss - margin > record.ceiling) & (state.noise.degrees >= 4)
    back = state._replace(
        anchor=record.point,
        level=level._replace(point=record.point, weight=0 * count),
        slopes=state.slopes.faded(0 * count),
        extents=state.extents / 2,
        age=jnp.ones_like(state.age),
        record=record._replace(ceiling=jnp.full_like(loss, jnp.inf)),
    )
    return keep_if(worse, back, state)
