"""How far the answer leaves the start: only as far as the evidence goes.

Under a weak signal the Newton engine's moves are mostly noise, which can cost far more than the
start had to gain. The engine goes on exploring, but its estimate of the minimum is shrunk towards
the start, by James and Stein's rule:

    answer = start + (1 − the estimate's variance / its squared distance from the start) · the way

That rule trusts the engine's parabola, so the run also *checks back*. Between rounds it measures
blocks whose pairs all have one side at the start and the other at that minimum. What they find
adds to the share of the way, or takes from it. A sure fall of the loss ends all this for good.

A parameter's *extent* is how far one probe moves it, and distances are in extents.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.auto.shape import LEAST_CENTRES
from rdsa_jax._solvers.auto.state import AutoState, StartEvidence
from rdsa_jax._solvers.newton.advance import TRAVELLING_SIGNAL
from rdsa_jax._solvers.newton.estimate import small_sample_factor
from rdsa_jax._solvers.newton.move import SIGNAL_ERRORS
from rdsa_jax._solvers.newton.rounds import NewtonUpdate
from rdsa_jax._solvers.newton.state import NewtonState
from rdsa_jax._solvers.statistics import SURE, TINY, blend

# A share this near to 1 counts as 1, so that a clear answer is not touched and can lie on a bound.
WHOLE_SHARE = 0.9
BLOCKS_PER_CHECK = 8  # of the engine's own. Chosen, not tuned.
# The k-th check has a weight of about k², as early ones measured an answer that is long gone.
RECENCY = 3
UNEVEN_WEIGHTS = RECENCY**2 / (2 * RECENCY - 1)  # what that multiplies the mean's variance by
CHANCE_ERRORS = 1.5  # standard errors within which the checks leave the share alone


class CheckPair(NamedTuple):
    """In unfolded coordinates. The plus side is the engine's minimum, and the minus the start."""

    midpoint: Array
    probe: Array


class Departure(NamedTuple):
    """The answer to give, and what the evidence for it amounts to."""

    answer: Array
    evidence: StartEvidence
    blind: Array  # whether nothing has told any point from the start


def check_pair(state: AutoState, space: Space) -> CheckPair:
    start = space.unfolded(state.origin)
    minimum = state.findings.unfolded_answer
    return CheckPair(midpoint=(minimum + start) / 2, probe=(minimum - start) / 2)


def with_checks(evidence: StartEvidence, newton: NewtonState, values: Array) -> StartEvidence:
    """Average in a step's blocks, if they were checks. Each row of `values` is one block."""
    n = newton.centre.size
    at_minimum = values[:, :n]
    at_start = values[:, n : 2 * n]
    # A side that failed counts as far worse than the other, and an outlier for no more than that.
    limit = SURE * jnp.sqrt(newton.last_estimate.slope_variance)
    descents = jnp.where(at_start == at_minimum, 0, (at_start - at_minimum) / 2)
    descent = jnp.mean(jnp.clip(descents, -limit, limit))

    added = evidence.check_is_due * len(values)
    checks = evidence.checks + added
    gain = RECENCY * added / jnp.maximum(checks + (RECENCY - 1) * added, 1)
    return evidence._replace(checks=checks, descent=blend(evidence.descent, descent, gain))


def depart(
    state: AutoState, update: NewtonUpdate, minimum: Array, common_seeds: Array | bool
) -> Departure:
    """Go from the run's origin towards the `minimum`, which the engine has estimated in the box."""
    newton, evidence = update.preview, state.start_evidence
    assert evidence is not None
    squared_distance = jnp.mean(((minimum - state.origin) / newton.extents) ** 2)
    has_moved = squared_distance > 0
    z_score = _z_score(evidence, newton)
    is_surely_lower = _is_below_start(newton) | (z_score > SIGNAL_ERRORS)
    is_beaten = evidence.is_beaten | (has_moved & is_surely_lower)

    # Levels do not compare between minibatches, so there any signal has to do.
    is_proven = jnp.where(common_seeds, newton.has_seen_signal, is_beaten)
    is_travelling = newton.last_estimate.signal_share > TRAVELLING_SIGNAL
    is_in_doubt = evidence.can_hold & ~is_proven & ~is_travelling
    # Each standard error beyond chance is worth the whole way.
    by_checks = z_score - jnp.clip(z_score, -CHANCE_ERRORS, CHANCE_ERRORS)
    share = jnp.maximum(_signal_share(newton, squared_distance) / WHOLE_SHARE + by_checks, 0)
    answer = jnp.where(is_in_doubt & (share < 1), blend(state.origin, minimum, share), minimum)

    can_check = is_in_doubt & has_moved & jnp.logical_not(common_seeds)
    check_is_due = can_check & _has_time_to_check(evidence, update.state)
    has_left = evidence.can_hold & jnp.any(answer != state.origin)
    return Departure(
        answer=answer,
        evidence=evidence._replace(is_beaten=is_beaten, check_is_due=check_is_due),
        blind=~(newton.has_seen_signal | is_proven | has_left),
    )


def _has_time_to_check(evidence: StartEvidence, newton: NewtonState) -> Array:
    """Checks come before a round of several blocks, as only noise calls for one."""
    is_between_rounds = ~newton.totals.packed_sums.any() & ~newton.survey.is_running
    is_behind = BLOCKS_PER_CHECK * (evidence.checks + 1) <= newton.blocks_spent
    return is_between_rounds & newton.in_long_round & is_behind


def _z_score(evidence: StartEvidence, newton: NewtonState) -> Array:
    """By how many standard errors the checks put the engine's minimum below the start."""
    pairs = newton.centre.size * jnp.maximum(evidence.checks, 1)
    variance = UNEVEN_WEIGHTS * newton.last_estimate.slope_variance / pairs
    return evidence.descent / jnp.sqrt(variance + TINY)


def _signal_share(newton: NewtonState, squared_distance: Array) -> Array:
    """The share of the answer's `squared_distance` from the start that its noise does not explain.

    It is 0 while the curvature may be 0, as the minimum could then be anywhere.
    """
    estimate = newton.last_estimate
    # This is the slope that the start must have, if the minimum is where it seems to be.
    squared_slope = estimate.curvature_low**2 * squared_distance
    blocks = jnp.maximum(newton.average.window, 1)  # A retreat empties the average.
    return jnp.maximum(1 - estimate.slope_variance / (blocks * squared_slope + TINY), 0)


def _is_below_start(newton: NewtonState) -> Array:
    """Whether the loss is surely below the start's, allowing for a look in every round.

    If no point differed from the start, nor would its noise. So the present estimate serves for
    the start too, which had too few measurements to show its own.
    """
    estimate = newton.last_estimate
    value_variance = 2 * estimate.centre_noise  # A slope has half a value's variance.
    inflation = small_sample_factor(jnp.maximum(estimate.centre_freedom, 1))
    start_variance = inflation**2 * value_variance / LEAST_CENTRES
    by_chance = SIGNAL_ERRORS * jnp.sqrt(start_variance + estimate.loss_error**2)
    start_loss = newton.incumbent.start_loss
    return (estimate.loss + by_chance < start_loss) & (start_loss < jnp.inf)
