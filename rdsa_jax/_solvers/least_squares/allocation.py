"""How a step divides its measurements between the centre and the directions of the basis.

While one measurement can show progress, all pairs probe, and they take the directions in turn.
After that the aim is the least excess loss. With noise σ, n measurements of the centre and kᵢ pairs
along direction i, whose slope is Aᵢ, that excess is about

    σ²·(N/n + Σ ‖r‖² / (2·kᵢ·‖Aᵢ‖²))

So a weak direction needs more pairs than a steep one, and may need them more than the centre needs
repeats. The steps then come in cycles of four:

    steps 0 and 1   half the pairs probe, and take the directions in turn
    steps 2 and 3   half the pairs probe the directions that gain most from it
    step 2          all of them do, if a pair gains more than two repeats of the centre would
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.norms import squared_norm
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges
from rdsa_jax._solvers.least_squares.state import FitState

CYCLE = 4
FIRST_STEP_BY_NEED = 2  # in a cycle


class Allocation(NamedTuple):
    """What a step's pairs do. One that is not probing gives two more repeats of the centre."""

    probing: Array  # (pairs,), whether it leaves the centre
    direction_indices: Array  # (pairs,), the direction that it then follows
    next_sweep_position: Array


def allocate_pairs(
    state: FitState, domain: Domain, ranges: ParameterRanges, pairs: int, step_number: Array
) -> Allocation:
    """Under common random numbers a repeat tells nothing, so every pair probes."""
    common_noise = domain.common_random_numbers
    phase = step_number % CYCLE
    is_averaging = ~state.proposal.is_testable
    gains = _gains_of_a_pair(state, ranges)
    # The gains leave out noisy constraints, whose normals need every direction.
    knows_gains = is_averaging & (domain.noisy_constraints == 0)

    wants_more_pairs = (phase == FIRST_STEP_BY_NEED) & (gains.max() > _gain_of_two_repeats(state))
    wants_more_pairs &= knows_gains & ~state.must_remeasure_iterate
    all_probe = ~is_averaging | common_noise | wants_more_pairs
    probing = jnp.arange(pairs) < jnp.where(
        all_probe, pairs, _half_of_pairs(state, pairs, step_number)
    )

    # A wide step reaches most directions anyway.
    is_narrow = 2 * pairs <= gains.size
    by_need = is_narrow & knows_gains & (phase >= FIRST_STEP_BY_NEED)
    # Equal ranks keep the sweep's order, and fixed parameters come last.
    ranks = jnp.where(by_need, -gains, 0)
    ranks = jnp.where(ranges.movable, ranks, jnp.inf)
    sweep_length = jnp.maximum(ranges.movable.sum(), 1)
    first_place = jnp.where(by_need, 0, state.sweep_position)
    places = (first_place + jnp.arange(pairs)) % sweep_length
    swept = jnp.where(by_need, 0, probing.sum())
    return Allocation(
        probing=probing,
        direction_indices=jnp.argsort(ranks)[places],
        next_sweep_position=((state.sweep_position + swept) % sweep_length).astype("int32"),
    )


def _half_of_pairs(state: FitState, pairs: int, step_number: Array) -> Array:
    """An odd pair probes in every other step, unless the iterate is waiting for repeats."""
    needs_repeats = state.must_remeasure_iterate & state.has_intercept
    round_up = jnp.where(needs_repeats, 0, step_number % 2)
    return (pairs + round_up) // 2


def _gains_of_a_pair(state: FitState, ranges: ParameterRanges) -> Array:
    """What one more pair along each direction would take off the excess, over σ²."""
    pair_counts = state.derivatives.slope_weights + 1
    squared_slopes = squared_norm(matmul(state.basis.directions, state.residual_slopes))
    # A slope may be as large as its noise could hide.
    squared_slopes = jnp.maximum(squared_slopes, state.noise.total_variance / (2 * pair_counts))
    loss = squared_norm(state.predict_residuals(state.iterate))
    gains = divided(loss, 2 * pair_counts**2 * squared_slopes)

    is_on_bound = state.proposal.bound_multipliers > 0
    return gains * (ranges.movable & ~state.flat_at_long_range & ~is_on_bound)


def _gain_of_two_repeats(state: FitState) -> Array:
    """As `_gains_of_a_pair`, for the centre."""
    return 2 * state.iterate.size / jnp.maximum(state.intercept.weight, 1) ** 2
