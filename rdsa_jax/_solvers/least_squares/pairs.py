"""The slope and curvature that a pair of probes shows.

A pair is two points on a line through a centre, at `positions` a and b along a direction: +1 and
−1 unless a bound is in the way. Let y(a) and y(b) be their outputs (residuals and constraints),
less the centre's. The parabola through the three points has

    slope     = (b²·y(a) − a²·y(b)) / (a·b·(b − a))
    curvature = 2·(a·y(b) − b·y(a)) / (a·b·(b − a))

At ±1 these are the central first and second differences. Near a bound the parabola's slope is much
noisier than the chord's, (y(b) − y(a)) / (b − a), which is as good where there is no curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul


class PairDifferences(NamedTuple):
    """A row for each pair.

    Rounding and projection may move a probe off its line. So the formulas are applied to the
    points as well as to their outputs.
    """

    direction_indices: Array  # which direction of the basis the pair follows
    secants: Array  # the first difference of its points: its direction, unless they were moved
    slopes: Array  # the first difference of its outputs, which is their change over the secant
    asymmetries: Array  # the second difference of its points: 0, unless they were moved
    raw_curvatures: Array  # the second difference of its outputs
    weights: Array  # its slope's precision: 1 for a pair at ±1, and 0 for one that is unusable
    curvature_weights: Array  # its curvature's, which falls much faster as a bound shortens it

    def without(self, dropped: Array) -> "PairDifferences":
        """The same pairs, with no weight for those that are `dropped`."""
        return self._replace(
            weights=jnp.where(dropped, 0, self.weights),
            curvature_weights=jnp.where(dropped, 0, self.curvature_weights),
        )

    def curvatures(self, model_slopes: Array) -> Array:
        """The second differences, less the part that linear outputs would show at moved points.

        `model_slopes` is the transposed Jacobian of the outputs.
        """
        return self.raw_curvatures - matmul(self.asymmetries, model_slopes)

    def membership(self, directions: int) -> Array:
        """A mask shaped (directions, pairs): whether that pair follows that direction."""
        return self.direction_indices == jnp.arange(directions)[:, None]


class ParabolaCoefficients(NamedTuple):
    """The factors on y(a) and y(b) in this file's formulas, each shaped (2, pairs)."""

    slope: Array
    curvature: Array


def fit_parabolas(
    direction_indices: Array,
    positions: Array,
    offsets: Array,
    changes: Array,
    usable: Array,
    as_chord: Array | bool = False,
) -> PairDifferences:
    """Fit a parabola through the centre and each pair.

    Args:
        direction_indices: The direction of each pair.
        positions: a and b, shaped (2, pairs).
        offsets: The probes as they were measured, less the centre, shaped (2, pairs, parameters).
        changes: Their outputs, less the centre's, shaped (2, pairs, outputs).
        usable: Which pairs count. The others get no weight.
        as_chord: Which pairs take the slope of the chord from a to b, in place of the parabola's.
    """
    coefficients = _parabola_coefficients(positions, as_chord)
    changes = jnp.where(usable[:, None], changes, 0)

    # In variances of one measurement, so that a pair at ±1 has 1/2.
    variance_from_probes = jnp.sum(coefficients.slope**2, axis=0)
    variance_from_centre = coefficients.slope.sum(axis=0) ** 2
    weights = divided(usable / 2, variance_from_probes + variance_from_centre)
    # The probes give a second difference at ±1 a variance of 2.
    curvature_weights = divided(2.0 * usable, jnp.sum(coefficients.curvature**2, axis=0))
    return PairDifferences(
        direction_indices=direction_indices,
        secants=_combine(coefficients.slope, offsets),
        slopes=_combine(coefficients.slope, changes),
        asymmetries=_combine(coefficients.curvature, offsets),
        raw_curvatures=_combine(coefficients.curvature, changes),
        weights=weights.astype(positions.dtype),
        curvature_weights=curvature_weights.astype(positions.dtype),
    )


def _parabola_coefficients(positions: Array, as_chord: Array | bool) -> ParabolaCoefficients:
    """If two of the three points coincide, the slope is y(a)/a and the curvature is 0."""
    a, b = positions
    is_degenerate = a * b * (a - b) == 0
    denominator = jnp.where(is_degenerate, 1, a * b * (b - a))

    reciprocal_of_a = divided(a, a**2)  # 0 where a is
    one_sided_slope = jnp.stack([reciprocal_of_a, jnp.zeros_like(b)])
    slope_numerator = jnp.stack([b**2, -(a**2)])
    curvature_numerator = 2 * jnp.stack([-b, a])
    parabola_slope = jnp.where(is_degenerate, one_sided_slope, slope_numerator) / denominator
    chord_slope = divided(jnp.stack([a - b, b - a]), (a - b) ** 2)
    return ParabolaCoefficients(
        slope=jnp.where(as_chord, chord_slope, parabola_slope),
        curvature=jnp.where(is_degenerate, 0, curvature_numerator / denominator),
    )


def _combine(coefficients: Array, vectors: Array) -> Array:
    """For each pair, the sum over its two probes of coefficient times vector."""
    from_first = coefficients[0, :, None] * vectors[0]
    from_second = coefficients[1, :, None] * vectors[1]
    return from_first + from_second
