"""A run as the ways in see it: built from the user's arguments, and saved or resumed."""

import copy
import dataclasses
import functools
from typing import Any

from rdsa_jax._execution.replay import ReplaySession
from rdsa_jax._execution.session import Session
from rdsa_jax._loop.plan import Settings
from rdsa_jax._loop.result import Result, Status
from rdsa_jax._storage.checkpoint import Checkpoint
from rdsa_jax._storage.identity import identify
from rdsa_jax._storage.snapshot import Build, Mismatch, Snapshot, check_identity, reopen, take
from rdsa_jax._storage.version1 import reopen_version_1


@dataclasses.dataclass
class Run:
    build: Build
    settings: Settings
    fun: Any
    args: tuple[Any, ...]

    def __post_init__(self) -> None:
        self._identities: dict[int, dict[str, Any]] = {}

    @functools.cached_property
    def session(self) -> Session:
        return self.build(self.settings)

    def _identity(self, planned: int) -> dict[str, Any]:
        """Taken from the run as it was first planned, so that it holds through every leg."""
        if planned not in self._identities:
            first = self.build(self.settings._replace(budget=planned, stop=None))
            self._identities[planned] = identify(first, self.fun, self.args)
        return self._identities[planned]

    def snapshot(self) -> Snapshot:
        return take(self.session, self._identity(self.session.program.planned_budget))

    def result(self, status: Status) -> Result:
        frozen = copy.copy(self)
        frozen.session = copy.copy(self.session)
        return self.session.result(status)._for_user(frozen)

    def _reopen(self, snapshot: Snapshot) -> None:
        header = snapshot.header
        planned = header["leg"][-1] if header.get("leg") else header["identity"]["budget"]
        try:
            identity = self._identity(planned)
        except ValueError:  # This method cannot even start on that budget.
            raise Mismatch("method") from None
        check_identity(header["identity"], identity, self.settings.budget)
        opener = reopen_version_1 if header.get("version") == 1 else reopen
        self.session = opener(snapshot, self.build, self.settings)

    def resume(self, result: Any) -> None:
        source = result._source if isinstance(result, Result) else None
        if source is None:
            raise ValueError(
                "resume takes a result just as minimize or AskTell returned it. One that was "
                "pickled, made under jit or cut to one run has no state. To continue in another "
                "process, use checkpoint=."
            )
        try:
            self._reopen(source.snapshot())
        except Mismatch as changed:
            raise ValueError(
                f"resume is the result of a run with a different {changed}. Repeat that call with "
                "a larger budget, or start afresh from result.x."
            ) from None

    def load(self, checkpoint: Checkpoint) -> bool:
        """Returns False if nothing is saved yet."""
        if (snapshot := checkpoint.load()) is not None:
            try:
                self._reopen(snapshot)
            except Mismatch as changed:
                raise checkpoint.refusal(f"belongs to a run with a different {changed}") from None
        return snapshot is not None

    def complete_step(self) -> None:
        """Take the step whose measurements are all in. The first shows if there are constraints."""
        session = self.session
        assert isinstance(session, ReplaySession)
        settings, rows = session.program.settings, session.rows()
        if rows.shape[-1] - 1 != settings.noisy_constraints:
            fresh = self.build(settings._replace(noisy_constraints=rows.shape[-1] - 1))
            assert isinstance(fresh, ReplaySession)
            fresh.take_over(session)
            self.session = session = fresh
        session.tell(rows)
