"""The next point: a damped Gauss–Newton step that keeps to the bounds and the constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.region import multipliers
from rdsa_jax._solvers.least_squares.frame import Frame
from rdsa_jax._solvers.least_squares.limits import Limits

PENALTY = 4  # times the price: twice what makes a broken constraint cost more than it gains


class Bowl(NamedTuple):
    """Half the loss, as gradient·z + zᵀ·hessian·z/2, for a move of z in the frame's directions."""

    gradient: Array
    hessian: Array

    def solve(self, columns: Array) -> Array:
        units = divided(jnp.ones_like(self.gradient), jnp.sqrt(jnp.diag(self.hessian)))
        ridge = jnp.diag(jnp.full_like(units, 8 * jnp.finfo(units.dtype).eps * units.size**0.5))
        root = jnp.linalg.cholesky(self.hessian * units * units[:, None] + ridge)
        return units[:, None] * cho_solve((root, True), units[:, None] * columns)

    def lowest(self) -> Array:
        return -self.solve(self.gradient[:, None])[:, 0]

    def height(self, z: Array) -> Array:
        return jnp.sum(z * (self.gradient + matmul(self.hessian, z) / 2))


class Walls(NamedTuple):
    """Linear constraints on a move: levels + normals·move ≤ 0, or = 0 where `equal`."""

    levels: Array
    normals: Array
    equal: np.ndarray


class Move(NamedTuple):
    point: Array
    prices: Array  # of the constraints
    forces: Array  # of the bounds


def free_move(bowl: Bowl, frame: Frame, x: Array) -> Move:
    return Move(x + matmul(bowl.lowest(), frame.directions), x[:0], jnp.zeros_like(x))


def confined_move(
    bowl: Bowl, frame: Frame, x: Array, limits: Limits, walls: Walls, integers: Array | None = None
) -> Move:
    """With `integers`, the whole parameters take those values."""
    count, free = len(walls.equal), free_move(bowl, frame, x).point
    # Of a parameter's two bounds, only the one that it is heading for is likely to matter.
    upwards = free - limits.upper > limits.lower - free
    bounds, fixed = jnp.where(upwards, limits.upper, limits.lower), ~limits.movable
    if integers is not None:
        bounds, fixed = jnp.where(limits.whole, integers, bounds), fixed | limits.whole
    signs = jnp.where(upwards, 1, -1).astype(x.dtype)
    normals = jnp.concatenate([walls.normals, jnp.diag(signs)])
    levels = jnp.concatenate([walls.levels, signs * (x - bounds)])
    rows = matmul(normals, frame.directions.T)
    turns, excess = bowl.solve(rows.T), levels + matmul(normals, free - x)
    equal = jnp.concatenate([walls.equal, fixed])
    forces = multipliers(matmul(rows, turns), excess, equal)  # type: ignore[arg-type]
    point = free - matmul(matmul(turns, forces), frame.directions)
    point = jnp.where(fixed | (forces[count:] > 0), bounds, point)
    return Move(jnp.clip(point, limits.lower, limits.upper), forces[:count], forces[count:])


def whole_move(bowl: Bowl, frame: Frame, x: Array, limits: Limits, walls: Walls) -> Move:
    """Round the integers in a few ways, let the other parameters adjust, and take the best."""
    relaxed = confined_move(bowl, frame, x, limits, walls)
    wish, push = relaxed.point, matmul(relaxed.prices, walls.normals)
    nearest = jnp.floor(wish + 0.5)
    safe = jnp.where(push > 0, jnp.floor(wish), jnp.where(push < 0, jnp.ceil(wish), nearest))
    keenest = jnp.arange(x.size) == jnp.argmax(jnp.abs(wish - x) * limits.whole)
    single = jnp.clip(x + keenest * jnp.sign(wish - x), limits.lower, limits.upper)

    def attempt(integers: Array) -> tuple[Move, Array]:
        move = confined_move(bowl, frame, x, limits, walls, integers)
        levels = walls.levels + matmul(walls.normals, move.point - x)
        excess = jnp.where(walls.equal, jnp.abs(levels), levels)
        broken = divided(excess, matmul(jnp.abs(walls.normals), frame.extents)) > 1e-3
        cost = bowl.height(matmul(move.point - x, frame.inverse))
        return move, jnp.stack([jnp.sum(jnp.where(broken, excess, 0)), cost])

    moves, scores = jax.vmap(attempt)(jnp.stack([x, nearest, safe, single]))
    best = jnp.argmin(jnp.where(scores[:, 0] <= scores[:, 0].min(), scores[:, 1], jnp.inf))
    # Once the integers are fixed, a constraint has no price if only they can meet it, and a higher
    # one if the other parameters must.
    dearer = (scores[best, 0] == 0) & (moves.prices[best] > relaxed.prices) & ~walls.equal
    prices = jnp.where(dearer, moves.prices[best], relaxed.prices)
    return Move(moves.point[best], prices, relaxed.forces)
