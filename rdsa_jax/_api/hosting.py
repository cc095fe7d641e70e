"""Taking a step's measurements from a host objective, and keeping each as soon as it finishes."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np

from rdsa_jax._api.run import Run
from rdsa_jax._core.trees import PyTree
from rdsa_jax._door.host import Host
from rdsa_jax._door.measured import Measured, as_row
from rdsa_jax._run.host_session import HostSession
from rdsa_jax._storage.checkpoint import Checkpoint
from rdsa_jax._storage.log import Log, add_waiting_rows


class Hosting:
    def __init__(
        self, run: Run, host: Host, args: list[Any], checkpoint: Checkpoint | None
    ) -> None:
        self._run, self._host, self._args, self._checkpoint = run, host, args, checkpoint
        self._log: Log | None = None
        self._saved: tuple[HostSession, bool] | None = None
        self._warned = False
        if host.log is not None and run.session.done:  # No step will open the log.
            add_waiting_rows(host.log, run.session.inputs.first_start())

    def step(self) -> None:
        session = self._run.session
        assert isinstance(session, HostSession)
        points, seeds = session.ask()
        if self._host.log is not None and self._log is None:
            self._log = Log(self._host.log, jax.tree.map(lambda leaf: leaf[0, 0], points))
        self._write_log()
        keep = functools.partial(self._keep, session, points, seeds)
        self._host.evaluate(points, np.asarray(seeds), self._args, session.missing(), keep)
        self._run.complete_step()

    def _keep(
        self,
        session: HostSession,
        points: PyTree,
        seeds: np.ndarray,
        run: int,
        indices: list[int],
        found: list[Measured],
        failure: str | None,
    ) -> None:
        rows = {(run, i): as_row(y) for i, y in zip(indices, found, strict=True)}
        session.enter(rows)
        try:
            if self._log is not None:
                for index, measured in zip(indices, found, strict=True):
                    point = jax.tree.map(lambda leaf, i=index: leaf[run, i], points)
                    row = rows[run, index]  # The session has put its constraints in order.
                    limits = row[1 : 1 + row.constraints]
                    measured = dataclasses.replace(measured, constraints=limits)
                    entry = self._log.entry(run, session.step, seeds[run, index], point, measured)
                    self._run.unlogged.append(entry)
                self._write_log()
        finally:
            self._record(session, rows)
        if failure is not None and not self._warned:
            self._warned = True
            note = "A measurement failed. This one and later ones count in nfailed."
            warnings.warn(f"{note}\n{failure}", RuntimeWarning, stacklevel=1)

    def _write_log(self) -> None:
        """If this fails, the rows stay with the run, for when it is resumed."""
        if self._log is not None and self._run.unlogged:
            self._log.write(self._run.unlogged)
            self._run.unlogged.clear()

    def _record(self, session: HostSession, rows: dict[Any, Any]) -> None:
        if self._checkpoint is None:
            return
        # A journal needs a save to say whose it is, and a remeasured value one with the answer.
        part = session, session.step >= session.program.iterations
        if self._saved == part:
            self._checkpoint.record({session.moment: rows})
        else:
            self._checkpoint.save(self._run.snapshot())
            self._saved = part
