"""The quadratic program behind a move: minimize a quadratic model within linear constraints.

The move starts at the iterate. The model measures it in multiples z of the directions of a basis,
while bounds and constraints are in the parameters themselves. With the model's Hessian H, and the
constraints' normals B in that basis, the program is solved through its dual:

    free  = the model's minimum without constraints
    λ     = argmin ½·λᵀ(B·H⁻¹·Bᵀ)λ − λ·(the constraints' values at free), λ ≥ 0 for inequalities
    point = free − H⁻¹·Bᵀ·λ
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from rdsa_jax._core.linalg import diagonal_of, divided, matmul
from rdsa_jax._domain.region import multipliers
from rdsa_jax._solvers.least_squares.basis import ProbeBasis
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges

CHOLESKY_RIDGE = 8  # times ε·√N on a unit diagonal, so that rounding leaves it positive definite


class QuadraticModel(NamedTuple):
    """The change in half the loss over a move z: gradient·z + ½·zᵀ·hessian·z."""

    gradient: Array  # (N,)
    hessian: Array  # (N, N), positive semidefinite

    def value_at(self, z: Array) -> Array:
        return jnp.sum(z * (self.gradient + matmul(self.hessian, z) / 2))

    def minimizer(self) -> Array:
        """The Newton step, −hessian⁻¹·gradient."""
        gradient_as_column = self.gradient[:, None]
        return -self.solve(gradient_as_column)[:, 0]

    def solve(self, columns: Array) -> Array:
        """hessian⁻¹·columns, by Cholesky after scaling the diagonal to 1.

        A direction without curvature gets 0.
        """
        scales = divided(jnp.ones_like(self.gradient), jnp.sqrt(diagonal_of(self.hessian)))
        row_scales = scales[:, None]
        scaled_hessian = self.hessian * scales * row_scales
        ridge = CHOLESKY_RIDGE * jnp.finfo(scales.dtype).eps * scales.size**0.5
        factor = jnp.linalg.cholesky(scaled_hessian + jnp.diag(jnp.full_like(scales, ridge)))
        is_lower_triangular = True
        return row_scales * cho_solve((factor, is_lower_triangular), row_scales * columns)


class LinearizedConstraints(NamedTuple):
    """values + normals·move ≤ 0, or = 0 for an equality, for a move of the parameters."""

    values: Array  # (C,), at the iterate
    normals: Array  # (C, N), the gradient of each constraint
    is_equality: Array | np.ndarray  # (C,)

    def values_after(self, move: Array) -> Array:
        return self.values + matmul(self.normals, move)


class Subproblem(NamedTuple):
    """Everything that defines one quadratic program."""

    model: QuadraticModel
    basis: ProbeBasis  # in which the model is written
    iterate: Array  # (N,), where the move starts
    ranges: ParameterRanges  # the bounds, and which parameters are integers
    constraints: LinearizedConstraints


class SubproblemSolution(NamedTuple):
    """The minimum, and its Lagrange multipliers."""

    point: Array  # (N,), where the move ends
    multipliers: Array  # (C,), of the constraints
    bound_multipliers: Array  # (N,), of each parameter's bound


class ChosenBounds(NamedTuple):
    """The one bound of each parameter that enters the program. Every field is shaped (N,)."""

    positions: Array
    signs: Array  # +1 for an upper bound, and −1 for a lower one
    is_pinned: Array  # whether the parameter must lie exactly there


def free_minimum(model: QuadraticModel, basis: ProbeBasis, iterate: Array) -> Array:
    """The point at which the model is least, whatever the bounds and constraints."""
    return iterate + basis.move_of(model.minimizer())


def solve_unconstrained(
    model: QuadraticModel, basis: ProbeBasis, iterate: Array
) -> SubproblemSolution:
    """The solution of a problem that has neither bounds nor constraints."""
    empty = iterate[:0]
    return SubproblemSolution(
        point=free_minimum(model, basis, iterate),
        multipliers=empty,
        bound_multipliers=jnp.zeros_like(iterate),
    )


def solve_constrained(problem: Subproblem, integers: Array | None = None) -> SubproblemSolution:
    """Minimize the model within the bounds and constraints, as in this file's docstring.

    Integer parameters are pinned to their entries in `integers`. Without that they count as real.
    """
    basis = problem.basis
    free = free_minimum(problem.model, basis, problem.iterate)
    bounds = _choose_bounds(problem.ranges, free, integers)
    constraints = _append_bounds(problem.constraints, bounds, problem.iterate)

    normals_in_basis = matmul(constraints.normals, basis.directions.T)
    shift_per_multiplier = problem.model.solve(normals_in_basis.T)
    all_multipliers = multipliers(
        gram=matmul(normals_in_basis, shift_per_multiplier),
        excess=constraints.values_after(free - problem.iterate),
        equal=constraints.is_equality,  # type: ignore[arg-type]
    )
    point = free - basis.move_of(matmul(shift_per_multiplier, all_multipliers))

    first_bound = len(problem.constraints.values)
    bound_multipliers = all_multipliers[first_bound:]
    # The dual is solved with a ridge, which would leave a parameter just off its bound.
    is_on_bound = bounds.is_pinned | (bound_multipliers > 0)
    point = jnp.where(is_on_bound, bounds.positions, point)
    return SubproblemSolution(
        point=jnp.clip(point, problem.ranges.lower, problem.ranges.upper),
        multipliers=all_multipliers[:first_bound],
        bound_multipliers=bound_multipliers,
    )


def _choose_bounds(ranges: ParameterRanges, free: Array, integers: Array | None) -> ChosenBounds:
    """Of a parameter's two bounds, only the one nearer to the `free` minimum is likely to matter.

    An integer that is given a value in `integers` is pinned there instead.
    """
    upper_is_nearer = free - ranges.upper > ranges.lower - free
    positions = jnp.where(upper_is_nearer, ranges.upper, ranges.lower)
    is_pinned = ~ranges.movable
    if integers is not None:
        positions = jnp.where(ranges.is_integer, integers, positions)
        is_pinned |= ranges.is_integer
    signs = jnp.where(upper_is_nearer, 1, -1).astype(free.dtype)
    return ChosenBounds(positions=positions, signs=signs, is_pinned=is_pinned)


def _append_bounds(
    constraints: LinearizedConstraints, bounds: ChosenBounds, iterate: Array
) -> LinearizedConstraints:
    """Write each bound as a further constraint: sign·(parameter − position) ≤ 0."""
    bound_values = bounds.signs * (iterate - bounds.positions)
    return LinearizedConstraints(
        values=jnp.concatenate([constraints.values, bound_values]),
        normals=jnp.concatenate([constraints.normals, jnp.diag(bounds.signs)]),
        is_equality=jnp.concatenate([constraints.is_equality, bounds.is_pinned]),
    )
