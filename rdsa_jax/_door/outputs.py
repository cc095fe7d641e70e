"""The values of constraints, which may be labelled at any depth, as one flat row."""

import collections
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._door.labels import is_series, is_table

Path = tuple[Any, ...]


def parts_of(value: Any) -> list[tuple[Any, Any]]:
    """One level's parts by label, or none if it has no labels. As in JAX, a dict is sorted."""
    if is_table(value):
        return list(value.iterrows())
    if is_series(value) or isinstance(value, collections.OrderedDict):
        return list(value.items())
    if isinstance(value, Mapping):
        try:
            return [(key, value[key]) for key in sorted(value)]
        except TypeError:
            return [(key, value[key]) for key in sorted(value, key=str)]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(zip(value._fields, value, strict=True))
    if isinstance(value, list | tuple) and any(map(parts_of, value)):
        return list(enumerate(value))
    return []


def unlabelled_parts(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each number or array, with the labels that lead to it."""
    parts = parts_of(value)
    if not parts and not isinstance(value, Mapping):
        yield path, value
    for label, part in parts:
        yield from unlabelled_parts(part, (*path, label))


class Outputs(NamedTuple):
    """The labels and sizes of what a constraint's function returns."""

    size: int
    parts: list[tuple[Any, "Outputs"]]
    resorted: bool  # whether the row has another order than the user wrote

    @classmethod
    def of(cls, value: Any) -> "Outputs":
        parts = [(label, cls.of(part)) for label, part in parts_of(value)]
        if not parts:
            return cls(sum(map(np.size, jax.tree.leaves(value))), [], False)
        resorted = isinstance(value, Mapping) and list(value) != [label for label, _ in parts]
        resorted |= any(part.resorted for _, part in parts)
        return cls(sum(part.size for _, part in parts), parts, resorted)

    def row(self, name: str, given: Any) -> np.ndarray:
        """A number for each value, from what is `given` by label, by position or for them all."""
        entries, labels = parts_of(given), [label for label, _ in self.parts]
        keys = [key for key, _ in entries]
        # An index of 0, 1, 2 that the other side does not share is no more than positions.
        counted = set(keys).isdisjoint(labels) and (_counts(keys) or _counts(labels))
        if not isinstance(given, Mapping) and counted:
            return self._by_position(name, given)
        if not labels:
            raise ValueError(
                f"{name} is a dict, but the function's values have no labels. Return a dict or "
                "Series with the same labels, or give a list."
            )
        if keys != labels:
            _check_labels(name, keys, labels)
            by_key = dict(entries)
            entries = [(label, by_key[label]) for label in labels]
        pairs = zip(self.parts, entries, strict=True)
        return np.concatenate([part.row(name, entry) for (_, part), (_, entry) in pairs])

    def _by_position(self, name: str, given: Any) -> np.ndarray:
        try:
            row = np.broadcast_to(np.asarray(given, float).ravel(), self.size)
        except (TypeError, ValueError):
            raise ValueError(
                f"A constraint has {self.size} values. Give lb and ub to match, not {given!r:.80}."
            ) from None
        if self.resorted and len(np.unique(row)) > 1:
            warnings.warn(  # Released programs may rely on this order, so it is no error.
                f"{name} goes by position, but the function returns a dict, whose values are taken "
                "in the order of its sorted keys. Give a dict with the same keys.",
                stacklevel=1,
            )
        return row


def _counts(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def _check_labels(name: str, keys: list[Any], labels: list[Any]) -> None:
    fix = f"Give one for each of the function's values, {labels!r:.200}."
    if absent := [label for label in labels if label not in keys]:
        raise ValueError(f"{name} has no entry {absent[0]!r}. {fix}")
    if unused := [key for key in keys if key not in labels]:
        raise ValueError(f"{name} has an entry {unused[0]!r} that matches no value. {fix}")
    if len(set(keys)) < max(len(keys), len(labels)):
        raise ValueError(f"{name} has a label twice, so it cannot be matched. Keep one of each.")
