"""The noise of one measurement, whose outputs are M residuals and then C constraints.

It is estimated from repeats at one point, so that no model error enters it. A deviation is a
repeat's outputs less their mean.

The residuals' covariance Σ would take M² numbers. So only its diagonal is kept, with two numbers
that show what matters of the correlations: the variance along the vector of residuals, and the
squared cosine between independent deviations, whose mean is about tr(Σ²)/tr(Σ)². A variance
that needs Σ is taken as the larger of what the diagonal gives and what these suggest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.norms import norm, squared_norm

# These are tuned, not derived.
LEAST_NORM_MARGIN = 1.15  # `norm_margin` for noise that is spread over endless directions
NORM_MARGIN_GROWTH = 1.5  # what it gains when all the noise lies along one direction
LARGE_DROP = 1 / 4  # The variance must fall below this share before the estimate is cut at once.
ENOUGH_DEGREES = 4  # of freedom to rely on the estimate, as a few repeats may hide the noise


class NoiseEstimate(NamedTuple):
    """Running means over the recent repeats."""

    variances: Array  # (M + C,), of each output, in its units squared
    degrees_of_freedom: Array  # behind the variances, discounted as they age
    radial_variance: Array  # of the residuals along their own mean, in their units squared
    squared_cosine: Array  # the mean, between one step's largest deviation and the next one's
    last_direction: Array  # (M,), the latest of those deviations as a unit vector, or zeros
    cosine_count: Array  # how many cosines have been averaged

    @property
    def residual_count(self) -> int:
        return self.last_direction.size

    @property
    def residual_variances(self) -> Array:
        return self.variances[: self.residual_count]

    @property
    def constraint_variances(self) -> Array:
        return self.variances[self.residual_count :]

    @property
    def is_reliable(self) -> Array:
        """Whether enough repeats stand behind the estimate."""
        return self.degrees_of_freedom >= ENOUGH_DEGREES

    @property
    def total_variance(self) -> Array:
        """tr(Σ), the expected squared norm of the residuals' noise."""
        return self.residual_variances.sum()

    @property
    def concentration(self) -> Array:
        """tr(Σ²)/tr(Σ)²: 1 over the number of independent directions in the residuals' noise."""
        total = self.total_variance
        if_uncorrelated = squared_norm(divided(self.residual_variances, total))
        radial_share = divided(self.radial_variance, total)
        from_correlations = jnp.maximum(self.squared_cosine, radial_share**2)
        return jnp.clip(if_uncorrelated, from_correlations, 1)

    @property
    def norm_margin(self) -> Array:
        """A factor by which the norm of pure noise rarely exceeds its root mean square."""
        return LEAST_NORM_MARGIN + NORM_MARGIN_GROWTH * jnp.sqrt(self.concentration)

    def discounted(self, factor: Array) -> "NoiseEstimate":
        """The same variances, worth only `factor` times as many repeats."""
        return self._replace(degrees_of_freedom=factor * self.degrees_of_freedom)

    def scaled(self, factor: Array) -> "NoiseEstimate":
        """Multiply the residuals' variances by `factor`, and leave the constraints' alone."""
        is_residual = jnp.arange(self.variances.size) < self.residual_count
        return self._replace(
            variances=jnp.where(is_residual, factor, 1) * self.variances,
            radial_variance=factor * self.radial_variance,
        )

    def variance_of_products(self, vectors: Array) -> Array:
        """vᵀΣv for each row v: the variance of its dot product with the measured residuals."""
        if_uncorrelated = jnp.sum(self.residual_variances * vectors**2, axis=-1)
        if_correlated = self.squared_cosine * self.total_variance * squared_norm(vectors)
        return jnp.maximum(if_uncorrelated, if_correlated)

    def std_of_product(self, residuals: Array, multipliers: Array) -> Array:
        """The standard deviation of residuals·r + multipliers·c, for measured outputs r and c.

        `residuals` should point along the mean of r, as the radial variance is applied to it.
        """
        squares = residuals**2
        if_uncorrelated = jnp.sum(self.residual_variances * squares)
        if_correlated = self.radial_variance * squares.sum()
        from_constraints = jnp.sum(self.constraint_variances * multipliers**2)
        return jnp.sqrt(jnp.maximum(if_uncorrelated, if_correlated) + from_constraints)

    def std_of_loss(self, residuals: Array, multipliers: Array, count: Array | float) -> Array:
        """A bound on the standard deviation of ‖r‖² + 2·multipliers·c, for means of `count`.

        With r = residuals + e, the noise of ‖r‖² is 2·residuals·e + ‖e‖². For one Gaussian
        measurement, the second term has the variance 2·tr(Σ²).
        """
        linear_term = 2 * self.std_of_product(residuals, multipliers) / count**0.5
        quadratic_term = self.total_variance * jnp.sqrt(2 * self.concentration) / count
        return linear_term + quadratic_term


def add_deviations(
    noise: NoiseEstimate, deviations: Array, degrees_of_freedom: Array, mean_residuals: Array
) -> NoiseEstimate:
    """Average in rows of deviations, whose squares should sum to `degrees_of_freedom` variances."""
    total_degrees = noise.degrees_of_freedom + degrees_of_freedom

    def pooled(variance: Array, sum_of_squares: Array) -> Array:
        """The old variance and the new sum's, weighted by their degrees of freedom."""
        return variance + divided(sum_of_squares - degrees_of_freedom * variance, total_degrees)

    residual_deviations = deviations[:, : noise.residual_count]
    radial_direction = divided(mean_residuals, norm(mean_residuals))
    radial_deviations = matmul(residual_deviations, radial_direction)
    noise = noise._replace(
        variances=pooled(noise.variances, jnp.sum(deviations**2, axis=0)),
        radial_variance=pooled(noise.radial_variance, squared_norm(radial_deviations)),
        degrees_of_freedom=total_degrees,
    )
    return _add_cosine(noise, deviations)


def _add_cosine(noise: NoiseEstimate, deviations: Array) -> NoiseEstimate:
    """Average in the squared cosine between this step's largest deviation and the last one's."""
    residual_columns = slice(noise.residual_count)
    norms = norm(deviations[:, residual_columns])
    largest_norm = norms.max()
    direction = divided(deviations[jnp.argmax(norms), residual_columns], largest_norm)

    has_both_directions = jnp.any(direction != 0) & jnp.any(noise.last_direction != 0)
    count = noise.cosine_count + has_both_directions
    cosine = jnp.sum(direction * noise.last_direction)
    difference = has_both_directions * (cosine**2 - noise.squared_cosine)
    return noise._replace(
        squared_cosine=noise.squared_cosine + divided(difference, count),
        last_direction=jnp.where(largest_norm > 0, direction, noise.last_direction),
        cosine_count=count,
    )


def remaining_noise_share(
    noise: NoiseEstimate, mean_squares: Array, count: Array | float, false_alarms: Array | float
) -> Array:
    """The share of the residuals' variance that is left: 1, unless it has surely fallen far.

    Noise may fall with the residuals. The test is Chernoff's bound on the lower tail of χ² with k
    degrees of freedom: log P(χ²/k ≤ s) ≤ k/2·(log s + 1 − s).

    Args:
        noise: The estimate so far.
        mean_squares: Each residual's mean squared difference from its prediction.
        count: How many measurements those are means of.
        false_alarms: The probability allowed for finding a fall where there is none.
    """
    share = jnp.clip(divided(mean_squares.sum(), noise.total_variance), 0, 1)
    count = count * jnp.ones_like(share)  # as an array of the right dtype
    degrees_of_freedom = divided(count, noise.concentration)
    log_tail_probability = degrees_of_freedom / 2 * (jnp.log(share) + 1 - share)
    is_significant = log_tail_probability < jnp.log(false_alarms)
    has_fallen = is_significant & (share < LARGE_DROP) & (share > 0)
    return jnp.where(has_fallen, share, 1)
