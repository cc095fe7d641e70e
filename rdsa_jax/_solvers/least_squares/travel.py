"""Whether a fit is still on its way, although no single measurement could show that.

The intercept averages the outputs over the recent iterates, and the damping ties the next move to
their mean. Along a weakly determined direction that makes the fit crawl: the longer the average,
the slower. So the average is kept only as long as it takes to see the way down.

The evidence is the squared z-score of the Lagrangian's slope at the intercept's point, along the
way from there to the new centre. That way follows the same gradient, so at the minimum the
evidence is about N, for N parameters.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.state import FitState

# These are tuned, not derived. With much less evidence, settled fits lose their averages.
EVIDENCE_PER_PARAMETER = 2.0
EVIDENCE_BY_CHANCE = 2.0
LEAST_DISCOUNT = 0.8  # in one step, so that one unlucky pair cannot wipe the average out


def travel_discount(state: FitState, centre: Array) -> Array:
    """The factor on the intercept's weight that leaves just enough evidence, or 1."""
    free_parameters = jnp.sum(~state.integer_or_fixed, dtype=centre.dtype)
    enough = EVIDENCE_PER_PARAMETER * free_parameters + EVIDENCE_BY_CHANCE
    evidence = _evidence_of_descent(state, centre)
    return jnp.maximum(enough / jnp.maximum(evidence, enough), LEAST_DISCOUNT)


def _evidence_of_descent(state: FitState, centre: Array) -> Array:
    """Stiff residuals are left out, as their intercept is no measured mean."""
    way = centre - state.intercept.point
    changes = matmul(way, state.derivatives.slopes) * ~state.is_stiff
    residuals = state.residuals_of(state.intercept.mean * ~state.is_stiff)
    output_weights = jnp.concatenate([residuals, state.multipliers])
    descent = jnp.maximum(-jnp.sum(changes * output_weights), 0)

    noise = state.noise
    centre_count = jnp.maximum(state.intercept.weight, 1)
    from_intercept = noise.variance_of_products(state.residuals_of(changes)) / centre_count
    way_in_basis = state.basis.coordinates_of(way)
    slope_variance = jnp.sum(way_in_basis**2 / state.derivatives.slope_precisions)
    from_slopes = noise.std_of_product(residuals, state.multipliers) ** 2 * slope_variance
    return divided(descent**2, from_intercept + from_slopes)
