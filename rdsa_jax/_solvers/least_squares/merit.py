"""The merit by which points are compared, and the noise against which differences are judged.

A measurement's outputs are residuals r and then constraints c, which are met at or below 0. With
Lagrange multipliers λ, the merit is the exact penalty function

    ‖r‖² + PENALTY · Σ λ·max(c, 0)

The sum is over the noisy constraints only, as the known ones hold at every point that is proposed.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.norms import norm, squared_norm
from rdsa_jax._solvers.least_squares.state import FitState

# The multipliers belong to half the loss, so above 2 a violation costs more than it gains.
PENALTY = 4
UNDERFLOW_POWER = 0.4  # The least normal number to this power can still be squared.


def merit(state: FitState, domain: Domain, outputs: Array) -> Array:
    """The merit of one vector of outputs, or of each row of them."""
    loss = squared_norm(state.residuals_of(outputs))
    violations = jnp.maximum(state.noisy_constraints_of(outputs, domain), 0)
    noisy_multipliers = state.multipliers[domain.known_constraints :]
    return loss + PENALTY * jnp.sum(violations * noisy_multipliers, axis=-1)


def merit_std(state: FitState, outputs: Array, count: Array | float) -> Array:
    """The standard error of the merit of a mean of `count` measurements, with its rounding."""
    residuals = state.residuals_of(outputs)
    # `std_of_loss` doubles the multipliers that it is given.
    from_noise = state.noise.std_of_loss(residuals, PENALTY / 2 * state.multipliers, count)
    from_rounding = 2 * jnp.finfo(outputs.dtype).eps * squared_norm(residuals)
    return from_noise + from_rounding


def noise_norm(state: FitState) -> Array:
    """The typical norm of one measurement's error, in the residuals' units. It is never 0.

    It counts the noise of all outputs, and the rounding of the parameters and of the residuals.
    """
    return _noise_norm(state, state.unit_scales)


def probe_noise_norm(state: FitState) -> Array:
    """As `noise_norm`, with stiff residuals scaled down as they are in `FitState.probe_norm`."""
    return _noise_norm(state, state.output_scales)


def _noise_norm(state: FitState, scales: Array) -> Array:
    floats = jnp.finfo(state.iterate.dtype)
    from_noise = jnp.sqrt(jnp.sum(state.noise.variances * scales**2))
    parameter_rounding = norm(matmul(state.rounding_steps, jnp.abs(state.residual_slopes)))
    residual_rounding = floats.eps * norm(state.residuals_of(state.intercept.mean))
    residual_rounding += floats.tiny**UNDERFLOW_POWER
    return from_noise + (parameter_rounding + residual_rounding)
