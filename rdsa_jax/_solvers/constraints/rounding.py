"""Round an answer's integers to a point nearby that meets the constraints c(x) ≤ 0.

    candidates = the answer, plainly rounded
                 that point, repaired greedily along the constraints' gradients
                 every visit near the answer
                 each of those visits, with the answer's real parameters
    choose the nearest candidate that is predicted to be feasible

A *visit* is a point that was measured. *Noisy* constraints are those that the objective returns,
and *known* ones can be computed anywhere. A point's *excess* is how far it breaks each constraint,
and is at most 0 where it meets it. `domain.whole` marks the integers among the N parameters.

SUSPECT is the number of standard errors at which an effect is taken seriously.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import allowance
from rdsa_jax._solvers.constraints.linear_model import LinearModel
from rdsa_jax._solvers.constraints.prediction import cautious_values, predict_constraints
from rdsa_jax._solvers.constraints.repair import repair_rounding
from rdsa_jax._solvers.constraints.visits import SUSPECT, Visits

# Both are empirical.
FARTHEST_VISIT = 3.0  # in probes, how far from the answer a visit may be to replace it
FAINTEST_SLOPE = 0.05  # of a constraint's steepest; a fainter one may come from rounding the probes


class RoundingProblem(NamedTuple):
    """What is known of the constraints around the answer."""

    visits: Visits
    model: LinearModel  # of all M constraints
    noisy: np.ndarray  # (M,) marks those that the visits and the model are to judge
    # The known inequalities that only integers move, if there are any: their (rows,) values and
    # their (rows, N) gradients at the plainly rounded answer.
    known: tuple[Array, Array] | None = None


class RoundedPoint(NamedTuple):
    """The chosen candidate."""

    point: Array  # (N,) with whole integers
    is_feasible: Array  # If not, no candidate was, and the point is the plainly rounded answer.


class RoundingCandidates(NamedTuple):
    """The points with whole integers to choose from."""

    points: Array  # (candidates, N)
    is_nearby: Array  # (candidates,) whether each is near enough to be chosen


def nearest_feasible(domain: Domain, problem: RoundingProblem, answer: Array) -> RoundedPoint:
    """The nearest candidate to `answer` that meets the constraints, as in the pseudocode above."""
    rounded = domain.rounded(answer)
    known_values, known_gradients = _known_inequalities(problem, answer)

    def excess_at(point: Array) -> Array:
        """The excess of the M constraints, and then of the known inequalities."""
        known_excess = known_values + matmul(known_gradients, point - rounded)
        return jnp.concatenate([_noisy_excess(domain, problem, point), known_excess])

    gradients = jnp.vstack([_noisy_gradients(domain, problem), known_gradients])
    repaired = repair_rounding(domain, answer, excess_at(rounded), gradients)
    candidates = _candidates(domain, problem.visits, answer, [rounded, repaired])

    is_feasible = jnp.all(jax.vmap(excess_at)(candidates.points) <= 0, axis=1)
    eligible = is_feasible & candidates.is_nearby
    probes_from_answer = (candidates.points - answer) / problem.visits.probe_extents
    squared_distances = jnp.sum(probes_from_answer**2, axis=1)
    best = jnp.argmin(jnp.where(eligible, squared_distances, jnp.inf))
    return RoundedPoint(point=candidates.points[best], is_feasible=eligible.any())


def _known_inequalities(problem: RoundingProblem, answer: Array) -> tuple[Array, Array]:
    """Their values and gradients, as arrays with no rows if the problem has none."""
    if problem.known is not None:
        return problem.known
    no_values = answer[:0]
    no_gradients = problem.model.normals.T[:0]
    return no_values, no_gradients


def _noisy_excess(domain: Domain, problem: RoundingProblem, point: Array) -> Array:
    """(M,) The predicted excess of each noisy constraint at `point`, and 0 for the others."""
    model = problem.model
    predicted = predict_constraints(domain, problem.visits, model, point)
    values = cautious_values(predicted.values, predicted.errors, usual_errors=model.errors)
    floating_point_slack = allowance(model.normals.T, point, domain.epsilon, units=0)
    return jnp.where(problem.noisy, values - floating_point_slack, 0)


def _noisy_gradients(domain: Domain, problem: RoundingProblem) -> Array:
    """(M, N) The noisy constraints' clear slopes in the integers, and 0 for everything else."""
    is_clear = _is_clear_slope(problem.model, problem.visits.probe_extents)
    is_trusted = is_clear & problem.noisy
    gradients = problem.model.normals.T
    return is_trusted.T * domain.whole * gradients


def _is_clear_slope(model: LinearModel, probe_extents: Array) -> Array:
    """(N, M) Which entries of the model's gradients are neither noise nor an effect of rounding."""
    change_per_unit = jnp.abs(model.normals)
    above_noise = change_per_unit > SUSPECT * model.errors

    extents = probe_extents[:, None]
    steepest_per_probe = jnp.abs(model.normals * extents).max(axis=0)
    not_faint = change_per_unit * extents > FAINTEST_SLOPE * steepest_per_probe
    return above_noise & not_faint


def _candidates(
    domain: Domain, visits: Visits, answer: Array, roundings: list[Array]
) -> RoundingCandidates:
    """The answer's own `roundings`, which always count as nearby, and then points from visits."""
    from_visits = [visits.points]
    has_real_parameters = not domain.whole.all()
    if has_real_parameters:
        with_answers_reals = jnp.where(domain.whole, visits.points, answer)
        from_visits.append(with_answers_reals)

    visit_is_nearby = visits.squared_distances(answer) <= FARTHEST_VISIT**2
    is_nearby = jnp.tile(visit_is_nearby, len(from_visits))
    return RoundingCandidates(
        points=jnp.vstack(roundings + from_visits),
        is_nearby=jnp.pad(is_nearby, (len(roundings), 0), constant_values=True),
    )
