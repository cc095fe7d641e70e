"""From a method's answer to a point nearby that meets the noisy constraints."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import PRECISION, allowance, multipliers
from rdsa_jax._solvers.constraints.lagrangian import equalities
from rdsa_jax._solvers.constraints.visits import SUSPECT, Linear, Visits, levels_by_visits

_NUDGE = 0.5  # in probes, the furthest that the normals are followed without a measurement
_NEARBY = 3.0  # in probes, how far a measured point may be to become the answer
_FAINT = 0.05  # of a constraint's steepest slope: less may come from rounding the probes


def nudged(domain: Domain, model: Linear, noisy: Any, frame: Array, answer: Array) -> Array:
    """`answer`, moved by the least number of probes that puts it an error inside.

    The centres aim inside, but their mean and its correction for bias need not be.
    """
    by_integers, frame = matmul(frame * domain.whole, model.normals), frame * ~domain.whole
    along, excess = matmul(frame, model.normals), model.at(answer) + noisy * model.errors
    squares, equal = jnp.sum(along**2, axis=0), equalities(domain, len(noisy))
    # A known constraint is met later on, and so is one that integers move most. Here they only
    # must not get worse.
    mendable = noisy & (squares > jnp.sum(by_integers**2, axis=0))
    excess = jnp.where(mendable, excess, jnp.where(equal, 0, jnp.minimum(excess, 0)))
    # A normal that hardly stands out of the level's error is not worth following.
    excess *= divided(squares, squares + (SUSPECT * model.errors) ** 2)
    move = -matmul(along, multipliers(matmul(along.T, along), excess, equal))
    return answer + matmul(move / jnp.maximum(1, jnp.linalg.norm(move) / _NUDGE), frame)


def wary_levels(levels: Array, errors: Array, usual: Array) -> Array:
    """Only the `usual` error excuses a level. Among points measured once, some look met by luck."""
    return levels + SUSPECT * jnp.maximum(errors - usual, 0) - SUSPECT * jnp.minimum(errors, usual)


def nearest_met(
    domain: Domain, visits: Visits, model: Linear, noisy: Any, answer: Array, known: Any = None
) -> tuple[Array, Array]:
    """The nearest point with whole integers that meets the constraints, and whether any does.

    `known` has the levels and slopes of those that only integers move, at the rounded `answer`.
    """
    nearest = domain.rounded(answer)
    gaps, slopes = known or (answer[:0], model.normals.T[:0])

    def excess(point: Array) -> Array:
        levels, errors = levels_by_visits(domain, visits, model, point)
        slack = allowance(model.normals.T, point, domain.epsilon, 0)
        levels = jnp.where(noisy, wary_levels(levels, errors, model.errors) - slack, 0)
        return jnp.concatenate([levels, gaps + matmul(slopes, point - nearest)])

    steepest = jnp.abs(model.normals * visits.spacing[:, None]).max(axis=0)
    clear = jnp.abs(model.normals) > SUSPECT * model.errors
    clear &= jnp.abs(model.normals) * visits.spacing[:, None] > _FAINT * steepest
    normals = jnp.vstack([(clear & noisy).T * domain.whole * model.normals.T, slopes])
    choices = [nearest, _mended(domain, answer, nearest, excess(nearest), normals), visits.places]
    if not domain.whole.all():
        choices.append(jnp.where(domain.whole, visits.places, answer))
    points, near = jnp.vstack(choices), visits.distances(answer) <= _NEARBY**2
    met = jnp.all(jax.vmap(excess)(points) <= 0, axis=1)
    met &= jnp.pad(jnp.tile(near, len(choices) - 2), (2, 0), constant_values=True)
    distances = jnp.sum(((points - answer) / visits.spacing) ** 2, axis=1)
    return points[jnp.argmin(jnp.where(met, distances, jnp.inf))], met.any()


def _mended(domain: Domain, answer: Array, nearest: Array, excess: Array, normals: Array) -> Array:
    """Take the move that mends the most for the distance that it adds, until none is left."""
    steepest = jnp.abs(normals).max(axis=1)
    # A constraint that no integer moves is not rounding's to mend.
    excess = jnp.where(steepest > 0, excess / steepest, 0)
    normals /= jnp.where(steepest > 0, steepest, 1)[:, None]
    steps = jnp.array([[-1], [1]], nearest.dtype)
    ends = nearest + steps
    inside = True if domain.box is None else ends == jnp.clip(ends, *domain.box)
    added = jnp.maximum((ends - answer) ** 2 - (nearest - answer) ** 2, PRECISION)

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, excess, _ = state
        after = excess[:, None, None] + normals[:, None] * steps
        gains = (jnp.maximum(excess, 0)[:, None, None] - jnp.maximum(after, 0)).sum(axis=0)
        worth = jnp.where(inside & (point == nearest), gains / added, 0)
        side, index = jnp.unravel_index(jnp.argmax(worth), worth.shape)
        helps = worth[side, index] > 0
        step = jnp.where(helps, steps[side, 0], 0)
        return point.at[index].add(step), excess + step * normals[:, index], helps

    return jax.lax.while_loop(lambda s: s[2], move, (nearest, excess, jnp.array(True)))[0]
