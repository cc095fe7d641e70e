"""Choose the next centre: the point that the next step measures and probes around.

The iterate is the last accepted point. Points are compared by their merit, which is the sum of
squared residuals plus a penalty on broken constraints. `at_iterate` are the residuals and then the
constraints that the linear model predicts there. Probes are the points of the finite differences.

    minimize the damped Gauss–Newton model within the bounds and constraints
    call the move testable if one measurement should show its decrease in merit
    call it long if it is testable, or if the linear model cannot vouch for it
    stay at the start until something stands out from the noise
    go to the best probe instead, if that is surely far better than what the model offers
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.gauss_newton import (
    LocalFit,
    damped_model,
    damping_metric,
    local_fit,
)
from rdsa_jax._solvers.least_squares.integer_move import solve_with_integers
from rdsa_jax._solvers.least_squares.linearize import linearize_constraints
from rdsa_jax._solvers.least_squares.merit import merit, merit_std, noise_norm
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges
from rdsa_jax._solvers.least_squares.state import FitState, Proposal
from rdsa_jax._solvers.least_squares.subproblem import (
    QuadraticModel,
    Subproblem,
    SubproblemSolution,
    free_minimum,
    solve_constrained,
    solve_unconstrained,
)
from rdsa_jax._solvers.statistics import SURE

# These are tuned, not derived.
GUESSED_REMAINDER = 0.15  # the share of the residuals that a first guess expects a move to leave
SHORT_MOVE_ERROR = 0.3  # in norms of the noise: the most model error over a move that is short
PROBE_ADVANTAGE = 100  # times the model's decrease: what the best probe must offer to replace it

# To leave the start, the gradient's N squared z-scores must have a mean above
# BREAK_EVEN + CHANCE_SUM / N, or one of them must be above SINGLE_SQUARED_Z_SCORE.
BREAK_EVEN = 2  # where a move gains as much from the gradient as it loses to the gradient's noise
CHANCE_SUM = 6
SINGLE_SQUARED_Z_SCORE = 2 * SURE**2


class GaussNewtonMove(NamedTuple):
    """A solved subproblem, and the model that it was solved in."""

    solution: SubproblemSolution
    hessian: Array  # (N, N), of the damped model, in the basis
    metric: Array  # (N, N), the part of it that the damping multiplies


class IterateMerit(NamedTuple):
    """The merit that a move has to beat."""

    value: Array  # by the model
    margin: Array  # the least difference from it that one measurement would surely show


def propose_centre(state: FitState, domain: Domain, ranges: ParameterRanges) -> FitState:
    """The state with its next proposal, and with the multipliers that belong to that."""
    at_iterate = state.predict(state.iterate)
    move = _gauss_newton_move(state, domain, ranges, at_iterate)
    state = state._replace(multipliers=move.solution.multipliers)
    state = state._replace(may_leave_start=_may_leave_start(state, domain, at_iterate))

    # The merit depends on the new multipliers.
    current = IterateMerit(
        value=merit(state, domain, at_iterate),
        margin=SURE * merit_std(state, at_iterate, count=1),
    )
    state = state._replace(proposal=_proposal_for(state, domain, move, current))
    return _prefer_best_probe(state, current)


def _gauss_newton_move(
    state: FitState, domain: Domain, ranges: ParameterRanges, at_iterate: Array
) -> GaussNewtonMove:
    """Minimize the damped model, or stay if that fails or the iterate must be measured again."""
    fit = local_fit(state, state.residuals_of(at_iterate))
    metric = damping_metric(state, ranges, fit)
    model = damped_model(state, fit, metric, _final_residuals(state, at_iterate, fit, metric))
    solution = _solve(state, domain, ranges, at_iterate, model)

    staying = SubproblemSolution(
        point=state.iterate,
        multipliers=state.multipliers,
        bound_multipliers=state.proposal.bound_multipliers,
    )
    can_move = jnp.isfinite(solution.point).all() & ~state.must_remeasure_iterate
    return GaussNewtonMove(
        solution=keep_if(can_move, solution, staying), hessian=model.hessian, metric=metric
    )


def _final_residuals(state: FitState, at_iterate: Array, fit: LocalFit, metric: Array) -> Array:
    """The residuals that the move is expected to leave, which weigh the model's curvature.

    They come from a trial move without constraints. If a bound or a constraint is active, that
    says little, and the residuals are taken to stay as they are.
    """
    trial_model = damped_model(state, fit, metric, GUESSED_REMAINDER * fit.residuals)
    after_trial = state.predict(free_minimum(trial_model, state.basis, state.iterate))
    has_active_bound = jnp.any(state.proposal.bound_multipliers != 0)
    has_active_constraint = jnp.any(state.multipliers != 0)
    outputs = jnp.where(has_active_bound | has_active_constraint, at_iterate, after_trial)
    return state.residuals_of(outputs)


def _solve(
    state: FitState,
    domain: Domain,
    ranges: ParameterRanges,
    at_iterate: Array,
    model: QuadraticModel,
) -> SubproblemSolution:
    """Minimize the `model` by the simplest solver that the problem allows."""
    has_integers = domain.whole.any()
    if domain.box is None and not state.constraint_count and not has_integers:
        return solve_unconstrained(model, state.basis, state.iterate)

    problem = Subproblem(
        model=model,
        basis=state.basis,
        iterate=state.iterate,
        ranges=ranges,
        constraints=linearize_constraints(state, domain, ranges, at_iterate),
    )
    solution = solve_with_integers(problem) if has_integers else solve_constrained(problem)
    if domain.region is None:
        return solution
    # The known constraints were only linearized, but every centre must meet them exactly.
    feasible_point = domain.rounded(domain.region.project_whole(solution.point))
    return solution._replace(point=feasible_point)


def _may_leave_start(state: FitState, domain: Domain, at_iterate: Array) -> Array:
    """Whether there is, or has been, a broken constraint or a gradient that is more than noise."""
    squared_z_scores = local_fit(state, state.residuals_of(at_iterate)).squared_z_scores
    clear_overall = squared_z_scores.mean() > BREAK_EVEN + CHANCE_SUM / squared_z_scores.size
    clear_in_one_direction = squared_z_scores.max() > SINGLE_SQUARED_Z_SCORE
    has_clear_gradient = (clear_overall | clear_in_one_direction) & state.noise.is_reliable
    breaks_constraint = jnp.any(state.noisy_constraints_of(at_iterate, domain) > 0)
    return state.may_leave_start | breaks_constraint | has_clear_gradient


def _proposal_for(
    state: FitState, domain: Domain, move: GaussNewtonMove, current: IterateMerit
) -> Proposal:
    """Classify the move. At the start, a move that has no clear reason is not made."""
    point = move.solution.point
    predicted_decrease = current.value - merit(state, domain, state.predict(point))
    is_testable = predicted_decrease > current.margin
    is_long = (
        is_testable
        | _outreaches_linear_model(state, point)
        | state.changes_constrained_integers(point, domain)
    )

    may_move = state.may_leave_start | is_testable
    point = jnp.where(may_move, point, state.iterate)
    return Proposal(
        point=point,
        is_long=is_long & may_move,
        is_testable=is_testable,
        predicted_decrease=predicted_decrease,
        halving_damping=_halving_damping(move, state.basis.coordinates_of(point - state.iterate)),
        bound_multipliers=move.solution.bound_multipliers,
    )


def _outreaches_linear_model(state: FitState, point: Array) -> Array:
    """Whether the residuals' curvature on the way to `point` may matter beside their noise."""
    move = point - state.iterate
    second_order_error = jnp.sum(state.axis_curvatures * move**2) / 2
    return second_order_error > SHORT_MOVE_ERROR * noise_norm(state)


def _halving_damping(move: GaussNewtonMove, z: Array) -> Array:
    """The further damping that would double the model's curvature along z, and so halve z."""
    curvature = jnp.sum(z * matmul(move.hessian, z))
    curvature_per_damping = jnp.sum(z * matmul(move.metric, z))
    return divided(curvature, curvature_per_damping)


def _prefer_best_probe(state: FitState, current: IterateMerit) -> FitState:
    """Propose the best probe so far instead, if it is surely far better. It is tried only once.

    At a saddle or on a plateau the model sees no way down, but a probe may have found one.
    """
    proposal = state.proposal
    probe = state.best_probe
    least_current_merit = jnp.where(state.has_intercept, current.value - current.margin, jnp.inf)
    sure_decrease = least_current_merit - probe.ceiling
    beats_model = proposal.predicted_decrease < sure_decrease / PROBE_ADVANTAGE
    jumps = (sure_decrease > 0) & beats_model

    jump_decrease = jnp.minimum(sure_decrease, current.value)
    proposal = proposal._replace(
        point=jnp.where(jumps, probe.point, proposal.point),
        is_long=proposal.is_long | jumps,
        is_testable=proposal.is_testable | jumps,
        predicted_decrease=jnp.where(jumps, jump_decrease, proposal.predicted_decrease),
        # The damping did not choose the probe, so it should not rise if the probe is rejected.
        halving_damping=jnp.where(jumps, 0, proposal.halving_damping),
    )
    probe = probe._replace(ceiling=jnp.where(jumps, jnp.inf, probe.ceiling))
    return state._replace(proposal=proposal, best_probe=probe)
