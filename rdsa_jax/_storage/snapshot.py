"""A run's whole state as plain data, and the way back from it to a session."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._door.result import History
from rdsa_jax._door.stop import Stop
from rdsa_jax._run.extras import earlier_with_room_for, extras_in, with_room_for
from rdsa_jax._run.host_session import OWED, HostSession, Ledger
from rdsa_jax._run.legs import NO_CONDITION
from rdsa_jax._run.plan import Leg, Settings
from rdsa_jax._run.run_problem import Kept
from rdsa_jax._run.session import Earlier, Session
from rdsa_jax._storage.leaves import names_in, plain_leaves, read_named, under

Header = dict[str, Any]  # as in run.json
# The settings that a run's measurements show, rather than the user.
SHOWN = ("noisy_constraints", "residuals")


class Snapshot(NamedTuple):
    header: Header
    leaves: list[np.ndarray]  # named by `header["leaves"]`, since format 4
    ledger: Ledger


def stop_text(stop: Stop | None) -> str | None:
    if stop is None:
        return None
    fields = tuple(getattr(stop, field.name) for field in dataclasses.fields(stop))
    return repr(jax.tree.map(lambda x: np.asarray(x).tolist(), fields))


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
    run_state, earlier = session.run_state(), session.earlier
    if extras := extras_in(run_state):
        header["extras"] = {name: list(shape) for name, shape in extras}
    parts = {
        "run": run_state,
        "kept": session.kept,
        "earlier": earlier_with_room_for((), earlier),
        # They are no field of a `History`, so they need a name of their own.
        "earlier_extras": earlier and earlier.history and earlier.history.extras,
    }
    header["leaves"] = [name for prefix, part in parts.items() for name in names_in(part, prefix)]
    return Snapshot(header, plain_leaves(list(parts.values())), ledger)


def settings_then(header: Header, now: Settings) -> Settings:
    """The saved leg's settings. A stop that has changed since is not applied again."""
    stop = now.stop if header["stop"] == stop_text(now.stop) else None
    return now._replace(
        budget=header["identity"]["budget"],
        leg=header["leg"] and Leg(*header["leg"]),
        stop=stop or (NO_CONDITION if header["watched"] else None),
        **{name: header[name] for name in SHOWN},
    )


def read_history(params: Any, leaves: list[np.ndarray]) -> History | None:
    if not leaves:
        return None
    return History(
        leaves[0], jax.tree.unflatten(jax.tree.structure(params), leaves[1:-1]), leaves[-1]
    )


def restore(session: Session, snapshot: Snapshot) -> None:
    """Put a session that was built with `settings_then` where the snapshot was taken."""
    header = snapshot.header
    saved = dict(zip(header["leaves"], snapshot.leaves, strict=True))
    extras_then = tuple((name, tuple(shape)) for name, shape in header.get("extras", {}).items())
    # Extras do not steer a run, so a JAX objective may have gained or lost some since.
    extras = extras_then if isinstance(session, HostSession) else session.program.settings.extras
    with session.precision():
        run_state = read_named(with_room_for(extras_then, session.run_state()), "run", saved)
        session.restore(header["step"], with_room_for(extras, run_state))
    if header["kept"]:
        session.kept = Kept(**{field: saved[f"kept.{field}"] for field in Kept._fields})
    if header["leg"]:
        history = read_history(run_state.params, list(under("earlier.history", saved).values()))
        counts = {f: saved[f"earlier.{f}"] for f in Earlier._fields if f != "history"}
        if history is not None:
            past = zip(dict(extras_then), under("earlier_extras", saved).values(), strict=True)
            history = history._replace(extras=dict(past))
        session.earlier = earlier_with_room_for(extras, Earlier(**counts, history=history))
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
