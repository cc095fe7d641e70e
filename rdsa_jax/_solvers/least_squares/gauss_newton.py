"""The damped Gauss–Newton model of half the loss, around the iterate (the last accepted point).

Moves z are in multiples of the directions of the probes' basis. With r the mean residuals and A
their slopes along those directions, a row for each, the model is

    ½‖r + Aᵀz‖²  +  ½ (z − z₀)ᵀ·diag(d)·(z − z₀)  +  ½ damping·zᵀ·metric·z

The diagonal d holds the measured part of the second-order term that Gauss–Newton leaves out, and
a ridge against the noise in the slopes. The slopes were measured around z₀, the mean of the recent
iterates, so what they leave out is counted from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.norms import norm, squared_norm
from rdsa_jax._solvers.least_squares.ranges import PROBES_PER_SIZE, ParameterRanges
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.least_squares.subproblem import QuadraticModel
from rdsa_jax._solvers.statistics import SURE

# These are tuned, not derived. The ridges are in standard errors of the gradient.
NOISE_RIDGE = 0.7  # A gradient that is all noise then moves the answer by about a probe.
FAINT_RIDGE = 2.5  # along a direction that shows no slope. With more, fits crawl along valleys.
# The second difference over a parameter's whole size is taken to be at least this share of ‖r‖.
LEAST_CURVATURE_SHARE = 0.1


class LocalFit(NamedTuple):
    """The linear model of M residuals at the iterate, in the basis of N directions."""

    residuals: Array  # (M,), r
    slopes: Array  # (N, M), A, in the residuals' units
    gradient: Array  # (N,), A·r, of half the loss
    squared_z_scores: Array  # (N,), each entry of the gradient squared, over its variance


def local_fit(state: FitState, residuals: Array) -> LocalFit:
    """The gradient at the iterate, where the model predicts `residuals`, and its significance."""
    slopes = matmul(state.basis.directions, state.residual_slopes)
    gradient = matmul(slopes, residuals)

    # The gradient is a product of two independent averages, and each adds to its variance.
    without_constraints = jnp.zeros_like(state.multipliers)
    product_variance = state.noise.std_of_product(residuals, without_constraints) ** 2
    variance_from_slopes = product_variance / state.derivatives.slope_precisions
    centre_count = jnp.maximum(state.intercept.weight, 1)
    variance_from_residuals = state.noise.variance_of_products(slopes) / centre_count
    return LocalFit(
        residuals=residuals,
        slopes=slopes,
        gradient=gradient,
        squared_z_scores=divided(gradient**2, variance_from_slopes + variance_from_residuals),
    )


def damping_metric(state: FitState, ranges: ParameterRanges, fit: LocalFit) -> Array:
    """The matrix that the damping multiplies, in the basis.

    It is ‖r‖ times the norm of the residuals' curvature in each parameter: the size that the
    neglected second-order term would have if that curvature lay along r.
    """
    basis = state.basis
    residual_norm = jnp.maximum(norm(fit.residuals), basis.targets.curvature)
    parameter_sizes = PROBES_PER_SIZE * ranges.usual_extent
    least_curvatures = LEAST_CURVATURE_SHARE * residual_norm / parameter_sizes**2
    curvatures = state.axis_curvatures + least_curvatures
    return residual_norm * matmul(basis.directions * curvatures, basis.directions.T)


def damped_model(
    state: FitState, fit: LocalFit, metric: Array, final_residuals: Array
) -> QuadraticModel:
    """The model of this file's docstring.

    The diagonal d depends on `final_residuals`, those expected to be left after the move.
    """
    diagonal = _second_order_term(state, final_residuals) + _noise_ridge(
        state, fit, final_residuals
    )
    mean_of_iterates = state.basis.coordinates_of(state.intercept.point - state.iterate)
    gauss_newton_hessian = matmul(fit.slopes, fit.slopes.T)
    return QuadraticModel(
        gradient=fit.gradient - diagonal * mean_of_iterates,
        hessian=gauss_newton_hessian + jnp.diag(diagonal) + state.control.damping * metric,
    )


def _second_order_term(state: FitState, residuals: Array) -> Array:
    """Along each direction, Σ residual·curvature + Σ multiplier·curvature, where it is positive."""
    output_weights = jnp.concatenate([residuals, state.multipliers])
    return jnp.maximum(matmul(state.derivatives.curvatures, output_weights), 0)


def _noise_ridge(state: FitState, fit: LocalFit, final_residuals: Array) -> Array:
    """A curvature for each direction, in proportion to the noise that its slope gives the gradient.

    A direction is faint if neither its slope nor its gradient stands out from the noise. It gets a
    larger ridge, which does not count on the move to lower the residuals.
    """
    noise = state.noise
    pair_counts = jnp.maximum(state.derivatives.slope_weights, 1)
    # A central difference has half the variance of a measurement.
    slope_strength = 2 * squared_norm(fit.slopes) * pair_counts
    slope_is_noise = slope_strength < noise.norm_margin**2 * noise.total_variance
    is_faint = slope_is_noise & (fit.squared_z_scores < SURE**2)

    if_faint = FAINT_RIDGE * noise.std_of_product(fit.residuals, state.multipliers)
    otherwise = NOISE_RIDGE * noise.std_of_product(final_residuals, state.multipliers)
    return jnp.where(is_faint, if_faint, otherwise) / jnp.sqrt(pair_counts)
