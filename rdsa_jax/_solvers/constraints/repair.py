"""A greedy repair of a rounded point that breaks linear constraints.

    point = the answer, with its integers rounded
    repeat:
        for each integer that has not moved yet, and each step of −1 or +1 within the bounds:
            worth = the total violation that it removes / the squared distance that it adds
        take the step that is worth the most, or stop if none helps

There are N parameters and R constraints. A constraint's *excess* is its value, which is at most 0
where it is met. Being greedy, the search may miss the best feasible point, or all of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import PRECISION


class UnitSteps(NamedTuple):
    """The steps on offer from the rounded answer: down in row 0, and up in row 1."""

    origin: Array  # (N,) the rounded answer
    signs: Array  # (2, 1) −1 and +1
    in_bounds: Array | bool  # (2, N) whether the step ends inside the box
    costs: Array  # (2, N) what it adds to the squared distance from the unrounded answer


class RepairProgress(NamedTuple):
    """What the greedy loop carries."""

    point: Array  # (N,)
    excess: Array  # (R,) at that point
    is_improving: Array  # whether the last try found a step that helps


def repair_rounding(domain: Domain, answer: Array, excess: Array, gradients: Array) -> Array:
    """Round `answer`, and move integers by one while that lowers the violation.

    `excess` is (R,), at the rounded answer. `gradients` is (R, N), and 0 for real parameters.
    """
    # Constraints in different units compare by how many of their steepest steps they are off.
    steepest = jnp.abs(gradients).max(axis=1)
    is_movable = steepest > 0  # A constraint that no integer moves is not rounding's to repair.
    scaled_excess = jnp.where(is_movable, excess / steepest, 0)
    scaled_gradients = gradients / jnp.where(is_movable, steepest, 1)[:, None]

    steps = _unit_steps(domain, answer)
    start = RepairProgress(point=steps.origin, excess=scaled_excess, is_improving=jnp.array(True))
    end = jax.lax.while_loop(
        lambda progress: progress.is_improving,
        lambda progress: _take_best_step(progress, steps, scaled_gradients),
        start,
    )
    return end.point


def _unit_steps(domain: Domain, answer: Array) -> UnitSteps:
    """Each parameter's two steps from the rounded `answer`, and what they cost."""
    origin = domain.rounded(answer)
    signs = jnp.array([[-1], [1]], origin.dtype)
    ends = origin + signs

    in_bounds: Array | bool = True
    if domain.box is not None:
        in_bounds = ends == jnp.clip(ends, domain.box.lower, domain.box.upper)

    added_distances = (ends - answer) ** 2 - (origin - answer) ** 2
    costs = jnp.maximum(added_distances, PRECISION)  # above 0, so that they can divide
    return UnitSteps(origin=origin, signs=signs, in_bounds=in_bounds, costs=costs)


def _take_best_step(progress: RepairProgress, steps: UnitSteps, gradients: Array) -> RepairProgress:
    """Take the step that removes the most violation for its cost, if any removes some."""
    # The axes are (constraint, down or up, parameter).
    excess_after = progress.excess[:, None, None] + gradients[:, None] * steps.signs
    violation_before = jnp.maximum(progress.excess, 0)[:, None, None]
    violation_after = jnp.maximum(excess_after, 0)
    removed = (violation_before - violation_after).sum(axis=0)

    has_not_moved = progress.point == steps.origin
    worth = jnp.where(steps.in_bounds & has_not_moved, removed / steps.costs, 0)
    direction, parameter = jnp.unravel_index(jnp.argmax(worth), worth.shape)

    helps = worth[direction, parameter] > 0
    step = jnp.where(helps, steps.signs[direction, 0], 0)
    return RepairProgress(
        point=progress.point.at[parameter].add(step),
        excess=progress.excess + step * gradients[:, parameter],
        is_improving=helps,
    )
