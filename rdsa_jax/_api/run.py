"""A run as the ways in see it: built from the user's arguments, and saved or resumed.

A `Session` lasts for one *leg*, with one budget and `stop`. A `Run` lasts for the user's call, and
replaces its session when

- a checkpoint or a result is reopened, which is done under the settings that it was made with;
- a new leg begins, because the call has another budget or `stop` than those;
- a host objective's first good measurement *shows* that it has constraints or residuals.

A run's *identity* is what must be the same for it to be resumed. A *glance* is a cheap sample of
the user's data, by which a change in place can be noticed.
"""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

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

# The last checkpoint format that stored leaves by position. Those before it also had another
# identity, and another default method.
_POSITIONAL_FORMAT = 3


class _Ending(NamedTuple):
    """The settings that say when a run ends. A change to either begins a new leg."""

    budget: int
    stop: str | None  # as `stop_text` writes it


@dataclasses.dataclass
class Run:
    """One call of `minimize`, or one `AskTell`."""

    build: Build  # makes a session for any settings
    settings: Settings  # the call's, which a reopened session may not yet have
    fun: Any  # the objective, or None for an `AskTell`
    args: tuple[Any, ...]  # the objective's, as the user gave them

    def __post_init__(self) -> None:
        self._identities: dict[int, Identity] = {}  # by planned budget
        self._outdated: _Ending | None = None  # a saved leg's, which `settings` are yet to replace
        self.unlogged: list[Any] = []  # rows that the log could not take
        self.resumed = False  # whether it came from a result rather than from the disk
        self._glance = glance(self.fun, self.args)

    @functools.cached_property
    def session(self) -> Session:
        """The present one. A run that is reopened assigns its own, and never builds this."""
        return self.build(self.settings)

    def identity(self, session: Session) -> Identity:
        planned = session.program.planned_budget
        if planned not in self._identities:
            self._identities[planned] = identify(session, self.fun, self.args, self.settings)
        return self._identities[planned]

    def snapshot(self) -> Snapshot:
        """Everything that a checkpoint holds, or that `resume` needs."""
        stop = stop_text(self.settings.stop) if self._outdated is None else self._outdated.stop
        identity = self.identity(self.session)
        if identity[ATTRIBUTES] and identity[ATTRIBUTES] != attributes_of(self.fun, self.args):
            identity[ATTRIBUTES] = None  # They change as it runs, so they cannot identify it.
        snapshot = take(self.session, identity, stop)
        return snapshot._replace(header=snapshot.header | {"unlogged": list(self.unlogged)})

    def result(self, status: Status) -> Result:
        """The result so far. It carries a copy of the run as it is now, for `resume`."""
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
        log = self.fun.log if isinstance(self.fun, Host) else None
        checkpoint = Checkpoint(path, log)
        with checkpoint.held():
            was_saved = self.load(checkpoint)
            if resume is not None and (not was_saved or self._is_behind(resume)):
                self.resume(resume)
            if self.resumed or not self.session.done:
                # Whatever could spoil the first save must show before the first measurement.
                checkpoint.check_writable()
                self.identity(self.session)
            yield checkpoint

    def _is_behind(self, result: Any) -> bool:
        """Whether this has measured less than `result`, over all runs."""
        if not isinstance(result, Result):
            return True  # For `resume` to refuse.
        theirs = result.nfev if result._source is None else _paid(result._source.session)
        return bool(np.sum(theirs) > _paid(self.session).sum())

    def resume(self, result: Any) -> None:
        """Go on from a result of the same call."""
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
        """Go on from a checkpoint. Returns False if nothing is saved yet."""
        snapshot = checkpoint.load()
        if snapshot is None:
            return False
        try:
            self._reopen(snapshot)
        except Mismatch as changed:
            raise checkpoint.refusal(f"belongs to a run with a different {changed}") from None
        return True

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
        """Go on from a snapshot, or raise `Mismatch` if it is another run's."""
        version = snapshot.header.get("version", FORMAT_VERSION)  # A result in memory has none.
        old_format = version < _POSITIONAL_FORMAT
        if old_format:
            snapshot = snapshot._replace(header=complete_header(snapshot.header))
        header = snapshot.header

        session, identity = self._build_as_saved(header)
        self._check_same_run(header, identity, session, old_format)
        if old_format:
            session = migrate(session, snapshot, self.build)
        elif version == _POSITIONAL_FORMAT:
            restore(session, with_names(snapshot, session))
        else:
            restore(session, snapshot)

        unlogged = list(header.get("unlogged", ()))
        self.session = session
        self.unlogged = unlogged
        then = _Ending(budget=header["identity"]["budget"], stop=header["stop"])
        now = _Ending(budget=self.settings.budget, stop=stop_text(self.settings.stop))
        self._outdated = None if then == now else then
        self._move_on()

    def _build_as_saved(self, header: Header) -> tuple[Session, Identity]:
        """A fresh session for this call's problem, under the saved leg's settings."""
        try:
            session = self.build(settings_then(header, self.settings))
            return session, self.identity(session)
        except ValueError as error:
            self.build(self.settings)  # If the call is at fault in itself, this says how.
            raise Mismatch("method") from error

    def _check_same_run(
        self, header: Header, identity: Identity, session: Session, old_format: bool
    ) -> None:
        saved = header["identity"]
        if old_format:
            changed = old_differences(saved, identity, session, self.fun, self.args)
        else:
            changed = differences(saved, identity)
        shown_then = {name: header[name] for name in SHOWN}
        if "objective" not in changed and _shown_in(session.program.settings) != shown_then:
            changed.append("objective")
        if self.settings.budget < saved["budget"]:
            changed.append(f"budget ({saved['budget']:,}; a budget may grow, but not shrink)")
        if changed:
            raise Mismatch(", ".join(changed))

    def _move_on(self) -> None:
        """Do what is due before anything more is measured."""
        self._begin_leg_if_due()
        is_ask_tell = self.fun is None
        # A journal may hold whole steps, for which an `AskTell` would have nothing to ask.
        while is_ask_tell and not self.session.done and self._host_session.complete:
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
        same_stop = self._outdated.stop == stop_text(self.settings.stop)
        settings = self.settings._replace(**_shown_in(self.session.program.settings))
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
        # A program's own method has stand-ins for its gains, so no other can be built from it.
        settings = session.program.settings._replace(method=self.settings.method)
        constraints, residuals = session.outputs()
        rows = session.rows() if bare_values is None else bare_values[..., None]
        as_planned = constraints == settings.noisy_constraints and residuals == settings.residuals
        if as_planned or session.owed:
            session.tell(rows)
            return

        # Every step so far has failed, or it would have shown the same.
        settings = settings._replace(noisy_constraints=constraints, residuals=residuals)
        if residuals and session.step > 0 and session.program.offers.residual_fit:
            self._tell_and_begin_fit(session, settings, rows)
        else:
            self._tell_new_session(session, settings, rows)

    def _tell_and_begin_fit(self, old: HostSession, settings: Settings, rows: np.ndarray) -> None:
        """Steps on residuals have another cost than those so far, so they need a new leg."""
        old.tell(rows[..., :1])  # the values alone
        if not old.done:
            self.session = next_leg(old, self.build, settings, same_stop=True, restart=True)

    def _tell_new_session(self, old: HostSession, settings: Settings, rows: np.ndarray) -> None:
        """Take the step in a session whose state has room for what the measurements hold."""
        fresh = self.build(settings)
        assert isinstance(fresh, HostSession)
        fresh.take_over(old)
        self.session = fresh
        fresh.tell(rows)


def _shown_in(settings: Settings) -> dict[str, Any]:
    """The settings that come from measurements, rather than from the user."""
    return {name: getattr(settings, name) for name in SHOWN}


def _paid(session: Session) -> np.ndarray:
    """Each run's measurements, with those of steps that are not complete."""
    paid = session.reached().nfev.copy()
    if isinstance(session, HostSession):
        for entries in session.ledger.values():
            for run, _ in entries:
                paid[run] += 1
    return paid


def _includes(ours: Any, theirs: Any) -> bool:
    """Whether one `HostSession` is at least as far along the same path as another."""
    ahead = ours.reached().nfev - theirs.reached().nfev
    if ahead.any():
        return bool((ahead >= 0).all())
    if _digest_of_params(ours) != _digest_of_params(theirs):
        return False
    return all(
        entries.keys() <= ours.ledger.get(moment, {}).keys()
        for moment, entries in theirs.ledger.items()
    )


def _digest_of_params(session: Session) -> str:
    return digest(plain_leaves(session.run_state().params))
