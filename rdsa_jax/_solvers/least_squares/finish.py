"""The end of every step: propose the next centre, and tell the driver where the answer now is.

A centre is the point that a step measures and probes around. A parameter's extent is the most
that a probe moves it, and the parameter is flat if its probes show no effect.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome
from rdsa_jax._core.linalg import matmul
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.space import FAR_OFF, sizes
from rdsa_jax._solvers.least_squares.norms import squared_norm
from rdsa_jax._solvers.least_squares.probe_lengths import MOST_GROWTH
from rdsa_jax._solvers.least_squares.propose import propose_centre
from rdsa_jax._solvers.least_squares.ranges import read_ranges
from rdsa_jax._solvers.least_squares.rescale import update_scales
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.statistics import SURE

# A parameter is heading on if, to the model, the way that it has come is less than this many times
# the way still ahead. Tuned.
ONWARD_RATIO = 4


def finish_step(
    before: FitState, state: FitState, domain: Domain, x: Array, succeeded: Array
) -> Outcome:
    """Propose the next centre, and sum the step up.

    Args:
        before: The state before the step.
        state: The state that has learned from the step's measurements.
        domain: The problem.
        x: The driver's parameters, which the outcome's update takes to the new answer.
        succeeded: For each measurement, whether it did.
    """
    any_succeeded = succeeded.any()
    state = _widen_if_lost(before, state, any_succeeded)

    ranges = read_ranges(domain, state.start, state.iterate)
    state = update_scales(state, ranges)
    state = propose_centre(state, domain, ranges)

    answer = state.answer
    residuals = state.predict_residuals(answer)
    state = state._replace(runaway=_is_running_away(state, domain, answer, residuals))
    last_measured_loss = squared_norm(state.residuals_of(state.last_outputs))
    return Outcome(
        update=answer - x,
        state=state,
        value=jnp.where(state.has_intercept, squared_norm(residuals), last_measured_loss),
        failures=jnp.sum(~succeeded, dtype="int32"),
        usable=any_succeeded,
    )


def _widen_if_lost(before: FitState, state: FitState, any_succeeded: Array) -> FitState:
    """If the model is empty and the whole step failed, probe further afield rather than nearer."""
    is_lost = (state.intercept.weight == 0) & ~any_succeeded
    widened = state._replace(
        extents=before.extents * MOST_GROWTH, pair_failure_rates=before.pair_failure_rates
    )
    return keep_if(is_lost, widened, state)


def _is_running_away(state: FitState, domain: Domain, answer: Array, residuals: Array) -> Array:
    """Whether a parameter has gone far with no bound ahead, and goes on or has lost its effect.

    The loss then seems to have no minimum, and the result says so instead of claiming success.
    Far means FAR_OFF (a hundred) times the parameter's size, which comes from its box, its scale
    or its start. A size counts as at least 1, since a start near 0 says little about the scale.
    `residuals` are those that the linear model predicts at the `answer`.
    """
    travelled = answer - state.start
    is_far = jnp.abs(travelled) > FAR_OFF * jnp.maximum(sizes(domain, state.start), 1)
    if domain.box is not None:
        bound_ahead = jnp.where(travelled > 0, domain.box.upper, domain.box.lower)
        is_far &= jnp.isinf(bound_ahead)

    # Row i is what the residuals would change by if parameter i went as far again.
    changes = travelled[:, None] * state.residual_slopes
    squared_changes = squared_norm(changes)
    # ‖residuals + t·change‖² is least at t = −change·residuals / ‖change‖².
    is_heading_on = -matmul(changes, residuals) > squared_changes / ONWARD_RATIO
    # Going as far again would change them by less than SURE (three) times one measurement's noise.
    has_no_effect = squared_changes < SURE**2 * state.noise.total_variance
    return jnp.any(is_far & (is_heading_on | state.flat | has_no_effect))
