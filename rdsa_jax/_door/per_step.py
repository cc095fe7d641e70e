"""Arguments that change from step to step."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.checks import is_key
from rdsa_jax._core.trees import PyTree, is_number_list, sortable
from rdsa_jax._door.runs import marked_in


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerStep:
    """It is a pytree, so that its rows reach a compiled program as any other argument does."""

    source: Any  # a function of the step's index, or a pytree of arrays with an axis of rows


def per_step(value: Any) -> PerStep:
    """Mark an entry of `args` that changes with the step. All points of a step get the same one.

    Steps count from 0, calibration included, and the count goes on when a run is resumed. Each
    measurement of `remeasure` counts as a further step, so that their mean is over many rows.

    Args:
        value: Rows, which are taken in turn and then again, or a JAX function of the step's index.
            Rows are an array with a leading axis, a tuple or dict of such arrays, or a list with
            one entry for each row.

    >>> targets = rdsa.per_step([1.0, 3.0])
    >>> method = rdsa.first_order(rdsa.permutation(), lambda n: 0.5 / (n + 1), delta=0.1)
    >>> loss = lambda x, target: jnp.sum((x - target) ** 2)
    >>> rdsa.minimize(loss, [0.0], budget=200, method=method, args=(targets,)).x.round(2).tolist()
    [2.0]
    """
    if callable(value):
        return PerStep(value)
    if marked_in(value) or has_per_step(value):
        raise TypeError(
            "per_step cannot hold another mark. For rows that differ by run, write "
            "rdsa.per_run(rdsa.per_step(rows)), where rows has the leading axes (runs, rows)."
        )
    rows = sortable(value)
    if type(rows) is list and rows and not is_number_list(rows):
        rows = _stacked(rows)
    rows = _as_arrays(rows)
    _count_rows(rows)
    return PerStep(rows)


def _as_arrays(tree: PyTree) -> PyTree:
    """Data may be large, so an array is not copied."""

    def as_array(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)

    return jax.tree.map(as_array, tree, is_leaf=is_number_list)


def _stacked(rows: list[PyTree]) -> PyTree:
    def stack(*parts: Any) -> Any:
        in_jax = any(isinstance(part, jax.Array) for part in parts)
        return jnp.stack(parts) if in_jax else np.stack(parts)

    try:
        return jax.tree.map(stack, *map(_as_arrays, rows))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "per_step takes a list as one entry for each row, but these differ in structure or "
            "shape. Drop or pad a short last batch. For arrays that each hold all the rows, use a "
            "tuple, as in rdsa.per_step((inputs, labels))."
        ) from error


def _count_rows(rows: PyTree) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(rows)]
    counts = {shape[0] if shape else 0 for shape in shapes}
    if len(counts) != 1 or 0 in counts:
        raise ValueError(
            "per_step needs a function of the step's index, or arrays whose leading axes hold the "
            f"same number of rows, at least one. It got the shapes {shapes!r:.200}. Make a list "
            "of an iterator, and pass what does not change as another entry of args."
        )
    return counts.pop()


def _is_mark(node: Any) -> bool:
    return isinstance(node, PerStep)


def marks_in(tree: PyTree) -> list[PerStep]:
    return list(filter(_is_mark, jax.tree.leaves(sortable(tree), is_leaf=_is_mark)))


def has_per_step(tree: PyTree) -> bool:
    return bool(marks_in(tree))


def at_step(tree: PyTree, step: Any) -> PyTree:
    """The tree with each mark's value at `step`, which may be traced."""

    def value(mark: PerStep) -> PyTree:
        if callable(mark.source):
            return _called(mark.source, step)
        row = step % _count_rows(mark.source)
        return jax.tree.map(lambda rows: _for_jax(rows)[row], mark.source)

    return _replace_marks(tree, value)


def at_step_on_host(tree: PyTree, step: int) -> PyTree:
    """The same for a host objective, which gets NumPy values."""

    def as_numpy(leaf: Any) -> Any:
        return np.asarray(leaf)[()] if isinstance(leaf, jax.Array) and not is_key(leaf) else leaf

    def value(mark: PerStep) -> PyTree:
        if callable(mark.source):
            return jax.tree.map(as_numpy, _called(mark.source, step))
        row = step % _count_rows(mark.source)
        return jax.tree.map(lambda rows: as_numpy(rows[row]), mark.source)

    return _replace_marks(tree, value)


def _replace_marks(tree: PyTree, value: Any) -> PyTree:
    if not has_per_step(tree):
        return tree
    return jax.tree.map(
        lambda node: value(node) if _is_mark(node) else node, sortable(tree), is_leaf=_is_mark
    )


def _called(function: Any, step: Any) -> PyTree:
    index = jnp.asarray(step).astype(int)  # A schedule computes in float64 only from an int64.
    try:
        return function(index)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise RuntimeError(
            "JAX cannot trace the function in per_step, whose index is a traced integer (see the "
            "error above). Write it with jax.numpy, or give per_step the rows themselves."
        ) from error


def _for_jax(rows: Any) -> jax.Array:
    if isinstance(rows, jax.Array):
        return rows
    if rows.dtype.kind in "OSU":
        raise TypeError(
            f"per_step holds rows of dtype {rows.dtype}, but a JAX objective can only take "
            "numbers. Convert them, or wrap the objective in rdsa.host."
        )
    return jnp.asarray(rows)
