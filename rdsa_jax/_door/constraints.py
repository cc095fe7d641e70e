"""SciPy's constraint classes, as one function of the parameters."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.jaxprs import fingerprint
from rdsa_jax._core.linalg import matmul
from rdsa_jax._core.trees import PyTree
from rdsa_jax._domain.known import Known
from rdsa_jax._door.labels import dress, is_series, series_in, trace_dressed
from rdsa_jax._door.outputs import Outputs, parts_of, unlabelled_parts
from rdsa_jax._door.runs import check_same_order

# Each projection solves dense systems with a row for each constraint and each bounded parameter.
MAX_ROWS = 500
MAX_ENTRIES = 2**28


def _flat(params: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)]) * 1.0


class _Constraint(NamedTuple):
    values: Callable[[PyTree], Array]
    lower: np.ndarray
    upper: np.ndarray
    differentiable: bool
    definition: Any


class _Function(NamedTuple):
    values: Callable[[PyTree], Array]
    outputs: Outputs
    trace: Any  # its fingerprint, if JAX can trace it


def read_constraints(given: Any, start: PyTree, bounded: bool) -> Known | None:
    """`start` is one run's start, in the user's units."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return None
    listed = given if isinstance(given, list | tuple) else [given]
    n = sum(np.size(leaf) for leaf in jax.tree.leaves(start))
    constraints = [_read(each, start, n) for each in listed]
    lower, upper = np.concatenate([(each.lower, each.upper) for each in constraints], axis=1)
    above, below = _limited(lower, upper)
    source = np.concatenate([above, below])
    _check_rows(len(source) + n * bounded)
    if not len(source):
        return None
    keep = any(np.any(each.keep_feasible) for each in listed)
    return Known(
        tuple(each.values for each in constraints),
        source,
        np.repeat([1, -1], [len(above), len(below)]),
        np.append(upper[above], lower[below]),
        (lower == upper)[source],
        len(lower),
        keep,
        all(each.differentiable for each in constraints),
        (*(each.definition for each in constraints), lower.tobytes(), upper.tobytes(), keep),
    )


def _read(given: Any, start: PyTree, n: int) -> _Constraint:
    from scipy import optimize

    if isinstance(given, optimize.LinearConstraint):
        return _linear(given, n)
    if isinstance(given, optimize.NonlinearConstraint):
        return _nonlinear(given, start)
    raise TypeError(
        "constraints takes scipy.optimize.LinearConstraint or NonlinearConstraint, one or "
        f"a list, not {given!r:.80}. For limits on single parameters, use bounds=."
    )


def _limited(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that need a row for their upper side, and those that need one for their lower."""
    return np.flatnonzero(upper < np.inf), np.flatnonzero((lower > -np.inf) & (lower < upper))


def _check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"Constraints are limited to {MAX_ROWS} rows, counting one for each parameter if there "
            f"are bounds, but there are {rows:,}. Change variables instead."
        )


def _sides(given: Any, outputs: Outputs) -> tuple[np.ndarray, np.ndarray]:
    sides = [given.lb, given.ub]
    if not outputs.parts:
        check_same_order("A constraint's lb and ub", sides)
    lower, upper = (outputs.row("A constraint's lb or ub", side) for side in sides)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"A constraint's lb must not pass its ub, but they are {lower}, {upper}.")
    return lower, upper


def _linear(given: Any, n: int) -> _Constraint:
    rows, columns = given.A.shape
    sides = _sides(given, Outputs(rows, [], False))
    _check_rows(sum(map(len, _limited(*sides))))
    if rows * columns > MAX_ENTRIES:
        raise ValueError(
            f"A LinearConstraint is held densely, and limited to {MAX_ENTRIES:,} entries, but its "
            f"matrix has shape {given.A.shape}. Use fewer rows, or change variables."
        )
    matrix = np.array(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float)
    if columns != n or not np.isfinite(matrix).all():
        raise ValueError(
            f"A LinearConstraint needs a finite column for each of the {n} parameters, in "
            f"ravel_pytree order, but its matrix has shape {matrix.shape}."
        )

    def values(params: PyTree) -> Array:
        x = _flat(params)
        return matmul(jnp.asarray(matrix, x.dtype), x)

    return _Constraint(values, *sides, True, hashlib.sha256(matrix.tobytes()).digest())


def _nonlinear(given: Any, start: PyTree) -> _Constraint:
    fun, sides = given.fun, (given.lb, given.ub)
    # A Series in a kind is traced as a plain array, whose values limits by label could not follow.
    orders = [list(outfit.names) for outfit in series_in(start) if outfit.is_arraylike]
    limited = {label for side in sides for label, _ in parts_of(side)}
    found = None
    if any(limited.intersection(order) for order in orders):
        found = _traced(lambda params: fun(dress(params, box_tracers=True)), start)
    if found is None or not found.outputs.parts:
        found = _traced(functools.partial(trace_dressed, fun), start)
    values, outputs, trace = found or _called_back(fun, start)
    indexes = [list(side.index) for side in sides if is_series(side)]
    if not outputs.parts and any(a != b and set(a) == set(b) for a in orders for b in indexes):
        raise ValueError(
            "A constraint's lb or ub has the start's labels in another order, but its function "
            "returns values without labels. Return a Series or dict, or give the limits as a list."
        )
    # What the function reads from outside is compiled in, and may have changed since.
    return _Constraint(values, *_sides(given, outputs), found is not None, (fun, trace))


def _traced(fun: Callable[[PyTree], Any], start: PyTree) -> _Function | None:
    traced_outputs = []

    def noting(params: PyTree) -> Array:
        traced_outputs.append(Outputs.of(found := fun(params)))
        return _joined(found, params)

    try:
        trace = jax.make_jaxpr(noting)(start)
    except Exception:  # A real fault in it comes up again, from a plain call.
        return None
    return _Function(
        lambda params: _joined(fun(params), params), traced_outputs[0], fingerprint(trace)
    )


def _joined(found: Any, params: PyTree) -> Array:
    parts = (jax.tree.leaves(part) for _, part in unlabelled_parts(found))
    rows = [jnp.hstack(leaves).ravel() for leaves in parts if leaves]
    return jnp.concatenate(rows).astype(_flat(params).dtype)


def _called_back(fun: Callable[[Any], Any], start: PyTree) -> _Function:
    leaves, treedef = jax.tree.flatten(start)

    def call(x: np.ndarray) -> Any:
        pieces = np.split(x.astype(float), np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        shaped = (
            piece.reshape(np.shape(leaf))[()] for piece, leaf in zip(pieces, leaves, strict=True)
        )
        return fun(dress(jax.tree.unflatten(treedef, shaped)))

    outputs = Outputs.of(call(np.concatenate([np.ravel(leaf) for leaf in leaves])))
    size = outputs.size

    def plain(x: np.ndarray) -> np.ndarray:
        if outputs.parts:
            return outputs.row("A constraint's value", call(x))
        return np.asarray(call(x), float).ravel()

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

    return _Function(called_back, outputs, None)
