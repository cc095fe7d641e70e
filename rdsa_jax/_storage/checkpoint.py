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

from rdsa_jax._checks import import_extra
from rdsa_jax._storage.directory import local_path, locked, read_bytes, write_bytes
from rdsa_jax._storage.identity import digest
from rdsa_jax._storage.journal import Journal
from rdsa_jax._storage.snapshot import Snapshot, describe

FORMAT_VERSION = 2
_SAVE = re.compile(r"step-(\d+)")
_SCRATCH = ".unfinished"
_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_TIME_SPENT_SAVING = 0.05


class Checkpoint:
    """A directory that holds the latest complete save, as `step-N`, and a journal.

    A save is written under a scratch name and renamed when whole, so a kill at any moment leaves
    either the old save or the new one.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        import_extra("orbax.checkpoint", "checkpoint")
        self.path = local_path("checkpoint", path)
        self.journal = Journal(self.path / "journal.jsonl")
        self._next_save = time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES
        self._on_disk: dict[str, Any] = {}

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        saves = self._saves()
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self.path))
            except OSError as error:
                if not saves:  # A save that is read-only can still be opened.
                    reason = f"cannot be written ({error}). Choose another."
                    raise ValueError(f"The checkpoint path {self.path} {reason}") from error
            yield

    @property
    def used(self) -> bool:
        return bool(self._on_disk)

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, snapshot: Snapshot) -> None:
        header, leaves, ledger = snapshot
        began = time.monotonic()
        header = header | {"version": FORMAT_VERSION, "arrays": describe(leaves)}
        header["checksum"] = _checksum(header, leaves)
        if header["checksum"] != self._on_disk.get("checksum"):
            earlier, scratch = self._saves(), self.path / _SCRATCH
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir(parents=True)
            write_bytes(scratch / "arrays", _pack(leaves))
            with open(scratch / "run.json", "w") as file:
                json.dump(header, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            # A new leg may start at the step of the last save, or before it.
            number = max([header["step"], *(n + 1 for n in earlier)])
            scratch.rename(self.path / f"step-{number}")
            for folder in earlier.values():
                shutil.rmtree(folder)
            self._on_disk = header
        if ledger or self.journal.read():
            self.journal.replace(ledger)
        pause = (time.monotonic() - began) / _MOST_TIME_SPENT_SAVING
        self._next_save = time.monotonic() + max(pause, _LEAST_SECONDS_BETWEEN_SAVES)

    def _saves(self) -> dict[int, Path]:
        if not self.path.exists():
            return {}
        if not self.path.is_dir():
            raise self.refusal("is a file, but a checkpoint is a directory")
        entries = [entry for entry in self.path.iterdir() if not entry.name.startswith(".")]
        saves = {int(m[1]): entry for entry in entries if (m := _SAVE.fullmatch(entry.name))}
        if entries and not saves:
            raise self.refusal("holds other files and no checkpoint")
        return saves

    def load(self) -> Snapshot | None:
        if not (saves := self._saves()):
            return None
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
        return Snapshot(header, leaves, self.journal.read())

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


def _checksum(header: dict[str, Any], leaves: list[np.ndarray]) -> str:
    text = json.dumps({k: v for k, v in header.items() if k != "checksum"}, sort_keys=True)
    return hashlib.sha256((text + digest(leaves)).encode()).hexdigest()
