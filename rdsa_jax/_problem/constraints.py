"""SciPy's constraint classes, as one function of the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._measure.labels import dress
from rdsa_jax._measure.trees import PyTree
from rdsa_jax._schemes.base import matmul

# Each projection solves dense systems with a row for each constraint and each bounded parameter.
MAX_ROWS = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """Each finite side of a constraint is a row, `sign · (value − bound) ≤ 0`."""

    parts: tuple[Callable[[PyTree], Array], ...]
    source: np.ndarray  # the value that each row limits
    sign: np.ndarray
    bound: np.ndarray
    equal: np.ndarray
    count: int
    keep_feasible: bool
    differentiable: bool
    definition: tuple[Any, ...]  # Equal definitions share a compiled program.

    def __hash__(self) -> int:
        return hash(self.bound.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self.definition == other.definition

    def rows(self, params: PyTree) -> Array:
        values = jnp.concatenate([part(params) for part in self.parts])
        sign, bound = (jnp.asarray(v, values.dtype) for v in (self.sign, self.bound))
        return sign * (values[self.source] - bound)

    def report(self, params: PyTree) -> tuple[Array, Array]:
        """One figure for each constraint, at most 0 if met, and whether all of them are."""
        rows = self.rows(params)
        rows = jnp.where(self.equal, jnp.abs(rows), rows)
        size = jnp.abs(_flat(params)).max() + jnp.abs(self.bound)
        met = jnp.all(rows <= 1e-6 + 16 * jnp.finfo(rows.dtype).eps * size)
        return jnp.full(self.count, -jnp.inf, rows.dtype).at[self.source].max(rows), met


def _flat(params: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)]) * 1.0


def read_constraints(given: Any, start: PyTree, bounded: bool) -> Known | None:
    """`start` is one run's start, in the user's units."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return None
    from scipy import optimize, sparse

    n = sum(np.size(leaf) for leaf in jax.tree.leaves(start))
    definition: list[Any] = []
    parts, sides, keep, differentiable = [], [], False, True
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, optimize.LinearConstraint):
            matrix = np.array(each.A.toarray() if sparse.issparse(each.A) else each.A, float)
            if matrix.shape[1] != n or not np.isfinite(matrix).all():
                raise ValueError(
                    f"A LinearConstraint needs a finite column for each of the {n} parameters, in "
                    f"ravel_pytree order, but its matrix has shape {matrix.shape}."
                )
            part, size = _linear(matrix), len(matrix)
            definition.append(matrix.tobytes())
        elif isinstance(each, optimize.NonlinearConstraint):
            part, size, traced = _nonlinear(each.fun, start)
            differentiable &= traced
            definition.append(each.fun)
        else:
            raise TypeError(
                "constraints takes scipy.optimize.LinearConstraint or NonlinearConstraint, one or "
                f"a list, not {each!r:.80}. For limits on single parameters, use bounds=."
            )
        try:
            sides.append([np.broadcast_to(np.asarray(v, float), size) for v in (each.lb, each.ub)])
        except ValueError:
            raise ValueError(f"A constraint has {size} values. Give lb and ub to match.") from None
        parts.append(part)
        keep |= bool(np.any(each.keep_feasible))
    lower, upper = np.concatenate(sides, axis=1)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"A constraint's lb must not pass its ub, but they are {lower}, {upper}.")
    above, below = (
        np.flatnonzero(upper < np.inf),
        np.flatnonzero((lower > -np.inf) & (lower < upper)),
    )
    source = np.concatenate([above, below])
    if len(source) + n * bounded > MAX_ROWS:
        raise ValueError(
            f"Constraints are limited to {MAX_ROWS} rows, counting one for each parameter if there "
            f"are bounds, but there are {len(source) + n * bounded:,}. Change variables instead."
        )
    if not len(source):
        return None
    sign, bound = (
        np.repeat([1, -1], [len(above), len(below)]),
        np.append(upper[above], lower[below]),
    )
    definition += [lower.tobytes(), upper.tobytes(), keep]
    rows = source, sign, bound, (lower == upper)[source], len(lower)
    return Known(tuple(parts), *rows, keep, differentiable, tuple(definition))


def _linear(matrix: np.ndarray) -> Callable[[PyTree], Array]:
    def part(params: PyTree) -> Array:
        x = _flat(params)
        return matmul(jnp.asarray(matrix, x.dtype), x)

    return part


def _nonlinear(fun: Callable[..., Any], start: PyTree) -> tuple[Callable[..., Array], int, bool]:
    """Return the function, its number of values, and whether JAX can trace it."""

    def traced(params: PyTree) -> Array:
        return jnp.hstack(jax.tree.leaves(fun(dress(params)))).ravel().astype(_flat(params).dtype)

    try:
        return traced, jax.eval_shape(traced, start).size, True
    except Exception:  # A real fault in it comes up again, from the plain call below.
        leaves, treedef = jax.tree.flatten(start)

    def plain(x: np.ndarray) -> np.ndarray:
        pieces = np.split(x.astype(float), np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        shaped = (
            piece.reshape(np.shape(leaf))[()] for piece, leaf in zip(pieces, leaves, strict=True)
        )
        return np.asarray(fun(dress(jax.tree.unflatten(treedef, shaped))), float).ravel()

    size = plain(np.concatenate([np.ravel(leaf) for leaf in leaves])).size

    def called_back(params: PyTree) -> Array:
        x = _flat(params)
        dtype, words = x.dtype, x.dtype.itemsize // 4

        def on_host(bits: np.ndarray) -> np.ndarray:
            points = np.ascontiguousarray(bits).view(dtype)
            return np.apply_along_axis(plain, -1, points).astype(dtype, order="C").view("uint32")

        # The callback's thread does not know that x64 is on, so float64 crosses as words.
        bits = jax.lax.bitcast_convert_type(x, "uint32").ravel()
        shape = jax.ShapeDtypeStruct((size * words,), "uint32")
        found = jax.pure_callback(on_host, shape, bits, vmap_method="expand_dims")
        return jax.lax.bitcast_convert_type(found.reshape(size, -1) if words > 1 else found, dtype)

    return called_back, size, False
