"""Stiff residuals: the few that are far steeper than the rest, such as penalties.

They make a narrow valley, along whose floor the other residuals decide. Probes that suited them
would be too short to show those others, so they are scaled down wherever probes are judged.

If the valley bends, an average over earlier points misses its floor. But a stiff residual needs
little averaging. So the model follows its latest measurements wherever they surely differ, while
the other residuals keep their averages.
"""

import jax.numpy as jnp
from jax import Array, lax

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.measurements import CentreSample
from rdsa_jax._solvers.least_squares.model import slope_correction
from rdsa_jax._solvers.least_squares.norms import norm
from rdsa_jax._solvers.least_squares.pairs import PairDifferences
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.statistics import SURE

STIFF_RATIO = 5.0  # to the steepness of the N-th steepest residual, for N parameters. Tuned.


def residual_scales(state: FitState) -> Array:
    """1 for each residual, or for a stiff one the factor that would make it only just stiff.

    It takes N residuals to determine N parameters, so the N-th steepest sets the standard.
    """
    steepness = norm(state.residual_slopes.T * state.extents)
    steepest, _ = lax.top_k(steepness, min(state.iterate.size, state.residual_count))
    limit = STIFF_RATIO * steepest[-1]
    is_stiff = (steepness > limit) & (limit > 0)
    return jnp.where(is_stiff, divided(limit, steepness), 1)


def follow_stiff_values(state: FitState, sample: CentreSample) -> FitState:
    """Correct the stiff residuals' intercept by what the centre surely shows of its error."""
    errors = sample.paired_mean - state.predict(sample.point)
    # An outlier shows among the step's own repeats. Without any, it cannot be told from an error.
    sample_variances = divided(jnp.sum(sample.deviations**2, axis=0), sample.degrees_of_freedom)
    variances = divided(jnp.maximum(state.noise.variances, sample_variances), sample.size)
    shares = _sure_shares(state, errors, variances) * (sample.degrees_of_freedom > 0)
    intercept = state.intercept._replace(mean=state.intercept.mean + shares * errors)
    return state._replace(intercept=intercept)


def follow_stiff_slopes(state: FitState, pairs: PairDifferences) -> FitState:
    """Correct the stiff residuals' slopes by what the pairs surely show of their error."""
    no_weight = jnp.zeros_like(state.age)
    afresh = slope_correction(state.derivatives.discounted(no_weight), state.basis, pairs)
    # A central difference has half the variance of a measurement.
    variances = divided(state.noise.variances, 2 * pairs.weights[:, None])
    shares = _sure_shares(state, afresh.innovations, variances)
    change = matmul(afresh.gains, shares * afresh.innovations)

    # The model turns about the iterate, where its value is known best.
    shift = matmul(state.intercept.point - state.iterate, change)
    return state._replace(
        intercept=state.intercept._replace(mean=state.intercept.mean + shift),
        derivatives=state.derivatives._replace(slopes=state.derivatives.slopes + change),
    )


def _sure_shares(state: FitState, errors: Array, variances: Array) -> Array:
    """The share of each error that is surely not noise, or 0 if its output is not stiff."""
    return state.is_stiff * jnp.maximum(1 - SURE**2 * divided(variances, errors**2), 0)
