"""From the model to the next step's frame and centre."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import ridge
from rdsa_jax._solvers.least_squares import lengths
from rdsa_jax._solvers.least_squares.frame import whitened
from rdsa_jax._solvers.least_squares.limits import Limits
from rdsa_jax._solvers.least_squares.move import (
    PENALTY,
    Bowl,
    Move,
    Walls,
    confined_move,
    free_move,
    whole_move,
)
from rdsa_jax._solvers.least_squares.noise import length
from rdsa_jax._solvers.least_squares.state import FitState, Proposal
from rdsa_jax._solvers.statistics import SURE

NOISE_DAMPING = 2.0  # A gradient that is all noise then moves the answer by under a probe.
BLIND_DAMPING = 20.0  # The same, along a direction that shows no slope
QUIET_BEND = 0.3  # of the noise: the model's error over a move that needs no confirming
FAR = 0.1  # the bend, in misfits, that a move of a parameter's whole size is taken to have
LEEWAY = 10  # times the solver's ridge, as fixed parameters and bounds add their own
HOPE = 0.15  # of the residuals: what a first guess at a move expects to be left


def noise_floor(state: FitState) -> Array:
    """The noise of a measurement as one length, with its constraints and its rounding."""
    m, info = state.residuals, jnp.finfo(state.anchor.dtype)
    rounding = length(matmul(state.rounding, jnp.abs(state.slopes.jacobian[:, :m])))
    rounding += info.eps * length(state.level.mean[:m]) + info.tiny**0.4
    return jnp.sqrt(jnp.sum(state.noise.variances * state.units**2)) + rounding


def merit(state: FitState, row: Array, known: int) -> Array:
    """The loss, and a penalty on broken noisy constraints. Known ones hold at every centre."""
    m = state.residuals
    broken = jnp.maximum(row[..., m + known :], 0) * state.duals.prices[known:]
    return jnp.sum(row[..., :m] ** 2, axis=-1) + PENALTY * broken.sum(axis=-1)


def merit_noise(state: FitState, row: Array, count: Array | float) -> Array:
    m, epsilon = state.residuals, jnp.finfo(row.dtype).eps
    noise = state.noise.of_loss(row[:m], PENALTY / 2 * state.duals.prices, count)
    return noise + 2 * epsilon * jnp.sum(row[:m] ** 2)


def constraint_units(state: FitState) -> Array:
    """What a constraint's unit is worth in residuals, or 0 for one that is far from mattering."""
    m, rises = state.residuals, matmul(state.frame.directions, state.slopes.jacobian)
    normals, spreads = rises[:, m:].T, jnp.sqrt(state.noise.variances[m:])
    across = length(matmul(divided(normals, length(normals)[:, None]), rises[:, :m]))
    near = (state.duals.prices != 0) | (state.expected(state.anchor)[m:] > -SURE * spreads)
    worth = near * divided(across, jnp.maximum(length(normals), spreads))
    return jnp.concatenate([state.units[:m], worth])


def reframed(state: FitState, limits: Limits) -> FitState:
    m, old = state.residuals, state.frame
    misfit = length(state.expected(state.anchor)[:m])
    bend, signal = lengths.aims(misfit, noise_floor(state), state.slopes.counts)
    growth = jnp.where((old.bend > 0) & state.sighted, jnp.sqrt(divided(bend, old.bend)), 1)
    longest = jnp.maximum(limits.usual, state.extents)
    extents = limits.confined(jnp.minimum(state.extents * growth, longest))
    apart = limits.whole | (limits.room(state.anchor) < extents)
    frame = whitened(state.slopes.jacobian[:, :m], extents, bend, signal, apart, limits.whole)
    return state._replace(frame=frame, extents=extents, slopes=state.slopes.reframed(old, frame))


def significance(state: FitState) -> Array:
    """The square of the gradient along each direction, over that gradient's variance."""
    m, prices = state.residuals, 0 * state.duals.prices
    rises = matmul(state.frame.directions, state.slopes.jacobian[:, :m])
    now = state.expected(state.anchor)[:m]
    variance = state.noise.of_product(now, prices) ** 2 / (2 * state.slopes.counts + 1e-6)
    variance += state.noise.of_rows(rises) / jnp.maximum(state.level.weight, 1)
    return divided(matmul(rises, now) ** 2, variance)


def may_depart(state: FitState, known: int) -> Array:
    """Whether a move would gain more from the gradient than it loses to that gradient's noise."""
    squares = significance(state)
    clear = (squares.mean() > 2 + 6 / squares.size) | (squares.max() > 2 * SURE**2)
    broken = jnp.any(state.expected(state.anchor)[state.residuals + known :] > 0)
    return state.departed | broken | (clear & (state.noise.degrees >= 4))


def bowl_of(state: FitState, limits: Limits, remainder: Array) -> tuple[Bowl, Array]:
    """The model around the anchor, and the metric in which its damping is measured.

    `remainder` is what is expected to be left of the residuals after the move.
    """
    m, frame, slopes, prices = state.residuals, state.frame, state.slopes, state.duals.prices
    rises, now = matmul(frame.directions, slopes.jacobian[:, :m]), state.expected(state.anchor)[:m]
    counts = jnp.maximum(slopes.counts, 1)
    faint = 2 * jnp.sum(rises**2, axis=1) * counts < state.noise.margin**2 * state.noise.total
    faint &= significance(state) < SURE**2
    blur, whole_blur = (state.noise.of_product(r, prices) for r in (remainder, now))
    # The slopes belong to the mean of the centres, so what they leave out is counted from there.
    stiff = jnp.maximum(matmul(slopes.bends, jnp.concatenate([remainder, prices])), 0)
    stiff += jnp.where(faint, BLIND_DAMPING * whole_blur, NOISE_DAMPING * blur) / jnp.sqrt(counts)
    behind = matmul(state.level.point - state.anchor, frame.inverse)
    misfit = jnp.maximum(length(now), frame.bend)
    stiffness = frame.stiffness + FAR * misfit / (2 * limits.usual) ** 2
    metric = misfit * matmul(frame.directions * stiffness, frame.directions.T)
    hessian = matmul(rises, rises.T) + jnp.diag(stiff) + state.trust.damping * metric
    return Bowl(matmul(rises, now) - stiff * behind, hessian), metric


def walls_of(state: FitState, domain: Domain, limits: Limits) -> Walls:
    m, known = state.residuals, domain.known_constraints
    normals = state.slopes.jacobian[:, m + known :].T
    variances = state.noise.variances[m + known :]
    # Aim one standard error inside, so that a noisy constraint is more often met than not.
    levels = state.expected(state.anchor)[m + known :]
    levels += jnp.sqrt(divided(variances, state.level.weight))
    # Without noise, what the solver leaves would keep it just broken.
    reach = matmul(jnp.abs(normals), limits.usual * ~limits.whole)
    levels += LEEWAY * ridge(levels.dtype) * reach
    # A normal that may be all noise is followed for one probe only.
    probe = length(matmul(normals, state.frame.directions.T))
    clear = probe**2 > SURE * variances * jnp.sum(1 / jnp.maximum(state.slopes.counts, 1))
    most = jnp.where(clear, length(normals * 2 * limits.usual), probe)
    levels = jnp.where(levels > 0, state.trust.restoring * jnp.minimum(levels, most), levels)
    equal = np.zeros(len(levels), bool)
    if domain.region is None:
        return Walls(levels, normals, equal)
    values, slopes, _ = domain.region.linearized(state.anchor)
    return Walls(
        jnp.concatenate([values[:known], levels]),
        jnp.concatenate([slopes[:known], normals]),
        np.concatenate([domain.region.equal, equal]),
    )


def best_move(state: FitState, domain: Domain, limits: Limits, bowl: Bowl) -> Move:
    if domain.box is None and not state.duals.prices.size and not domain.whole.any():
        return free_move(bowl, state.frame, state.anchor)
    solve = whole_move if domain.whole.any() else confined_move
    move = solve(bowl, state.frame, state.anchor, limits, walls_of(state, domain, limits))
    if domain.region is None:
        return move
    return move._replace(point=domain.rounded(domain.region.project_whole(move.point)))


def propose(state: FitState, domain: Domain, limits: Limits) -> FitState:
    state = state._replace(rounding=limits.rounding, unmoved=limits.whole | ~limits.movable)
    state = state._replace(inert=state.idle & (4 * state.extents > limits.longest))
    state = reframed(state._replace(units=constraint_units(state)), limits)
    m, known, anchor = state.residuals, domain.known_constraints, state.anchor
    now = state.expected(anchor)
    # The residuals' bends count in proportion to what a first, free move would leave of them.
    first = free_move(bowl_of(state, limits, HOPE * now[:m])[0], state.frame, anchor)
    confined = jnp.any(state.proposal.forces != 0) | jnp.any(state.duals.prices != 0)
    bowl, metric = bowl_of(state, limits, jnp.where(confined, now, state.expected(first.point))[:m])
    move = best_move(state, domain, limits, bowl)
    moving = jnp.isfinite(move.point).all() & ~state.unsure
    point = jnp.where(moving, move.point, anchor)
    prices = jnp.where(moving, move.prices, state.duals.prices)
    state = state._replace(duals=state.duals._replace(prices=prices))

    loss, sure = merit(state, now, known), SURE * merit_noise(state, now, 1)
    fall, quiet = loss - merit(state, state.expected(point), known), QUIET_BEND * noise_floor(state)
    bend = jnp.sum(state.frame.stiffness * (point - anchor) ** 2) / 2
    leap = (fall > sure) | (bend > quiet) | state.needs_measuring(point, known)
    departed = may_depart(state, known)
    going = departed | (fall > sure)
    point, leap = jnp.where(going, point, anchor), leap & going
    # At a saddle or on a plateau the model sees no way down, but a probe may have.
    gain = jnp.where(state.level.weight > 0, loss - sure, jnp.inf) - state.tip.ceiling
    tipped = (gain > 0) & (fall < gain / 100)
    z = matmul(point - anchor, state.frame.inverse)
    resistance = divided(*(jnp.sum(z * matmul(form, z)) for form in (bowl.hessian, metric)))
    proposal = Proposal(
        jnp.where(tipped, state.tip.point, point),
        leap | tipped,
        (fall > sure) | tipped,
        jnp.where(tipped, jnp.minimum(gain, loss), fall),
        jnp.where(tipped, 0, resistance),
        jnp.where(moving, move.forces, state.proposal.forces),
    )
    tip = state.tip._replace(ceiling=jnp.where(tipped, jnp.inf, state.tip.ceiling))
    return state._replace(proposal=proposal, tip=tip, departed=departed)
