"""A checkpoint's directory: its path, its lock, and the arrays that Orbax keeps in it."""

import contextlib
import errno
import functools
import os
import re
import shutil
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.checks import import_extra

_held: dict[Path, Any] = {}  # the lock files that this process has open


def local_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"{name} must be a path, not {path!r}.")
    if re.match(r"[A-Za-z][\w+.-]+:/", str(path)):
        raise ValueError(
            f"{name}={path} is a URL, but only local paths work. Write to a local or mounted "
            "folder, and copy it afterwards."
        )
    return Path(path).expanduser().absolute()


def _lock(descriptor: int) -> None:
    """Lock the open file itself. A process loses `lockf`'s lock when it so much as copies it."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        return
    import fcntl

    # On Linux, flock would not see an older release's lockf. macOS has F_OFD_SETLK too, but lays
    # out `struct flock` in another order, and there flock does see it.
    if sys.platform == "linux" and hasattr(fcntl, "F_OFD_SETLK"):
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqq", fcntl.F_WRLCK, 0, 0, 0, 0))
    else:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@functools.cache
def _close_locks_after_fork() -> None:
    """A forked worker shares the lock, and would keep it if it outlived a kill."""

    def close() -> None:
        while _held:
            _held.popitem()[1].close()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=close)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the directory. The system releases the lock when a process dies, however it does."""
    path = folder.resolve() / ".lock"
    busy = RuntimeError(
        f"The checkpoint directory {folder} is in use by another run. Wait for that to end, or "
        "give each run its own directory."
    )
    if path in _held:
        raise busy
    _close_locks_after_fork()
    with contextlib.ExitStack() as stack:
        _held[path] = file = stack.enter_context(path.open("ab", buffering=0))
        stack.callback(_held.pop, path, None)
        try:
            _lock(file.fileno())
        except OSError as error:
            # Any other error is from a file system without locks, which is no reason to refuse.
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise busy from None
        if not path.exists() or not os.path.samestat(os.fstat(file.fileno()), path.stat()):
            raise busy  # Its holder removed it just now.
        if sys.platform != "win32":
            stack.callback(path.unlink, missing_ok=True)
        yield


def sync(*paths: Path) -> None:
    """Wait until files, or the names in folders, would survive a power cut."""
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        except PermissionError:  # Windows opens no folder.
            continue
        try:
            _flush(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # It cannot, here.
                raise
        finally:
            os.close(descriptor)


def _flush(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's own cache."""
    if sys.platform != "win32":
        import fcntl

        if hasattr(fcntl, "F_FULLFSYNC"):
            with contextlib.suppress(OSError):  # A network share may have only `fsync`.
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
                return
    os.fsync(descriptor)


def _checkpointer() -> Any:
    orbax = import_extra("orbax.checkpoint", "checkpoint")
    # Each process of a cluster saves alone, and must not wait for the others.
    me = jax.process_index()
    alone = orbax.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return orbax.Checkpointer(handler, multiprocessing_options=alone)


def _confuses_orbax(path: Path) -> bool:
    """It reads parts of a path as a glob pattern or a URL."""
    return bool(re.search(r"[\[\]*?|#%]", str(path)))


def write_bytes(path: Path, data: np.ndarray) -> None:
    if _confuses_orbax(path):
        with tempfile.TemporaryDirectory() as scratch, _checkpointer() as checkpointer:
            checkpointer.save(Path(scratch, "arrays"), {"bytes": data})
            shutil.copytree(Path(scratch, "arrays"), path)
        return
    with _checkpointer() as checkpointer:
        checkpointer.save(path, {"bytes": data})


def read_bytes(path: Path) -> np.ndarray:
    with contextlib.ExitStack() as stack:
        if _confuses_orbax(path):
            scratch = stack.enter_context(tempfile.TemporaryDirectory())
            path = shutil.copytree(path, Path(scratch, "arrays"))
        return stack.enter_context(_checkpointer()).restore(path)["bytes"]
