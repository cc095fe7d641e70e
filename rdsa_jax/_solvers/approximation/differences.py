"""From the values that one step measured to estimates of the gradient g and the Hessian H.

With y± = f(x ± δd) and y₀ = f(x), each direction d gives

    slope      s = (y₊ − y₋) / 2δ          ≈ dᵀg
    curvature  c = (y₊ + y₋ − 2y₀) / δ²    ≈ dᵀHd

The *scheme*, which drew the directions, then weighs the slopes into a gradient and the curvatures
into a Hessian. A diagonal Hessian is held as a vector.

To fit bounds, periods or integers, each parameter's part of δd may have been multiplied by a
*length factor*. The scheme's estimates are then derivatives with respect to x / factor, and are
converted back at the end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.approximation.feedback import estimate_with_feedback
from rdsa_jax._solvers.approximation.probes import Probes
from rdsa_jax._solvers.approximation.stencil import Stencil


class Derivatives(NamedTuple):
    """What one step's measurements say."""

    gradient: Vector
    hessian: Array | None  # None at first order
    value: Array  # a rough figure for the loss
    failures: Array  # how many measurements were NaN or infinite
    delta_vanished: Array  # whether the probes were too short to change some parameter
    shift: Array | None  # from x to the probes' centre, which is where these estimates hold
    # With feedback: the weight at which the Hessian average would fit this step's curvatures.
    exact_fit_weight: Array | None


class _Differences(NamedTuple):
    """Finite differences, with an entry for each direction."""

    slopes: Array
    curvatures: Array | None = None  # None at first order


class _HessianEstimate(NamedTuple):
    """The fields of `Derivatives` that only a second-order step fills."""

    hessian: Array | None = None
    exact_fit_weight: Array | None = None


def estimate_derivatives(
    stencil: Stencil,
    domain: Domain,
    x: Array,
    request: Request,
    observed: Observed,
    prior: Array | None = None,
) -> Derivatives:
    """Estimate derivatives from what was `observed` at the points of `request_probes`.

    Given a `prior` Hessian, random directions estimate only its error. That is Spall's feedback.
    """
    probes: Probes = request.memo
    deltas = probes.table.delta
    probe_values, centre_values = request.split(observed.values)

    if stencil.has_second_direction:
        differences = _two_direction_differences(probe_values, deltas)
    elif stencil.second_order:
        differences = _second_order_differences(probe_values, centre_values, deltas)
    else:
        differences = _Differences(
            slopes=first_order_slopes(stencil, probe_values, observed.offset, deltas)
        )

    gradient = stencil.scheme.gradient(probes.table.directions.first, differences.slopes, x.size)
    second_order = _HessianEstimate()
    if differences.curvatures is not None:
        second_order = _estimate_hessian(stencil, probes, differences.curvatures, prior, x.size)

    nearest_values = centre_values if request.repeats else probe_values
    shortest_reach = deltas.min() * stencil.scheme.reach
    length_factors = probes.placement.length_factors
    derivatives = Derivatives(
        gradient=gradient,
        hessian=second_order.hessian,
        value=jnp.mean(nearest_values) + observed.offset,
        failures=observed.failures,
        delta_vanished=is_lost_to_rounding(shortest_reach, length_factors, x, domain.epsilon),
        shift=probes.placement.shift,
        exact_fit_weight=second_order.exact_fit_weight,
    )
    return _undo_length_factors(derivatives, length_factors)


def first_order_slopes(
    stencil: Stencil, probe_values: Array, offset: Array | float, deltas: Array
) -> Array:
    """From the rows y₊ and y₋, or as s = y₊ / δ from one measurement.

    That one's unwanted part f(x)/δ averages out, as the directions have mean zero.
    """
    if stencil.one_measurement:
        return ((probe_values[0] + offset) / deltas).astype(deltas.dtype)
    plus, minus = probe_values
    return _central_slopes(plus, minus, deltas)


def _second_order_differences(
    probe_values: Array, centre_values: Array, deltas: Array
) -> _Differences:
    """The slopes, and c = (y₊ + y₋ − 2y₀) / δ². There is one y₀, or one for each direction."""
    plus, minus = probe_values
    slopes = _central_slopes(plus, minus, deltas)
    # Subtracting the centre from each side first loses fewer digits.
    second_differences = (plus - centre_values) + (minus - centre_values)
    curvatures = (second_differences / deltas**2).astype(deltas.dtype)
    return _Differences(slopes=slopes, curvatures=curvatures)


def _two_direction_differences(probe_values: Array, deltas: Array) -> _Differences:
    """2SPSA, which also measures z± = f(x ± δd + δe) for a second direction e.

    Its curvature is c = ((z₊ − y₊) − (z₋ − y₋)) / 2δ² ≈ dᵀHe.
    """
    plus, minus, moved_plus, moved_minus = probe_values
    rise_at_plus = moved_plus - plus
    rise_at_minus = moved_minus - minus
    mixed_differences = (rise_at_plus - rise_at_minus) / 2
    return _Differences(
        slopes=_central_slopes(plus, minus, deltas),
        curvatures=(mixed_differences / deltas**2).astype(deltas.dtype),
    )


def _central_slopes(plus: Array, minus: Array, deltas: Array) -> Array:
    """s = (y₊ − y₋) / 2δ, in the parameters' dtype, which may differ from the loss's."""
    return ((plus - minus) / (2 * deltas)).astype(deltas.dtype)


def _estimate_hessian(
    stencil: Stencil, probes: Probes, curvatures: Array, prior: Array | None, n: int
) -> _HessianEstimate:
    """The Hessian with respect to x / length factors, with feedback from a `prior` if it helps."""
    directions = probes.table.directions
    # A fixed scheme is exact on a quadratic, so feedback would have no scatter to remove.
    if prior is None or not stencil.scheme.sampled:
        return _HessianEstimate(hessian=stencil.hessian(directions, curvatures, n))

    length_factors = probes.placement.length_factors
    if length_factors is not None:
        prior = _scale_rows_and_columns(prior, length_factors)
    corrected = estimate_with_feedback(stencil, directions, curvatures, prior)
    return _HessianEstimate(hessian=corrected.hessian, exact_fit_weight=corrected.exact_fit_weight)


def _undo_length_factors(derivatives: Derivatives, length_factors: Array | None) -> Derivatives:
    """Convert to derivatives with respect to x. Those of a parameter that cannot move are 0."""
    if length_factors is None:
        return derivatives
    inverses = inverse_factors(length_factors)
    hessian = derivatives.hessian
    if hessian is not None:
        hessian = _scale_rows_and_columns(hessian, inverses)
    return derivatives._replace(gradient=derivatives.gradient * inverses, hessian=hessian)


def inverse_factors(length_factors: Array) -> Array:
    """1 / factor, or 0 for a parameter that cannot move."""
    is_fixed = length_factors == 0
    safe_factors = jnp.where(is_fixed, 1, length_factors)
    return jnp.where(is_fixed, 0, 1 / safe_factors)


def _scale_rows_and_columns(hessian: Array, factors: Array) -> Array:
    """Hᵢⱼ · factorᵢ · factorⱼ, for a full Hessian or a diagonal."""
    if hessian.ndim == 1:
        return hessian * factors**2
    return hessian * jnp.outer(factors, factors)


def is_lost_to_rounding(
    reach: Array, length_factors: Array | None, x: Array, epsilon: Array | float
) -> Array:
    """Whether x ± δd rounds back to x in some parameter that is free to move.

    `reach` is δ times a direction's largest entry, and `epsilon` is each parameter's relative
    rounding step.
    """
    moves = reach
    if length_factors is not None:
        is_fixed = length_factors == 0
        moves = jnp.where(is_fixed, jnp.inf, moves * length_factors)
    half_rounding_step = epsilon / 2 * jnp.abs(x)
    return jnp.any(moves <= half_rounding_step)
