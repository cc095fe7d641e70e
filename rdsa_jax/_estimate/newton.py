"""The Newton direction Υ(H)⁻¹ g, where Υ makes H positive definite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._cpu.newton_solve import solve_across_runs
from rdsa_jax._measure.bounds import Box
from rdsa_jax._schemes.base import matmul

Solver = Callable[[Array, Array], Array]


def solve_by_eigenvalues(hessian: Array, gradient: Array, floor: Array) -> Array:
    eigenvalues, vectors = jnp.linalg.eigh(hessian)
    return matmul(vectors, matmul(gradient, vectors) / jnp.hypot(eigenvalues, floor))


_solve_full = jax.custom_batching.custom_vmap(solve_by_eigenvalues)


@_solve_full.def_vmap
def _solve_many(runs: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
    hessian, gradient, floor = (
        x if is_batched else jnp.broadcast_to(x, (runs, *x.shape))
        for x, is_batched in zip(operands, batched, strict=True)
    )
    one_by_one = jax.vmap(solve_by_eigenvalues)
    if runs < 16 or not 2 <= hessian.shape[-1] <= 24 or hessian.dtype != jnp.float32:
        return one_by_one(hessian, gradient, floor), True

    def in_lanes(hessian: Array, gradient: Array, floor: Array) -> Array:
        return solve_across_runs(jnp.moveaxis(hessian, 0, -1), gradient.T, floor).T

    return jax.lax.platform_dependent(
        hessian, gradient, floor, cpu=in_lanes, default=one_by_one
    ), True


def solve_damped(hessian: Array, gradient: Array, floor: Array) -> Array:
    """Solve with each eigenvalue λ replaced by sqrt(λ² + floor²)."""
    if hessian.ndim == 1:
        return gradient / jnp.hypot(hessian, floor)
    return _solve_full(hessian, gradient, floor)


def solve_definite(matrix: Array, gradient: Array) -> Array:
    return gradient / matrix if matrix.ndim == 1 else jnp.linalg.solve(matrix, gradient)


def newton_direction(
    solve: Solver, hessian: Array, gradient: Array, x: Array, box: Box | None
) -> Array:
    if box is not None and hessian.ndim == 2:
        # Clipping a full Newton step converges to the wrong point. Parameters that press on a
        # bound are decoupled first, so that the others take the step that is right without them.
        room = jnp.where(gradient > 0, x - box.lower, box.upper - x)
        free = room * jnp.abs(jnp.diag(hessian)) > jnp.abs(gradient)
        free |= jnp.isinf(room)
        hessian = jnp.where(jnp.outer(free, free) | np.eye(x.size, dtype=bool), hessian, 0)
    return solve(hessian, gradient)
