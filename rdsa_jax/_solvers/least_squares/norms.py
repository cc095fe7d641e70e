"""Euclidean norms along the last axis: one for a vector, and one for each row of a matrix."""

import jax.numpy as jnp
from jax import Array


def squared_norm(vectors: Array) -> Array:
    return jnp.sum(vectors**2, axis=-1)


def norm(vectors: Array) -> Array:
    return jnp.sqrt(squared_norm(vectors))
