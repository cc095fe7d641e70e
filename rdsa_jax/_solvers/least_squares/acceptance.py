"""Whether a step's centre replaces the iterate, and how the damping responds.

The iterate is the last accepted point, and the centre is the candidate that a step has measured.
They are compared by their merit: the sum of squared residuals, plus a penalty on broken
constraints. How much the merit must decrease depends on the move that was proposed:

    testable (one measurement should show its decrease)   by more than 0
    any other long move                                   it may rise by one standard error
    short (within the linear model's reach)               it may rise by SHORT_MOVE_TOLERANCE

A move also passes if only stiff residuals spoil its decrease: a straight move leaves the floor of a
valley that bends, but the next one returns to it.

As in Levenberg–Marquardt, success lowers the damping and rejection raises it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.measurements import CentreSample
from rdsa_jax._solvers.least_squares.merit import merit, merit_std
from rdsa_jax._solvers.least_squares.state import FitState, MoveControl, Proposal
from rdsa_jax._solvers.least_squares.stiff import leaves_valley_floor
from rdsa_jax._solvers.statistics import SURE

# These are tuned, not derived.
# In standard errors. It is wide because rejecting short moves for their noise would bias the mean.
SHORT_MOVE_TOLERANCE = 2 * SURE
CONSTRAINT_MARGIN = 2  # standard errors beyond which a noisy constraint is taken to be broken

GOOD_GAIN_RATIO = 1 / 2  # of the measured decrease to the predicted one
POOR_GAIN_RATIO = 1 / 5
# What the damping is divided by after an accepted move.
EASING_IF_GOOD = 4.0
EASING_IF_POOR = 1 / 2
EASING_IF_UNTESTED = 2
HALVINGS_IF_REJECTED = 2  # A rejection adds this many times the damping that halves the move.

# Factors on the share of a constraint's violation that one move may remove.
RESTORATION_GROWTH = 2
RESTORATION_SHRINKAGE = 3


class CentreVerdict(NamedTuple):
    """What follows from measuring a centre."""

    accepted: Array  # whether the centre becomes the iterate
    control: MoveControl  # for the next move


class MeritDecrease(NamedTuple):
    """From the iterate to the centre."""

    estimate: Array
    std: Array  # its standard error


class IntegerVerdict(NamedTuple):
    """What noisy constraints say of a change of integers. If neither holds, the merit decides."""

    must_accept: Array
    must_reject: Array


def judge_centre(state: FitState, domain: Domain, sample: CentreSample) -> CentreVerdict:
    """Accept or reject the measured centre, and adjust the control of the next move."""
    at_iterate = state.predict(state.iterate)
    decrease = _merit_decrease(state, domain, at_iterate, sample)
    merit_is_acceptable = decrease.estimate > _least_decrease(state.proposal, decrease.std)
    merit_is_acceptable |= _gains_along_valley(state, domain, at_iterate, sample)
    is_better = merit_is_acceptable
    if domain.noisy_constraints:
        integers = _judge_integers(state, domain, at_iterate, sample)
        is_better = integers.must_accept | (merit_is_acceptable & ~integers.must_reject)

    is_iterate = jnp.all(sample.point == state.iterate)
    nothing_to_compare = state.intercept.weight == 0
    was_measured = sample.size > 0
    accepted = was_measured & (is_better | is_iterate | nothing_to_compare)

    if_accepted = _after_acceptance(state.control, state.proposal, decrease)
    was_too_bold = leaves_valley_floor(state, sample) & ~state.proposal.is_testable
    raised = _raised_damping(state.control, state.proposal)
    if_accepted = if_accepted._replace(damping=jnp.where(was_too_bold, raised, if_accepted.damping))
    # A failed measurement of the iterate itself says nothing about any move.
    if_rejected = keep_if(
        is_iterate, state.control, _after_rejection(state.control, state.proposal)
    )
    return CentreVerdict(accepted=accepted, control=keep_if(accepted, if_accepted, if_rejected))


def _merit_decrease(
    state: FitState, domain: Domain, at_iterate: Array, sample: CentreSample
) -> MeritDecrease:
    """Compare the model's outputs `at_iterate` with those measured at the centre.

    Noise inflates the squared norm of a mean by total variance / count, which is corrected for.
    """
    centre_count = jnp.maximum(sample.size, 1)
    iterate_count = jnp.maximum(state.intercept.weight, 1)
    raw_decrease = merit(state, domain, at_iterate) - merit(state, domain, sample.paired_mean)
    bias_correction = state.noise.total_variance * (1 / centre_count - 1 / iterate_count)
    return MeritDecrease(
        estimate=raw_decrease + bias_correction,
        std=merit_std(state, at_iterate, jnp.minimum(centre_count, iterate_count)),
    )


def _gains_along_valley(
    state: FitState, domain: Domain, at_iterate: Array, sample: CentreSample
) -> Array:
    """Whether the move passes once the stiff residuals are scaled down."""
    softened_sample = sample._replace(paired_mean=state.softened(sample.paired_mean))
    decrease = _merit_decrease(state, domain, state.softened(at_iterate), softened_sample)
    return decrease.estimate > _least_decrease(state.proposal, decrease.std)


def _least_decrease(proposal: Proposal, std: Array) -> Array:
    """The decrease in merit that the proposed move must exceed. A negative one allows a rise."""
    if_long = jnp.where(proposal.is_testable, 0, -std)
    if_short = -SHORT_MOVE_TOLERANCE * std
    return jnp.where(proposal.is_long, if_long, if_short)


def _judge_integers(
    state: FitState, domain: Domain, at_iterate: Array, sample: CentreSample
) -> IntegerVerdict:
    """Let the noisy constraints decide on a change of integers, which a multiplier cannot judge.

    It is accepted if it surely improves a broken constraint and worsens none. It is rejected if it
    goes from a feasible point to a neighbour that is surely not.
    """
    old_values = state.noisy_constraints_of(at_iterate, domain)
    new_values = state.noisy_constraints_of(sample.mean, domain)
    variances = state.noisy_constraints_of(state.noise.variances, domain)
    counts = jnp.maximum(jnp.stack([state.intercept.weight, sample.size]), 1)
    old_margins, new_margins = CONSTRAINT_MARGIN * jnp.sqrt(variances / counts[:, None])
    # Only what lies beyond the margin counts as a violation.
    old_violations = jnp.maximum(old_values - old_margins, 0)
    new_violations = jnp.maximum(new_values - new_margins, 0)

    surely_lower = new_values + new_margins < old_violations
    improved = (old_violations > 0) & ((new_violations == 0) | surely_lower)
    none_worsened = jnp.all(new_violations <= old_violations)

    within_one = jnp.abs(sample.point - state.iterate) <= 1
    is_neighbour = jnp.all(within_one | ~state.integer_or_fixed)
    was_feasible = ~old_violations.any()

    changes_integers = state.changes_constrained_integers(sample.point, domain)
    return IntegerVerdict(
        must_accept=changes_integers & improved.any() & none_worsened,
        must_reject=changes_integers & is_neighbour & was_feasible & new_violations.any(),
    )


def _after_acceptance(
    control: MoveControl, proposal: Proposal, decrease: MeritDecrease
) -> MoveControl:
    """Ease the damping by how much of its predicted decrease the move achieved."""
    # The move gets the benefit of one standard error.
    gain_ratio = divided(decrease.estimate + decrease.std, proposal.predicted_decrease)
    easing_unless_good = jnp.where(gain_ratio < POOR_GAIN_RATIO, EASING_IF_POOR, 1)
    easing_if_tested = jnp.where(gain_ratio > GOOD_GAIN_RATIO, EASING_IF_GOOD, easing_unless_good)
    easing = jnp.where(proposal.is_testable, easing_if_tested, EASING_IF_UNTESTED)

    damping = control.damping / easing
    # After a short move, a damping above 1 also falls to its square root.
    damping = jnp.where(proposal.is_long, damping, jnp.minimum(damping, jnp.sqrt(damping)))
    no_rejections = jnp.zeros_like(control.rejections)
    return MoveControl(
        damping=jnp.maximum(damping, jnp.finfo(damping.dtype).eps),
        restoration_share=jnp.minimum(RESTORATION_GROWTH * control.restoration_share, 1),
        rejections=no_rejections,
    )


def _after_rejection(control: MoveControl, proposal: Proposal) -> MoveControl:
    """Shorten the next move, both towards the minimum and towards any broken constraint."""
    return MoveControl(
        damping=_raised_damping(control, proposal),
        restoration_share=control.restoration_share / RESTORATION_SHRINKAGE,
        rejections=control.rejections + 1,
    )


def _raised_damping(control: MoveControl, proposal: Proposal) -> Array:
    damping = control.damping + HALVINGS_IF_REJECTED * proposal.halving_damping
    return jnp.minimum(damping, 1 / jnp.finfo(damping.dtype).eps)
