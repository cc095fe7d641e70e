"""A run's whole state as plain data, and the way back from it to a session."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._checks import is_key
from rdsa_jax._execution.replay import Ledger, ReplaySession
from rdsa_jax._execution.session import Session
from rdsa_jax._loop.plan import Leg, Settings
from rdsa_jax._problem.stop import Stop
from rdsa_jax._storage.identity import differences

Build = Callable[[Settings], Session]


class Snapshot(NamedTuple):
    header: dict[str, Any]  # as in run.json
    leaves: list[np.ndarray]  # the state, then what earlier legs had reached
    ledger: Ledger


class Mismatch(ValueError):
    """The snapshot is of another run. The message names what differs."""


def _stop_text(stop: Stop | None) -> str | None:
    if stop is None:
        return None
    return repr(jax.tree.map(lambda x: np.asarray(x).tolist(), dataclasses.astuple(stop)))


def stored(tree: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree)
    return [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves]


def describe(leaves: list[np.ndarray]) -> list[Any]:
    return [[leaf.dtype.name, list(leaf.shape)] for leaf in leaves]


def take(session: Session, identity: dict[str, Any]) -> Snapshot:
    settings = session.program.settings
    header = {
        "step": session.step,
        "identity": identity | {"budget": settings.budget},
        "leg": settings.leg and list(settings.leg),
        "stop": _stop_text(settings.stop),
        "noisy_constraints": settings.noisy_constraints,
    }
    ledger = session.ledger if isinstance(session, ReplaySession) else {}
    return Snapshot(header, stored((session.carry(), session.earlier)), ledger)


def restore(session: Session, step: int, leaves: list[Any]) -> None:
    fresh, treedef = jax.tree.flatten(session.carry())
    leaves, earlier = leaves[: len(fresh)], leaves[len(fresh) :]
    if describe(leaves) != describe(stored(fresh)):
        raise Mismatch("method")
    leaves = [
        jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if is_key(like) else leaf
        for leaf, like in zip(leaves, fresh, strict=True)
    ]
    with session.precision():
        session.restore(step, jax.tree.unflatten(treedef, leaves))
    if earlier:
        session.earlier = session.earlier_from(earlier)


def check_identity(saved: dict[str, Any], current: dict[str, Any], budget: int) -> None:
    changed = differences(saved, current)
    if budget < saved["budget"]:
        changed.append(f"budget ({saved['budget']:,}; a budget may grow, but not shrink)")
    if changed:
        raise Mismatch(", ".join(changed))


def reopen(snapshot: Snapshot, build: Build, settings: Settings) -> Session:
    """Go on from `snapshot`, in a new leg if the budget has grown or the stop has changed."""
    header, leaves, ledger = snapshot
    same_stop = header["stop"] == _stop_text(settings.stop)
    settings = settings._replace(noisy_constraints=header["noisy_constraints"])
    then = settings._replace(
        budget=header["identity"]["budget"],
        leg=header["leg"] and Leg(*header["leg"]),
        stop=settings.stop if same_stop else header["stop"] and Stop(fun=0.0),
    )
    session = build(then)
    restore(session, header["step"], leaves)
    if not same_stop or settings.budget > then.budget:
        session = _next_leg(session, build, settings)
    if isinstance(session, ReplaySession):
        session.ledger = {at: dict(step) for at, step in ledger.items() if at[1] >= session.step}
    return session


def _next_leg(old: Session, build: Build, settings: Settings) -> Session:
    earlier, program = old.reached(), old.program
    carry = old.carry()
    step = min(old.step, program.iterations)
    if carry.watch is not None:
        step = min(step, int(np.max(carry.watch.stopped_at)))
    leg = Leg(step, int(np.max(earlier.nfev)), program.planned_budget)
    session = build(settings._replace(leg=leg))
    if session.program.iterations == step and old.done:
        return old  # The extra budget does not buy a step.
    session.continue_from(carry.params, carry.state, earlier)
    return session
