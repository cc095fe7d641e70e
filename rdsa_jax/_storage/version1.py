"""Opening checkpoints of format version 1."""

from typing import Any

import jax
import numpy as np

from rdsa_jax._execution.replay import ReplaySession
from rdsa_jax._execution.session import Earlier, Session
from rdsa_jax._loop.plan import Leg, Settings, our_state
from rdsa_jax._loop.result import History
from rdsa_jax._methods.transformation import Tally
from rdsa_jax._storage.snapshot import Build, Mismatch, Snapshot, describe, reopen, stored

_OLD_TALLY = 6
_NEW_IN_TALLY = Tally._fields[_OLD_TALLY:]
# The state of version 1's auto had 19 arrays. These are the places of those that still count.
_OLD_AUTO, _ORIGIN, _BASIS, _BEND, _STANDARD_ERROR = 19, 0, 3, 4, 18


def reopen_version_1(snapshot: Snapshot, build: Build, settings: Settings) -> Session:
    header, leaves, _ = snapshot
    header = header | {"leg": None, "stop": None, "noisy_constraints": 0}
    then = settings._replace(budget=header["identity"]["budget"], stop=None)
    if header["identity"]["method"] != list(b"auto"):
        return reopen(Snapshot(header, _with_new_tally(build(then), leaves), {}), build, settings)
    return _reopen_auto(header, leaves, build, settings)


def _with_new_tally(session: Session, leaves: list[np.ndarray]) -> list[np.ndarray]:
    leaves = list(leaves)
    for place, (path, fresh) in enumerate(jax.tree.leaves_with_path(session.carry())):
        name = getattr(path[-1], "name", None)
        if name in _NEW_IN_TALLY:
            # Whether the loss changed is not on record, so assume that it did.
            level = np.finfo(fresh.dtype).max if name == "alarm_level" else 0
            leaves.insert(place, np.full(fresh.shape, level, fresh.dtype))
    return leaves


def _reopen_auto(
    header: dict[str, Any], leaves: list[Any], build: Build, settings: Settings
) -> Session:
    """Start a new leg at the old answer, with the old counts, history and error bars."""
    identity = header["identity"]
    steps, cost = (int(word.strip("[] ")) for word in identity["method's steps"].split(",")[:2])
    step, remeasured = min(header["step"], steps), header["step"] > steps
    final = step == steps and settings.budget == identity["budget"]
    spent = step * cost + (settings.remeasure if remeasured and not final else 0)
    # A budget that ends where the old run did leaves a leg with nothing to do but remeasure.
    budget = spent + settings.remeasure if final else settings.budget
    session = build(settings._replace(budget=budget, leg=Leg(step, spent, budget)))

    fresh = session.carry()
    count, treedef = len(jax.tree.leaves(fresh.params)), jax.tree.structure(fresh.params)
    if describe(leaves[:count]) != describe(stored(fresh.params)):
        raise Mismatch("start")
    params, rest = jax.tree.unflatten(treedef, leaves[:count]), leaves[count:]
    tally, old, rest = (
        rest[:_OLD_TALLY],
        rest[_OLD_TALLY:][:_OLD_AUTO],
        rest[_OLD_TALLY + _OLD_AUTO :],
    )
    ours = our_state(fresh.state)
    basis = old[_BASIS] if old[_BASIS].ndim == 2 else old[_BASIS].swapaxes(1, 2)
    algorithm = ours.algorithm_state._replace(standard_error=old[_STANDARD_ERROR])
    if final:
        algorithm = algorithm._replace(
            frame=algorithm.frame._replace(probes=basis), trusted_bend=old[_BEND]
        )
    else:  # The old probes may be far too wide, so the new method finds its own.
        algorithm = algorithm._replace(origin=old[_ORIGIN])
    level = np.full_like(tally[4], np.finfo(tally[4].dtype).max)
    ours = type(ours)(Tally(*tally, level, 0 * tally[0]), algorithm)  # type: ignore[call-arg]
    state = jax.tree.unflatten(jax.tree.structure(fresh.state), jax.tree.leaves(ours))

    history, runs = None, len(tally[0])
    value = rest[-1][:, 0] if remeasured else tally[4]
    if records := identity["history"]:
        # Version 1 spaced its records by the least stride that gave this many.
        asked = settings.history or min(51, 2**24 // (runs * (old[_ORIGIN].shape[1] + 1)))
        stride = -(-steps // max(asked - 1, 1))
        if 1 + -(-steps // stride) != records:
            raise Mismatch("history")
        at = np.minimum(np.arange(1 + -(-step // stride)) * stride, step)
        past = jax.tree.unflatten(treedef, [leaf[:, : len(at)] for leaf in rest[:count]])
        values = np.where(at == step, value[:, None], rest[count][:, : len(at)])
        history = History(np.tile(at * cost, (runs, 1)).astype("int32"), past, values)
    failures = rest[-1][:, 2] * (not final) if remeasured else 0
    nfev, nit, failed = (np.full(runs, figure, "int32") for figure in (spent, step, failures))
    earlier = Earlier(nfev, nit, failed, history)
    if session.inputs.runs is None:
        earlier = jax.tree.map(lambda leaf: leaf[0], earlier)
    session.continue_from(params, state, earlier)
    if final and remeasured:
        with session.precision():
            session.restore(session.program.end, session.carry()._replace(remeasured=rest[-1]))
    if isinstance(session, ReplaySession) and identity["objective"] is None and step < steps:
        session.owed = cost
    return session
