"""A run as the ways in see it: built from the user's arguments, and saved or resumed."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from rdsa_jax._door.host import Host
from rdsa_jax._door.result import Result, Status
from rdsa_jax._run.host_session import HostSession
from rdsa_jax._run.legs import Build, next_leg
from rdsa_jax._run.plan import Settings
from rdsa_jax._run.session import Session
from rdsa_jax._storage.checkpoint import FORMAT_VERSION, Checkpoint
from rdsa_jax._storage.digests import digest
from rdsa_jax._storage.identity import ATTRIBUTES, Identity, attributes_of, differences, identify
from rdsa_jax._storage.in_place import glance, unchanged, warn_if_changed
from rdsa_jax._storage.leaves import Mismatch, plain_leaves
from rdsa_jax._storage.old_formats.identity import old_differences
from rdsa_jax._storage.old_formats.version_3 import with_names
from rdsa_jax._storage.old_formats.versions_1_and_2 import complete_header, migrate
from rdsa_jax._storage.snapshot import (
    SHOWN,
    Header,
    Snapshot,
    restore,
    settings_then,
    stop_text,
    take,
)


@dataclasses.dataclass
class Run:
    build: Build
    settings: Settings
    fun: Any
    args: tuple[Any, ...]

    def __post_init__(self) -> None:
        self._identities: dict[int, Identity] = {}
        # The budget and stop of a saved leg that `settings` are yet to replace.
        self._outdated: tuple[int, str | None] | None = None
        self.unlogged: list[Any] = []  # rows that the log could not take
        self.resumed = False  # whether it came from a result rather than from the disk
        self._glance = glance(self.fun, self.args)

    @functools.cached_property
    def session(self) -> Session:
        return self.build(self.settings)

    def identity(self, session: Session) -> Identity:
        planned = session.program.planned_budget
        if planned not in self._identities:
            self._identities[planned] = identify(session, self.fun, self.args, self.settings)
        return self._identities[planned]

    def snapshot(self) -> Snapshot:
        stop = self._outdated[1] if self._outdated else stop_text(self.settings.stop)
        identity = self.identity(self.session)
        if identity[ATTRIBUTES] and identity[ATTRIBUTES] != attributes_of(self.fun, self.args):
            identity[ATTRIBUTES] = None
        snapshot = take(self.session, identity, stop)
        return snapshot._replace(header=snapshot.header | {"unlogged": list(self.unlogged)})

    def result(self, status: Status) -> Result:
        frozen = copy.copy(self)
        frozen.session = copy.copy(self.session)
        # What the run itself changes, such as a count of calls, is no part of the problem.
        now = {} if status == Status.RUNNING else glance(self.fun, self.args)
        frozen._glance = unchanged(self._glance, now)
        return self.session.result(status)._for_user(frozen)

    @contextlib.contextmanager
    def opened(self, path: Any, resume: Any) -> Iterator[Checkpoint | None]:
        """Go on from the checkpoint or from the result, whichever has come further."""
        if path is None:
            if resume is not None:
                self.resume(resume)
            yield None
            return
        checkpoint = Checkpoint(path, self.fun.log if isinstance(self.fun, Host) else None)
        with checkpoint.held():
            saved = self.load(checkpoint)
            if resume is not None and (not saved or self._is_behind(resume)):
                self.resume(resume)
            if self.resumed or not self.session.done:
                # Whatever could spoil the first save must show before the first measurement.
                checkpoint.check_writable()
                self.identity(self.session)
            yield checkpoint

    def _is_behind(self, result: Any) -> bool:
        if not isinstance(result, Result):
            return True  # For `resume` to refuse.
        paid = result.nfev if result._source is None else _paid(result._source.session)
        return bool(np.sum(paid) > _paid(self.session).sum())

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
        warn_if_changed(source._glance, glance(source.fun, source.args))
        self.resumed = True

    def load(self, checkpoint: Checkpoint) -> bool:
        """Returns False if nothing is saved yet."""
        if (snapshot := checkpoint.load()) is not None:
            try:
                self._reopen(snapshot)
            except Mismatch as changed:
                raise checkpoint.refusal(f"belongs to a run with a different {changed}") from None
        return snapshot is not None

    def save(self, path: Any) -> None:
        """Save once, unless that would lose a measurement that the directory holds."""
        checkpoint = Checkpoint(path)
        with checkpoint.held():
            saved = copy.copy(self)
            if saved.load(checkpoint) and not _includes(self.session, saved.session):
                step = saved.session.step
                raise checkpoint.refusal(f"already holds step {step}, which this save would undo")
            checkpoint.check_writable()
            checkpoint.save(self.snapshot())

    def _reopen(self, snapshot: Snapshot) -> None:
        version = snapshot.header.get("version", FORMAT_VERSION)  # A result in memory has none.
        old_format = version < 3  # Those had another identity, and another default method.
        if old_format:
            snapshot = snapshot._replace(header=complete_header(snapshot.header))
        header = snapshot.header
        try:
            session = self.build(settings_then(header, self.settings))
            identity = self.identity(session)
        except ValueError as error:
            self.build(self.settings)  # If the call is at fault in itself, this says how.
            raise Mismatch("method") from error
        self._check_same_run(header, identity, session, old_format)
        if old_format:
            session = migrate(session, snapshot, self.build)
        else:
            restore(session, with_names(snapshot, session) if version == 3 else snapshot)
        self.session, self.unlogged = session, list(header.get("unlogged", ()))
        then = header["identity"]["budget"], header["stop"]
        now = self.settings.budget, stop_text(self.settings.stop)
        self._outdated = None if then == now else then
        self._move_on()

    def _check_same_run(
        self, header: Header, identity: Identity, session: Session, old_format: bool
    ) -> None:
        saved = header["identity"]
        if old_format:
            changed = old_differences(saved, identity, session, self.fun, self.args)
        else:
            changed = differences(saved, identity)
        if "objective" not in changed and any(
            getattr(session.program.settings, name) != header[name] for name in SHOWN
        ):
            changed.append("objective")
        if self.settings.budget < saved["budget"]:
            changed.append(f"budget ({saved['budget']:,}; a budget may grow, but not shrink)")
        if changed:
            raise Mismatch(", ".join(changed))

    def _move_on(self) -> None:
        self._begin_leg_if_due()
        # A journal may hold whole steps, for which an `AskTell` would have nothing to ask.
        while self.fun is None and not self.session.done and self._host_session.complete:
            self._take_step()
            self._begin_leg_if_due()

    @property
    def _host_session(self) -> HostSession:
        assert isinstance(self.session, HostSession)
        return self.session

    def _begin_leg_if_due(self) -> None:
        """A step that has begun ends as it was planned. Only then do new settings take over."""
        self.session.skip_if_stopped()
        if self._outdated is None or self.session.in_mid_step:
            return
        shown = {name: getattr(self.session.program.settings, name) for name in SHOWN}
        same_stop = self._outdated[1] == stop_text(self.settings.stop)
        settings = self.settings._replace(**shown)
        self.session = next_leg(self.session, self.build, settings, same_stop=same_stop)
        self._outdated = None
        self.session.skip_if_stopped()

    def complete_step(self, bare_values: np.ndarray | None = None) -> None:
        """Take the step whose measurements are all in, or are all given here."""
        self._take_step(bare_values)
        self._move_on()

    def _take_step(self, bare_values: np.ndarray | None = None) -> None:
        """The first good measurement shows whether there are constraints or residuals."""
        session = self._host_session
        settings = session.program.settings
        shown: dict[str, Any] = dict(zip(SHOWN, session.outputs(), strict=True))
        rows = session.rows() if bare_values is None else bare_values[..., None]
        if session.owed or all(getattr(settings, name) == shown[name] for name in SHOWN):
            session.tell(rows)
        elif shown["residuals"] and session.step and session.program.offers.residual_fit:
            # Every step so far has failed. Steps on residuals have another cost, hence a new leg.
            session.tell(rows[..., :1])
            if not session.done:
                settings = settings._replace(**shown)
                self.session = next_leg(session, self.build, settings, same_stop=True, restart=True)
        else:
            fresh = self.build(settings._replace(**shown))
            assert isinstance(fresh, HostSession)
            fresh.take_over(session)
            self.session = fresh
            fresh.tell(rows)


def _paid(session: Session) -> np.ndarray:
    """Each run's measurements, with those of steps that are not complete."""
    paid = session.reached().nfev.copy()
    for entries in session.ledger.values() if isinstance(session, HostSession) else ():
        for run, _ in entries:
            paid[run] += 1
    return paid


def _includes(ours: Any, theirs: Any) -> bool:
    """Whether one `HostSession` is at least as far along the same path as another."""
    ahead = ours.reached().nfev - theirs.reached().nfev
    if ahead.any():
        return bool((ahead >= 0).all())
    same = digest(plain_leaves(ours.run_state().params)) == digest(
        plain_leaves(theirs.run_state().params)
    )
    return same and all(
        entries.keys() <= ours.ledger.get(at, {}).keys() for at, entries in theirs.ledger.items()
    )
