"""A Series, a plain dataclass or a model as parameters. A node of arrays stands in for each."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._door.models import ModelOutfit, has_weights, is_model

PyTree = Any


class SeriesOutfit(NamedTuple):
    kind: type
    names: tuple[Any, ...]
    title: Any
    index_titles: tuple[Any, ...]
    packed: bool  # One array holds every entry, along its last axis.

    @property
    def is_arraylike(self) -> bool:
        return self.packed and hasattr(self.kind, "_stacked")

    def dress(self, parts: Any, box_tracers: bool = False) -> Any:
        """With leading axes, a Series becomes the rows of a DataFrame."""
        import pandas as pd

        if self.is_arraylike and isinstance(parts[0], jax.core.Tracer) and not box_tracers:
            return parts[0]
        index = pd.Index(self.names).set_names(self.index_titles)
        if self.packed:
            whole = np.asarray(parts[0]) if _is_ready(parts[0]) else parts[0]
            parts = [None if whole is None else whole[..., i] for i in range(len(index))]
        if not all(
            isinstance(p, np.ndarray | np.generic | float | int) or _is_ready(p) for p in parts
        ):
            boxed = np.empty(len(parts), object)
            for position, part in enumerate(parts):
                boxed[position] = part
            return self.kind(boxed, index, name=self.title)
        parts = [np.asarray(part) for part in parts]
        if parts[0].ndim == 0:
            mixed = len({part.dtype for part in parts}) > 1
            return self.kind([p[()] for p in parts], index, object if mixed else None, self.title)
        rows = pd.MultiIndex.from_product(map(range, parts[0].shape)) if parts[0].ndim > 1 else None
        table = pd.DataFrame(dict(enumerate(part.ravel() for part in parts)), rows)
        table = table.set_axis(index, axis="columns")
        return self.kind._stacked(table) if self.is_arraylike else table  # type: ignore[attr-defined]


def _is_ready(value: Any) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


class RecordOutfit(NamedTuple):
    kind: Any
    names: tuple[str, ...]
    fixed: tuple[tuple[str, Any], ...]  # the fields that hold text, a flag or a function
    derives: bool  # whether its constructor works out further attributes

    def dress(self, parts: Any) -> Any:
        fields = dict(zip(self.names, parts, strict=True)) | dict(self.fixed)
        record = object.__new__(self.kind)
        if self.derives:
            # A __post_init__ that checks one point may choke on a tracer or a stack of points.
            with contextlib.suppress(Exception):
                record.__init__(**fields)
        for name, value in fields.items():
            object.__setattr__(record, name, value)
        return record


@jax.tree_util.register_pytree_with_keys_class
class Labelled:
    """The arrays of one of the user's objects, and the outfit that makes that object of them."""

    def __init__(self, outfit: SeriesOutfit | RecordOutfit | ModelOutfit, parts: Any) -> None:
        self.outfit, self.parts = outfit, tuple(parts)

    @property
    def names(self) -> tuple[Any, ...]:
        return self.outfit.names

    @property
    def is_packed(self) -> bool:
        return isinstance(self.outfit, SeriesOutfit) and self.outfit.packed

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        names = [list(self.names)] if self.is_packed else self.names
        keys = (jax.tree_util.GetAttrKey(str(name)) for name in names)
        return list(zip(keys, self.parts, strict=True)), self.outfit

    @classmethod
    def tree_unflatten(cls, outfit: Any, parts: Any) -> "Labelled":
        return cls(outfit, parts)

    def __repr__(self) -> str:
        return repr({key.name: part for key, part in self.tree_flatten_with_keys()[0]})


def is_labelled(node: Any) -> bool:
    return isinstance(node, Labelled)


def has_labels(tree: PyTree) -> bool:
    return any(map(is_labelled, jax.tree.leaves(tree, is_leaf=is_labelled)))


def needs_host(tree: PyTree) -> bool:
    """Whether dressing it would give a type that JAX cannot hold. A model is a pytree."""
    nodes = filter(is_labelled, jax.tree.leaves(tree, is_leaf=is_labelled))
    return any(not isinstance(node.outfit, ModelOutfit) for node in nodes)


def series_in(tree: PyTree) -> Iterator[SeriesOutfit]:
    for node in filter(is_labelled, jax.tree.leaves(tree, is_leaf=is_labelled)):
        if isinstance(node.outfit, SeriesOutfit):
            yield node.outfit
        yield from series_in(node.parts)


def is_series(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Series)


def is_table(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def is_record(value: Any) -> bool:
    ours = type(value).__module__.startswith("rdsa_jax.")
    return dataclasses.is_dataclass(value) and not isinstance(value, type) and not ours


def undress(tree: PyTree, by_run: bool = False, in_kind: bool = False) -> PyTree:
    """If `by_run`, the first axis counts runs, so a DataFrame holds a Series for each.

    There and `in_kind`, a pandas value must also serve as an array.
    """
    # A module of plain numbers is a record of parameters rather than a network.
    networks = any(has_weights(node) for node in jax.tree.leaves(tree, is_leaf=is_model))

    def convert(leaf: Any) -> Any:
        if is_model(leaf):
            return Labelled(*ModelOutfit.split(leaf))
        if is_table(leaf) if by_run else is_series(leaf):
            return _undress_series(leaf, by_run or in_kind)
        return _undress_record(leaf, by_run) if is_record(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=is_model if networks else None)


def _undress_series(given: Any, arraylike: bool) -> Any:
    index, values = given.axes[-1], given.to_numpy()
    packed = values.dtype != object
    if arraylike and packed and any(isinstance(label, int | np.integer) for label in index):
        return given  # Its labels could be taken for positions, so it is only an array.
    if not index.is_unique:
        raise ValueError("A Series of parameters needs a different label for each entry.")
    kind, title = (
        (type(given), given.name) if is_series(given) else (sys.modules["pandas"].Series, None)
    )
    if arraylike and packed:
        from rdsa_jax._door.arraylike import ArraySeries

        kind = ArraySeries
    outfit = SeriesOutfit(kind, tuple(index), title, tuple(index.names), packed)
    return Labelled(outfit, [values] if packed else undress(values.T.tolist()))


def _undress_record(record: Any, by_run: bool) -> Labelled:
    declared = dataclasses.fields(record)
    fields = {field.name: getattr(record, field.name) for field in declared if field.init}
    fixed = {
        name: value
        for name, value in fields.items()
        if isinstance(value, str | bool) or (callable(value) and not is_model(value))
    }
    names = tuple(name for name in fields if name not in fixed)
    derives = len(fields) < max(len(declared), len(getattr(record, "__dict__", ())))
    outfit = RecordOutfit(type(record), names, tuple(fixed.items()), derives)
    return Labelled(outfit, (undress(fields[name], by_run) for name in names))


def dress(tree: PyTree, only: Any = object, box_tracers: bool = False) -> PyTree:
    """Give the user's types back, where the outfit is of the type `only`."""

    def convert(node: Any) -> Any:
        if not is_labelled(node):
            return node
        outfit, parts = node.outfit, dress(node.parts, only, box_tracers)
        if not isinstance(outfit, only):
            return Labelled(outfit, parts)
        is_a_series = isinstance(outfit, SeriesOutfit)
        return outfit.dress(parts, box_tracers) if is_a_series else outfit.dress(parts)

    return jax.tree.map(convert, tree, is_leaf=is_labelled)


def trace_dressed(fun: Callable[[Any], Any], tree: PyTree) -> Any:
    """A tracer cannot have labels, so an array-like Series is tried as an array and then as one."""
    if any(outfit.is_arraylike for outfit in series_in(tree)):
        with contextlib.suppress(Exception):
            return fun(dress(tree))
    return fun(dress(tree, box_tracers=True))


def without_kept(tree: PyTree) -> PyTree:
    """Put None in place of the arrays that a model holds but does not train."""

    def convert(node: Any) -> Any:
        if not is_labelled(node):
            return node
        if not isinstance(node.outfit, ModelOutfit):
            return Labelled(node.outfit, without_kept(node.parts))
        pairs = zip(node.parts, node.outfit.trained, strict=True)
        return Labelled(node.outfit, (part if trained else None for part, trained in pairs))

    return jax.tree.map(convert, tree, is_leaf=is_labelled)
