"""Standard errors of a fit, from the scatter of what its own measurements did to the gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.frame import Frame
from rdsa_jax._solvers.least_squares.model import Level, Slopes
from rdsa_jax._solvers.least_squares.noise import Noise, length

LEAST_CENTRES, LEAST_PAIRS = 8, 1.5
MOST_DOUBT = 0.4  # the share of a parameter's curvature that may be noise or bias
DOUBTED_NOISE = 4  # variances: chance rarely makes a slope of nothing look larger
MOST_TREND = 4  # standard errors between the answer and the mean of the centres


class Evidence(NamedTuple):
    answer: Array
    level: Level
    slopes: Slopes
    noise: Noise
    frame: Frame
    scatter: Array
    prices: Array
    forces: Array
    unmoved: Array
    inert: Array


def influences(
    jacobian: Array, centres: Array, gain: Array, pairs: Array, gains: Array, weights: Array, m: int
) -> Array:
    """What each surprise, of a centre or of a pair, added to the gradient and to the levels."""
    by_level = jnp.concatenate([matmul(centres[:, :m], jacobian[:, :m].T), centres[:, m:]], axis=1)
    by_slopes = jnp.pad((gains * matmul(pairs, weights)).T, ((0, 0), (0, weights.size - m)))
    return jnp.concatenate([gain * by_level, by_slopes])


def sensitivity(hessian: Array, rows: Array, active: Array) -> Array:
    """How the minimum moves with the gradient, and with the levels of the `active` rows."""
    n, units = len(hessian), divided(jnp.ones(()), jnp.sqrt(jnp.diag(hessian)))
    norms = divided(active.astype(rows.dtype), length(rows * units))
    units = jnp.concatenate([units, norms]).astype(rows.dtype)
    system = jnp.block([[hessian, rows.T], [rows, jnp.zeros((len(rows),) * 2, rows.dtype)]])
    ridge = jnp.where(units > 0, 16 * jnp.finfo(rows.dtype).eps, 1).astype(rows.dtype)
    ridge = jnp.diag(jnp.where(jnp.arange(units.size) < n, ridge, -ridge))
    return (jnp.linalg.inv(system * units * units[:, None] + ridge) * units * units[:, None])[:n]


def standard_errors(seen: Evidence) -> Array:
    """NaN for a parameter that the residuals do not determine, or before the fit has settled."""
    frame, slopes, n, count = seen.frame, seen.slopes, seen.answer.size, seen.prices.size
    m, directions = seen.level.mean.size - count, seen.frame.directions
    row, rises = seen.level.at(seen.answer, slopes.jacobian), matmul(directions, slopes.jacobian)
    weights = jnp.concatenate([row[:m], seen.prices])
    blur = seen.noise.total / (2 * slopes.counts + 1e-6)
    # The third differences that bias a slope are guessed from the first and the second.
    bends = jnp.maximum(jnp.sum(slopes.bends[:, :m] ** 2, axis=1) - 8 * blur, 0)
    bias = divided(bends / 3, jnp.sqrt(jnp.sum(rises[:, :m] ** 2, axis=1) + bends))
    # Gauss–Newton leaves out the residuals' own bends. Those that flatten the loss matter.
    flattening = jnp.maximum(-matmul(slopes.bends, weights), 0)
    doubt = DOUBTED_NOISE * blur + bias**2 + flattening
    hessian = matmul(rises[:, :m], rises[:, :m].T) + jnp.diag(doubt / 64)  # invertible

    spread = jnp.sqrt(jnp.diag(seen.scatter))
    held = seen.unmoved | seen.inert | (seen.forces > 2 * spread[:n])
    rows = jnp.concatenate([rises[:, m:].T, directions.T])
    moves = sensitivity(hessian, rows, jnp.concatenate([seen.prices != 0, held]))
    moves = matmul(directions.T, moves)
    by_slope, by_level = moves[:, :n], moves[:, n : n + count]
    # A parameter that is held gets the error that it would have if it alone were let go.
    axes = matmul(frame.inverse, hessian)
    alone = divided(frame.inverse, jnp.sum(axes * frame.inverse, axis=1)[:, None])
    by_slope, by_level = jnp.where(held[:, None], alone, by_slope), by_level * ~held[:, None]
    doubted = jnp.sum(by_slope**2 * doubt, axis=1)
    doubted = divided(doubted, doubted + jnp.sum(matmul(by_slope, hessian) * by_slope, axis=1))

    effects = jnp.concatenate([matmul(by_slope, directions), by_level], axis=1)
    variance = jnp.sum(matmul(effects, seen.scatter) * effects, axis=1)
    # Few measurements tell their own scatter poorly, as in Student's t.
    variance = jnp.maximum(variance, 0) * (1 + divided(jnp.ones_like(blur) * 6, seen.level.weight))
    # A bias in no particular direction meets about the largest of the residuals.
    variance += jnp.sum((by_slope * bias) ** 2, axis=1) * jnp.max(row[:m] ** 2)
    # Under a steady drift the answer lags by 1.5 times this.
    trend = seen.answer - seen.level.point
    left = matmul(by_slope, matmul(rises[:, :m], row[:m])) + matmul(by_level, row[m:])
    errors = jnp.sqrt(variance + jnp.where(held, 0, trend**2 + left**2)) / jnp.sqrt(1 - doubted)

    measured = (slopes.counts >= LEAST_PAIRS) | held | (seen.forces > 0)
    settled = (seen.level.weight >= LEAST_CENTRES) & measured.all()
    settled &= seen.noise.variances.sum() > 0
    determined = (doubted <= MOST_DOUBT) & (variance > 0) & ~seen.inert
    steady = jnp.all(held | (doubted > MOST_DOUBT) | (trend**2 <= MOST_TREND**2 * variance))
    return jnp.where(settled & steady & determined, errors, jnp.nan)
