"""Matching by label: bounds and the like to the start, and measured values to their points."""

import collections
import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from rdsa_jax._door.labels import Labelled, is_labelled, is_record, is_series, is_table
from rdsa_jax._door.measured import Measured
from rdsa_jax._door.models import ModelOutfit, is_variable, label_of
from rdsa_jax._door.outputs import parts_of

PyTree = Any
_WIDEST_COUNT = 10_000  # Numbers further apart, such as seeds, count nothing.


def is_pandas(value: Any) -> bool:
    return is_series(value) or is_table(value)


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """One level of a pytree, with each child's label."""
    entered = iter([False])  # The first node that JAX asks about is this one.
    pairs, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda _: next(entered, True))
    return [
        (getattr(path[0], "key", label_of(path[0])), child) for path, child in pairs if path
    ], treedef


def _entries(name: str, given: Any) -> dict[Any, Any]:
    """What `given` holds by label: nothing if it is a number, an array or None."""
    if is_series(given):
        _check_unique(name, given)
        return dict(given.items())
    if is_record(given):
        return {field.name: getattr(given, field.name, None) for field in dataclasses.fields(given)}
    return dict(given) if isinstance(given, dict) else dict(_children(given)[0])


def entry(name: str, entries: Mapping[Any, Any], label: Any) -> Any:
    if label not in entries:
        raise ValueError(f"{name} has no entry {label!r}. Give one for each parameter.")
    return entries[label]


def _check_unique(name: str, given: Any) -> None:
    if not all(axis.is_unique for axis in given.axes):
        raise ValueError(f"{name} has a label twice, so it cannot be matched. Keep one of each.")


def match(name: str, given: PyTree, start: PyTree) -> PyTree:
    """Lay out what is `given` for each parameter as the undressed `start` is, at any depth."""
    entries = {} if is_labelled(given) else _entries(name, given)
    if is_labelled(start):
        return _match_node(name, given, entries, start)
    children, treedef = _children(start)
    if not children:
        return aligned(name, given, getattr(start, "axes", ()))
    labels = [label for label, _ in children]
    if is_pandas(given) or (is_record(given) and jax.tree_util.all_leaves([given])):
        if entries.keys().isdisjoint(labels):  # It is meant for each of the children.
            return treedef.unflatten(match(name, given, child) for _, child in children)
    elif (
        isinstance(given, list | tuple)
        and isinstance(start, list | tuple)
        and len(given) == len(start)
    ):
        if entries.keys() != set(labels):
            _check_fields(name, given, start)
            entries = dict(zip(labels, given, strict=True))
    elif entries.keys() != set(labels):
        return given
    return treedef.unflatten(match(name, entry(name, entries, k), child) for k, child in children)


def _check_fields(name: str, given: Any, start: Any) -> None:
    """Named tuples with other fields go by position, unless a field that they share denies it."""
    if not (hasattr(given, "_fields") and hasattr(start, "_fields")):
        return
    fault = f"{name} has the fields {given._fields}, but the start has {start._fields}"
    fix = "Use the start's fields, or a plain tuple."
    if any(
        a != b and a in start._fields for a, b in zip(given._fields, start._fields, strict=True)
    ):
        raise ValueError(f"{fault}. {fix}")
    # Released programs may rely on this order, so it is no error.
    warnings.warn(f"{fault}, so it goes by position. {fix}", stacklevel=1)


def _match_node(name: str, given: Any, entries: dict[Any, Any], start: Labelled) -> PyTree:
    outfit = start.outfit
    if is_table(given):
        raise ValueError(f"{name} is a DataFrame. Give one value for each label, as a Series.")
    if isinstance(outfit, ModelOutfit) and entries:
        places = zip(outfit.paths, outfit.trained, strict=True)
        return Labelled(
            outfit, (_follow(name, given, path) if use else None for path, use in places)
        )
    if not entries or type(given) in (list, tuple):
        return given
    parts = [entry(name, entries, label) for label in start.names]
    if start.is_packed:
        return Labelled(outfit, [parts])
    return Labelled(outfit, (match(name, *pair) for pair in zip(parts, start.parts, strict=True)))


def _follow(name: str, given: Any, path: Sequence[str]) -> Any:
    """The part of a model's prefix tree that covers `path`."""
    for step, label in enumerate(path):
        entries = {str(key): value for key, value in _entries(name, given).items()}
        # A list of numbers may stand for an NNX variable.
        if not entries or (step == len(path) - 1 and label == "value" and type(given) is list):
            return given
        given = entry(name, entries, label)
    return jax.tree.leaves(given)[0] if is_variable(given) else given


def aligned(name: str, given: Any, axes: Sequence[Any]) -> Any:
    """A pandas value as an array, in the order of the last `axes`. With none, in its own order."""
    if not is_pandas(given):
        return given
    for axis, labels in zip(range(given.ndim - 1, -1, -1), axes[::-1], strict=False):
        if given.axes[axis].equals(labels):
            continue
        _check_unique(name, given)
        if len(absent := labels.difference(given.axes[axis], sort=False)):
            raise ValueError(f"{name} has no entry {absent[0]!r}. Give one for each parameter.")
        given = given.reindex(labels, axis=axis)
    return given.to_numpy() if given.to_numpy().dtype != object else given.to_numpy().tolist()


def in_point_order(source: str, values: Any, points: np.ndarray, labelled: bool) -> Any:
    """Turn the pandas parts of measured `values` into arrays, matched to the points' row labels.

    `points` has the shape of the values, then an axis for the label: (point,) or (run, point).
    They were `labelled` if they were handed out as the rows of a DataFrame.
    """
    if isinstance(values, Measured) and points.ndim > 1:
        return _parts_in_order(source, values, points, labelled)
    if isinstance(values, list | tuple) and points.ndim == 3 and len(values) == len(points):
        rows = zip(values, points[..., 1:], strict=True)
        return [in_point_order(source, y, at, labelled) if is_series(y) else y for y, at in rows]
    if not is_pandas(values) or points.ndim == 1:
        return values
    if is_table(values):
        by_label = {(run, point): y for point in values for run, y in values[point].items()}
    else:
        by_label = {at if isinstance(at, tuple) else (at,): y for at, y in values.items()}
    wanted = [tuple(label) for label in points.reshape(-1, points.shape[-1]).tolist()]
    foreign = by_label.keys() != set(wanted) and values.shape == points.shape[:-1]
    asked = points[(0,) * (points.ndim - 2)][:, -1] if points.size else np.zeros(0)
    if foreign and all(_is_in_own_order(axis, labelled, asked) for axis in values.axes):
        if any(map(_hides_order, values.axes)):
            warnings.warn(  # Released programs may rely on this order, so it is no error.
                f"The labels of the values in {source} are not the points' own, so they go by "
                "position. Index them by the points' numbers, or pass values.to_numpy().",
                stacklevel=1,
            )
        return values.to_numpy().tolist()
    # A Series that was made afresh counts 0, 1, 2, which need not mean those points.
    unclear = list(by_label) == [(i,) for i in range(len(wanted))] != wanted
    if values.size != len(wanted) or by_label.keys() != set(wanted) or unclear:
        in_parts = source == "tell()" and by_label.keys() < set(wanted)
        raise ValueError(
            f"The labels of the values in {source} are not those of their {len(wanted)} points. "
            "Keep the points' own index, or pass values.to_numpy() to match them by position."
            + " To tell only some of them, name those in indices=."
            * in_parts
        )
    return (
        np.array([by_label[label] for label in wanted], object).reshape(points.shape[:-1]).tolist()
    )


def _is_in_own_order(index: Any, labelled: bool, asked: np.ndarray) -> bool:
    """Whether an index that is not the points' shows no sign that the values were rearranged."""
    if labelled:
        return list(index) == list(range(len(index)))
    if counts := _counts_in(index):
        order = np.argsort(counts, kind="stable").tolist()
        return order in (sorted(order), np.argsort(asked).tolist())
    return index.is_monotonic_increasing or (index.nlevels == 1 and index.dtype.kind not in "iu")


def _hides_order(index: Any) -> bool:
    """Whether values could have been rearranged under this index without leaving a sign."""
    ordered = index.inferred_type != "string" and index.is_monotonic_increasing
    return len(index) > 1 and not ordered and not _counts_in(index)


def _counts_in(index: Any) -> list[int]:
    """The numbers in labels such as well0 and well1, if they differ in nothing else."""
    pieces = [re.split(r"(\d+)", label) if isinstance(label, str) else [] for label in index]
    if len(set(map(len, pieces))) != 1:
        return []
    varying = [column for column in zip(*pieces, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or not all(map(str.isdecimal, varying[0])):
        return []
    counts = list(map(int, varying[0]))
    return counts if max(counts) - min(counts) < _WIDEST_COUNT else []


def _residuals_in_order(source: str, given: Any, points: np.ndarray, labelled: bool) -> Any:
    """A table stays one, with a row for each point, so that its columns' labels are checked too."""

    def ordered(part: Any, at: np.ndarray = points) -> Any:
        return _residuals_in_order(source, part, at, labelled)

    if isinstance(given, Mapping):
        return {name: ordered(part) for name, part in given.items()}
    if isinstance(given, list | tuple) and points.ndim == 3 and len(given) == len(points):
        return list(map(ordered, given, points[..., 1:]))
    if not is_table(given):
        return in_point_order(source, given, points, labelled)
    places = type(given)({"place": range(len(given))}, given.index)["place"]
    return given.iloc[np.ravel(ordered(places))]


def _parts_in_order(source: str, found: Measured, points: np.ndarray, labelled: bool) -> Measured:
    """A DataFrame of constraints or residuals has a row for each point, and a column for each."""

    def ordered(part: Any) -> Any:
        return in_point_order(source, part, points, labelled)

    def extra_in_order(part: Any) -> Any:
        by_row = is_table(part) and len(part) == points[..., 0].size
        return _residuals_in_order(source, part, points, labelled) if by_row else ordered(part)

    def by_name(group: Any) -> Any:
        if is_table(group) and not group.columns.is_unique:
            return [ordered(column) for _, column in group.items()]
        parts = group.items() if is_table(group) else parts_of(group)
        return collections.OrderedDict(
            (name, by_name(part) if isinstance(part, Mapping) else ordered(part))
            for name, part in parts
        )

    limits = found.constraints
    if is_table(limits) or isinstance(limits, Mapping):
        limits = by_name(limits)
    elif is_series(limits):
        limits = [ordered(limits)]
    elif isinstance(limits, list | tuple):
        limits = [ordered(limit) for limit in limits]
    residuals = _residuals_in_order(source, found.residuals, points, labelled)
    extras = {name: extra_in_order(part) for name, part in found.extras.items()}
    return dataclasses.replace(
        found, value=ordered(found.value), constraints=limits, residuals=residuals, extras=extras
    )
