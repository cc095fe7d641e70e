"""Noticing data that were changed in place between a result and its resumption.

A result's identity is found only when it is resumed, by which time it would show the new data.
Every run pays for a glance, so it only samples what is large.
"""

import dataclasses
import functools
import hashlib
import itertools
import types
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from rdsa_jax._door.host import Host
from rdsa_jax._door.labels import is_record, is_series, is_table

Glance = dict[str, Any]  # a mark for each number, text or array, by its path
_SAMPLED = 2**14  # of an array's elements
_MOST_PARTS, _DEPTH = 32, 3  # of containers
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fall evenly on the columns of any shape.


def glance(fun: Any, args: tuple[Any, ...]) -> Glance:
    found = _marks("the objective", fun.fun if isinstance(fun, Host) else fun, _DEPTH)
    return found | _marks("args", args, _DEPTH + 1)


def unchanged(before: Glance, after: Glance) -> Glance:
    return {path: mark for path, mark in before.items() if path in after and after[path] == mark}


def warn_if_changed(before: Glance, after: Glance) -> None:
    if changed := sorted((before.keys() & after.keys()) - unchanged(before, after).keys()):
        warnings.warn(  # It may be a setting that the loss does not read, so it is no error.
            f"{changed[0]} was changed in place since the result to resume was made. If that "
            "alters the loss, what the run has learned is stale: start afresh from result.x.",
            stacklevel=1,
        )


def _marks(path: str, value: Any, depth: int) -> Glance:
    if isinstance(value, int | str):
        return {path: value}
    if isinstance(value, jax.Array):  # It can be replaced, but not changed.
        return {path: id(value)}
    if type(value) is np.ndarray or isinstance(value, float | np.number) or is_series(value):
        return {path: _sample(np.asarray(value))}
    found: Glance = {}
    for name, part in itertools.islice(_parts(value), _MOST_PARTS * (depth > 0)):
        found |= _marks(f"{path}[{name!r}]", part, depth - 1)
    return found


def _sample(array: np.ndarray) -> bytes:
    if array.dtype.kind not in "biufc":
        return b""
    if array.size > _SAMPLED:
        array = array.flat[(np.arange(_SAMPLED) * _GOLDEN % 1 * array.size).astype(int)]
    return hashlib.sha256(array.tobytes()).digest()


def _parts(value: Any) -> Iterable[tuple[Any, Any]]:
    value = value.__self__ if isinstance(value, types.MethodType) else value
    if isinstance(value, functools.partial):
        return [*enumerate(value.args), *value.keywords.items()]
    if isinstance(value, dict) or is_table(value):
        return value.items()
    if isinstance(value, types.SimpleNamespace):
        return vars(value).items()
    if is_record(value):
        return [(part.name, getattr(value, part.name, None)) for part in dataclasses.fields(value)]
    return enumerate(value) if isinstance(value, list | tuple) else ()
