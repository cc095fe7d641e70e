"""Stiff residuals: the few that are far steeper than the rest, such as penalties.

They make a narrow valley, along whose floor the other residuals decide. Probes that suited them
would be too short to show those others, so they are scaled down wherever probes are judged.

If the valley bends, an average over earlier points misses its floor. But a stiff residual needs
little averaging. So the model follows its latest measurements wherever they surely differ, while
the other residuals keep their averages. A move along the valley may raise the stiff residuals, as
the next one mends them. But moves are kept short enough that this does not dwarf their gain.
"""

import jax.numpy as jnp
from jax import Array, lax

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.measurements import CentreSample
from rdsa_jax._solvers.least_squares.merit import merit_std
from rdsa_jax._solvers.least_squares.model import slope_correction
from rdsa_jax._solvers.least_squares.norms import norm, squared_norm
from rdsa_jax._solvers.least_squares.pairs import PairDifferences
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.statistics import SURE

STIFF_RATIO = 5.0  # to the steepness of the N-th steepest residual, for N parameters. Tuned.
# A move may add this many times its gain to the stiff residuals' squares. With less the fit crawls
# along the valley, and with more the answer keeps leaving its floor. Tuned.
MOST_HARM_PER_GAIN = 5.0
CHANCE_ERROR = 4  # variances of a measured mean, within which its squared error is no harm


def residual_scales(state: FitState) -> Array:
    """1 for each residual, or for a stiff one the factor that would make it only just stiff.

    It takes N residuals to determine N parameters, so the N-th steepest sets the standard.
    """
    steepness = norm(state.residual_slopes.T * state.extents)
    steepest, _ = lax.top_k(steepness, min(state.iterate.size, state.residual_count))
    limit = STIFF_RATIO * steepest[-1]
    is_stiff = (steepness > limit) & (limit > 0)
    return jnp.where(is_stiff, divided(limit, steepness), 1)


def only_mends_stiff(state: FitState, centre: Array) -> Array:
    """Whether a move would show no decrease, were it not for the stiff residuals."""
    at_iterate = state.softened(state.predict(state.iterate))
    at_centre = state.softened(state.predict(centre))
    before, after = squared_norm(state.residuals_of(jnp.stack([at_iterate, at_centre])))
    is_faint = before - after <= SURE * merit_std(state, at_iterate, count=1)
    return state.is_stiff.any() & is_faint


def leaves_valley_floor(state: FitState, sample: CentreSample) -> Array:
    """Whether the stiff residuals missed their prediction by far more than the move should gain."""
    at_iterate = state.predict(state.iterate)
    at_centre = state.predict(sample.point)
    by_chance = CHANCE_ERROR * state.noise.variances / jnp.maximum(sample.size, 1)
    squared_errors = jnp.maximum((sample.paired_mean - at_centre) ** 2 - by_chance, 0)
    harm = jnp.sum(state.is_stiff * squared_errors)
    gain = jnp.sum(state.residuals_of(~state.is_stiff * (at_iterate**2 - at_centre**2)))
    return harm > MOST_HARM_PER_GAIN * jnp.abs(gain)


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
