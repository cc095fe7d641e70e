"""Schemes made of rows of permutation matrices. Their tables hold indices, never an N×N matrix."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.linalg import matmul
from rdsa_jax._schemes.base import MAX_FULL_HESSIAN, Scheme


@dataclasses.dataclass(frozen=True)
class Permutation(Scheme):
    order: tuple[int, ...] | None
    shuffle: bool
    diagonal_only: ClassVar[bool] = True

    @property
    def random(self) -> bool:
        return self.shuffle

    def count(self, n: int) -> int:
        return n

    def squared_length(self, n: int) -> float:
        return 1.0

    def check_size(self, n: int) -> None:
        _check_length("order", self.order, n)

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        if self.shuffle:
            return jax.random.permutation(key, n)
        return jnp.arange(n) if self.order is None else jnp.asarray(self.order)

    def direction(self, row: Array, n: int, dtype: DTypeLike) -> Array:
        return (jnp.arange(n) == row).astype(dtype)

    def gradient(self, table: Array, slopes: Array, n: int) -> Array:
        if self.order is None and not self.shuffle:
            return slopes
        return jnp.zeros_like(slopes).at[table].set(slopes, unique_indices=True)

    def hessian(self, table: Array, curvatures: Array, n: int, diagonal: bool) -> Array:
        return self.gradient(table, curvatures, n)


@dataclasses.dataclass(frozen=True)
class Pairs(Scheme):
    """The N axes, then e_i + e_j for every pair i < j."""

    def pairs(self, n: int) -> np.ndarray:
        return np.stack(np.triu_indices(n, 1), axis=1)

    def count(self, n: int) -> int:
        return n + len(self.pairs(n))

    def squared_length(self, n: int) -> float:
        return 2 - n / self.count(n)

    def check_size(self, n: int) -> None:
        if n > MAX_FULL_HESSIAN:
            raise ValueError(
                f"Pairs of permutations serve a full Hessian, which is limited to "
                f"{MAX_FULL_HESSIAN:,} parameters, but there are {n:,}. Use rdsa.permutation()."
            )

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        axes = np.arange(n).repeat(2).reshape(n, 2)
        return jnp.asarray(np.concatenate([axes, self.pairs(n)]), "int32")

    def direction(self, row: Array, n: int, dtype: DTypeLike) -> Array:
        return ((jnp.arange(n) == row[0]) | (jnp.arange(n) == row[1])).astype(dtype)

    def gradient(self, table: Array, slopes: Array, n: int) -> Array:
        # Least squares, since the pairs' slopes are paid for and cut the noise.
        i, j = self.pairs(n).T
        gram = np.diag(1.0 + np.bincount(np.concatenate([i, j]), minlength=n))
        gram[i, j] = gram[j, i] = 1
        totals = slopes[:n] + self._spread(slopes[n:], n).sum(axis=0)
        return matmul(jnp.asarray(np.linalg.inv(gram), slopes.dtype), totals)

    def hessian(self, table: Array, curvatures: Array, n: int, diagonal: bool) -> Array:
        axes = curvatures[:n]
        if diagonal:
            return axes
        i, j = self.pairs(n).T
        return jnp.diag(axes) + self._spread((curvatures[n:] - axes[i] - axes[j]) / 2, n)

    def _spread(self, values: Array, n: int) -> Array:
        """Place each pair's value at (i, j) and (j, i) of a matrix of zeros."""
        i, j = self.pairs(n).T
        source = np.full((n, n), len(i))
        source[i, j] = source[j, i] = np.arange(len(i))
        return jnp.pad(values, (0, 1))[source]


@dataclasses.dataclass(frozen=True)
class TwoPermutations(Pairs):
    partner: tuple[int, ...] | None

    def check_size(self, n: int) -> None:
        super().check_size(n)
        _check_length("partner", self.partner, n)

    def pairs(self, n: int) -> np.ndarray:
        partner = np.roll(np.arange(n), -1) if self.partner is None else self.partner
        pairs = np.unique(np.sort(np.stack([np.arange(n), partner], axis=1)), axis=0)
        return pairs[pairs[:, 0] != pairs[:, 1]]


def _as_permutation(name: str, indices: Any) -> tuple[int, ...] | None:
    if indices is None:
        return None
    array = np.asarray(indices)
    if array.ndim != 1 or not np.array_equal(np.sort(array), np.arange(array.size)):
        raise ValueError(f"{name} must hold each of 0 … N−1 once, but is {indices!r}.")
    return tuple(int(index) for index in array)


def _check_length(name: str, indices: tuple[int, ...] | None, n: int) -> None:
    if indices is not None and len(indices) != n:
        raise ValueError(
            f"{name} has {len(indices)} entries, but there are {n} parameters. Give one for each."
        )


def permutation(order: Sequence[int] | None = None, *, shuffle: bool = False) -> Scheme:
    """The N coordinate axes: the gradient and the Hessian's diagonal, exact on a quadratic.

    Row m probes parameter `order[m]`; `shuffle` draws a new order at each step. The order matters
    only when δ changes with each direction. With one δ a step, this is Kiefer–Wolfowitz.

    >>> rdsa.permutation([1, 2, 0]).matrix(3).tolist()
    [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]]
    """
    if shuffle and order is not None:
        raise ValueError("Pass either order or shuffle=True, not both.")
    return Permutation(_as_permutation("order", order), bool(shuffle))


def permutation_pairs() -> Scheme:
    """The axes and every e_i + e_j: the full Hessian from N² + N + 1 measurements.

    It is exact on a quadratic, by H_ij = (c_ij − c_i − c_j) / 2. N is at most 1,000.

    >>> rdsa.permutation_pairs().matrix(2).tolist()
    [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    """
    return Pairs()


def two_permutations(partner: Sequence[int] | None = None) -> Scheme:
    """The axes and e_i + e_partner[i]: the Hessian's diagonal and up to N of its pairs.

    This is the paper's two-matrix alternative. The default partner of i is i + 1, cyclically.
    Entries that no pair reaches are estimated as zero.

    >>> rdsa.two_permutations().matrix(5).shape
    (10, 5)
    """
    return TwoPermutations(_as_permutation("partner", partner))
