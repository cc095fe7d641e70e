"""The noise of one measurement, from repeats at one point, so that no model error enters it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._schemes.base import matmul


def divided(top: Array, bottom: Array) -> Array:
    """0 where `bottom` is not positive."""
    return top / jnp.where(bottom > 0, bottom, jnp.inf)


def length(vectors: Array) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


class Noise(NamedTuple):
    variances: Array  # of each residual, then of each constraint
    along: Array  # the variance along the vector of residuals, which shows their correlation
    degrees: Array  # of freedom

    def heard(self, deviations: Array, degrees: Array, residuals: Array) -> "Noise":
        """Add rows of deviations, whose squares are expected to sum to `degrees` variances."""
        total, direction = self.degrees + degrees, divided(residuals, length(residuals))
        along = jnp.sum(matmul(deviations[:, : residuals.size], direction) ** 2)
        squares = jnp.sum(deviations**2, axis=0)
        return Noise(
            self.variances + divided(squares - degrees * self.variances, total),
            self.along + divided(along - degrees * self.along, total),
            total,
        )

    def share_left(self, squares: Array, count: Array | float, chance: Array | float) -> Array:
        """Noise may fall with the residuals. This is 1, unless `squares` show that it has.

        They are each residual's mean squared surprise over `count` measurements. The test is
        Chernoff's bound on the lower tail of χ².
        """
        variances = self.variances[: squares.size]
        share = jnp.clip(divided(squares.sum(), variances.sum()), 0, 1)
        degrees = count * divided(variances.sum(), self._of_squares(squares.size)) ** 2
        sure = degrees / 2 * (jnp.log(share) + 1 - share) < jnp.log(chance)
        return jnp.where(sure & (share < 1 / 4) & (share > 0), share, 1)

    def scaled(self, share: Array, m: int) -> "Noise":
        variances = jnp.concatenate([share * self.variances[:m], self.variances[m:]])
        return Noise(variances, share * self.along, self.degrees)

    def _of_squares(self, m: int) -> Array:
        total = self.variances[:m].sum()
        return jnp.maximum(total * length(divided(self.variances[:m], total)), self.along)

    def of_product(self, residuals: Array, prices: Array) -> Array:
        """The noise of a measurement's product with `residuals` and the constraints' `prices`."""
        m, squares = residuals.size, residuals**2
        apart = jnp.sum(self.variances[:m] * squares)
        limits = jnp.sum(self.variances[m:] * prices**2)
        return jnp.sqrt(jnp.maximum(apart, self.along * squares.sum()) + limits)

    def of_loss(self, residuals: Array, prices: Array, count: Array | float) -> Array:
        """The noise of the sum of squares of a mean of `count` measurements."""
        squares = self._of_squares(residuals.size)
        return 2 * self.of_product(residuals, prices) / count**0.5 + 2**0.5 * squares / count
