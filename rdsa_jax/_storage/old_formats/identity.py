"""Recognizing a run by the identity that format versions 1 and 2 stored."""

import functools
import hashlib
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.checks import is_key
from rdsa_jax._core.trees import sortable
from rdsa_jax._door.host import Host
from rdsa_jax._door.runs import PerRun
from rdsa_jax._run.session import Session
from rdsa_jax._storage.behaviour import OLD_POINTS, old_constraint_values
from rdsa_jax._storage.digests import array_bytes
from rdsa_jax._storage.identity import Identity, differences

# Those versions did not record these, although a run could have them.
_UNRECORDED = ("start's labels", "constraints' limits", "method's mask", "fidelity")


def old_differences(
    saved: Identity, current: Identity, session: Session, fun: Any, args: tuple[Any, ...]
) -> list[str]:
    """Spell `current` as those versions did. Any entry that they could not have is a difference."""
    (form, shared, own, _), settings = session.inputs, session.program.settings
    saved = {"kinds": "", "constraints": []} | saved  # Version 1 had neither.
    starts, objective = len(form.free), current["objective"]
    if isinstance(objective, str):
        objective = _name(fun.fun if isinstance(fun, Host) else fun)
    elif objective is not None:
        objective = [row[0] for row in objective[:OLD_POINTS]]
    then = {
        "start": old_digest((shared.leaves[:starts], own.leaves[:starts])),
        "mask": old_digest(form.free),
        "bounds": old_digest(shared.box),
        "scale": old_digest(shared.scale),
        "key": old_digest(shared.key_data),
        "remeasure": settings.remeasure,
        "common_random_numbers": settings.common_random_numbers,
        "args": old_digest(args),
        "objective": objective,
        "history setting": settings.history,
        "kinds": "" if form.codec.trivial else " ".join(form.codec.codings),
        "constraints": [],
    }
    if form.known is not None:
        with session.precision():
            values = old_constraint_values(session.inputs).tolist() if saved["constraints"] else []
        then["constraints"] = [*values, float(form.known.keep_feasible)]
    saved.setdefault("history setting", settings.history)
    if is_auto(saved):
        saved = {k: v for k, v in saved.items() if k not in ("method's steps", "history")}
        saved["method"] = "auto"
    elif "fidelity" in current:  # Its stored moves came from calls that the user paid for.
        then["method"] = saved["method"]
    current = {name: value for name, value in current.items() if name not in _UNRECORDED}
    return differences(saved, current | then)


def is_auto(saved: Identity) -> bool:
    return saved["method"] == list(b"auto")


def old_digest(tree: Any) -> str:
    """Hash the numbers and strings in `tree`. Other objects count by their type alone."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(sortable(tree)):
        if isinstance(leaf, PerRun):
            total.update(old_digest(leaf.value).encode())
            continue
        if is_key(leaf):
            leaf = jax.random.key_data(leaf)
        plain = isinstance(leaf, int | float | complex | str | bytes) or hasattr(leaf, "__array__")
        array = np.asarray(leaf if plain else None)
        total.update(
            array_bytes(np.asarray(type(leaf).__name__) if array.dtype == object else array)
        )
    return total.hexdigest()[:32]


def _name(fun: Any) -> str:
    if isinstance(fun, functools.partial):
        return f"{_name(fun.func)}:{old_digest((fun.args, fun.keywords))}"
    return getattr(fun, "__name__", type(fun).__name__)
