"""Opening checkpoints of format versions 1 and 2.

Only `auto` has changed since. Of its old state, the origin and what it had reported are read.
"""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.algorithm import Stage
from rdsa_jax._core.method import MethodState, is_method_state, method_state, with_method_state
from rdsa_jax._core.tally import Tally
from rdsa_jax._run.extras import earlier_with_room_for, with_room_for
from rdsa_jax._run.host_session import HostSession
from rdsa_jax._run.legs import Build, next_leg
from rdsa_jax._run.remeasure import Remeasured
from rdsa_jax._run.run_problem import Kept
from rdsa_jax._run.session import Compiled, Earlier, Session
from rdsa_jax._storage.leaves import as_tree, names_in, plain_leaves
from rdsa_jax._storage.old_formats.flat import in_leaves
from rdsa_jax._storage.old_formats.identity import is_auto
from rdsa_jax._storage.old_formats.version_3 import coupling, is_newer
from rdsa_jax._storage.snapshot import Header, Snapshot, read_history, restore_step_in_hand

_TALLY_LEAVES = {1: 6, 2: 8}
_AUTO_LEAVES = {1: 19, 2: 42}
_ORIGIN = {1: 0, 2: 1}
Leaves = Iterator[np.ndarray]


def read_like(like: Any, leaves: Leaves, what: str = "method") -> Any:
    """These versions stored leaves by position. Make a tree like `like` of the next ones."""
    return as_tree(like, list(itertools.islice(leaves, len(jax.tree.leaves(like)))), what)


def complete_header(header: Header) -> Header:
    """Give an old header the entries that it lacks."""
    header = {"leg": None, "stop": None, "noisy_constraints": 0, "residuals": 0} | header
    # Whether an `AskTell` had been asked is not on record, so assume that it had.
    asked = header["identity"]["objective"] is None
    if is_auto(header["identity"]):  # In a leg, any budget is accepted.
        header["first_leg"] = header["leg"] is None
        header["leg"] = header["leg"] or [0, 0, header["identity"]["budget"]]
    return header | {"watched": header["stop"] is not None, "handed_out": asked}


def migrate(session: Session, snapshot: Snapshot, build: Build) -> Session:
    """Return the saved run, given a session that was built with `settings_then`."""
    header = snapshot.header
    if not is_auto(header["identity"]):
        _restore(session, snapshot, None)
        restore_step_in_hand(session, snapshot)
        return session
    old, states = _OldAuto(session, header), list[Any]()
    _restore(old, snapshot, states)
    old.skip_if_stopped()
    return _hand_over(old, states[_ORIGIN[header["version"]]], snapshot, build)


class _OldAuto(Session):
    """A run with the steps that `auto` then had. It can be reported, but not advanced."""

    def __init__(self, like: Session, header: Header) -> None:
        program, self.on_host = like.program, like.on_host
        budget = program.settings.budget - program.settings.remeasure
        cost = _step_cost(header, program.description.layout.size, budget)
        description = program.description._replace(stages=(Stage(steps=budget // cost, cost=cost),))
        with self.precision():
            compiled = Compiled(dataclasses.replace(program, description=description), like.inputs)
        super().__init__(compiled, like.inputs)


def _step_cost(header: Header, n: int, budget: int) -> int:
    if header["version"] == 1:
        return json.loads(header["identity"]["method's steps"])[0][1]

    def cost(directions: int) -> int:
        return 2 * (directions + max(1, round(directions / 4))) + 3

    directions = n if n <= 100 else 8
    while directions > 2 and 6 * cost(directions) > budget:
        directions = min(directions - 1, 8)
    return cost(directions)


def _restore(session: Session, snapshot: Snapshot, auto_state: list[Any] | None) -> None:
    """`auto_state`, if given, is filled with the arrays of the old `auto`."""
    header, leaves, fresh = snapshot.header, iter(snapshot.leaves), session.run_state()
    version = header["version"]

    def read_state(like: Any) -> Any:
        if not is_method_state(like):
            return read_like(like, leaves)
        tally = _read_tally(like.tally, leaves, version)
        if auto_state is None:
            return MethodState(tally, _read_algorithm(like.algorithm_state, leaves))
        auto_state.extend(itertools.islice(leaves, _AUTO_LEAVES[version]))
        return MethodState(tally, _findings(tally, auto_state, version))

    def read_records(slots: Any) -> Any:
        records = np.s_[:, : session.program.records]
        return read_like(jax.tree.map(lambda x: np.asarray(x)[records], slots), leaves, "history")

    with session.precision():
        run_state = fresh._replace(
            params=read_like(fresh.params, leaves, "start"),
            state=jax.tree.map(read_state, fresh.state, is_leaf=is_method_state),
            past_params=read_records(fresh.past_params),
            past_values=read_records(fresh.past_values),
            remeasured=read_like(fresh.remeasured, leaves),
            watch=read_like(fresh.watch, leaves),
        )
        extras = session.program.settings.extras
        session.restore(header["step"], with_room_for(extras, run_state))
    if header["leg"] and not header.get("first_leg"):
        rest = [leaf if session.inputs.runs else leaf[None] for leaf in leaves]
        runs, history = len(rest[0]), read_history(run_state.params, rest[3:])
        joins_at = np.full(runs, session.program.first_step, "int32")
        unsettled = np.zeros(runs, bool), np.zeros((runs, 0))
        earlier = Earlier(rest[0], rest[1], rest[2], joins_at, *unsettled, history)
        session.earlier = earlier_with_room_for(extras, earlier)


def _read_algorithm(like: Any, leaves: Leaves) -> Any:
    """Leaves that the state has gained since keep their defaults."""
    found: list[np.ndarray] = []
    for name, default in zip(names_in(like, "state"), plain_leaves(like), strict=True):
        found += [default] if is_newer(name) else itertools.islice(leaves, 1)
    return as_tree(like, found)


def _read_tally(like: Tally, leaves: Leaves, version: int) -> Tally:
    names = Tally._fields[: _TALLY_LEAVES[version]]
    # Version 1 did not record whether the loss had changed, so assume that it had.
    level = np.full_like(like.alarm_level, np.finfo(like.alarm_level.dtype).max)
    found = {name: read_like(getattr(like, name), leaves) for name in names}
    found.setdefault("alarm_level", level)
    return like._replace(**found)


def _findings(tally: Tally, state: list[np.ndarray], version: int) -> Kept:
    """The Hessian, error bars and constraints that the state's `report` gave."""
    if version == 1:
        probes, bend, error = state[3], state[4], state[18]
        probes = probes.swapaxes(1, 2) if probes.ndim == 3 else probes
        levels = level_errors = error[:, :0]
    else:
        probes, window = state[14], state[30]
        levels, variances, error, bend, may_hide_a_valley = state[37:]
        level_errors = np.sqrt(variances / np.maximum(window, 1)[:, None])
        error = np.where(may_hide_a_valley[:, None] & (_coupling(probes) > 1 / 3), -1, error)
    with np.errstate(all="ignore"):
        if probes.ndim == 2:
            hessian = (np.sqrt(bend)[:, None] / probes) ** 2
        else:  # NumPy would refuse a singular matrix.
            root = np.sqrt(bend)[:, None, None] * np.asarray(jnp.linalg.inv(probes))
            hessian = root @ root.swapaxes(1, 2)
    error = np.where(error < 0, np.nan, error).astype(hessian.dtype)
    return Kept(tally.steps_taken, hessian, error, levels, level_errors)


def _coupling(probes: np.ndarray) -> np.ndarray:
    if probes.ndim == 2:
        return np.zeros_like(probes)
    return coupling(probes)


def _hand_over(old: _OldAuto, origin: np.ndarray, snapshot: Snapshot, build: Build) -> Session:
    """Start the present method at the old answer, with everything that was paid for counted."""
    (header, _, ledger), program = snapshot, old.program
    stepping, reached = old.step < program.iterations, old.reached()
    owed, set_aside = 0, (0, 0)
    if not stepping:  # Whatever the old steps left of this budget stays unspent.
        set_aside = 0, program.settings.budget
    elif header["handed_out"] and old.on_host:
        owed = program.cost_at(old.step)
        set_aside = 1, owed
    else:
        steps = [
            rows for (_, step), rows in ledger.items() if old.step <= step < program.iterations
        ]
        reached = _with_journal(reached, steps)
    old.kept = _as_last_reported(old)
    session = next_leg(
        old,
        build,
        program.settings,
        same_stop=True,
        restart=True,
        reached=reached,
        set_aside=set_aside,
    )
    run_state = session.run_state()
    blank = method_state(run_state.state).algorithm_state
    started = blank._replace(origin=in_leaves(origin, like=blank.origin))
    with session.precision():
        session.restore(
            session.step,
            run_state._replace(state=with_method_state(run_state.state, algorithm_state=started)),
        )
    if isinstance(session, HostSession) and not old.done and (owed or not stepping):
        # Values of an owed step are still to be counted, and those of the answer are still good.
        session.owed = owed
        session.handed_out = session.moment if header["handed_out"] else None
        entries = ledger.get((program.stage_at(old.step), old.step), {})
        session.ledger = {session.moment: dict(entries)}
    return session


def _as_last_reported(old: _OldAuto) -> Kept:
    """Those versions reported noisy constraints from the remeasured values alone."""
    run_state, settings = old.run_state(), old.program.settings
    kept, count = method_state(run_state.state).algorithm_state, settings.noisy_constraints
    if not (count and old.done and settings.remeasure > 1):
        return kept
    means = np.asarray(Remeasured.unpack(run_state.remeasured).constraint_means)
    return kept._replace(levels=np.hstack([kept.levels[:, :-count], means]))


def _with_journal(reached: Earlier, steps: list[Any]) -> Earlier:
    nfev, nit, nfailed = (count.copy() for count in reached[:3])
    for rows in steps:
        nit[list({run for run, _ in rows})] += 1
        for (run, _), row in rows.items():
            nfev[run] += 1
            nfailed[run] += not math.isfinite(row[0])
    return reached._replace(nfev=nfev, nit=nit, nfailed=nfailed)
