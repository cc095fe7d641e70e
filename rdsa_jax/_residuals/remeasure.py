"""The sum of squared means, from repeated measurements of one point."""

import jax.numpy as jnp
from jax import Array


def unbiased_losses(values: Array, residuals: Array) -> Array:
    """One figure for each measurement. Their mean estimates ‖E r‖², and their scatter its error.

    These are the jackknife's pseudo-values of the mean product of two different measurements.
    A failed measurement gets NaN, and a single one keeps its sum of squares.
    """
    good = jnp.isfinite(values)
    count, residuals = good.sum(), jnp.where(good[:, None], residuals, 0)
    others = (residuals.sum(axis=0) - residuals) / jnp.maximum(count - 1, 1)
    products = jnp.sum(residuals * others, axis=1)
    mean = products.sum() / jnp.maximum(count, 1)
    losses = mean + 2 * (count - 1) / jnp.maximum(count - 2, 1) * (products - mean)
    # Two measurements have one product, so their sums of squares must tell its scatter.
    losses = jnp.where(count == 2, mean + values - jnp.mean(values, where=good), losses)
    return jnp.where(good & (count > 1), losses, values)
