"""A Series, a plain dataclass or a model as parameters. A node of arrays stands in for each."""

import contextlib
import dataclasses
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._measure.models import ModelOutfit, has_weights, is_model

PyTree = Any


class SeriesOutfit(NamedTuple):
    kind: type
    names: tuple[Any, ...]
    title: Any
    index_titles: tuple[Any, ...]
    packed: bool  # One array holds every entry, along its last axis.

    def dress(self, parts: Any) -> Any:
        """With leading axes, a Series becomes the rows of a DataFrame."""
        import pandas as pd

        index = pd.Index(self.names).set_names(self.index_titles)
        if self.packed:
            parts = [None if parts[0] is None else parts[0][..., i] for i in range(len(index))]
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
        return table.set_axis(index, axis="columns")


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


def is_series(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Series)


def is_table(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def is_record(value: Any) -> bool:
    ours = type(value).__module__.startswith("rdsa_jax.")
    return dataclasses.is_dataclass(value) and not isinstance(value, type) and not ours


def undress(tree: PyTree, by_run: bool = False) -> PyTree:
    """If `by_run`, the first axis counts runs, so a DataFrame holds a Series for each."""
    # A module of plain numbers is a record of parameters rather than a network.
    networks = any(has_weights(node) for node in jax.tree.leaves(tree, is_leaf=is_model))

    def convert(leaf: Any) -> Any:
        if is_model(leaf):
            return Labelled(*ModelOutfit.split(leaf))
        if is_table(leaf) if by_run else is_series(leaf):
            return _undress_series(leaf)
        return _undress_record(leaf, by_run) if is_record(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=is_model if networks else None)


def _undress_series(given: Any) -> Labelled:
    index, values = given.axes[-1], given.to_numpy()
    if not index.is_unique:
        raise ValueError("A Series of parameters needs a different label for each entry.")
    kind, title = (
        (type(given), given.name) if is_series(given) else (sys.modules["pandas"].Series, None)
    )
    packed = values.dtype != object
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


def dress(tree: PyTree, only: Any = object) -> PyTree:
    """Give the user's types back, where the outfit is of the type `only`."""

    def convert(node: Any) -> Any:
        if not is_labelled(node):
            return node
        parts = dress(node.parts, only)
        return (
            node.outfit.dress(parts)
            if isinstance(node.outfit, only)
            else Labelled(node.outfit, parts)
        )

    return jax.tree.map(convert, tree, is_leaf=is_labelled)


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
