"""The noise of one measurement, from repeats at one point, so that no model error enters it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul


def length(vectors: Array) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


class Noise(NamedTuple):
    variances: Array  # of each residual, then of each constraint
    degrees: Array  # of freedom
    # Correlation between the residuals would take M² numbers. These show what matters of it.
    along: Array  # the variance along the vector of residuals
    overlap: Array  # the squared cosine between one step's deviation and the next one's
    last: Array  # the direction of the latest deviation
    overlaps: Array  # how many have been seen

    def heard(self, deviations: Array, degrees: Array, residuals: Array) -> "Noise":
        """Add rows of deviations, whose squares are expected to sum to `degrees` variances."""
        m, total = residuals.size, self.degrees + degrees
        along = jnp.sum(matmul(deviations[:, :m], divided(residuals, length(residuals))) ** 2)
        squares, sizes = jnp.sum(deviations**2, axis=0), length(deviations[:, :m])
        direction = divided(deviations[jnp.argmax(sizes), :m], sizes.max())
        both = jnp.any(direction != 0) & jnp.any(self.last != 0)
        change = both * (jnp.sum(direction * self.last) ** 2 - self.overlap)
        return Noise(
            self.variances + divided(squares - degrees * self.variances, total),
            total,
            self.along + divided(along - degrees * self.along, total),
            self.overlap + divided(change, self.overlaps + both),
            jnp.where(sizes.max() > 0, direction, self.last),
            self.overlaps + both,
        )

    @property
    def total(self) -> Array:
        """The expected squared length of the residuals' noise."""
        return self.variances[: self.last.size].sum()

    @property
    def concentration(self) -> Array:
        """1 over the number of independent directions that the residuals' noise has."""
        shares = divided(self.variances[: self.last.size], self.total)
        least = jnp.maximum(self.overlap, divided(self.along, self.total) ** 2)
        return jnp.clip(jnp.sum(shares**2), least, 1)

    @property
    def margin(self) -> Array:
        """The factor by which a vector of pure noise is rarely longer than expected."""
        return 1.15 + 1.5 * jnp.sqrt(self.concentration)

    def share_left(self, squares: Array, count: Array | float, chance: Array | float) -> Array:
        """Noise may fall with the residuals. This is 1, unless `squares` show that it has.

        They are each residual's mean squared surprise over `count` measurements. The test is
        Chernoff's bound on the lower tail of χ².
        """
        share = jnp.clip(divided(squares.sum(), self.total), 0, 1)
        degrees = divided(count * jnp.ones_like(share), self.concentration)
        sure = degrees / 2 * (jnp.log(share) + 1 - share) < jnp.log(chance)
        return jnp.where(sure & (share < 1 / 4) & (share > 0), share, 1)

    def scaled(self, share: Array) -> "Noise":
        shares = jnp.where(jnp.arange(self.variances.size) < self.last.size, share, 1)
        return self._replace(variances=shares * self.variances, along=share * self.along)

    def of_rows(self, rows: Array) -> Array:
        """The variance of the residuals' product with each of these rows."""
        apart = jnp.sum(self.variances[: self.last.size] * rows**2, axis=-1)
        return jnp.maximum(apart, self.overlap * self.total * jnp.sum(rows**2, axis=-1))

    def of_product(self, residuals: Array, prices: Array) -> Array:
        """The noise of a measurement's product with `residuals` and the constraints' `prices`."""
        m, squares = residuals.size, residuals**2
        apart = jnp.sum(self.variances[:m] * squares)
        limits = jnp.sum(self.variances[m:] * prices**2)
        return jnp.sqrt(jnp.maximum(apart, self.along * squares.sum()) + limits)

    def of_loss(self, residuals: Array, prices: Array, count: Array | float) -> Array:
        """The noise of the sum of squares of a mean of `count` measurements."""
        squares = self.total * jnp.sqrt(2 * self.concentration)
        return 2 * self.of_product(residuals, prices) / count**0.5 + squares / count
