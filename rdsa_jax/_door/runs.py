"""Values that differ from run to run."""

import dataclasses
import warnings
from typing import Any

import jax

from rdsa_jax._core.checks import whole_number
from rdsa_jax._core.trees import PyTree, as_arrays, sortable
from rdsa_jax._door.labels import is_table, series_in
from rdsa_jax._door.matching import is_pandas


@dataclasses.dataclass(frozen=True)
class PerRun:
    value: PyTree


def per_run(value: PyTree) -> PerRun:
    """Mark a start, or an entry of `args`, whose leading axis holds one value for each run.

    As a start, each row of a DataFrame is one run's Series.

    >>> targets = rdsa.per_run([[1.0, 2.0], [3.0, 4.0]])
    >>> loss = rdsa.host(lambda x, target: np.sum((x - target) ** 2))
    >>> rdsa.minimize(loss, [0.0, 0.0], budget=200, args=(targets,)).x.round(2).tolist()
    [[1.0, 2.0], [3.0, 4.0]]
    """
    return PerRun(value)


def marked_in(tree: PyTree) -> list[PyTree]:
    return [leaf.value for leaf in jax.tree.leaves(sortable(tree)) if isinstance(leaf, PerRun)]


def unmark(tree: PyTree) -> tuple[PyTree, PyTree]:
    """Return the tree without `per_run` marks, and a tree that says which leaves had one."""

    def bare(leaf: Any) -> Any:
        return as_arrays(sortable(leaf.value)) if isinstance(leaf, PerRun) else leaf

    def marks(leaf: Any) -> Any:
        return jax.tree.map(lambda _: isinstance(leaf, PerRun), bare(leaf))

    return jax.tree.map(bare, sortable(tree)), jax.tree.map(marks, sortable(tree))


def args_by_run(args: tuple[Any, ...], runs: int | None) -> list[tuple[Any, ...]]:
    """Each run's args for a host objective, which otherwise gets them untouched."""

    def by_run(arg: Any) -> list[Any]:
        if not marked_in(arg):
            return [arg] * (runs or 1)
        trees = unmark(arg)
        return [
            jax.tree.map(lambda leaf, own, run=run: leaf[run] if own else leaf, *trees)
            for run in range(runs or 1)
        ]

    return list(zip(*map(by_run, args), strict=True)) or [()] * (runs or 1)


def count_runs(runs: Any, values: list[PyTree]) -> int | None:
    """Return `runs`, checked against or taken from values that hold something for each run."""
    runs = None if runs is None else whole_number("runs", runs)
    for leaf in jax.tree.leaves([as_arrays(sortable(value)) for value in values]):
        if runs is None and leaf.ndim and len(leaf):
            runs = len(leaf)
        if leaf.shape[:1] != (runs,):
            raise ValueError(
                f"A per_run value has shape {leaf.shape}, but it needs a leading axis with one "
                f"entry for each of the {runs or 'one or more'} runs."
            )
    return runs


def check_same_order(what: str, values: list[PyTree]) -> None:
    """For values that go by position, which must not pair one label's row with another's."""
    indexes = [leaf.index for leaf in jax.tree.leaves(sortable(values)) if is_pandas(leaf)]
    if any(not a.equals(b) and set(a) == set(b) for a in indexes for b in indexes):
        raise ValueError(
            f"{what} have the same labels in different orders, and go by position. Give them one "
            "order, with sort_index() or reindex()."
        )


def warn_if_crossed(values: list[PyTree], start: PyTree) -> None:
    """For per-run `values` in args, of which an objective gets each row as a plain array."""
    tables = filter(is_table, jax.tree.leaves(sortable(values)))
    pairs = [(tuple(table.columns), x.names) for table in tables for x in series_in(start)]
    if any(a != b and set(a) == set(b) for a, b in pairs):
        warnings.warn(  # Released programs may rely on this order, so it is no error.
            "A per_run table in args has the start's labels in another order, and its rows reach "
            "the objective as plain arrays. Give both one order, or pass table.to_numpy().",
            stacklevel=1,
        )
