"""The linear model of the mean outputs, which are M residuals and then C constraints.

    outputs(x) ≈ intercept.mean + (x − intercept.point)·slopes

The intercept averages what was measured at each step's centre. The slopes average the finite
differences of pairs of probes, which follow the N directions of a basis. As the two come from
different measurements, the error of their product, which gives the gradient of ‖E r‖², vanishes
even where the noise depends on the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.basis import ProbeBasis
from rdsa_jax._solvers.least_squares.pairs import PairDifferences
from rdsa_jax._solvers.statistics import blend

# These are tuned, not derived.
MUCH_LONGER = 1.6  # Old pairs that were this much longer count no more than new ones.
UNMEASURED_WEIGHT = 1e-2  # in pairs: a slope with less counts as never measured
UNMEASURED_PRIOR = 1e-3  # in pairs: the weight that keeps such a slope in its place

TINY_WEIGHT = 1e-6  # added to a weight that may be 0, so that it can divide


class Intercept(NamedTuple):
    """The weighted mean of the recent centres, and of what was measured there."""

    point: Array  # (N,), in the parameters' units
    mean: Array  # (M + C,), in the outputs' units
    weight: Array  # how many measurements the mean is worth, or 0 if nothing has been measured

    def discounted(self, factor: Array) -> "Intercept":
        """The same mean, worth only `factor` times as many measurements."""
        return self._replace(weight=factor * self.weight)

    def merged_with(self, new: "Intercept") -> "Intercept":
        """The weighted mean of the two."""
        total_weight = self.weight + new.weight
        gain = divided(new.weight, total_weight)
        # An old mean without weight must leave no rounding error behind.
        old_counts = gain < 1
        return Intercept(
            point=jnp.where(old_counts, blend(self.point, new.point, gain), new.point),
            mean=jnp.where(old_counts, blend(self.mean, new.mean, gain), new.mean),
            weight=total_weight,
        )


class ModelDerivatives(NamedTuple):
    """The outputs' averaged derivatives, and how many pairs of probes stand behind them."""

    slopes: Array  # (N, M + C), the transposed Jacobian, in outputs per unit of each parameter
    curvatures: Array  # (N, M + C), the second difference along each direction, in outputs' units
    slope_weights: Array  # (N,), how many pairs the slope along each direction is worth
    curvature_weights: Array  # (N,), the same for its curvature

    @property
    def slope_precisions(self) -> Array:
        """The variance of one measurement over that of each direction's slope. It is never 0.

        A central difference has half the variance of a measurement.
        """
        return 2 * self.slope_weights + TINY_WEIGHT

    def discounted(self, factor: Array, most_weight: float = jnp.inf) -> "ModelDerivatives":
        """The same estimates, with their weights cut to `most_weight` and then multiplied."""
        return self._replace(
            slope_weights=factor * jnp.minimum(self.slope_weights, most_weight),
            curvature_weights=factor * jnp.minimum(self.curvature_weights, most_weight),
        )

    def cleared(self, parameters: Array) -> "ModelDerivatives":
        """The same estimates, but 0 for these parameters and their directions."""
        rows = parameters[:, None]
        return self._replace(
            slopes=jnp.where(rows, 0, self.slopes), curvatures=jnp.where(rows, 0, self.curvatures)
        )


class SlopeCorrection(NamedTuple):
    """A step's change in the slopes is gains·innovations."""

    gains: Array  # (N, pairs), the change in the slopes for one unit of each pair's innovation
    innovations: Array  # (pairs, M + C), each pair's first difference less the predicted one


def broyden_update(
    derivatives: ModelDerivatives, move: Array, error: Array, axis_curvatures: Array
) -> ModelDerivatives:
    """Correct the slopes so that they explain the model's `error` at the end of a `move`.

    With K = diag(axis_curvatures), they change by K·move·errorᵀ / (moveᵀ·K·move). So the error
    is put down to the parameters in which the residuals curve most.
    """
    shares = divided(axis_curvatures * move, jnp.sum(axis_curvatures * move**2))
    return derivatives._replace(slopes=derivatives.slopes + jnp.outer(shares, error))


def slope_correction(
    derivatives: ModelDerivatives, basis: ProbeBasis, pairs: PairDifferences
) -> SlopeCorrection:
    """Fit the slopes to new pairs by weighted least squares, with the old slopes as a prior.

    In the basis, with secants S and their weights W, the gains are (SᵀWS + prior)⁻¹·SᵀW.
    """
    secants = basis.coordinates_of(pairs.secants)
    weighted_secants = secants.T * pairs.weights
    unmeasured = derivatives.slope_weights < UNMEASURED_WEIGHT
    prior = derivatives.slope_weights + UNMEASURED_PRIOR * unmeasured
    precision = matmul(weighted_secants, secants) + jnp.diag(prior)
    gains_in_basis = jnp.linalg.solve(precision, weighted_secants)

    predicted = matmul(pairs.secants, derivatives.slopes)
    return SlopeCorrection(
        gains=matmul(basis.inverse, gains_in_basis), innovations=pairs.slopes - predicted
    )


def add_pairs(
    derivatives: ModelDerivatives, pairs: PairDifferences, correction: SlopeCorrection
) -> ModelDerivatives:
    """Apply the pairs' `correction` to the slopes, and average their curvatures in."""
    slopes = derivatives.slopes + matmul(correction.gains, correction.innovations)

    follows = pairs.membership(directions=len(slopes))
    weights_by_direction = follows * pairs.curvature_weights
    added_weights = weights_by_direction.sum(axis=1)
    curvature_weights = derivatives.curvature_weights + added_weights
    measured_sums = matmul(weights_by_direction, pairs.curvatures(slopes))
    predicted_sums = added_weights[:, None] * derivatives.curvatures
    curvature_change = divided(measured_sums - predicted_sums, curvature_weights[:, None])
    return ModelDerivatives(
        slopes=slopes,
        curvatures=derivatives.curvatures + curvature_change,
        slope_weights=derivatives.slope_weights + jnp.sum(follows * pairs.weights, axis=1),
        curvature_weights=curvature_weights,
    )


def change_basis(
    derivatives: ModelDerivatives, old: ProbeBasis, new: ProbeBasis
) -> ModelDerivatives:
    """Restate the curvatures and the weights for directions of a new length.

    A slope's precision goes with the square of a probe's length, and a curvature's with the fourth
    power. But old pairs that were much longer are biased, so their weight falls again.
    """
    growth = new.own_lengths / old.own_lengths
    old_pair_worth = jnp.minimum(1 / growth, MUCH_LONGER * growth) ** 2
    return ModelDerivatives(
        slopes=derivatives.slopes,
        curvatures=derivatives.curvatures * growth[:, None] ** 2,
        slope_weights=derivatives.slope_weights * old_pair_worth,
        curvature_weights=derivatives.curvature_weights * old_pair_worth**2,
    )
