"""A move when some parameters are integers: a rounding heuristic around a quadratic program.

    solve the relaxed program, in which integers count as real
    round its integers in four ways
    for each, pin the integers and let the real parameters adjust
    take the one that breaks the linearized constraints least, and then has the lowest model value

The move starts at the iterate, which is the last accepted point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.subproblem import (
    LinearizedConstraints,
    Subproblem,
    SubproblemSolution,
    solve_constrained,
)

# A constraint counts as broken beyond this share of the most that a probe could change it. Tuned.
VIOLATION_TOLERANCE = 1e-3

# The entries of a trial's score.
VIOLATION = 0
MODEL_VALUE = 1


class RoundingTrial(NamedTuple):
    """The best move for one choice of the integers."""

    solution: SubproblemSolution
    score: Array  # its total violation of the constraints, and then its value in the model


def solve_with_integers(problem: Subproblem) -> SubproblemSolution:
    """The best of a few roundings, as in this file's docstring."""
    relaxed = solve_constrained(problem)
    roundings = _candidate_roundings(problem, relaxed)
    trials = jax.vmap(lambda integers: _try_rounding(problem, integers))(roundings)

    violations = trials.score[:, VIOLATION]
    is_least_violated = violations <= violations.min()
    best = jnp.argmin(jnp.where(is_least_violated, trials.score[:, MODEL_VALUE], jnp.inf))

    # Once the integers are pinned, a constraint's multiplier is 0 if only they can meet it, and
    # higher than the relaxed one if the real parameters must. The higher of the two is kept.
    pinned_multipliers = trials.solution.multipliers[best]
    is_feasible = trials.score[best, VIOLATION] == 0
    is_higher = pinned_multipliers > relaxed.multipliers
    use_pinned = is_feasible & is_higher & ~problem.constraints.is_equality
    return SubproblemSolution(
        point=trials.solution.point[best],
        multipliers=jnp.where(use_pinned, pinned_multipliers, relaxed.multipliers),
        bound_multipliers=relaxed.bound_multipliers,
    )


def _candidate_roundings(problem: Subproblem, relaxed: SubproblemSolution) -> Array:
    """Four choices of the integers, shaped (4, N). Entries of real parameters mean nothing."""
    unchanged = problem.iterate
    nearest = jnp.floor(relaxed.point + 0.5)

    # Round each in the sense that lowers the active constraints.
    constraint_slopes = matmul(relaxed.multipliers, problem.constraints.normals)
    up_or_nearest = jnp.where(constraint_slopes < 0, jnp.ceil(relaxed.point), nearest)
    to_feasible_side = jnp.where(constraint_slopes > 0, jnp.floor(relaxed.point), up_or_nearest)

    # Change only the integer that the relaxed solution moves furthest, and only by 1.
    relaxed_move = relaxed.point - problem.iterate
    furthest = jnp.argmax(jnp.abs(relaxed_move) * problem.ranges.is_integer)
    unit_move = (jnp.arange(relaxed_move.size) == furthest) * jnp.sign(relaxed_move)
    one_changed = jnp.clip(problem.iterate + unit_move, problem.ranges.lower, problem.ranges.upper)
    return jnp.stack([unchanged, nearest, to_feasible_side, one_changed])


def _try_rounding(problem: Subproblem, integers: Array) -> RoundingTrial:
    """Solve for the real parameters with the integers pinned, and score the result."""
    solution = solve_constrained(problem, integers)
    move = solution.point - problem.iterate
    violation = _total_violation(problem.constraints, move, problem.basis.extents)
    model_value = problem.model.value_at(problem.basis.coordinates_of(move))
    return RoundingTrial(solution=solution, score=jnp.stack([violation, model_value]))


def _total_violation(constraints: LinearizedConstraints, move: Array, extents: Array) -> Array:
    """The sum of the violations after a `move`, without those that are negligible.

    `extents` are the most that a probe moves each parameter.
    """
    values = constraints.values_after(move)
    violations = jnp.where(constraints.is_equality, jnp.abs(values), values)
    change_over_probe = matmul(jnp.abs(constraints.normals), extents)
    is_broken = divided(violations, change_over_probe) > VIOLATION_TOLERANCE
    return jnp.sum(jnp.where(is_broken, violations, 0))
