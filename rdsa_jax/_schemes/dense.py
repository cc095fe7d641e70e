"""Schemes whose entries are uncorrelated with mean zero. Two moments fix their estimators."""

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.checks import check_number, whole_number
from rdsa_jax._core.leaves import Leaves, count
from rdsa_jax._core.linalg import matmul
from rdsa_jax._schemes.base import Scheme
from rdsa_jax._schemes.by_leaf import LeafDirections, Normals, Signs
from rdsa_jax._schemes.streams import can_draw_normals_apart

MAX_LEXICOGRAPHIC = 14
MAX_HADAMARD = 4096
# Larger tables are built on the device: as constants they would slow compilation down.
_LARGEST_CONSTANT = 2**16


class Dense(Scheme):
    """A scheme whose table is the direction matrix itself."""

    @property
    @abc.abstractmethod
    def moments(self) -> tuple[float, float]:
        """The second and fourth moments of an entry."""

    @property
    def entry_size(self) -> float:
        return self.moments[0] ** 0.5

    def squared_length(self, n: int) -> float:
        return n * self.moments[0]

    def direction(self, row: Array, n: int, dtype: DTypeLike) -> Array:
        return row

    def gradient(self, table: Array, slopes: Array, n: int) -> Array:
        return matmul(slopes / (len(table) * self.moments[0]), table)

    def hessian(self, table: Array, curvatures: Array, n: int, diagonal: bool) -> Array:
        m2, m4 = self.moments
        weights = curvatures / len(table)
        on_diagonal = matmul(weights, table**2 - m2) / (m4 - m2**2)
        if diagonal:
            return on_diagonal
        products = matmul(table.T * weights, table) / (2 * m2**2)
        return jnp.where(np.eye(n, dtype=bool), on_diagonal, products)


@dataclasses.dataclass(frozen=True)
class Lexicographic(Dense):
    moments = (2.0, 6.0)
    reach = 2.0

    def count(self, n: int) -> int:
        return 3**n

    def check_size(self, n: int) -> None:
        if n > MAX_LEXICOGRAPHIC:
            raise ValueError(
                f"lexicographic() needs 3^N directions a step and is limited to N = "
                f"{MAX_LEXICOGRAPHIC}, but N = {n:,}. Use rdsa.permutation() for gradients, or "
                "rdsa.permutation_pairs() for the full Hessian."
            )

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        xp = np if n * 3**n <= _LARGEST_CONSTANT else jnp
        digits = xp.arange(3**n, dtype="int32")[:, None] // 3 ** xp.arange(n - 1, -1, -1) % 3
        return jnp.asarray(xp.where(digits == 2, 2, -1), dtype)


@dataclasses.dataclass(frozen=True)
class Hadamard(Dense):
    moments = (1.0, 1.0)
    has_cycle: ClassVar[bool] = True

    def cycle(self, n: int, count: Array | int, dtype: DTypeLike) -> Array:
        # In the odd columns, each row is followed by its opposite. That cancels the loss's level
        # at once, and also its curvature, which the first N columns would let into the slope.
        parity = jnp.bitwise_count(count & jnp.arange(1, 2 * n, 2)) % 2
        return jnp.where(parity == 1, -1, 1).astype(dtype)

    def count(self, n: int) -> int:
        return 1 << (n - 1).bit_length()

    def check_size(self, n: int) -> None:
        if n > MAX_HADAMARD:
            raise ValueError(
                f"hadamard() holds an N×N matrix and is limited to N = {MAX_HADAMARD:,}, but "
                f"N = {n:,}. Use rdsa.permutation() or rdsa.bernoulli()."
            )

    def check_hessian(self, n: int, diagonal: bool) -> None:
        raise ValueError(
            "hadamard() gives gradients only: every entry squares to 1, so it cannot separate the "
            "Hessian's diagonal. Use rdsa.permutation_pairs() or rdsa.permutation()."
        )

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        xp = np if n * self.count(n) <= _LARGEST_CONSTANT else jnp
        parity = xp.bitwise_count(xp.arange(self.count(n))[:, None] & xp.arange(n)) % 2
        return jnp.asarray(xp.where(parity == 1, -1, 1), dtype)


@dataclasses.dataclass(frozen=True)
class Sampled(Dense):
    directions: int
    random = True
    sampled = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "directions", whole_number("directions", self.directions))

    def count(self, n: int) -> int:
        return self.directions


def random_signs(key: Array, rows: int, n: int, dtype: DTypeLike) -> Array:
    """Draw ±1 entries, 32 from each random word."""
    words = jax.random.bits(key, (rows, -(-n // 32), 1), "uint32")
    bits = words >> np.arange(min(n, 32), dtype="uint32") & 1
    return 1 - 2 * bits.reshape(rows, -1)[:, :n].astype("int32").astype(dtype)


@dataclasses.dataclass(frozen=True)
class Bernoulli(Sampled):
    needs_second_direction: ClassVar[bool] = True
    moments = (1.0, 1.0)

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        return random_signs(key, self.directions, n, dtype)

    def over_leaves(self, like: Leaves, key: Array) -> LeafDirections:
        return Signs.draw(like=like, count=self.directions, key=key, ranks=(None,) * len(like))

    def hessian(self, table: Array, curvatures: Array, n: int, diagonal: bool) -> Array:
        """Here `table` stacks the first and second directions, and curvatures are dᵀHe."""
        first, second = table
        weights = curvatures / self.directions
        if diagonal:
            return matmul(weights, first * second)
        products = matmul(first.T * weights, second)
        return (products + products.T) / 2


@dataclasses.dataclass(frozen=True)
class Uniform(Sampled):
    eta: float

    @property
    def moments(self) -> tuple[float, float]:
        return self.eta**2 / 3, self.eta**4 / 5

    @property
    def reach(self) -> float:
        return self.eta

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        return jax.random.uniform(key, (self.directions, n), dtype, -self.eta, self.eta)


@dataclasses.dataclass(frozen=True)
class AsymmetricBernoulli(Sampled):
    epsilon: float

    @property
    def moments(self) -> tuple[float, float]:
        high = self.reach
        return high, high * (1 + high**3) / (1 + high)

    @property
    def reach(self) -> float:
        return 1 + self.epsilon

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        draws = jax.random.uniform(key, (self.directions, n), "float32")
        return jnp.where(draws < self.reach / (1 + self.reach), -1, self.reach).astype(dtype)


@dataclasses.dataclass(frozen=True)
class Gaussian(Sampled):
    moments = (1.0, 3.0)
    reach = 4.0  # Next to a bound, the one entry in 16,000 beyond this is clipped.

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        return jax.random.normal(key, (self.directions, n), dtype)

    def over_leaves(self, like: Leaves, key: Array) -> LeafDirections:
        if not can_draw_normals_apart(key, count(like), like[0].dtype):
            return super().over_leaves(like, key)
        return Normals.draw(like=like, count=self.directions, key=key)


def lexicographic() -> Scheme:
    """Every N-tuple of (−1, −1, 2): 3^N directions, exact to second order. N is at most 14.

    >>> rdsa.lexicographic().matrix(2)[:3].tolist()
    [[-1.0, -1.0], [-1.0, -1.0], [-1.0, 2.0]]
    """
    return Lexicographic()


def hadamard() -> Scheme:
    """Rows of a Hadamard matrix whose order is N rounded up to a power of two. Gradients only.

    Every probe moves every parameter, so at equal δ the gradient's noise variance is about N times
    smaller than with `permutation()`. N is at most 4,096.

    >>> rdsa.hadamard().matrix(2).tolist()
    [[1.0, 1.0], [1.0, -1.0]]
    """
    return Hadamard()


def bernoulli(*, directions: int = 1) -> Scheme:
    """Random ±1 entries: SPSA, and 2SPSA at second order. A step averages `directions` of them.

    >>> abs(rdsa.bernoulli().matrix(3, key=0)).tolist()
    [[1.0, 1.0, 1.0]]
    """
    return Bernoulli(directions)


def uniform(eta: float = 1.0, *, directions: int = 1) -> Scheme:
    """Random entries from U[−eta, eta]. A step averages `directions` of them.

    >>> bool(abs(rdsa.uniform(0.5).matrix(100, key=0)).max() <= 0.5)
    True
    """
    check_number("eta", eta)
    return Uniform(directions, eta)


def asymmetric_bernoulli(epsilon: float = 1.0, *, directions: int = 1) -> Scheme:
    """Random entries: −1 with probability (1+ε)/(2+ε), else 1+ε. A step averages `directions`.

    The Hessian estimate divides by about ε², so keep ε near 1 at second order.

    >>> np.unique(rdsa.asymmetric_bernoulli().matrix(100, key=0)).tolist()
    [-1.0, 2.0]
    """
    check_number("epsilon", epsilon)
    return AsymmetricBernoulli(directions, epsilon)


def gaussian(*, directions: int = 1) -> Scheme:
    """Random standard normal entries. A step averages `directions` of them.

    >>> rdsa.gaussian(directions=4).matrix(3, key=0).shape
    (4, 3)
    """
    return Gaussian(directions)
