"""A run's whole state as plain data, and the way back from it to a session."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._core.checks import is_key
from rdsa_jax._door.result import History
from rdsa_jax._door.stop import Stop
from rdsa_jax._run.host_session import OWED, HostSession, Ledger
from rdsa_jax._run.legs import NO_CONDITION
from rdsa_jax._run.plan import Leg, Settings
from rdsa_jax._run.run_problem import Kept
from rdsa_jax._run.session import Earlier, Session

Header = dict[str, Any]  # as in run.json
Leaves = Iterator[np.ndarray]
# The settings that a run's measurements show, rather than the user.
SHOWN = ("noisy_constraints", "residuals")


class Snapshot(NamedTuple):
    header: Header
    leaves: list[np.ndarray]  # the state, what is kept of an earlier method, and earlier legs
    ledger: Ledger


class Mismatch(ValueError):
    """The snapshot is of another run. The message names what differs."""


def stop_text(stop: Stop | None) -> str | None:
    if stop is None:
        return None
    fields = tuple(getattr(stop, field.name) for field in dataclasses.fields(stop))
    return repr(jax.tree.map(lambda x: np.asarray(x).tolist(), fields))


def stored(tree: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree)
    return [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves]


def describe(leaves: list[np.ndarray]) -> list[Any]:
    return [[leaf.dtype.name, list(leaf.shape)] for leaf in leaves]


def take(session: Session, identity: dict[str, Any], stop: str | None) -> Snapshot:
    settings = session.program.settings
    header = {
        "step": session.step,
        "identity": identity | {"budget": settings.budget},
        "leg": settings.leg and list(settings.leg),
        "stop": stop,
        "watched": settings.stop is not None,
        "kept": session.kept is not None,
        **{name: getattr(settings, name) for name in SHOWN},
    }
    ledger = {}
    if isinstance(session, HostSession):
        handed_out = not session.done and session.handed_out == session.moment
        header |= {"owed": session.owed, "handed_out": handed_out, "form": session.form}
        header["names"] = list(session.names)
        ledger = session.ledger
    return Snapshot(header, stored((session.run_state(), session.kept, session.earlier)), ledger)


def settings_then(header: Header, now: Settings) -> Settings:
    """The saved leg's settings. A stop that has changed since is not applied again."""
    stop = now.stop if header["stop"] == stop_text(now.stop) else None
    return now._replace(
        budget=header["identity"]["budget"],
        leg=header["leg"] and Leg(*header["leg"]),
        stop=stop or (NO_CONDITION if header["watched"] else None),
        **{name: header[name] for name in SHOWN},
    )


def read_like(like: Any, leaves: Leaves, name: str = "method") -> Any:
    """Make a tree of the next leaves, which must have the dtypes and shapes of those in `like`."""
    expected, treedef = jax.tree.flatten(like)
    found: list[Any] = list(itertools.islice(leaves, len(expected)))
    if describe(found) != describe(stored(expected)):
        raise Mismatch(name)
    found = [
        jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(other)) if is_key(other) else leaf
        for leaf, other in zip(found, expected, strict=True)
    ]
    return jax.tree.unflatten(treedef, found)


def read_history(params: Any, leaves: list[np.ndarray]) -> History | None:
    if not leaves:
        return None
    return History(
        leaves[0], jax.tree.unflatten(jax.tree.structure(params), leaves[1:-1]), leaves[-1]
    )


def restore(session: Session, snapshot: Snapshot) -> None:
    """Put a session that was built with `settings_then` where the snapshot was taken."""
    header, leaves = snapshot.header, iter(snapshot.leaves)
    with session.precision():
        run_state = read_like(session.run_state(), leaves)
        session.restore(header["step"], run_state)
    if header["kept"]:
        session.kept = Kept(*itertools.islice(leaves, len(Kept._fields)))
    if header["leg"]:
        arrays = [*itertools.islice(leaves, len(Earlier._fields) - 1)]
        session.earlier = Earlier._make([*arrays, read_history(run_state.params, list(leaves))])
    elif any(True for _ in leaves):
        raise Mismatch("method")
    restore_step_in_hand(session, snapshot)


def restore_step_in_hand(session: Session, snapshot: Snapshot) -> None:
    if not isinstance(session, HostSession):
        return
    header, _, ledger = snapshot
    session.owed, session.form = header.get("owed", 0), header.get("form")
    session.names = header.get("names", ())
    if header.get("handed_out") and not session.done:
        session.handed_out = session.moment
    session.ledger = {
        (stage, step): dict(entries)
        for (stage, step), entries in ledger.items()
        if step >= session.step and (stage != OWED or session.owed)
    }
