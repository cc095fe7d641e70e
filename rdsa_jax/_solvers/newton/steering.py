"""A round's move, fitted to the constraints.

A *round* is the measurements at one centre, and at that centre ± each of N *probes*, which are the
rows of the basis. Moves are "in probes": coordinates in that basis. Along a probe, the *slope* is
(y₊ − y₋)/2 and the *curvature* is the second difference y₊ + y₋ − 2y₀.

Under constraints the engine's loss is the Lagrangian. The engine knows nothing else of them, and
leaves the quadratic program to the context's `steer`:

    steer(constraint state, move, basis, curvature) returns
        the move that meets the constraints
        what the new multipliers add to the slope, and to the loss at the centre
        the variance that the constraints' noise adds to the move, in probes squared
        the new constraint state
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import REACH
from rdsa_jax._solvers.newton.lengths import MOVE_PER_PROBE
from rdsa_jax._solvers.newton.move import FinishedRound, RoundMove
from rdsa_jax._solvers.newton.state import NewtonContext, NewtonState
from rdsa_jax._solvers.statistics import SURE, length

# Found by tuning.
NOISE_DAMPING = 2  # A move is divided by 1 + this times the variance that constraints add to it.
UPHILL_ALLOWANCE = 2  # the rise that a move uphill may cause, over what its slope predicts


class SteeredRound(NamedTuple):
    """A round whose move meets the constraints."""

    finished: FinishedRound  # with that move, and the loss that the next round is held against
    is_pushed: Array  # whether the constraints changed the move by more than noise explains
    constraint_state: Any


def longest_move(trust_radius: Array, n: int, noisy_constraints: bool) -> Array:
    """In probes. A noisy constraint is unknown beyond them, so it allows √N/2, and at least 1."""
    limit = max(1, n**0.5 / 2) if noisy_constraints else REACH
    return jnp.minimum(trust_radius, limit)


def cut_to(move: Array, longest: Array) -> Array:
    """The `move`, shortened if it is longer than `longest`."""
    return move / jnp.maximum(1, length(move) / longest)


def slope_evidence(free: RoundMove, step: Array, variance: Array, is_pushed: Array) -> Array:
    """The mean square slope that sets the next round's length, where a low one means a long round.

    It is infinite if the constraints clearly push the move. It is 0 if the `variance` that their
    noise adds explains the whole `step`. Otherwise it is that of the `free` move.
    """
    noise_explains_step = SURE**2 * variance > jnp.sum(step**2)
    unless_pushed = jnp.where(noise_explains_step, 0, free.mean_square_slope)
    return jnp.where(is_pushed, jnp.inf, unless_pushed)


def steer_round(
    state: NewtonState, finished: FinishedRound, basis: Array, context: NewtonContext
) -> SteeredRound:
    """Fit the round's move, which is in the reshaped `basis`, to the constraints."""
    assert context.steer is not None
    estimate = finished.estimate
    free = finished.move
    longest = longest_move(state.trust_radius, len(basis), context.noisy_constraints)

    # The multipliers are read off the move. One longer than the curvature explains would make
    # them swing, so the curvature is raised as the move is cut.
    curvature = jnp.maximum(estimate.curvature_high, length(free.slope) / longest)
    proposed = cut_to(free.step, longest)
    feasible, slope_change, loss_change, variance, constraint_state = context.steer(
        state.constraint_state, proposed, basis, curvature
    )
    step = cut_to(feasible, longest) / (1 + NOISE_DAMPING * variance)
    slope = free.slope + slope_change

    push = feasible - proposed
    move_variance = variance + estimate.mean_slope_variance / curvature**2
    is_pushed = jnp.minimum(length(push), longest) ** 2 > SURE**2 * move_variance
    move = RoundMove(
        step=step,
        # A move that reaches its cap counts as a full one, so that probes do not shrink for it.
        pace=MOVE_PER_PROBE * step / jnp.minimum(longest, MOVE_PER_PROBE),
        minima=free.minima + push,
        slope=slope,
        mean_square_slope=slope_evidence(free, step, variance, is_pushed),
        constraint_variance=variance,
    )

    # The next loss is held against this one at the new multipliers, and after any move uphill.
    uphill = jnp.maximum(jnp.sum(slope * step), 0)
    estimate = estimate._replace(
        signal_share=jnp.maximum(estimate.signal_share, is_pushed),
        loss=estimate.loss + (loss_change + UPHILL_ALLOWANCE * uphill),
    )
    return SteeredRound(
        finished=finished._replace(estimate=estimate, move=move),
        is_pushed=is_pushed,
        constraint_state=constraint_state,
    )
