"""What tells one run from another, so that a checkpoint resumes only its own.

Every field of the checked problem and of the settings counts, unless it is left out here by name.
Code changes between releases, so functions are recognized by what they compute. Lists of floats are
compared up to rounding, and everything else exactly.
"""

from typing import Any

import jax
import numpy as np

from rdsa_jax._core.trees import is_none
from rdsa_jax._door.host import Host
from rdsa_jax._door.inputs import Inputs
from rdsa_jax._door.per_step import marks_in
from rdsa_jax._run.cache import MOVES, cached
from rdsa_jax._run.plan import Settings
from rdsa_jax._run.program import Program
from rdsa_jax._run.session import Session
from rdsa_jax._storage.behaviour import (
    constraint_values,
    method_moves,
    objective_outputs,
    per_step_values,
)
from rdsa_jax._storage.digests import digest, given_fields
from rdsa_jax._storage.snapshot import SHOWN

Identity = dict[str, Any]

_MAY_CHANGE = ("budget", "stop", "leg", "extras", *SHOWN)
_DESCRIBED_APART = ("leaves", "treedef", "constants", "run_index", "known", "method", "gains")
_CODE_OF_CONSTRAINTS = ("parts", "definition", "differentiable")
# What the user calls a field.
_TITLES = {
    "free": "mask",
    "box": "bounds",
    "limits": "bounds",
    "codec": "kinds",
    "key_data": "key",
    "key_impl": "key",
    "history": "history setting",
}
_MOST_OUTPUTS = 64
ATTRIBUTES = "attribute of the objective or of args"


def identify(session: Session, fun: Any, args: tuple[Any, ...], asked: Settings) -> Identity:
    """It is that of the run as first planned, so it holds through every leg.

    `asked` are the call's own settings. Like its program, the method is traced anew if they change.
    """
    inputs, settings = session.inputs, session.program.settings
    unseen: dict[str, Any] = dict.fromkeys(SHOWN, 0)
    settings = settings._replace(stop=None, **unseen)
    if session.program.offers.plans_by_budget:
        settings = settings._replace(budget=session.program.planned_budget, leg=None)
    with session.precision():
        program = Program.of(inputs, settings)
        return {
            **_values(inputs, program),
            "args": digest(args, attributes=False),
            ATTRIBUTES: attributes_of(fun, args),
            **_objective(inputs, fun),
            **_per_step(args),
            **_constraints(inputs),
            **_method(inputs, program, asked),
        }


def attributes_of(fun: Any, args: tuple[Any, ...]) -> str | None:
    """What the user's dataclasses hold, or None if there are none.

    A run that finds this changing, as a count of calls does, stores None in its place.
    """
    given = fun.fun if isinstance(fun, Host) else None, args
    found = digest(given)
    return None if found == digest(given, attributes=False) else found


def differences(saved: Identity, current: Identity) -> list[str]:
    def same(name: str, a: Any, b: Any) -> bool:
        if not (isinstance(a, list) and isinstance(b, list)):
            return a == b
        if np.shape(a) != np.shape(b):
            return False
        # A method's differences magnify rounding, which varies with the machine and with JAX.
        share = 1e-2 if name == "method" else 1e-4
        # Where a column of a table passes through zero, its next entry shows the rounding.
        floor = 1e-6 * np.sort(np.abs(b), axis=0)[1] if np.ndim(b) == 2 else 0
        with np.errstate(over="ignore"):
            return bool(np.all(np.abs(np.subtract(a, b)) <= share * np.abs(b) + floor))

    names = [*current, *(name for name in saved if name not in current and name != "budget")]
    for name in ("objective", ATTRIBUTES):  # An `AskTell` has neither.
        if saved.get(name) is None or current[name] is None:
            names.remove(name)
    return [name for name in names if not same(name, saved.get(name), current.get(name))]


def _values(inputs: Inputs, program: Program) -> Identity:
    form, shared, own, runs = inputs
    fields = dict[str, list[Any]]()
    for record in (form, shared, own, program.settings):
        for name, value in given_fields(record).items():
            if name not in _MAY_CHANGE + _DESCRIBED_APART:
                # The start's labels have an entry of their own.
                held = jax.tree.leaves(value, is_leaf=is_none)
                fields.setdefault(_TITLES.get(name, name), []).append((name, held))
    return {
        "start": _start(inputs),
        "start's labels": digest(form.treedef.children()[0]),
        "runs": runs,
        **{title: digest(values) for title, values in fields.items()},
    }


def _start(inputs: Inputs) -> str:
    count = len(inputs.form.free)
    return digest((inputs.shared.leaves[:count], inputs.own.leaves[:count]))


def _objective(inputs: Inputs, fun: Any) -> Identity:
    if fun is None:
        return {"objective": None}
    outputs = None if isinstance(fun, Host) else objective_outputs(inputs, fun)
    if outputs is None:
        return {"objective": digest(fun.fun if isinstance(fun, Host) else fun, attributes=False)}
    if outputs.shape[1] > _MOST_OUTPUTS:
        groups = np.array_split(outputs[:, 1:], _MOST_OUTPUTS - 1, axis=1)
        sizes = (np.abs(group / group.shape[1]).sum(axis=1) for group in groups)
        outputs = np.column_stack([outputs[:, 0], *sizes])
    return {"objective": np.nan_to_num(outputs).tolist()}


def _per_step(args: tuple[Any, ...]) -> Identity:
    """Rows count as part of `args`, but a function counts there only by its name."""
    functions = [mark for mark in marks_in(args) if callable(mark.source)]
    values = [value for mark in functions for value in per_step_values(mark) or ()]
    return {"function in per_step": values} if values else {}


def _constraints(inputs: Inputs) -> Identity:
    if inputs.form.known is None:
        return {}
    fields = given_fields(inputs.form.known)
    return {
        "constraints": constraint_values(inputs).tolist(),
        "constraints' limits": digest({k: fields[k] for k in fields.keys() - _CODE_OF_CONSTRAINTS}),
    }


def _method(inputs: Inputs, program: Program, asked: Settings) -> Identity:
    description, layout = program.description, program.description.layout
    moved = jax.tree.leaves(layout.treedef.unflatten([True] * len(layout.shapes)), is_leaf=is_none)
    identity = {"method's mask": digest(moved)}
    if (name := program.offers.checkpoint_name) is not None:
        options = given_fields(description.algorithm)
        return identity | {"method": name} | {k: digest(v) for k, v in options.items()}
    static = *asked, program.settings.budget, inputs.form, inputs.runs, _start(inputs)
    values = inputs.shared, inputs.own
    moves, spared = cached(lambda: method_moves(inputs, program), static, values, MOVES)
    return identity | {
        "method": moves.tolist(),
        "method's steps": str([[stage.steps, stage.cost] for stage in program.stages]),
        "history": program.records,
        **{"fidelity": digest(fun, attributes=False) for fun in spared},  # noqa: B035
    }
