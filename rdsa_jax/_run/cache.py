"""Remembering compiled programs between calls.

A program goes when its objective does, or to make room for newer ones. A result keeps its objective
and its program in order to be resumed. So a program that is pushed out is also told to `release`
its machine code, if it can, and compiles that again should it be needed.
"""

import collections
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

from rdsa_jax._core.checks import jax_setting
from rdsa_jax._run.weak import WeakObjective

T = TypeVar("T")
_CAPACITY = 32
# A process that passes Linux's limit on memory maps crashes, and one program can take a twentieth.
_MOST_OF_MAP_LIMIT = 0.7
_SETTINGS = ("enable_x64", "threefry_partitionable", "default_matmul_precision", "default_device")
Shelf = collections.OrderedDict[Any, Any]
_entries = Shelf()
# Apart, so that many cheap programs do not push out the dear steps of the default.
STEPS, MOVES = Shelf(), Shelf()
NEEDS = Shelf()  # what objectives need of their devices
_SHELVES = _entries, STEPS, MOVES, NEEDS
_lock = threading.Lock()


class _Handle:
    """Lets `jax.clear_caches()` free our programs, and the closures that they hold."""

    def cache_clear(self) -> None:
        with _lock:
            for shelf in _SHELVES:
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


def weakly(fun: Any) -> WeakObjective:
    """What stands for an objective in the static parts of a program, and in the program itself."""
    return WeakObjective(fun, when_gone=lambda _: _drop_orphans())


def _drop_orphans() -> None:
    """Forget the programs whose objective has gone."""
    # The garbage collector may call this while the lock is held. The next look-up makes up for it.
    if not _lock.acquire(blocking=False):
        return
    try:
        for shelf in _SHELVES:
            # An OrderedDict's own iterator would hash each key again, which is slow.
            for key in list(filter(_is_orphan, dict.keys(shelf))):
                shelf.pop(key, None)
    finally:
        _lock.release()


def _is_orphan(key: tuple[Any, ...]) -> bool:
    return isinstance(key[0], WeakObjective) and key[0]() is None


def _is_short_of_memory_maps() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):  # Only Linux has them.
        return False
    return maps > _MOST_OF_MAP_LIMIT * limit


def _shrink(shelf: Shelf, size: int) -> None:
    """Push out the programs that were used longest ago."""
    with _lock:
        oldest = [shelf.popitem(last=False) for _ in range(len(shelf) - size)]
    for _, program in oldest:
        if hasattr(program, "release"):
            program.release()


def cached(
    build: Callable[[], T], static: tuple[Any, ...], traced: Any, shelf: Shelf = _entries
) -> T:
    """Return `build()`, reusing an earlier result for equal `static` and alike `traced` values.

    If the first of `static` comes from `weakly`, the result is kept no longer than that objective.
    """
    _drop_orphans()
    leaves, treedef = jax.tree.flatten(traced)
    types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
    key = (*map(_hashable, static), treedef, types, *map(jax_setting, _SETTINGS))
    with _lock:
        value = shelf.pop(key, None)
    if value is None:
        if _is_short_of_memory_maps():
            for programs in (_entries, STEPS):
                _shrink(programs, len(programs) // 2)
        value = build()
    with _lock:
        shelf[key] = value
    _shrink(shelf, _CAPACITY)
    return value
