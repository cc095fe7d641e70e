"""Solving Υ(H)·p = g, where Υ replaces each eigenvalue λ of H by √(λ² + floor²).

Υ(H) is positive definite for any symmetric H, so −p goes downhill for the gradient g. The solution
is p = (H² + floor²·I)^(−1/2) g.

One run finds it from an eigendecomposition. A batch of runs under `vmap` would be slow that way, so
it gets another route to the same answer where one pays:

    CPU, many small float32 matrices       `solve_across_runs`, elementwise across the runs
    CPU, otherwise                         eigendecompositions, one run after another
    accelerator, middle-sized matrices     matrix products alone
    accelerator, otherwise                 a batched eigendecomposition
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._cpu.newton_solve import solve_across_runs

# Where each route is taken, by the number of runs and of parameters (tuned for speed).
LEAST_RUNS_ACROSS = 16
SIZES_ACROSS_RUNS = range(2, 25)
SIZES_BY_PRODUCTS = range(33, 101)
# `solve_across_runs` is not trusted on a matrix whose diagonal spans more than this ratio (tuned).
WIDEST_DIAGONAL_RATIO = 300

# A Newton–Schulz step maps each singular value s to a·s − b·s³. These are the pairs (a, b).
GROWING_COEFFICIENTS = (2.3, 1.85)  # Small values grow 2.3-fold, and none leaves (0, 1].
CONVERGING_COEFFICIENTS = (1.5, 0.5)  # the classical ones, which converge to 1
LEAST_RELATIVE_FLOOR = 1e-15  # of the matrix's norm, so that no singular value starts below it
GROWING_STEPS = 42  # enough to lift that least value to about 1, as 2.3⁴² ≈ 10¹⁵
CONVERGING_STEPS = 8


def solve_damped(hessian: Array, gradient: Array, floor: Array) -> Array:
    """Solve with each eigenvalue λ replaced by √(λ² + floor²). A vector stands for a diagonal."""
    if hessian.ndim == 1:
        return gradient / jnp.hypot(hessian, floor)
    return _solve_full(hessian, gradient, floor)


def solve_by_eigenvalues(hessian: Array, gradient: Array, floor: Array) -> Array:
    """With H = V·diag(λ)·Vᵀ, the solution is V·(Vᵀg / √(λ² + floor²))."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(hessian)
    gradient_in_eigenbasis = matmul(gradient, eigenvectors)
    damped_eigenvalues = jnp.hypot(eigenvalues, floor)
    return matmul(eigenvectors, gradient_in_eigenbasis / damped_eigenvalues)


def solve_by_products(hessian: Array, gradient: Array, floor: Array) -> Array:
    """The same solution from matrix products alone, which batch well on an accelerator.

    Stack H on floor·I to make A. Its polar factor is A·(AᵀA)^(−1/2), whose lower half is
    floor·(H² + floor²·I)^(−1/2): the wanted inverse, times the floor.
    """
    n = len(gradient)
    identity = jnp.eye(n, dtype=hessian.dtype)
    largest_column_sum = jnp.abs(hessian).sum(axis=0).max()
    norm_bound = largest_column_sum + floor
    floor = jnp.maximum(floor, LEAST_RELATIVE_FLOOR * norm_bound)

    stacked = jnp.vstack([hessian, floor * identity])
    lower_half = _polar_factor(stacked / norm_bound, identity)[n:]
    return matmul(lower_half, gradient) / floor


def _polar_factor(matrix: Array, identity: Array) -> Array:
    """Drive singular values in (0, 1] to 1, by Newton–Schulz steps X ← X·(a·I − b·XᵀX)."""

    def newton_schulz_step(count: Array, x: Array) -> Array:
        growing = jnp.array(GROWING_COEFFICIENTS)
        converging = jnp.array(CONVERGING_COEFFICIENTS)
        a, b = jnp.where(count < GROWING_STEPS, growing, converging)
        factor = a.astype(x.dtype) * identity - b.astype(x.dtype) * matmul(x.T, x)
        return matmul(x, factor)

    return jax.lax.fori_loop(0, GROWING_STEPS + CONVERGING_STEPS, newton_schulz_step, matrix)


# It is `solve_by_eigenvalues`, except that `vmap` turns it into `_solve_batch`.
_solve_full = jax.custom_batching.custom_vmap(solve_by_eigenvalues)


class _Systems(NamedTuple):
    """A batch of systems, with a leading axis of runs. One run's slice has the same fields."""

    hessian: Array
    gradient: Array
    floor: Array


@_solve_full.def_vmap
def _solve_batch(
    runs: int, is_batched: list[bool], hessian: Array, gradient: Array, floor: Array
) -> tuple[Array, bool]:
    """The `vmap` rule. It returns each run's solution, and True to say that these are batched."""
    hessian_is_batched, gradient_is_batched, floor_is_batched = is_batched
    systems = _Systems(
        hessian=_for_each_run(hessian, hessian_is_batched, runs),
        gradient=_for_each_run(gradient, gradient_is_batched, runs),
        floor=_for_each_run(floor, floor_is_batched, runs),
    )
    solutions = jax.lax.platform_dependent(
        systems, cpu=_solve_on_cpu, default=_solve_on_accelerator
    )
    return solutions, True


def _for_each_run(operand: Array, is_batched: bool, runs: int) -> Array:
    """Give an operand that all runs share a leading axis of runs."""
    return operand if is_batched else jnp.broadcast_to(operand, (runs, *operand.shape))


def _solve_on_accelerator(systems: _Systems) -> Array:
    """Products batch well on any accelerator.

    Above 32 rows, an eigendecomposition takes the runs one at a time, unless cuSOLVER is 11.7.1 or
    newer. The two routes have not been timed against each other on such a version.
    """
    runs, n = systems.gradient.shape
    use_products = runs > 1 and n in SIZES_BY_PRODUCTS
    solve = solve_by_products if use_products else solve_by_eigenvalues
    return jax.vmap(solve)(systems.hessian, systems.gradient, systems.floor)


def _solve_on_cpu(systems: _Systems) -> Array:
    """Many small float32 systems are solved all at once, and any others one by one."""
    runs, n = systems.gradient.shape
    many_and_small = runs >= LEAST_RUNS_ACROSS and n in SIZES_ACROSS_RUNS
    if many_and_small and systems.hessian.dtype == "float32":
        return _solve_all_at_once(systems)
    # A batched LAPACK call waits on XLA's threads, and several at once can deadlock them.
    return jax.lax.map(_solve_one, systems)


def _solve_one(system: _Systems) -> Array:
    return solve_by_eigenvalues(system.hessian, system.gradient, system.floor)


class _Repairs(NamedTuple):
    """The state of the loop that solves some runs again."""

    pending: Array  # for each run, whether it still has to be solved by eigenvalues
    solutions: Array


def _solve_all_at_once(systems: _Systems) -> Array:
    """Solve across the runs, and then redo by eigenvalues those that are badly scaled."""
    runs_last = jnp.moveaxis(systems.hessian, 0, -1)
    quick_solutions = solve_across_runs(runs_last, systems.gradient.T, systems.floor).T

    def any_pending(repairs: _Repairs) -> Array:
        return repairs.pending.any()

    def repair_next(repairs: _Repairs) -> _Repairs:
        run = jnp.argmax(repairs.pending)
        system = jax.tree.map(lambda batch: batch[run], systems)
        return _Repairs(
            pending=repairs.pending.at[run].set(False),
            solutions=repairs.solutions.at[run].set(_solve_one(system)),
        )

    start = _Repairs(pending=_is_badly_scaled(systems), solutions=quick_solutions)
    return jax.lax.while_loop(any_pending, repair_next, start).solutions


def _is_badly_scaled(systems: _Systems) -> Array:
    """For each run, whether its parameters differ too much in curvature for `solve_across_runs`.

    That routine's reflections mix stiff and soft parameters, whose digits `eigh` keeps apart.
    """
    diagonals = jnp.diagonal(systems.hessian, axis1=1, axis2=2)
    damped = jnp.hypot(diagonals, systems.floor[:, None])
    return damped.min(axis=1) < damped.max(axis=1) / WIDEST_DIAGONAL_RATIO
