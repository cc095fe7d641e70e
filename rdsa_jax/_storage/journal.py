"""Measurements that finished after the last save, one JSON line each."""

import json
import os
import time
from pathlib import Path

from rdsa_jax._execution.replay import Ledger, Place

# A measurement that took this long is worth the wait for the disk itself.
_SLOW_SECONDS = 0.1


class Journal:
    def __init__(self, path: Path) -> None:
        self._path, self._last = path, time.monotonic()

    def read(self) -> Ledger:
        ledger: Ledger = {}
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            try:
                stage, step, run, index, row = json.loads(line)
                ledger.setdefault((stage, step), {})[run, index] = [float(value) for value in row]
            except (ValueError, TypeError):  # A torn line is simply measured again.
                continue
        return ledger

    def append(self, stage: int, step: int, entries: dict[Place, list[float]]) -> None:
        with self._path.open("ab", buffering=0) as file:
            # The newline in front ends whatever a kill may have torn.
            file.write(b"\n" + _lines({(stage, step): entries}))
            if time.monotonic() - self._last > _SLOW_SECONDS:
                os.fsync(file.fileno())
        self._last = time.monotonic()

    def replace(self, ledger: Ledger) -> None:
        if not any(ledger.values()):
            self._path.unlink(missing_ok=True)
            return
        scratch = self._path.with_name(".journal.new")
        with scratch.open("wb") as file:
            file.write(_lines(ledger))
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, self._path)


def _lines(ledger: Ledger) -> bytes:
    rows = ([*at, *place, row] for at, step in ledger.items() for place, row in step.items())
    return "\n".join(map(json.dumps, rows)).encode()
