"""What the measurements of a step's centre do to the model.

The model is linear: an intercept, which averages the outputs (residuals and constraints) of past
centres, and slopes. A centre is the candidate for the next iterate. The move to it is long if it
must be measured before it counts, and testable if one measurement should show its decrease.

    if the centre is rejected:
        change only the damping
    else if the move was testable, or long and not as predicted, or changed constrained integers:
        restart the averages at the centre, and correct the slopes by Broyden's update
    else:
        average the centre in, and forget older ones faster if they no longer fit, or lag behind

The age counts the steps since the averages restarted. The slopes come from probes along the
directions of a basis.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.acceptance import judge_centre
from rdsa_jax._solvers.least_squares.measurements import CentreSample
from rdsa_jax._solvers.least_squares.merit import probe_noise_norm
from rdsa_jax._solvers.least_squares.model import ModelDerivatives, broyden_update
from rdsa_jax._solvers.least_squares.noise import (
    NoiseEstimate,
    add_deviations,
    remaining_noise_share,
)
from rdsa_jax._solvers.least_squares.norms import squared_norm
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.least_squares.stiff import follow_stiff_values, only_mends_stiff
from rdsa_jax._solvers.least_squares.travel import travel_discount

# These are tuned, not derived.
TRAVEL_FADING = 3  # Past travel fades this many times as fast as the averages do.
FALSE_ALARMS = 0.01  # the chance of taking the noise to have fallen when it has not
CHANCE_MISFIT = 4.0  # variances of a prediction's squared error that are put down to chance
CHANCE_MISFIT_PER_LOG_AGE = 3  # A long run looks often, so each look asks for more evidence.


def learn_from_centre(
    state: FitState, domain: Domain, sample: CentreSample
) -> tuple[FitState, Array]:
    """The state after a step's centre, and whether that centre was accepted."""
    with_new_noise = with_noise_of(_discount_if_noise_fell(state, sample), sample)
    # A testable move is judged by the noise that was known before it.
    state_for_judging = keep_if(state.proposal.is_testable, state, with_new_noise)
    verdict = judge_centre(state_for_judging, domain, sample)

    restarted = with_noise_of(_restart_averages(state, sample), sample)
    continued = follow_stiff_values(_continue_averages(with_new_noise, sample), sample)
    moved = keep_if(_should_restart(state, domain, sample), restarted, continued)
    moved = moved._replace(iterate=sample.point)

    state = keep_if(verdict.accepted, moved, state)
    return state._replace(control=verdict.control), verdict.accepted


def with_noise_of(state: FitState, sample: CentreSample) -> FitState:
    """Average the scatter of the centre's repeats into the estimate of the noise."""
    noise = add_deviations(
        state.noise,
        deviations=sample.deviations,
        degrees_of_freedom=sample.degrees_of_freedom,
        mean_residuals=state.residuals_of(sample.mean),
    )
    return state._replace(noise=noise)


def _should_restart(state: FitState, domain: Domain, sample: CentreSample) -> Array:
    """Whether the move has left the old averages behind.

    A long move whose outputs were as predicted, and whose decrease is lost in the noise, has not.
    """
    model_was_wrong = _lack_of_fit(state, sample) > 0
    makes_progress = state.proposal.is_testable & ~only_mends_stiff(state, sample.point)
    shows_something_new = makes_progress | model_was_wrong
    changes_integers = state.changes_constrained_integers(sample.point, domain)
    return (state.proposal.is_long & shows_something_new) | changes_integers


def _lack_of_fit(state: FitState, sample: CentreSample) -> Array:
    """The model's squared error at the centre, beyond chance, in variances of a measurement."""
    error = state.probe_norm(sample.mean - state.predict(sample.point))
    # An outlier is no error of the model. It shows among the step's own repeats, if there are any.
    sum_of_squares = jnp.sum((sample.deviations * state.output_scales) ** 2)
    sample_noise = jnp.sqrt(divided(sum_of_squares, sample.degrees_of_freedom))
    squared_error = (error / jnp.maximum(probe_noise_norm(state), sample_noise)) ** 2

    # The difference of two means has 1/old_count + 1/new_count of a measurement's variance.
    old_count = state.intercept.weight
    error_variance = divided(old_count + sample.size, old_count * sample.size)
    by_chance = (CHANCE_MISFIT + CHANCE_MISFIT_PER_LOG_AGE * jnp.log(state.age)) * error_variance

    can_tell = (sample.degrees_of_freedom > 0) | state.proposal.is_long
    return jnp.where(can_tell, jnp.maximum(squared_error - by_chance, 0), 0)


def _restart_averages(state: FitState, sample: CentreSample) -> FitState:
    """Make the centre the new intercept. The old slopes and noise count as one sample at most."""
    move = sample.point - state.iterate
    error = sample.paired_mean - state.predict(sample.point)
    return state._replace(
        intercept=sample.as_intercept(),
        derivatives=_derivatives_after_move(state, move, error),
        noise=_noise_after_move(state, error),
        age=jnp.ones_like(state.age),
        travelled=jnp.zeros_like(state.age),
        covariance=jnp.zeros_like(state.covariance),
        may_leave_start=jnp.ones_like(state.may_leave_start),
    )


def _derivatives_after_move(state: FitState, move: Array, error: Array) -> ModelDerivatives:
    """Correct the slopes by the model's `error` after a long `move`, and lower their weight."""
    noise = probe_noise_norm(state)
    axis_curvatures = state.basis.axis_curvatures

    # The error is a difference of two measurements, so noise alone gives it twice their variance.
    share_from_noise = 2 * divided(noise**2, squared_norm(error * state.output_scales))
    real_error = jnp.maximum(1 - share_from_noise, 0) * error
    derivatives = broyden_update(state.derivatives, move, real_error, axis_curvatures)

    # Curvature has changed each direction's slope. The product of the two second differences
    # bounds the square of that change, here in variances of the noise.
    curvature_over_move = jnp.sum(axis_curvatures * move**2)
    curvatures_over_probes = matmul(state.basis.directions**2, axis_curvatures)
    staleness = (curvature_over_move / noise) * (curvatures_over_probes / noise)
    return derivatives.discounted(1 / (1 + staleness), most_weight=1)


def _noise_after_move(state: FitState, error: Array) -> NoiseEstimate:
    """Carry the noise over a long move, scaled down if the model's `error` is far below it."""
    squared_errors = state.residuals_of(error) ** 2
    share = remaining_noise_share(state.noise, squared_errors, count=1, false_alarms=FALSE_ALARMS)
    noise = state.noise.scaled(share)
    return noise._replace(degrees_of_freedom=jnp.minimum(noise.degrees_of_freedom, 1))


def _continue_averages(state: FitState, sample: CentreSample) -> FitState:
    """Average the centre into the intercept, and discount all that is older.

    A discount of age/(age + 1) weighs each step in proportion to its number. A lack of fit
    discounts further, and makes the averages younger. So does travel, which spares the slopes, as
    they change far less on the way than the residuals do.
    """
    # 1 over the intercept's weight is its variance, to which the lack of fit is added.
    misfit_discount = 1 / (1 + state.intercept.weight * _lack_of_fit(state, sample))
    ageing = state.age / (state.age + 1)
    discount = misfit_discount * ageing
    for_travel = travel_discount(state, sample.point)
    intercept = state.intercept.discounted(for_travel * discount)
    intercept = intercept.merged_with(sample.as_intercept())
    share_of_old_centres = 1 - divided(sample.size, intercept.weight)
    return state._replace(
        intercept=intercept,
        derivatives=state.derivatives.discounted(discount),
        noise=state.noise.discounted(discount),
        age=for_travel * misfit_discount * state.age + 1,
        travelled=state.travelled * ageing**TRAVEL_FADING + (1 - for_travel) * state.age,
        covariance=state.covariance * share_of_old_centres**2,
    )


def _discount_if_noise_fell(state: FitState, sample: CentreSample) -> FitState:
    """If the centre shows that the noise has fallen, count the older measurements for less."""
    error = sample.mean - state.predict(sample.point)
    scatter = divided(jnp.sum(sample.deviations**2, axis=0), sample.size)
    mean_squares = state.residuals_of(error**2 + scatter)
    # The test is repeated at every step, and this keeps the sum of its chances finite.
    false_alarms = FALSE_ALARMS / state.age**2
    share = remaining_noise_share(state.noise, mean_squares, sample.size, false_alarms)
    return state._replace(
        noise=state.noise.scaled(share).discounted(share),
        intercept=state.intercept.discounted(share),
        age=jnp.maximum(share * state.age, 1),
    )
