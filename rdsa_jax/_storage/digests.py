"""A hash of what a value holds, which is the same in every process."""

import dataclasses
import datetime
import enum
import functools
import hashlib
import numbers
import os
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.checks import is_key

_PLAIN = (int, float, complex, str, bytes, np.generic)
# Their text is their value. Decimal and Fraction are Numbers.
_SPELLED = (numbers.Number, datetime.date, datetime.time, datetime.timedelta)


def digest(value: Any, attributes: bool = True) -> str:
    """Numbers, dates, text and labels count by value, functions by name, and the rest by type.

    A dataclass or a namespace, or a method of one, counts by its `attributes` if asked.
    """
    total = hashlib.sha256()
    for piece in _pieces(value, attributes, ()):
        total.update(piece)
    return total.hexdigest()[:32]


def array_bytes(array: np.ndarray) -> bytes:
    return f"{array.dtype.name}{array.shape}".encode() + array.tobytes()


def given_fields(record: Any) -> dict[str, Any]:
    """The fields of one of our own records that are set, so that adding one changes no digest."""
    if dataclasses.is_dataclass(record):
        defaults = {field.name: field.default for field in dataclasses.fields(record)}
    else:
        defaults = dict.fromkeys(record._fields) | record._field_defaults

    def is_set(value: Any, default: Any) -> bool:
        if value is None or value is False or value is default:
            return False
        return not (isinstance(value, _PLAIN) and isinstance(default, _PLAIN) and value == default)

    values = {name: getattr(record, name) for name in defaults}
    return {name: value for name, value in values.items() if is_set(value, defaults[name])}


def _pieces(value: Any, attributes: bool, within: tuple[int, ...]) -> Iterator[bytes]:
    value = getattr(value, "stands_for", value) if _is_ours(value) else value
    if id(value) in within:
        return
    owner = value.__self__ if isinstance(value, types.MethodType) else None
    if attributes and (_is_record(owner) or hasattr(owner, "_fields")):
        contents = [value.__name__, owner]
    elif _is_record(value) and not (attributes or _is_ours(value) or isinstance(value, type)):
        contents = [type(value)]
    else:
        contents = _contents(value)
    if isinstance(contents, np.ndarray):
        yield array_bytes(contents)
        return
    yield b"("
    for part in contents:
        yield from _pieces(part, attributes, (*within, id(value)))
    yield b")"


def _contents(value: Any) -> Any:
    """An array, or the values that this one is made of."""
    if isinstance(value, enum.Enum):
        return type(value), value.name
    if isinstance(value, _PLAIN):
        array = np.asarray(value)
        return np.asarray(repr(value)) if array.dtype == object else array
    if isinstance(value, _SPELLED) or _is_pandas_scalar(value):
        return [str(value)]
    if isinstance(value, slice):
        return value.start, value.stop, value.step
    if isinstance(value, type):
        return [value.__name__]
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), value.children()
    if is_key(value):
        return [jax.random.key_data(value)]
    if hasattr(value, "iloc"):  # pandas
        return [list(map(str, axis)) for axis in value.axes], value.to_numpy()
    if hasattr(value, "tocoo"):  # a sparse matrix
        entries = value.tocoo()
        return entries.shape, entries.row.astype(int), entries.col.astype(int), entries.data
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return [array.tolist()] if array.dtype.kind in "OT" else array
    return _members(value)


def _members(value: Any) -> Any:
    if _is_ours(value) and (dataclasses.is_dataclass(value) or hasattr(value, "_fields")):
        return [given_fields(value)]
    if dataclasses.is_dataclass(value):
        given = (field.name for field in dataclasses.fields(value) if field.init and field.compare)
        return type(value), {name: getattr(value, name, None) for name in given}
    if isinstance(value, types.SimpleNamespace):
        return [vars(value)]
    if isinstance(value, Mapping):
        return sorted(((digest(key), part) for key, part in value.items()), key=lambda x: x[0])
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, list | tuple | range):
        return value
    leaves, treedef = jax.tree.flatten(value)
    if leaves and leaves[0] is not value:
        return treedef, leaves
    return [getattr(value, "__name__", type(value).__name__) if callable(value) else type(value)]


def _is_pandas_scalar(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(
        value, pandas.Period | pandas.Interval | pandas.offsets.BaseOffset
    )


def _is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace)


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("rdsa_jax.")
