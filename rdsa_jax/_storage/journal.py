"""Measurements that finished after the last save, one JSON line each."""

import json
import os
import time
from pathlib import Path

from rdsa_jax._door.measured import Row
from rdsa_jax._run.host_session import Ledger
from rdsa_jax._storage.directory import sync

# A measurement that took this long is worth the wait for the disk itself.
_SLOW_SECONDS = 0.1


class Journal:
    """Each line has the mark of its `leg`, and is read for that leg alone."""

    def __init__(self, path: Path) -> None:
        self._path, self._last = path, time.monotonic()

    def read(self, leg: str | None) -> Ledger:
        ledger: Ledger = {}
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            try:
                stage, step, run, index, numbers, *more = json.loads(line)
                mark, *details = more or [None]
                row = Row(map(float, numbers), *details)
            except (ValueError, TypeError):  # A torn line is simply measured again.
                continue
            if mark == leg:
                ledger.setdefault((stage, step), {})[run, index] = row
        return ledger

    def append(self, ledger: Ledger, leg: str | None) -> None:
        with self._path.open("ab") as file:
            # The newline in front ends whatever a kill may have torn.
            file.write(b"\n" + _lines(ledger, leg))
        if time.monotonic() - self._last > _SLOW_SECONDS:
            sync(self._path, self._path.parent)
        self._last = time.monotonic()

    def replace(self, ledger: Ledger, leg: str | None) -> None:
        if not any(ledger.values()):
            self._path.unlink(missing_ok=True)
            return
        scratch = self._path.with_name(".journal.new")
        scratch.write_bytes(_lines(ledger, leg))
        sync(scratch)
        os.replace(scratch, self._path)
        sync(self._path.parent)


def _details(row: Row) -> list[object]:
    if row.extras:
        return [row.residuals, row.form, row.names, row.extras]
    return [row.residuals, row.form, row.names] if row.residuals or row.names else []


def _lines(ledger: Ledger, leg: str | None) -> bytes:
    rows = (
        [*at, *place, row, leg, *_details(row)]
        for at, step in ledger.items()
        for place, row in step.items()
    )
    return "\n".join(map(json.dumps, rows)).encode()
