"""Saving and resuming a run. docs/checkpoints.md describes the format."""

import hashlib
import json
import os
import re
import shutil
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdsa_jax._checks import import_extra, is_key
from rdsa_jax._execution.session import Session
from rdsa_jax._storage.identity import differences, digest

FORMAT_VERSION = 1
_SAVE = re.compile(r"step-(\d+)")
_SCRATCH = ".unfinished"
_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_TIME_SPENT_SAVING = 0.05


class Checkpoint:
    """A directory that holds the latest complete save, as `step-N`.

    A save is written under a scratch name and renamed when whole, so a kill at any moment leaves
    either the old save or the new one.
    """

    def __init__(self, path: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self._orbax = import_extra("orbax.checkpoint", "checkpoint")
        self._path, self._identity = Path(path).expanduser().absolute(), identity
        self._next_save = time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES

    def resume(self, session: Session) -> bool:
        """Move `session` to the saved step. Returns False if nothing is saved yet."""
        saved = self._load(session)
        if saved is not None:
            with session.precision():
                session.restore(*saved)
        return saved is not None

    def check_writable(self) -> None:
        try:
            (self._path / _SCRATCH).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"The checkpoint path {self._path} cannot be written ({error}). Choose another."
            ) from error

    def check_replaceable(self, session: Session) -> None:
        saved = self._load(session)
        if saved is not None and (
            saved[0] > session.step
            or (saved[0] == session.step and digest(saved[1]) != digest(session.carry()))
        ):
            raise self._refusal(f"already holds step {saved[0]}, which this save would undo")

    def save_if_due(self, session: Session) -> None:
        if (began := time.monotonic()) >= self._next_save:
            self.save(session)
            pause = (time.monotonic() - began) / _MOST_TIME_SPENT_SAVING
            self._next_save = time.monotonic() + max(pause, _LEAST_SECONDS_BETWEEN_SAVES)

    def save(self, session: Session) -> None:
        earlier, scratch = self._saves(), self._path / _SCRATCH
        if session.step in earlier:
            return
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        leaves = [_stored(leaf) for leaf in jax.tree.leaves(session.carry())]
        with self._checkpointer() as checkpointer:
            checkpointer.save(scratch / "arrays", {"bytes": _pack(leaves)})
        header = {
            "version": FORMAT_VERSION,
            "step": session.step,
            "identity": self._identity,
            "arrays": _describe(leaves),
        }
        header["checksum"] = _checksum(header, leaves)
        with open(scratch / "run.json", "w") as file:
            json.dump(header, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        scratch.rename(self._path / f"step-{session.step}")
        for folder in earlier.values():
            shutil.rmtree(folder)

    def _checkpointer(self) -> Any:
        # Each process of a cluster saves alone, and must not wait for the others.
        me = jax.process_index()
        alone = self._orbax.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        handler = self._orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
        return self._orbax.Checkpointer(handler, multiprocessing_options=alone)

    def _saves(self) -> dict[int, Path]:
        if not self._path.exists():
            return {}
        if not self._path.is_dir():
            raise self._refusal("is a file, but a checkpoint is a directory")
        entries = [entry for entry in self._path.iterdir() if not entry.name.startswith(".")]
        saves = {int(m[1]): entry for entry in entries if (m := _SAVE.fullmatch(entry.name))}
        if entries and not saves:
            raise self._refusal("holds other files and no checkpoint")
        return saves

    def _load(self, session: Session) -> tuple[int, Any] | None:
        if not (saves := self._saves()):
            return None
        folder = saves[max(saves)]
        try:
            header = json.loads((folder / "run.json").read_text())
            version = header["version"]
            if version == FORMAT_VERSION:
                with self._checkpointer() as checkpointer:
                    leaves = _unpack(
                        checkpointer.restore(folder / "arrays")["bytes"], header["arrays"]
                    )
                if header.pop("checksum") != _checksum(header, leaves):
                    raise ValueError("the checksum does not match")
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            raise self._refusal(f"is damaged ({str(error)[:200]})") from error
        if version != FORMAT_VERSION:
            raise self._refusal(f"has format version {version}, which needs a newer rdsa-jax")
        fresh, treedef = jax.tree.flatten(session.carry())
        changed = differences(header["identity"], self._identity)
        if not changed and header["arrays"] != _describe(list(map(_stored, fresh))):
            changed = ["method"]
        if changed:
            raise self._refusal(f"belongs to a run with a different {', '.join(changed)}")
        return header["step"], jax.tree.unflatten(treedef, map(_restored, leaves, fresh))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint path {self._path} {reason}. It was left untouched. Repeat the call "
            "that wrote it, or choose another path to start afresh."
        )


def _stored(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _restored(leaf: Any, like: Any) -> Any:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if is_key(like) else leaf


def _describe(leaves: list[np.ndarray]) -> list[Any]:
    return [[leaf.dtype.name, list(leaf.shape)] for leaf in leaves]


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
    text = json.dumps(header, sort_keys=True) + digest(leaves)
    return hashlib.sha256(text.encode()).hexdigest()
