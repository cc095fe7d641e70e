"""Saving and resuming a run. docs/checkpoints.md describes the format."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rdsa_jax._core.checks import import_extra
from rdsa_jax._run.host_session import Ledger
from rdsa_jax._storage.digests import array_bytes, digest
from rdsa_jax._storage.directory import local_path, locked, read_bytes, sync, write_bytes
from rdsa_jax._storage.journal import Journal
from rdsa_jax._storage.leaves import dtypes_and_shapes
from rdsa_jax._storage.snapshot import Header, Snapshot

FORMAT_VERSION = 4
_SAVE = re.compile(r"step-(\d+)")
_SCRATCH = ".unfinished"
_JOURNAL = "journal.jsonl"
_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_TIME_SPENT_SAVING = 0.05


class Checkpoint:
    """A directory that holds the latest complete save, as `step-N`, and a journal.

    A save is written under a scratch name and renamed when whole, so a kill at any moment leaves
    either the old save or the new one.
    """

    def __init__(self, path: str | os.PathLike[str], log: Any = None) -> None:
        """`log` is the run's log, which may be kept in the directory."""
        import_extra("orbax.checkpoint", "checkpoint")
        self.path = local_path("checkpoint", path)
        self._journal = Journal(self.path / _JOURNAL)
        self._log = None if log is None else self._entry_holding(local_path("log", log))
        self._next_save = time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES
        self._on_disk: Header = {}
        self._unwritable: OSError | None = None

    def _entry_holding(self, log: Path) -> str | None:
        folder, log = self.path.resolve(), log.parent.resolve() / log.name
        if not log.is_relative_to(folder):
            return None
        name = next(iter(log.relative_to(folder).parts), _JOURNAL)
        if name in (_JOURNAL, _SCRATCH, ".lock") or _SAVE.fullmatch(name):
            raise ValueError(f"log={log} is a path that the checkpoint needs. Choose another.")
        return name

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        saved = self._check_is_ours()
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self.path))
            except OSError as error:
                self._unwritable = error
            if not saved:  # A finished run that is read-only can still be opened.
                self.check_writable()
            yield

    def check_writable(self) -> None:
        if (error := self._unwritable) is not None:
            raise ValueError(
                f"The checkpoint path {self.path} cannot be written ({error}). Choose another, or "
                "copy it to a place that can."
            ) from error

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, snapshot: Snapshot) -> None:
        header, leaves, ledger = snapshot
        began = time.monotonic()
        header = header | {"version": FORMAT_VERSION, "arrays": dtypes_and_shapes(leaves)}
        header["checksum"] = _checksum(header, leaves)
        if header["checksum"] != self._on_disk.get("checksum"):
            if ledger and self._on_disk and _leg_mark(header) != _leg_mark(self._on_disk):
                self._journal.append(ledger, _leg_mark(header))  # Each save finds its own lines.
            self._publish(header, leaves)
        self._journal.replace(ledger, _leg_mark(header))
        pause = (time.monotonic() - began) / _MOST_TIME_SPENT_SAVING
        self._next_save = time.monotonic() + max(pause, _LEAST_SECONDS_BETWEEN_SAVES)

    def _publish(self, header: Header, leaves: list[np.ndarray]) -> None:
        earlier, scratch = self._saves(), self.path / _SCRATCH
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        write_bytes(scratch / "arrays", _pack(leaves))
        (scratch / "run.json").write_text(json.dumps(header, indent=1))
        sync(*scratch.rglob("*"), scratch)
        # A new leg may start at the step of the last save, or before it.
        number = max([header["step"], *(n + 1 for n in earlier)])
        scratch.rename(self.path / f"step-{number}")
        self._on_disk = header
        sync(self.path, *([] if earlier else [self.path.parent]))
        for folder in earlier.values():
            shutil.rmtree(folder)

    def record(self, ledger: Ledger) -> None:
        """Keep measurements that follow the last save, in its leg."""
        self._journal.append(ledger, _leg_mark(self._on_disk))

    def _saves(self) -> dict[int, Path]:
        entries = self.path.iterdir() if self.path.is_dir() else ()
        return {int(m[1]): entry for entry in entries if (m := _SAVE.fullmatch(entry.name))}

    def _check_is_ours(self) -> bool:
        """Returns whether there is a save."""
        if self._saves():
            return True
        if self.path.exists() and not self.path.is_dir():
            raise self.refusal("is a file, but a checkpoint is a directory")
        names = {entry.name for entry in self.path.iterdir()} if self.path.exists() else set()
        if any(not name.startswith(".") for name in names - {self._log, f"{self._log}.torn"}):
            raise self.refusal("holds other files and no checkpoint")
        return False

    def load(self) -> Snapshot | None:
        if not self._check_is_ours():
            return None
        saves = self._saves()
        folder = saves[max(saves)]
        try:
            header = json.loads((folder / "run.json").read_bytes())
            version = header["version"]
            if version <= FORMAT_VERSION:
                leaves = _unpack(read_bytes(folder / "arrays"), header["arrays"])
                if header["checksum"] != _checksum(header, leaves):
                    raise ValueError("the checksum does not match")
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            raise self.refusal(f"is damaged ({str(error)[:200]})") from error
        if version > FORMAT_VERSION:
            raise self.refusal(f"has format version {version}, which needs a newer rdsa-jax")
        self._on_disk = header
        return Snapshot(header, leaves, self._journal.read(_leg_mark(header)))

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint path {self.path} {reason}. It was left untouched. Repeat the call "
            "that wrote it, or choose another path to start afresh."
        )


def _pack(leaves: list[np.ndarray]) -> np.ndarray:
    # One array: Orbax's cost grows with the number of leaves, and it refuses empty ones.
    return np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)


def _unpack(packed: np.ndarray, arrays: list[Any]) -> list[np.ndarray]:
    leaves, start = [], 0
    for dtype, shape in arrays:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        leaves.append(packed[start : start + size].copy().view(dtype).reshape(shape))
        start += size
    return leaves


def _checksum(header: Header, leaves: list[np.ndarray]) -> str:
    text = json.dumps({k: v for k, v in header.items() if k != "checksum"}, sort_keys=True)
    data = hashlib.sha256()
    for leaf in leaves:
        data.update(array_bytes(leaf))
    return hashlib.sha256((text + data.hexdigest()[:32]).encode()).hexdigest()


def _leg_mark(header: Header) -> str | None:
    """The same place stands for other points in another leg. Older journals had no mark."""
    if header["version"] < 3:
        return None
    return digest((header["leg"], header["identity"]["budget"], header["stop"]))[:8]
