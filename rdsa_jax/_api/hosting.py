"""Taking a step's measurements from a host objective, and keeping each as soon as it finishes.

A measurement may be dear, so it is kept in up to three places, in this order:

    the ledger     the session's measurements in memory, from which the step is taken
    the log        the user's CSV file, if `host` was given one
    the journal    the checkpoint's measurements since its last save, which outlive a kill
"""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np

from rdsa_jax._api.run import Run
from rdsa_jax._core.trees import PyTree
from rdsa_jax._door.host import Host
from rdsa_jax._door.measured import Measured, Row, as_row
from rdsa_jax._door.per_step import at_step_on_host, has_per_step
from rdsa_jax._run.host_session import HostSession, Place
from rdsa_jax._storage.checkpoint import Checkpoint
from rdsa_jax._storage.log import Log, add_waiting_rows


class Hosting:
    """Steps a run whose objective is a `Host`."""

    def __init__(
        self, run: Run, host: Host, args: list[Any], checkpoint: Checkpoint | None
    ) -> None:
        self._run = run
        self._host = host
        self._args = args  # a tuple for each run
        self._has_per_step = has_per_step(args[0])
        self._checkpoint = checkpoint
        self._log: Log | None = None  # opened at the first step
        # The session that this last saved, and whether it was remeasuring by then.
        self._saved: tuple[HostSession, bool] | None = None
        self._warned = False  # of a failed measurement
        if host.log is not None and run.session.done:  # No step will open the log.
            add_waiting_rows(host.log, run.session.inputs.first_start())

    def step(self) -> None:
        """Measure those of the next step's points that have no value yet, and take the step."""
        session = self._run.session
        assert isinstance(session, HostSession)
        points, seeds = session.ask()
        if self._host.log is not None and self._log is None:
            first_point = jax.tree.map(lambda leaf: leaf[0, 0], points)
            self._log = Log(self._host.log, first_point)
        self._write_log()
        keep = functools.partial(self._keep, session, points, seeds)
        args, args_of_point = self._args, None
        if self._has_per_step and session.step >= session.program.iterations:
            args_of_point = functools.partial(self._args_to_remeasure, session)
        elif self._has_per_step:
            args = self._args_of_step(session)
        self._host.evaluate(points, np.asarray(seeds), args, session.missing(), keep, args_of_point)
        self._run.complete_step()

    def _args_of_step(self, session: HostSession) -> list[tuple[Any, ...]]:
        """Each run's. An argument that the runs share is worked out once."""
        distinct = {id(arg): arg for args in self._args for arg in args}
        with session.precision():
            now = {mark: at_step_on_host(arg, session.step) for mark, arg in distinct.items()}
        return [tuple(now[id(arg)] for arg in args) for args in self._args]

    def _args_to_remeasure(self, session: HostSession, run: int, index: int) -> tuple[Any, ...]:
        """Each measurement counts as one more step after the run's last."""
        watch = session.watch()
        steps = session.step if watch is None else int(np.asarray(watch.stopped_at)[run])
        with session.precision():
            return tuple(at_step_on_host(arg, steps + index) for arg in self._args[run])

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
        """Keep what one call of the objective found. From `run` on, this is a `host.Keep`."""
        rows = {(run, i): as_row(y) for i, y in zip(indices, found, strict=True)}
        session.enter(rows)
        try:
            if self._log is not None:
                for index, measured in zip(indices, found, strict=True):
                    point = _point_at(points, run, index)
                    measured = _with_constraints_of(rows[run, index], measured)
                    entry = self._log.entry(run, session.step, seeds[run, index], point, measured)
                    self._run.unlogged.append(entry)
                self._write_log()
        finally:  # A log that fails must not keep the measurement out of the checkpoint.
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

    def _record(self, session: HostSession, rows: dict[Place, Row]) -> None:
        """Put the rows in the checkpoint: in its journal if that will do, or else by a save."""
        if self._checkpoint is None:
            return
        # A journal needs a save to say whose it is, and a remeasured value one with the answer.
        is_remeasuring = session.step >= session.program.iterations
        if self._saved == (session, is_remeasuring):
            self._checkpoint.record({session.moment: rows})
        else:
            self._checkpoint.save(self._run.snapshot())
            self._saved = session, is_remeasuring


def _point_at(points: PyTree, run: int, index: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[run, index], points)


def _with_constraints_of(row: Row, measured: Measured) -> Measured:
    """The session has put the row's constraints in the run's order, which the log keeps to."""
    return dataclasses.replace(measured, constraints=row[1 : 1 + row.constraints])
