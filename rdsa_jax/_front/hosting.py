"""Taking a step's measurements from a host objective, and keeping each as soon as it finishes."""

import warnings
from typing import Any

import jax
import numpy as np

from rdsa_jax._execution.replay import ReplaySession
from rdsa_jax._front.run import Run
from rdsa_jax._measure.host import Host
from rdsa_jax._storage.checkpoint import Checkpoint
from rdsa_jax._storage.log import Log


class Hosting:
    def __init__(
        self, run: Run, host: Host, args: list[Any], checkpoint: Checkpoint | None
    ) -> None:
        self._run, self._host, self._args, self._checkpoint = run, host, args, checkpoint
        self._log: Log | None = None
        self._saved = self._warned = False

    def step(self) -> None:
        session = self._run.session
        assert isinstance(session, ReplaySession)
        points, seeds = session.ask()
        if self._host.log is not None and self._log is None:
            self._log = Log(self._host.log, jax.tree.map(lambda leaf: leaf[0, 0], points))

        def keep(run: int, indices: list[int], found: list[Any], failure: str | None) -> None:
            rows = {
                (run, i): [y.value, *y.constraints] for i, y in zip(indices, found, strict=True)
            }
            session.enter(rows)
            if self._log is not None:
                for index, measured in zip(indices, found, strict=True):
                    point = jax.tree.map(lambda leaf, i=index: leaf[run, i], points)
                    self._log.write(run, session.step, seeds[run, index], point, measured)
            if self._checkpoint is not None:
                if not self._saved:  # A journal means nothing without a save to say whose it is.
                    self._checkpoint.save(self._run.snapshot())
                    self._saved = True
                self._checkpoint.journal.append(*session.moment, rows)
            if failure is not None and not self._warned:
                self._warned = True
                note = "A measurement failed. This one and later ones count in nfailed."
                warnings.warn(f"{note}\n{failure}", RuntimeWarning, stacklevel=1)

        self._host.evaluate(points, np.asarray(seeds), self._args, session.missing(), keep)
        self._run.complete_step()
