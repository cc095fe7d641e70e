"""The learned basis A, which maps unit directions to probes. A vector stands for a diagonal A."""

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._schemes.base import matmul

MAX_DENSE = 100


def identity(n: int, dtype: jnp.dtype) -> Array:
    return jnp.eye(n, dtype=dtype) if n <= MAX_DENSE else jnp.ones(n, dtype)


def apply(basis: Array, directions: Array) -> Array:
    """Map directions, along the last axis, to displacements."""
    return directions * basis if basis.ndim == 1 else matmul(directions, basis.T)


def extents(basis: Array) -> Array:
    """How far a unit direction can move each parameter."""
    return basis if basis.ndim == 1 else jnp.linalg.norm(basis, axis=1)


def stretch(basis: Array, factors: Array) -> Array:
    """Scale each parameter's part of every probe."""
    return basis * (factors if basis.ndim == 1 else factors[:, None])


def draw_directions(key: Array, count: int, lead: Array) -> Array:
    """Random orthonormal rows, of which the first leans towards `lead`."""
    rows = jax.random.normal(key, (count, lead.size), "float32").astype(lead.dtype)
    if lead.size > MAX_DENSE:  # A few rows in many dimensions are nearly orthogonal already.
        return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.linalg.qr((rows + jnp.eye(count, 1, dtype=lead.dtype) * lead).T).Q.T


def reshape(basis: Array, directions: Array, log_excess: Array) -> Array:
    """Shorten the basis along directions that bend more than most, and lengthen it on others."""
    if basis.ndim == 2:
        probes = apply(basis, directions)
        return basis + matmul(probes.T * jnp.expm1(-log_excess / 2), directions)
    # A diagonal explains only part of the scatter, so a large scatter must slow it down.
    n = basis.size
    rate = 0.1 * n / (1 + n * jnp.mean(log_excess**2))
    return basis * jnp.exp(-rate * matmul(log_excess, directions**2))


def hessian(basis: Array, bend: Array) -> Array:
    """The Hessian under which every unit direction has the second difference `bend`."""
    if basis.ndim == 1:
        return (jnp.sqrt(bend) / basis) ** 2
    root = jnp.sqrt(bend) * jnp.linalg.inv(basis)
    return matmul(root.T, root)
