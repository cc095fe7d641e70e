"""Two safeguards that do not rely on the slopes: the best probe and the best iterate so far.

The iterate is the last accepted point, and probes are the points measured around it for finite
differences. Each best point is kept with a ceiling, which its merit (the loss, plus a penalty on
broken constraints) surely does not exceed: the estimate plus SURE standard errors.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.measurements import StepMeasurements
from rdsa_jax._solvers.least_squares.merit import merit, merit_std
from rdsa_jax._solvers.least_squares.norms import squared_norm
from rdsa_jax._solvers.least_squares.state import BestPoint, FitState
from rdsa_jax._solvers.statistics import SURE

SHRINKAGE_ON_RETURN = 2  # what the probes' extents are divided by after going back. Tuned.


def remember_best_probe(
    state: FitState, domain: Domain, measured: StepMeasurements, eligible: Array
) -> FitState:
    """Keep the best `eligible` point that meets the known constraints, if its ceiling is lower."""
    if domain.region is not None:
        values = state.known_constraints_of(measured.outputs, domain)
        is_met = jnp.where(domain.region.equal, values == 0, values <= 0)
        eligible &= jnp.all(is_met, axis=1)

    merits = jnp.where(eligible, merit(state, domain, measured.outputs), jnp.inf)
    best = jnp.argmin(merits)
    margin = SURE * merit_std(state, measured.outputs[best], count=1)
    candidate = BestPoint(point=measured.points[best], ceiling=merits[best] + margin)
    is_better = candidate.ceiling < state.best_probe.ceiling
    return state._replace(best_probe=keep_if(is_better, candidate, state.best_probe))


def guard_with_best_iterate(state: FitState, domain: Domain) -> FitState:
    """Keep the best iterate, and go back to it if short moves have added up to a sure rise."""
    best = state.best_iterate
    # The model follows stiff residuals at the iterate, so their intercept is no measured mean.
    mean_outputs = jnp.where(state.is_stiff, state.predict(state.iterate), state.intercept.mean)
    count = jnp.maximum(state.intercept.weight, 1)
    inflation_by_noise = state.noise.total_variance / count
    loss = squared_norm(state.residuals_of(mean_outputs)) - inflation_by_noise
    margin = SURE * merit_std(state, mean_outputs, count)

    # Meeting a noisy constraint may rightly cost any amount, so only feasible points are kept.
    is_feasible = jnp.all(state.noisy_constraints_of(mean_outputs, domain) <= 0)
    current = BestPoint(point=state.iterate, ceiling=loss + margin)
    is_better = is_feasible & state.noise.is_reliable & (current.ceiling < best.ceiling)
    staying = state._replace(best_iterate=keep_if(is_better, current, best))

    # A stiff residual is mended by the next move, so it is no reason to go back.
    stiff_loss = squared_norm(state.is_stiff * mean_outputs)
    is_surely_worse = (loss - stiff_loss - margin > best.ceiling) & state.noise.is_reliable
    no_weight = jnp.zeros_like(count)
    return keep_if(is_surely_worse, _return_to_best_iterate(state, no_weight), staying)


def _return_to_best_iterate(state: FitState, no_weight: Array) -> FitState:
    """Go back, with shorter probes and a model of `no_weight`, so that all is measured afresh.

    The ceiling is forgotten too, as it may have been luck or drift.
    """
    best = state.best_iterate
    return state._replace(
        iterate=best.point,
        intercept=state.intercept._replace(point=best.point, weight=no_weight),
        derivatives=state.derivatives.discounted(no_weight),
        extents=state.extents / SHRINKAGE_ON_RETURN,
        age=jnp.ones_like(state.age),
        best_iterate=best._replace(ceiling=jnp.full_like(best.ceiling, jnp.inf)),
    )
