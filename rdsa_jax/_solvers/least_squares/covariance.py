"""The covariance of the estimated gradient and constraint values, for the standard errors.

With residuals r, constraints c and multipliers λ, the gradient of the Lagrangian is Jᵀ·(r, λ), for
the Jacobian J of all outputs. Noise enters it in two ways: through r, which is averaged over
measurements of the centre, and through J, which is averaged over pairs of probes.

A measurement's innovation is its difference from the model's prediction. Its influence is what
that innovation added to the N entries of the gradient and to the C values of the constraints. The
covariance sums the influences' outer products, as in the middle of a sandwich estimator.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.model import SlopeCorrection
from rdsa_jax._solvers.least_squares.state import FitState


def centre_influences(state: FitState, innovations: Array, accepted: Array) -> Array:
    """The influence of each row of `innovations` at the centre, shaped (rows, N + C).

    A centre that was not `accepted` has not entered the average, and so has none.
    """
    share_of_average = divided(accepted.astype(innovations.dtype), state.intercept.weight)
    on_gradient = matmul(state.residuals_of(innovations), state.residual_slopes.T)
    on_constraints = state.constraints_of(innovations)
    return share_of_average * jnp.concatenate([on_gradient, on_constraints], axis=1)


def pair_influences(state: FitState, correction: SlopeCorrection, centre: Array) -> Array:
    """The influence of each pair, shaped (pairs, N + C). Pairs change no constraint's value."""
    output_weights = jnp.concatenate([state.predict_residuals(centre), state.multipliers])
    weighted_innovations = matmul(correction.innovations, output_weights)
    on_gradient = (correction.gains * weighted_innovations).T
    zeros_for_constraints = ((0, 0), (0, state.constraint_count))
    return jnp.pad(on_gradient, zeros_for_constraints)


def add_influences(state: FitState, domain: Domain, influences: Array) -> FitState:
    """Add the outer product of each independent row of `influences` to the covariance."""
    if domain.common_random_numbers:
        # The step's measurements share their noise, so together they are one sample.
        influences = influences.sum(axis=0, keepdims=True)
    return state._replace(covariance=state.covariance + matmul(influences.T, influences))
