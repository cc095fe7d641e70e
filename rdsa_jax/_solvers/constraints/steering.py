"""One step of sequential quadratic programming: a move that keeps to c(x) ≤ 0, and new multipliers.

Moves are measured *in probes*: they are coefficients of the engine's K probe vectors. In those
coordinates the loss is taken to have one curvature h in every direction, so the quadratic program
is a projection. With the constraints' values c, their (K, M) slopes A and the old multipliers λ:

    free   = the engine's move down the Lagrangian + A·λ/h      (its move down the loss alone)
    excess = c + a safety margin + Aᵀ·free                      (the violation after that move)
    μ      = argmin ½·μᵀAᵀAμ − excessᵀμ, with μ ≥ 0 for an inequality
    move   = free − A·μ
    λ      ← h·μ, within a limit

A *block* measures a centre and that centre ± each probe, and a *round* is the blocks between two
moves. *Noisy* constraints are those that the objective returns. A constraint's *normal* is its
gradient, which is averaged over rounds because it changes more slowly than the value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain import region
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.constraints.blocks import column_norms
from rdsa_jax._solvers.constraints.estimates import move_anchors, round_means, update_estimates
from rdsa_jax._solvers.constraints.kinds import equality_mask, noisy_mask
from rdsa_jax._solvers.constraints.state import ConstraintState

# Moves aim this many standard errors inside, so that 93% of answers are feasible.
SAFETY_ERRORS = 1.5
TRUSTED_PROBES = 3  # how far a linear model holds when it sets a multiplier; empirical
RIDGE_OVERSHOOT = 2  # The excess is raised by this many times the share that the solver leaves.


class LinearizedProblem(NamedTuple):
    """The local model for which a move is solved."""

    values: Array  # (M,) c: the constraints at the centre
    slopes: Array  # (K, M) A: their change over one probe
    curvature: Array  # h: the loss's second difference over one probe


class SteeredMove(NamedTuple):
    """A projected move, and what the engine must know of its new multipliers."""

    move: Array  # (K,) in probes
    slope_change: Array  # (K,) what the new multipliers add to the Lagrangian's slopes
    value_change: Array  # what they add to its value at the centre, in loss units
    move_variance: Array  # in probes², what the constraints' noise adds to the move
    state: ConstraintState  # with the new multipliers


def project_move(
    domain: Domain,
    state: ConstraintState,
    move: Array,
    problem: LinearizedProblem,
    share: float = 1,
) -> SteeredMove:
    """Project a `move` down the Lagrangian onto the constraints, as in the pseudocode above.

    The result makes up this `share` of any violation, or may use up this share of any slack.
    """
    noisy = noisy_mask(domain, state.size)
    free_move = move + matmul(problem.slopes, state.multipliers) / problem.curvature
    to_make_up = share * (problem.values + _safety_margins(state, noisy))
    excess = to_make_up + matmul(free_move, problem.slopes)
    pushes = _solve_dual(domain, problem.slopes, excess)

    largest = _largest_multipliers(state, problem)
    multipliers = jnp.clip(problem.curvature * pushes, -largest, largest)
    multiplier_change = multipliers - state.multipliers

    affects_move = (pushes != 0) | (to_make_up > 0)
    move_variances = jnp.where(affects_move, _boundary_variances(state, problem.slopes), 0)
    return SteeredMove(
        move=free_move - matmul(problem.slopes, pushes),
        slope_change=matmul(problem.slopes, multiplier_change),
        value_change=matmul(problem.values, multiplier_change),
        move_variance=jnp.max(move_variances),
        state=state._replace(multipliers=multipliers),
    )


def _safety_margins(state: ConstraintState, noisy: np.ndarray) -> Array:
    """How far inside each constraint to aim, in its own units. A known one needs no margin."""
    standard_errors = jnp.sqrt(state.block_variances / state.windows)
    return SAFETY_ERRORS * standard_errors * noisy


def _solve_dual(domain: Domain, slopes: Array, excess: Array) -> Array:
    """μ: how hard each constraint pushes, so that the shortest change −A·μ removes the `excess`."""
    count = excess.size
    # The solver's ridge leaves a small share of the excess. That would keep a measured constraint
    # just broken, if it has no noise and hence no safety margin.
    overshoot = RIDGE_OVERSHOOT * region.ridge(excess.dtype) * excess * noisy_mask(domain, count)
    gram = matmul(slopes.T, slopes)
    return region.multipliers(gram, excess + overshoot, equality_mask(domain, count))


def _largest_multipliers(state: ConstraintState, problem: LinearizedProblem) -> Array:
    """The limit on each |λ|: the loss's change over TRUSTED_PROBES, over the constraint's slope.

    At a minimum, λ × normal balances the loss's slope, so a far larger λ comes from a normal that
    is too faint. A constraint counts as at least steep enough to reach 0 within those probes.
    """
    loss_change = TRUSTED_PROBES * state.sums.loss_steepness / state.sums.divisor
    steepness_to_reach_zero = jnp.abs(problem.values) / TRUSTED_PROBES
    steepness = jnp.maximum(column_norms(problem.slopes), steepness_to_reach_zero)
    return divided(loss_change, steepness)


def _boundary_variances(state: ConstraintState, slopes: Array) -> Array:
    """In probes², how unsure one round is of where each constraint crosses 0.

    That is the value's variance over the squared slope, here in a form that stays below 1.
    """
    value_variances = state.block_variances / state.sums.divisor
    return divided(value_variances, column_norms(slopes) ** 2 + value_variances)


def measured_violations(domain: Domain, state: ConstraintState, centre_rows: Array) -> Array:
    """Floors for the values c while no rounded point is known to be feasible, and else −∞.

    With integers, the value at the unrounded centre is inferred by the normals. If they are too
    steep, they put that centre on a constraint while every measured point breaks it. The move
    must then make up what was measured, whatever the model says.

    Each of `centre_rows` holds the loss (infinite for a failure) and the constraints, as measured
    at the rounded centre.
    """
    succeeded = centre_rows[:, :1] < jnp.inf
    values = jnp.where(succeeded, centre_rows[:, 1:], jnp.nan)
    means = jnp.nanmean(values, axis=0)
    needs_floor = state.visits.none_feasible & noisy_mask(domain, state.size)
    return jnp.where(needs_floor & (means > 0), means, -jnp.inf)


def make_steer(
    domain: Domain, centre: Array, value_floors: Array | float
) -> Callable[[ConstraintState, Array, Array, Array], SteeredMove]:
    """The callback by which the Newton engine ends a round at `centre`.

    `value_floors` come from `measured_violations`, or are −∞.
    """

    def steer(state: ConstraintState, move: Array, basis: Array, curvature: Array) -> SteeredMove:
        """Learn from the round, then project a `move` in the probes that are `basis`'s rows."""
        # `sums` holds this round alone. It goes into the running means of values and normals.
        slope_sums = matmul(basis, state.sums.normals)
        state = update_estimates(state, slope_sums)
        # A running mean of values belongs to its anchor, the same running mean of the centres.
        state = move_anchors(state, centre)
        problem = LinearizedProblem(
            values=jnp.maximum(round_means(state.sums), value_floors),
            slopes=matmul(basis, state.normals),
            curvature=curvature,
        )
        return project_move(domain, state, move, problem)

    return steer
