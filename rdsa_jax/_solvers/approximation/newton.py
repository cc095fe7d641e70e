"""The Newton direction Υ(H)⁻¹ g, where Υ makes H positive definite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._cpu.newton_solve import solve_across_runs
from rdsa_jax._domain.domain import Domain

_WIDEST_RATIO = 300
Solver = Callable[[Array, Array], Array]


def solve_by_eigenvalues(hessian: Array, gradient: Array, floor: Array) -> Array:
    eigenvalues, vectors = jnp.linalg.eigh(hessian)
    return matmul(vectors, matmul(gradient, vectors) / jnp.hypot(eigenvalues, floor))


def solve_by_products(hessian: Array, gradient: Array, floor: Array) -> Array:
    """The polar factor of H stacked on floor·I ends in floor·(H² + floor²)^(−1/2).

    Newton–Schulz iterations find it. The first ones grow small singular values 2.3-fold each.
    """
    identity = jnp.eye(len(gradient), dtype=hessian.dtype)
    norm = jnp.abs(hessian).sum(axis=0).max() + floor
    floor = jnp.maximum(floor, 1e-15 * norm)

    def iterate(count: Array, x: Array) -> Array:
        linear, cubic = jnp.where(count < 42, jnp.array([2.3, 1.85]), jnp.array([1.5, 0.5]))
        return matmul(x, linear.astype(x.dtype) * identity - cubic.astype(x.dtype) * matmul(x.T, x))

    polar = jax.lax.fori_loop(0, 50, iterate, jnp.vstack([hessian, floor * identity]) / norm)
    return matmul(polar[len(gradient) :], gradient) / floor


_solve_full = jax.custom_batching.custom_vmap(solve_by_eigenvalues)


@_solve_full.def_vmap
def _solve_many(runs: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
    hessian, gradient, floor = (
        x if is_batched else jnp.broadcast_to(x, (runs, *x.shape))
        for x, is_batched in zip(operands, batched, strict=True)
    )
    n = hessian.shape[-1]

    def in_turn(*operands: Array) -> Array:
        """A batched LAPACK call waits on XLA's threads, and several at once can deadlock them."""
        return jax.lax.map(lambda one: solve_by_eigenvalues(*one), operands)

    def in_lanes(hessian: Array, gradient: Array, floor: Array) -> Array:
        quick = solve_across_runs(jnp.moveaxis(hessian, 0, -1), gradient.T, floor).T
        # Its reflections mix stiff and soft parameters, whose digits `eigh` keeps apart.
        diagonal = jnp.hypot(jnp.diagonal(hessian, axis1=1, axis2=2), floor[:, None])
        graded = diagonal.min(axis=1) < diagonal.max(axis=1) / _WIDEST_RATIO

        def redo(pending: tuple[Array, Array]) -> tuple[Array, Array]:
            run = jnp.argmax(pending[0])
            exact = solve_by_eigenvalues(hessian[run], gradient[run], floor[run])
            return pending[0].at[run].set(False), pending[1].at[run].set(exact)

        return jax.lax.while_loop(lambda pending: pending[0].any(), redo, (graded, quick))[1]

    on_cpu = in_lanes if runs >= 16 and 2 <= n <= 24 and hessian.dtype == "float32" else in_turn
    # cuSOLVER takes larger matrices one at a time, while products batch well.
    elsewhere = jax.vmap(solve_by_products if runs > 1 and 32 < n <= 100 else solve_by_eigenvalues)
    return jax.lax.platform_dependent(hessian, gradient, floor, cpu=on_cpu, default=elsewhere), True


def solve_damped(hessian: Array, gradient: Array, floor: Array) -> Array:
    """Solve with each eigenvalue λ replaced by sqrt(λ² + floor²)."""
    if hessian.ndim == 1:
        return gradient / jnp.hypot(hessian, floor)
    return _solve_full(hessian, gradient, floor)


def solve_definite(matrix: Array, gradient: Array) -> Array:
    return gradient / matrix if matrix.ndim == 1 else jnp.linalg.solve(matrix, gradient)


def newton_direction(
    solve: Solver, hessian: Array, gradient: Array, x: Array, domain: Domain
) -> Array:
    if domain.region is not None:
        return domain.region.deflect(lambda slope: solve(hessian, slope), gradient, x, 1)
    if (box := domain.box) is not None and hessian.ndim == 2:
        # Clipping a full Newton step converges to the wrong point. Parameters that press on a
        # bound are decoupled first, so that the others take the step that is right without them.
        room = jnp.where(gradient > 0, x - box.lower, box.upper - x)
        free = room * jnp.abs(jnp.diag(hessian)) > jnp.abs(gradient)
        free |= jnp.isinf(room)
        hessian = jnp.where(jnp.outer(free, free) | np.eye(x.size, dtype=bool), hessian, 0)
    return solve(hessian, gradient)
