"""What a fit says about its answer: the Hessian, the standard errors, and the constraints.

All of it comes from the linear model of the outputs (residuals, and then constraints). Its
intercept averages measurements at recent iterates, and its slopes average finite differences along
the directions of a basis.
"""

import functools

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Report
from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.norms import squared_norm
from rdsa_jax._solvers.least_squares.standard_errors import standard_errors
from rdsa_jax._solvers.least_squares.state import FitState


def report_fit(state: FitState) -> Report:
    """The findings at the state's answer. The Hessian is Gauss–Newton's, 2·JᵀJ."""
    answer = state.answer
    at_answer = state.predict(answer)
    slopes = state.residual_slopes
    hessian = 2 * matmul(slopes, slopes.T)
    precision = standard_errors(state, answer, at_answer)
    report = Report(
        hessian=jnp.where(state.has_seen_effect, hessian, jnp.nan),
        standard_error=jnp.maximum(precision.errors, state.rounding_steps),
        runaway=state.runaway,
        blind=~state.has_seen_effect & ~state.may_leave_start,
        unsettled=precision.unsettled,
    )
    if not state.constraint_count:
        return report
    return report._replace(
        constraints=(state.constraints_of(at_answer), _constraint_errors(state, answer)),
        normals=state.constraints_of(state.derivatives.slopes).T,
        loss_at=functools.partial(_loss_at, state),
    )


def _constraint_errors(state: FitState, answer: Array) -> Array:
    """The standard error of each constraint's value at the answer, plus the model's own error.

    The model is linear, and the answer is not where its intercept was measured.
    """
    from_noise = jnp.sqrt(divided(state.noise.constraint_variances, state.intercept.weight))
    offset_in_basis = state.basis.coordinates_of(answer - state.intercept.point)
    curvatures = state.constraints_of(state.derivatives.curvatures)
    largest_curvatures = jnp.abs(curvatures).max(axis=0)
    from_curvature = squared_norm(offset_in_basis) * largest_curvatures / 2
    return from_noise + from_curvature


def _loss_at(state: FitState, point: Array, last_value: Array) -> tuple[Array, Array]:
    """The loss at a point, twice: as the estimate, and as the bound that counts towards a target.

    It is the model's if there is one, as the `last_value` may be from an answer that breaks a
    known constraint.
    """
    predicted_loss = squared_norm(state.predict_residuals(point))
    loss = jnp.where(state.has_intercept, predicted_loss, last_value)
    return loss, loss
