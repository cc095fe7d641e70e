"""Standard errors of a fit's answer: a sandwich estimate, widened for bias and for drift.

The answer solves gradient = 0 within its active constraints. So its error is a linear function of
the errors in the N entries of the gradient and in the C values of the constraints:

    S        = the answer's sensitivity to those, from the inverse of the KKT matrix
    variance = diag(S·covariance·Sᵀ) + the squared effect of the slopes' bias
    error    = √(variance + drift² + remaining Newton step²) / √(1 − uncertain share)

The uncertain share is the part of the Hessian, as a parameter sees it, that may not be real.

Gradient and Hessian are those of half the loss, written in the basis of directions along which
pairs of probes measure slopes (first differences) and curvatures (second differences). The
intercept is the model's average over recent iterates. A parameter is held if it cannot follow the
gradient: it is an integer, fixed, without effect, or pressed against a bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.basis import ProbeBasis
from rdsa_jax._solvers.least_squares.norms import norm, squared_norm
from rdsa_jax._solvers.least_squares.state import FitState

# These are tuned, not derived.
LEAST_CENTRE_WEIGHT = 8  # measurements in the intercept, before any error is given
LEAST_PAIR_WEIGHT = 1.5  # pairs in the slope of each free direction, likewise
MOST_UNCERTAIN_SHARE = 0.4  # Beyond this, the residuals do not determine a parameter.
MOST_DRIFT = 4  # standard errors between the answer and the intercept's point, or the minimum
MOST_TRAVEL = 0.2  # of the age: a fit that has lately forgotten more on its way is not yet there
FIRM_BOUND = 2  # standard errors of the gradient at which a bound's multiplier holds a parameter
SMALL_SAMPLE_INFLATION = 6  # A variance from k measurements grows by this over k.

SLOPE_NOISE_ALLOWANCE = 4  # slope variances: chance rarely makes a slope of nothing look larger
CURVATURE_NOISE_ALLOWANCE = 8  # slope variances that are taken off a squared curvature
BIAS_DIVISOR = 3  # A slope's bias is taken as curvature²/slope over this.

UNCERTAINTY_PER_RIDGE = 64  # The Hessian gets its uncertainty over this, to make it invertible.
KKT_RIDGE = 16  # times ε, on the scaled KKT matrix


class ModelAtAnswer(NamedTuple):
    """The linear model of M residuals and C constraints, in the basis of N directions."""

    residuals: Array  # (M,)
    constraints: Array  # (C,)
    residual_slopes: Array  # (N, M), each residual's change over each direction
    constraint_slopes: Array  # (N, C)


class UncertainHessian(NamedTuple):
    """Gauss–Newton's Hessian in the basis, and what may be wrong with it."""

    matrix: Array  # (N, N)
    uncertainty: Array  # (N,), how much of each diagonal entry may not be real
    slope_biases: Array  # (N,), the norm of the bias in each direction's slope


class Sensitivities(NamedTuple):
    """How far each parameter of the answer moves, up to sign, for a unit of error."""

    to_gradient: Array  # (N, N), in each entry of the gradient in the basis
    to_constraints: Array  # (N, C), in each constraint's value


class Precision(NamedTuple):
    """How well the answer is known."""

    errors: Array  # (N,), NaN if a parameter is not determined, or the fit is unsettled
    unsettled: Array  # whether the fit is surely still on its way


def standard_errors(state: FitState, answer: Array, at_answer: Array) -> Precision:
    """Of each parameter, with the verdict on whether the fit has settled.

    `at_answer` are the outputs that the model predicts at the `answer`.
    """
    model = _model_at_answer(state, at_answer)
    hessian = _uncertain_hessian(state, model)
    held = _held_parameters(state)
    sensitivities = _sensitivities(state, model, hessian.matrix, held)
    uncertain_shares = _uncertain_shares(hessian, sensitivities)
    variances = _sampling_variances(state, sensitivities)
    variances += _squared_biases(model, hessian, sensitivities)

    # Under a steady drift, the answer lags by 1.5 times this.
    drift = answer - state.intercept.point
    remaining = _remaining_newton_step(model, sensitivities)
    unfinished = drift**2 + remaining**2
    errors = jnp.sqrt(variances + jnp.where(held, 0, unfinished)) / jnp.sqrt(1 - uncertain_shares)

    may_drift = held | (uncertain_shares > MOST_UNCERTAIN_SHARE)
    is_steady = jnp.all(may_drift | (drift**2 <= MOST_DRIFT**2 * variances))
    # A parameter that crawls drags the others along, however poorly it is determined itself.
    is_steady &= jnp.all(held | (remaining**2 <= MOST_DRIFT**2 * variances))
    is_crawling = state.travelled > MOST_TRAVEL * state.age
    is_steady &= ~is_crawling
    is_well_conditioned = uncertain_shares <= MOST_UNCERTAIN_SHARE
    is_determined = is_well_conditioned & (variances > 0) & ~state.flat_at_long_range

    has_enough_data = _has_enough_data(state, held)
    return Precision(
        errors=jnp.where(has_enough_data & is_steady & is_determined, errors, jnp.nan),
        unsettled=jnp.where(has_enough_data, ~is_steady, state.proposal.is_testable | is_crawling),
    )


def _model_at_answer(state: FitState, at_answer: Array) -> ModelAtAnswer:
    """Split the outputs `at_answer`, and their slopes in the basis, by kind."""
    slopes = matmul(state.basis.directions, state.derivatives.slopes)
    return ModelAtAnswer(
        residuals=state.residuals_of(at_answer),
        constraints=state.constraints_of(at_answer),
        residual_slopes=state.residuals_of(slopes),
        constraint_slopes=state.constraints_of(slopes),
    )


def _uncertain_hessian(state: FitState, model: ModelAtAnswer) -> UncertainHessian:
    """JᵀJ, with three reasons why its diagonal may be too large: noise, bias and curvature."""
    slope_variances = state.noise.total_variance / state.derivatives.slope_precisions
    slope_biases = _slope_biases(state, model, slope_variances)
    # Gauss–Newton leaves out the outputs' own curvature. That matters where it flattens the loss.
    output_weights = jnp.concatenate([model.residuals, state.multipliers])
    flattening = jnp.maximum(-matmul(state.derivatives.curvatures, output_weights), 0)
    uncertainty = SLOPE_NOISE_ALLOWANCE * slope_variances + slope_biases**2 + flattening

    gauss_newton = matmul(model.residual_slopes, model.residual_slopes.T)
    return UncertainHessian(
        matrix=gauss_newton + jnp.diag(uncertainty / UNCERTAINTY_PER_RIDGE),
        uncertainty=uncertainty,
        slope_biases=slope_biases,
    )


def _slope_biases(state: FitState, model: ModelAtAnswer, slope_variances: Array) -> Array:
    """A guess at the bias of each direction's slope: curvature² / (3·√(slope² + curvature²)).

    The bias comes from third differences, which are guessed from the first and the second.
    """
    measured_squares = squared_norm(state.residuals_of(state.derivatives.curvatures))
    from_noise = CURVATURE_NOISE_ALLOWANCE * slope_variances
    squared_curvatures = jnp.maximum(measured_squares - from_noise, 0)
    slope_with_curvature = jnp.sqrt(squared_norm(model.residual_slopes) + squared_curvatures)
    return divided(squared_curvatures / BIAS_DIVISOR, slope_with_curvature)


def _held_parameters(state: FitState) -> Array:
    """Which parameters would stay where they are if the gradient changed by its noise."""
    stds = jnp.sqrt(jnp.diag(state.covariance))
    gradient_stds = stds[: state.iterate.size]  # The constraints' come after them.
    is_firmly_on_bound = state.proposal.bound_multipliers > FIRM_BOUND * gradient_stds
    return state.integer_or_fixed | state.flat_at_long_range | is_firmly_on_bound


def _sensitivities(
    state: FitState, model: ModelAtAnswer, hessian: Array, held: Array
) -> Sensitivities:
    """How the minimum moves, while active constraints stay active and `held` parameters stay put.

    A held parameter gets the sensitivity that it would have if it alone were let go.
    """
    basis = state.basis
    # Holding a parameter is one more constraint, whose normal is that parameter's axis.
    normals = jnp.concatenate([model.constraint_slopes.T, basis.directions.T])
    is_active = jnp.concatenate([state.multipliers != 0, held])
    moves = matmul(basis.directions.T, _inverse_kkt_rows(hessian, normals, is_active))

    first_constraint = len(hessian)
    to_gradient = moves[:, :first_constraint]
    to_constraints = moves[:, first_constraint : first_constraint + state.constraint_count]
    return Sensitivities(
        to_gradient=jnp.where(held[:, None], _sensitivities_alone(basis, hessian), to_gradient),
        to_constraints=to_constraints * ~held[:, None],
    )


def _sensitivities_alone(basis: ProbeBasis, hessian: Array) -> Array:
    """Each parameter's sensitivity to the gradient if no other could move: a / (aᵀ·hessian·a).

    Here a is the parameter's axis, written in the basis.
    """
    axes = basis.inverse
    curvatures_along_axes = jnp.sum(matmul(axes, hessian) * axes, axis=1)
    return divided(axes, curvatures_along_axes[:, None])


def _inverse_kkt_rows(hessian: Array, normals: Array, is_active: Array) -> Array:
    """The first N rows of the inverse of [[hessian, normalsᵀ], [normals, 0]].

    The matrix is scaled to a unit diagonal and unit normals first. An inactive normal gets a scale
    of 0, which takes it out.
    """
    dtype = normals.dtype
    parameters = len(hessian)
    zero_block = jnp.zeros((len(normals), len(normals)), dtype)
    kkt = jnp.block([[hessian, normals.T], [normals, zero_block]])

    hessian_scales = divided(jnp.ones(()), jnp.sqrt(jnp.diag(hessian)))
    normal_scales = divided(is_active.astype(dtype), norm(normals * hessian_scales))
    scales = jnp.concatenate([hessian_scales, normal_scales]).astype(dtype)
    row_scales = scales[:, None]

    # A row that was taken out gets a diagonal of ±1, so that the matrix stays invertible.
    ridge = jnp.where(scales > 0, KKT_RIDGE * jnp.finfo(dtype).eps, 1).astype(dtype)
    in_hessian_block = jnp.arange(scales.size) < parameters
    signed_ridge = jnp.where(in_hessian_block, ridge, -ridge)
    scaled_inverse = jnp.linalg.inv(kkt * scales * row_scales + jnp.diag(signed_ridge))
    inverse = scaled_inverse * scales * row_scales
    return inverse[:parameters]


def _uncertain_shares(hessian: UncertainHessian, sensitivities: Sensitivities) -> Array:
    """For each parameter, the share of the curvature that determines it which may not be real.

    With s its sensitivity to the gradient, and U the uncertainty, this is sᵀUs / sᵀ(U + H)s.
    """
    to_gradient = sensitivities.to_gradient
    uncertain = jnp.sum(to_gradient**2 * hessian.uncertainty, axis=1)
    estimated = jnp.sum(matmul(to_gradient, hessian.matrix) * to_gradient, axis=1)
    return divided(uncertain, uncertain + estimated)


def _sampling_variances(state: FitState, sensitivities: Sensitivities) -> Array:
    """The sandwich estimate of each parameter's variance, diag(S·covariance·Sᵀ)."""
    # The covariance is of the gradient in the parameters, not in the basis.
    to_parameter_gradient = matmul(sensitivities.to_gradient, state.basis.directions)
    to_errors = jnp.concatenate([to_parameter_gradient, sensitivities.to_constraints], axis=1)
    variances = jnp.sum(matmul(to_errors, state.covariance) * to_errors, axis=1)

    # Few measurements tell their own scatter poorly, as in Student's t.
    for_each_parameter = jnp.ones_like(variances)
    inflation = divided(SMALL_SAMPLE_INFLATION * for_each_parameter, state.intercept.weight)
    return jnp.maximum(variances, 0) * (1 + inflation)


def _squared_biases(
    model: ModelAtAnswer, hessian: UncertainHessian, sensitivities: Sensitivities
) -> Array:
    """The square of what the slopes' bias may do to each parameter.

    The gradient is slopes·residuals, and a bias in no particular direction meets about the largest
    of the residuals.
    """
    per_squared_residual = squared_norm(sensitivities.to_gradient * hessian.slope_biases)
    return per_squared_residual * jnp.max(model.residuals**2)


def _remaining_newton_step(model: ModelAtAnswer, sensitivities: Sensitivities) -> Array:
    """Up to sign, the move from the answer to the undamped model's constrained minimum."""
    gradient = matmul(model.residual_slopes, model.residuals)
    for_gradient = matmul(sensitivities.to_gradient, gradient)
    for_constraints = matmul(sensitivities.to_constraints, model.constraints)
    return for_gradient + for_constraints


def _has_enough_data(state: FitState, held: Array) -> Array:
    """Whether the intercept and every slope that matters are well measured, and there is noise."""
    has_enough_centres = state.intercept.weight >= LEAST_CENTRE_WEIGHT
    has_enough_pairs = state.derivatives.slope_weights >= LEAST_PAIR_WEIGHT
    is_on_bound = state.proposal.bound_multipliers > 0
    slopes_suffice = jnp.all(has_enough_pairs | held | is_on_bound)
    has_noise = state.noise.variances.sum() > 0
    return has_enough_centres & slopes_suffice & has_noise
