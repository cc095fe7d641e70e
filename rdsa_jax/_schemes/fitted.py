"""A fixed matrix of directions, whose estimates are least-squares fits.

    slopes      s = D g
    curvatures  c = Σᵢ dᵢ² Hᵢᵢ + Σᵢ<ⱼ 2 dᵢ dⱼ Hᵢⱼ     for each row d of D

Both are linear in the unknowns, so the weights that solve them are worked out once, in float64.
"""

import dataclasses
import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.linalg import matmul
from rdsa_jax._schemes.base import Scheme

MOST_HESSIAN_WEIGHTS = 2**25  # They are compiled in as constants. This allows about N = 100.
# Ten times float32's rounding, which can hide that columns depend on each other.
_ROUNDING = 10 * float(np.finfo("float32").eps)


@dataclasses.dataclass(frozen=True, repr=False)
class Fitted(Scheme):
    """It holds the matrix as bytes, so that equal matrices share their compiled programs."""

    entries: bytes  # in float64
    width: int

    def __repr__(self) -> str:
        return f"custom_scheme(a {len(self.rows)}×{self.width} matrix)"

    @property
    def rows(self) -> np.ndarray:
        return np.frombuffer(self.entries).reshape(-1, self.width)

    @property
    def reach(self) -> float:
        return float(np.abs(self.rows).max())

    @property
    def entry_size(self) -> float:
        return float(np.sqrt(np.sum(self.rows**2) / np.count_nonzero(self.rows)))

    @property
    def unit(self) -> float:
        return self.entry_size

    def count(self, n: int) -> int:
        return len(self.rows)

    def squared_length(self, n: int) -> float:
        return float(np.sum(self.rows**2) / len(self.rows))

    def check_size(self, n: int) -> None:
        if n != self.width:
            raise ValueError(
                f"The matrix of custom_scheme has the wrong width: {self.width:,} columns for "
                f"{n:,} free parameters. Give it a row for each direction, and a column for each "
                "parameter that is not masked."
            )

    def check_hessian(self, n: int, diagonal: bool) -> None:
        # Working out the weights refuses a matrix that has none.
        _ = self._diagonal_weights if diagonal else self._hessian_weights

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.rows, dtype)

    def direction(self, row: Array, n: int, dtype: DTypeLike) -> Array:
        return row

    def gradient(self, table: Array, slopes: Array, n: int) -> Array:
        return _weighted(self._gradient_weights, slopes)

    def hessian(self, table: Array, curvatures: Array, n: int, diagonal: bool) -> Array:
        if diagonal:
            return _weighted(self._diagonal_weights, curvatures)
        i, j = np.triu_indices(n)
        place = np.empty((n, n), "int32")
        place[i, j] = place[j, i] = np.arange(len(i))
        return _weighted(self._hessian_weights, curvatures)[place]

    @functools.cached_property
    def _gradient_weights(self) -> np.ndarray:
        return _least_squares_weights(self.rows)

    @functools.cached_property
    def _hessian_weights(self) -> np.ndarray:
        """A row for each entry of the Hessian's upper triangle."""
        count, n = self.rows.shape
        unknowns = n * (n + 1) // 2
        if count < unknowns:
            raise _too_low_for_full_hessian(f"at most {count:,}", unknowns)
        if count * unknowns > MOST_HESSIAN_WEIGHTS:
            raise ValueError(
                f"A fit of {unknowns:,} entries of the Hessian to {count:,} directions is too "
                "large. Use rdsa.permutation_pairs(), or pass diagonal=True."
            )
        design = _products(self.rows, *np.triu_indices(n))
        rank = _rank(_unit_columns(design))
        if rank < unknowns:
            raise _too_low_for_full_hessian(f"{rank:,}", unknowns)
        return _least_squares_weights(design)

    @functools.cached_property
    def _diagonal_weights(self) -> np.ndarray:
        """Weights that cancel the entries off the diagonal, if the directions allow it."""
        squares = self.rows**2
        rank = _rank(_unit_columns(squares))
        if rank < self.width:
            raise ValueError(
                f"The Hessian's diagonal needs the squares of the matrix's entries to have rank "
                f"{self.width:,}, but they have rank {rank:,}. Entries of ±1 all square to 1. Add "
                "directions, such as the rows of np.eye(N)."
            )
        separated = _without_cross_terms(squares, _unit_columns(self.rows))
        if _rank(separated / _column_lengths(squares)) == self.width:
            return _least_squares_weights(separated)
        warnings.warn(
            "These directions cannot tell the Hessian's diagonal from its other entries, so the "
            "estimate is right only if those are zero. Add the rows of np.eye(N) to the matrix.",
            RuntimeWarning,
            stacklevel=2,
        )
        return _least_squares_weights(squares)


def _too_low_for_full_hessian(rank: str, unknowns: int) -> ValueError:
    return ValueError(
        f"A full Hessian needs the products dᵢdⱼ of the matrix's rows to have rank N(N+1)/2 = "
        f"{unknowns:,}, but they have rank {rank}. Add directions, or pass diagonal=True."
    )


def _weighted(weights: np.ndarray, differences: Array) -> Array:
    return matmul(jnp.asarray(weights, differences.dtype), differences)


def _products(rows: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """How much each Hᵢⱼ adds to each row's curvature. Off the diagonal it counts twice."""
    return rows[:, i] * rows[:, j] * np.where(i == j, 1, 2)


def _without_cross_terms(squares: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The part of each column of `squares` that no entry off the diagonal could imitate."""
    moved_together = np.abs(rows).T @ np.abs(rows) > 0
    i, j = np.nonzero(np.triu(moved_together, 1))
    if len(i) == 0:
        return squares
    if len(i) <= len(rows):
        cross_terms = _products(rows, i, j)
        cutoff = _ROUNDING
    else:  # Their Gram matrix has the same range, and is smaller.
        cross_terms = (rows @ rows.T) ** 2 - rows**2 @ (rows**2).T
        cutoff = _ROUNDING**2
    left, singular_values, _ = np.linalg.svd(cross_terms, full_matrices=False)
    basis = left[:, singular_values > cutoff * singular_values[0]]
    separated = squares - basis @ (basis.T @ squares)
    return separated - basis @ (basis.T @ separated)  # Again, for what rounding has left.


def _column_lengths(design: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(design, axis=0)
    return np.where(lengths > 0, lengths, 1)


def _unit_columns(design: np.ndarray) -> np.ndarray:
    """So that a parameter's units bear on neither the rank nor the rounding."""
    return design / _column_lengths(design)


def _rank(design: np.ndarray) -> int:
    """For columns no longer than 1, as far as float32 can tell."""
    return int(np.linalg.matrix_rank(design, tol=_ROUNDING * np.sqrt(design.shape[1])))


def _least_squares_weights(design: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(_unit_columns(design)) / _column_lengths(design)[:, None]


def fitted_scheme(matrix: Any) -> Fitted:
    rows = _as_matrix(matrix)
    count, width = rows.shape
    rank = _rank(_unit_columns(rows))
    if rank < width:
        raise ValueError(
            f"The {count:,}×{width:,} matrix of custom_scheme has rank {rank:,}, but a gradient "
            f"needs rank {width:,}, the number of columns. Add rows, each of which is a direction."
        )
    return Fitted(entries=rows.tobytes(), width=width)


def _as_matrix(matrix: Any) -> np.ndarray:
    if is_traced(matrix):
        raise TypeError(
            "The matrix of custom_scheme cannot be traced, because its rank is checked. Build it "
            "with NumPy, or outside jit and vmap."
        )
    expected = "custom_scheme takes a P×N matrix of real numbers, or a function draw(key, n)"
    try:
        given = np.asarray(matrix)
    except ValueError as error:
        raise ValueError(f"{expected}. Its rows must all have the same width.") from error
    if not np.can_cast(given.dtype, "float64"):
        raise TypeError(f"{expected}, not {matrix!r:.80}.")
    if given.ndim != 2 or given.size == 0:
        raise ValueError(f"{expected}, but got the shape {given.shape}.")
    rows = given.astype("float64") + 0.0  # −0.0 becomes 0.0, so equal matrices have equal bytes.
    if not np.isfinite(rows).all():
        raise ValueError("The matrix of custom_scheme holds NaN or infinity. Give finite values.")
    return rows
