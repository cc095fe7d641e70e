"""Arithmetic that every solver needs done one way."""

import jax.numpy as jnp
from jax import Array


def matmul(a: Array, b: Array) -> Array:
    # An accelerator's default precision keeps three digits, too few for finite differences.
    return jnp.matmul(a, b, precision="highest")


def divided(top: Array, bottom: Array) -> Array:
    """`top / bottom`, or 0 where `bottom` is not positive."""
    return top / jnp.where(bottom > 0, bottom, jnp.inf)


def diagonal_of(square: Array) -> Array:
    """As `jnp.diagonal`, in two operations where that traces a dozen."""
    return square.reshape(-1)[:: len(square) + 1]
