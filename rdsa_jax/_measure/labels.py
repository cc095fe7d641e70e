"""A pandas Series or a plain dataclass as parameters. JAX knows neither, so a node stands in."""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np

PyTree = Any


@jax.tree_util.register_pytree_with_keys_class
class Labelled:
    def __init__(self, kind: type, names: tuple, extra: tuple, parts: tuple) -> None:
        # For a Series, `extra` is its name, its index's names, and whether each entry is a part.
        # A dataclass has a part for each field in `names`, and its other fields in `extra`.
        self.kind, self.names, self.extra, self.parts = kind, names, extra, parts

    @property
    def is_packed(self) -> bool:
        return not dataclasses.is_dataclass(self.kind) and not self.extra[-1]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple]:
        names = [list(self.names)] if self.is_packed else self.names
        keys = (jax.tree_util.GetAttrKey(str(name)) for name in names)
        return list(zip(keys, self.parts, strict=True)), (self.kind, self.names, self.extra)

    @classmethod
    def tree_unflatten(cls, labels: tuple, parts: Any) -> "Labelled":
        return cls(*labels, tuple(parts))  # type: ignore[call-arg]


def is_labelled(node: Any) -> bool:
    return isinstance(node, Labelled)


def has_labels(tree: PyTree) -> bool:
    return any(map(is_labelled, jax.tree.leaves(tree, is_leaf=is_labelled)))


def _is_series(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Series)


def _is_record(value: Any) -> bool:
    ours = type(value).__module__.startswith("rdsa_jax.")
    return dataclasses.is_dataclass(value) and not isinstance(value, type) and not ours


def undress(tree: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        if _is_series(leaf):
            if not leaf.index.is_unique:
                raise ValueError("A Series of parameters needs a different label for each entry.")
            parts = tuple(leaf) if leaf.dtype == object else (leaf.to_numpy(),)
            extra = leaf.name, tuple(leaf.index.names), leaf.dtype == object
            return Labelled(type(leaf), tuple(leaf.index), extra, parts)
        if not _is_record(leaf):
            return leaf
        fields = {f.name: getattr(leaf, f.name) for f in dataclasses.fields(leaf) if f.init}
        fixed = {k: v for k, v in fields.items() if isinstance(v, str | bool) or callable(v)}
        names = tuple(name for name in fields if name not in fixed)
        parts = tuple(undress(fields[name]) for name in names)
        return Labelled(type(leaf), names, tuple(fixed.items()), parts)

    return jax.tree.map(convert, tree)


def undress_like(name: str, given: PyTree, params: PyTree) -> PyTree:
    """Match bounds, a scale or a mask to labelled parameters, by label."""
    if is_labelled(params) and (_is_series(given) or _is_record(given) or isinstance(given, dict)):
        try:
            parts = [getattr(given, k) if _is_record(given) else given[k] for k in params.names]
        except (KeyError, AttributeError) as error:
            raise ValueError(f"{name} has no entry {error}. Give one for each parameter.") from None
        if params.is_packed:
            parts = [parts]
        parts = [undress_like(name, *pair) for pair in zip(parts, params.parts, strict=True)]
        return Labelled(params.kind, params.names, params.extra, tuple(parts))
    if isinstance(given, dict) and isinstance(params, dict) and given.keys() == params.keys():
        return {key: undress_like(name, given[key], params[key]) for key in given}
    return given


def dress(tree: PyTree) -> PyTree:
    """Give the user's types back. With leading axes, a Series becomes the rows of a DataFrame."""

    def convert(node: Any) -> Any:
        if not is_labelled(node):
            return node
        if not hasattr(node.kind, "__dataclass_fields__"):
            return _series(node)
        fields = dict(zip(node.names, dress(node.parts), strict=True)) | dict(node.extra)
        if not all(field.init for field in dataclasses.fields(node.kind)):
            return node.kind(**fields)
        # A __post_init__ that checks one point would choke on a tracer or a stack of points.
        record = object.__new__(node.kind)
        for name, value in fields.items():
            object.__setattr__(record, name, value)
        return record

    return jax.tree.map(convert, tree, is_leaf=is_labelled)


def _series(node: Labelled) -> Any:
    import pandas as pd

    name, index_names, apart = node.extra
    index = pd.Index(node.names).set_names(index_names)
    parts = node.parts if apart else [node.parts[0][..., i] for i in range(len(index))]
    if any(isinstance(part, jax.core.Tracer) or part is None for part in parts):
        boxed = np.empty(len(parts), object)
        for position, part in enumerate(parts):
            boxed[position] = part
        return node.kind(boxed, index, name=name)
    parts = [np.asarray(part) for part in parts]
    if parts[0].ndim == 0:
        mixed = len({part.dtype for part in parts}) > 1
        return node.kind([part[()] for part in parts], index, object if mixed else None, name)
    rows = pd.MultiIndex.from_product(map(range, parts[0].shape)) if parts[0].ndim > 1 else None
    table = pd.DataFrame(dict(enumerate(part.ravel() for part in parts)), rows)
    return table.set_axis(index, axis="columns")
