"""Random directions whose distribution is the same under every rotation."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.linalg import matmul
from rdsa_jax._schemes.base import Scheme
from rdsa_jax._schemes.dense import Gaussian, Sampled


@dataclasses.dataclass(frozen=True)
class Sphere(Sampled):
    """The first N coordinates of a point on a sphere, which may have further dimensions."""

    moments = (1.0, 3.0)  # nominal: the estimators use `_shape`
    reach = 4.0

    def _shape(self, n: int) -> tuple[float, float]:
        """The sphere's squared radius and its number of dimensions."""
        return n, n

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        (square, dimensions), (first, second) = self._shape(n), jax.random.split(key)
        normals = jax.random.normal(first, (self.directions, n), dtype)
        squares = jnp.sum(normals**2, axis=1, keepdims=True)
        if dimensions > n:
            squares += jax.random.chisquare(second, dimensions - n, squares.shape, dtype)
        return normals * jnp.sqrt(square / jnp.maximum(squares, 1e-30))

    def gradient(self, table: Array, slopes: Array, n: int) -> Array:
        square, dimensions = self._shape(n)
        return matmul(slopes * (dimensions / square / len(table)), table)

    def hessian(self, table: Array, curvatures: Array, n: int, diagonal: bool) -> Array:
        square, dimensions = self._shape(n)
        weights = curvatures * (dimensions * (dimensions + 2) / (2 * square**2))
        return _combine(table, weights, weights * (square / (dimensions + 2)), diagonal)


def _combine(table: Array, outer: Array, identity: Array, diagonal: bool) -> Array:
    """The mean of outer·ddᵀ − identity·I."""
    if diagonal:
        return matmul(outer, table**2) / len(table) - identity.mean()
    eye = jnp.eye(table.shape[1], dtype=table.dtype)
    return matmul(table.T * outer, table) / len(table) - identity.mean() * eye


@dataclasses.dataclass(frozen=True)
class CompactQGaussian(Sphere):
    q: float

    def _shape(self, n: int) -> tuple[float, float]:
        return n + 2 / (1 - self.q), n + 2 * (2 - self.q) / (1 - self.q)


@dataclasses.dataclass(frozen=True)
class HeavyQGaussian(Sampled):
    """Student's t. Its moments may not exist, so the weights are its density's derivatives."""

    q: float
    moments = (1.0, 3.0)  # nominal
    reach = 4.0

    def _freedom(self, n: int) -> float:
        return 2 / (self.q - 1) - n

    def check_size(self, n: int) -> None:
        if self._freedom(n) <= 0:
            raise ValueError(
                f"With {n} parameters, q must be below 1 + 2/N = {1 + 2 / n:.4g}, but is {self.q}."
            )

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        freedom, (first, second) = self._freedom(n), jax.random.split(key)
        squares = jax.random.chisquare(second, freedom, (self.directions, 1), dtype)
        normals = jax.random.normal(first, (self.directions, n), dtype)
        return normals * jnp.sqrt(freedom / jnp.maximum(squares, 1e-12))

    def _scores(self, table: Array, n: int) -> Array:
        return (self._freedom(n) + n) / (self._freedom(n) + jnp.sum(table**2, axis=1))

    def gradient(self, table: Array, slopes: Array, n: int) -> Array:
        return matmul(slopes * self._scores(table, n), table) / len(table)

    def hessian(self, table: Array, curvatures: Array, n: int, diagonal: bool) -> Array:
        scores = self._scores(table, n)
        return _combine(
            table, curvatures * self.q * scores**2 / 2, curvatures * scores / 2, diagonal
        )


def sphere(*, directions: int = 1) -> Scheme:
    """Random directions of length √N (Kushner and Clark, 1978). A step averages `directions`.

    >>> float(jnp.linalg.norm(rdsa.sphere().matrix(4, key=0)).round(3))
    2.0
    """
    return Sphere(directions)


def q_gaussian(q: float, *, directions: int = 1) -> Scheme:
    """Random q-Gaussian directions (Ghoshdastidar, Dukkipati and Bhatnagar, 2014).

    Below q = 1 they are bounded, at 1 Gaussian, and from there up to 1 + 2/N heavy-tailed.

    >>> rdsa.q_gaussian(0.5, directions=3).matrix(2, key=0).shape
    (3, 2)
    """
    if isinstance(q, str) or not hasattr(q, "__float__") or not math.isfinite(q):
        raise ValueError(f"q must be one finite number below 1 + 2/N, not {q!r}.")
    if abs(q - 1) < 1e-6:
        return Gaussian(directions)
    return (CompactQGaussian if q < 1 else HeavyQGaussian)(directions, float(q))
