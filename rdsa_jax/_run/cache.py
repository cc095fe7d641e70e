"""Remembering compiled programs between calls."""

import collections
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

from rdsa_jax._core.checks import jax_setting

T = TypeVar("T")
_CAPACITY = 32
_SETTINGS = ("enable_x64", "threefry_partitionable", "default_matmul_precision", "default_device")
Shelf = collections.OrderedDict[Any, Any]
_entries = Shelf()
# Apart, so that many cheap programs do not push out the dear steps of the default.
STEPS, MOVES = Shelf(), Shelf()
NEEDS = Shelf()  # what objectives need of their devices
_lock = threading.Lock()


class _Handle:
    """Lets `jax.clear_caches()` free our programs, and the closures that they hold."""

    def cache_clear(self) -> None:
        with _lock:
            for shelf in (_entries, STEPS, MOVES, NEEDS):
                shelf.clear()


_handle = _Handle()
register_backend_cache(_handle, "rdsa_jax programs")


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def cached(
    build: Callable[[], T], static: tuple[Any, ...], traced: Any, shelf: Shelf = _entries
) -> T:
    """Return `build()`, reusing an earlier result for equal `static` and alike `traced` values."""
    leaves, treedef = jax.tree.flatten(traced)
    types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
    key = (*map(_hashable, static), treedef, types, *map(jax_setting, _SETTINGS))
    with _lock:
        value = shelf.pop(key, None)
    if value is None:
        value = build()
    with _lock:
        shelf[key] = value
        if len(shelf) > _CAPACITY:
            shelf.popitem(last=False)
    return value
