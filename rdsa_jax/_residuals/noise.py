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

    def after_leap(self, surprise: Array) -> "Noise":
        """Noise may fall with the residuals. It cannot be far above what the model missed by."""
        m = surprise.size
        share = divided(jnp.sum(surprise**2), self.variances[:m].sum())
        share = jnp.where(share < 1 / 4, share, 1)
        variances = jnp.concatenate([share * self.variances[:m], self.variances[m:]])
        return Noise(variances, share * self.along, jnp.minimum(self.degrees, 1))

    def of_product(self, residuals: Array, prices: Array) -> Array:
        """The noise of a measurement's product with `residuals` and the constraints' `prices`."""
        m, squares = residuals.size, residuals**2
        apart = jnp.sum(self.variances[:m] * squares)
        limits = jnp.sum(self.variances[m:] * prices**2)
        return jnp.sqrt(jnp.maximum(apart, self.along * squares.sum()) + limits)

    def of_loss(self, residuals: Array, prices: Array, count: Array | float) -> Array:
        """The noise of the sum of squares of a mean of `count` measurements."""
        variances = self.variances[: residuals.size]
        total = variances.sum()
        squares = jnp.maximum(total * length(divided(variances, total)), self.along)
        return 2 * self.of_product(residuals, prices) / count**0.5 + 2**0.5 * squares / count
