"""The Newton engine's answer when there are integers and constraints: measurements decide it.

Every measured point is entered in a table of *visits*. The answer is then rounded to the nearest
point that those visits, and a linear model of the constraints, take to be feasible.

The engine sees no bounds. It works on *unfolded* points, which `space.inside` folds smoothly into
the box, and `space.unfolded` takes back out. Visits keep real parameters unfolded, but integers as
the whole numbers that were measured. `domain.whole` marks the integers. *Noisy* constraints are
those that the objective returns, and `domain.region` has the other, *known* ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import Region
from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.constraints.kinds import noisy_mask
from rdsa_jax._solvers.constraints.prediction import predict_constraints
from rdsa_jax._solvers.constraints.rounding import RoundingProblem, nearest_feasible
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.constraints.visits import MeasuredPoints, add_visits


class SearchPosition(NamedTuple):
    """Where the engine stood when it asked for a step. Each field has an entry per parameter."""

    centre: Array  # of the step's probes, unfolded
    answer: Array  # the last answer, in the visits' coordinates
    probe_extents: Array  # how far one probe can move each parameter


class AnswerPoint(NamedTuple):
    """One point in both coordinates."""

    unfolded: Array
    in_box: Array


class RoundedAnswer(NamedTuple):
    """The answer to give, and what is known of the constraints there."""

    unfolded: Array  # in the visits' coordinates
    in_box: Array  # as the user is given it
    constraints: ConstraintState  # which reports the values at that point


def record_blocks(
    domain: Domain,
    space: Space,
    constraints: ConstraintState,
    blocks: MeasuredPoints,
    position: SearchPosition,
) -> ConstraintState:
    """Enter a step's measurements in the visits.

    The leading axes of `blocks` are (block, point). A block's points are both ends of N probes and
    then its repeated centre. They lie in the box, and have not been rounded yet.
    """
    probe_ends = 2 * domain.n
    if domain.common_random_numbers:
        # Under one seed a repeat is no new evidence, so only one block and one centre count.
        blocks = jax.tree.map(lambda field: field[:1, : probe_ends + 1], blocks)

    centres_per_block = blocks.rows.shape[1] - probe_ends
    visits = constraints.visits._replace(
        # A block's value is the mean of its centres.
        measurement_variances=constraints.block_variances * centres_per_block,
        probe_extents=position.probe_extents,
    )

    rounded_points = jax.vmap(domain.measured_at)(jnp.concatenate(blocks.points))
    measured = MeasuredPoints(
        points=jnp.where(domain.whole, rounded_points, space.unfolded(rounded_points)),
        rows=jnp.concatenate(blocks.rows),
    )
    visits = add_visits(domain, visits, measured, position.centre, position.answer)
    return constraints._replace(visits=visits)


def round_answer(
    domain: Domain, space: Space, constraints: ConstraintState, answer: AnswerPoint
) -> RoundedAnswer:
    """Round the `answer` to a feasible point nearby. If none is found, it stays unrounded."""
    in_visits_coordinates = jnp.where(domain.whole, answer.in_box, answer.unfolded)
    answer = answer._replace(unfolded=in_visits_coordinates)

    problem = _rounding_problem(domain, constraints, answer)
    nearest, is_feasible = nearest_feasible(domain, problem, answer.unfolded)
    rounded = _in_both_coordinates(domain, space, nearest, answer)
    if domain.region is not None:
        rounded = _project_reals(domain.region, space, rounded)
        meets_known = domain.region.excess(rounded.in_box) <= 1  # as a multiple of the allowance
        is_feasible &= meets_known
    answer = keep_if(is_feasible, rounded, answer)

    constraints = constraints._replace(
        visit_corrections=_visit_corrections(domain, constraints, answer.unfolded),
        visits=constraints.visits._replace(none_feasible=~is_feasible),
    )
    return RoundedAnswer(unfolded=answer.unfolded, in_box=answer.in_box, constraints=constraints)


def _rounding_problem(
    domain: Domain, constraints: ConstraintState, answer: AnswerPoint
) -> RoundingProblem:
    """What rounding must respect: noisy constraints, and known ones that only integers move."""
    known = None
    if domain.region is not None:
        known = domain.region.rows_of_integers(domain.rounded(answer.in_box))
    return RoundingProblem(
        visits=constraints.visits,
        model=constraints.linear_model,
        noisy=noisy_mask(domain, constraints.size),
        known=known,
    )


def _in_both_coordinates(
    domain: Domain, space: Space, point: Array, answer: AnswerPoint
) -> AnswerPoint:
    """Pair a `point` in the visits' coordinates with its place in the box.

    A real parameter that is still the `answer`'s keeps that place, which may be exactly on a bound.
    """
    is_unchanged = point == answer.unfolded
    reals_in_box = jnp.where(is_unchanged, answer.in_box, space.inside(point))
    return AnswerPoint(unfolded=point, in_box=jnp.where(domain.whole, point, reals_in_box))


def _project_reals(region: Region, space: Space, point: AnswerPoint) -> AnswerPoint:
    """Move the real parameters of a `point` onto the known constraints, with its integers fixed."""
    projected = region.project(point.in_box, fixed=jnp.asarray(region.whole))
    is_unchanged = projected == point.in_box
    unfolded = jnp.where(is_unchanged, point.unfolded, space.unfolded(projected))
    return AnswerPoint(unfolded=unfolded, in_box=projected)


def _visit_corrections(domain: Domain, constraints: ConstraintState, answer: Array) -> Array:
    """What `constraints.values_at(answer)` must add, to report what the visits predict there."""
    predicted = predict_constraints(domain, constraints.visits, constraints.linear_model, answer)
    no_corrections = jnp.zeros_like(predicted.values)
    uncorrected = constraints._replace(visit_corrections=no_corrections).values_at(answer)
    return predicted.values - uncorrected
