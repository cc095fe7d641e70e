"""What tells one run from another, so that a checkpoint resumes only its own.

Code and compiled programs change between releases, so an objective and a method are recognized by
what they compute. Lists of floats are compared up to rounding, and everything else exactly.
"""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._checks import is_key
from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._execution.session import Session
from rdsa_jax._measure.host import Host
from rdsa_jax._measure.traced import TracedMeasure
from rdsa_jax._measure.trees import merge
from rdsa_jax._problem.inputs import PerRun, Values


def identify(session: Session, fun: Any, args: tuple[Any, ...]) -> dict[str, Any]:
    program, (form, shared, own, runs) = session.program, session.inputs
    first = jax.tree.map(lambda leaf: leaf[0], own)
    starts = len(form.free)
    with session.precision():
        objective = _objective(session, fun, first)
        method = quick_jit(functools.partial(_method_behaviour, session))(shared, first)
    identity = {
        "start": digest((shared.leaves[:starts], own.leaves[:starts])),
        "mask": digest(form.free),
        "bounds": digest(shared.box),
        "scale": digest(shared.scale),
        "key": digest(shared.key_data),
        "runs": runs,
        "remeasure": program.settings.remeasure,
        "common_random_numbers": program.settings.common_random_numbers,
        "args": digest(args),
        "objective": objective,
        "method": np.nan_to_num(np.asarray(method, float)).tolist(),
        "history setting": program.settings.history,
        "kinds": "" if form.codec.trivial else " ".join(form.codec.codings),
        "constraints": _constraints(session, first),
    }
    if program.description.name is None:  # `auto` may change its steps from release to release.
        identity["method's steps"] = str([list(stage) for stage in program.stages])
        identity["history"] = program.records
    return identity


def _constraints(session: Session, first: Values) -> list[float]:
    form, shared = session.inputs.form, session.inputs.shared
    if form.known is None:
        return []
    with session.precision():
        x0 = form.assemble(*jax.tree.map(jnp.asarray, (shared, first)))[0]
        moved = jax.tree.map(lambda x: x + _pattern(x) / 100, x0)
        rows = form.known.rows(form.codec.decode(x0, shared.limits, moved, False))
    return [*np.nan_to_num(np.asarray(rows, float)).tolist(), float(form.known.keep_feasible)]


def differences(saved: dict[str, Any], current: dict[str, Any]) -> list[str]:
    def same(name: str, a: Any, b: Any) -> bool:
        if isinstance(a, list) and isinstance(b, list):
            # A method's differences magnify rounding, which varies with the machine and with JAX.
            slack = 1e-2 if name == "method" else 1e-4
            return len(a) == len(b) and np.allclose(a, b, rtol=slack, atol=0)
        return a == b

    saved = {"kinds": "", "constraints": []} | saved  # Version 1 had neither.
    if saved["objective"] is None or current["objective"] is None:  # An `AskTell` has none.
        saved = saved | {"objective": current["objective"]}
    return [
        name for name, value in current.items() if not same(name, saved.get(name, value), value)
    ]


def digest(tree: Any) -> str:
    """Hash the numbers and strings in `tree`. Other objects count by their type alone."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, PerRun):
            total.update(digest(leaf.value).encode())
            continue
        if is_key(leaf):
            leaf = jax.random.key_data(leaf)
        plain = isinstance(leaf, int | float | complex | str | bytes) or hasattr(leaf, "__array__")
        array = np.asarray(leaf if plain else None)
        if array.dtype == object:
            array = np.asarray(type(leaf).__name__)
        total.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()[:32]


def _name(fun: Any) -> str:
    if isinstance(fun, functools.partial):
        return f"{_name(fun.func)}:{digest((fun.args, fun.keywords))}"
    return getattr(fun, "__name__", type(fun).__name__)


def _objective(session: Session, fun: Any, first: Values) -> Any:
    """Values at three points near the start, unless the objective could notice the calls."""
    if fun is None or isinstance(fun, Host):
        return fun and _name(fun.fun)
    shared = session.inputs.shared
    x0, free, args = session.inputs.form.assemble(*jax.tree.map(jnp.asarray, (shared, first)))
    decode = functools.partial(session.inputs.form.codec.decode, x0, shared.limits)
    measure, key = TracedMeasure(fun, args), jax.random.key(0, impl="threefry2x32")
    if measure.inspect(decode(x0), key).observable:
        return _name(fun)

    def value(offset: Array) -> Array:
        moved = jax.tree.map(lambda x: (x + offset * _pattern(x)).astype(x.dtype), free)
        moved = moved if shared.box is None else shared.box.clip(moved)
        return measure.value(decode(merge(moved, x0)), key)

    values = np.asarray(quick_jit(jax.vmap(value))(jnp.array([0.0, 0.3, -0.7])), float)
    return np.nan_to_num(values).tolist()


def _pattern(x: Array) -> Array:
    return 1 + jnp.cos(jnp.arange(x.size, dtype="float32")).reshape(x.shape) / 2


def _method_behaviour(session: Session, shared: Values, first: Values) -> Array:
    """Where the method probes and moves on a fixed function, early and late in each stage."""
    program, seen = session.program, []
    if program.description.name is not None:
        return jnp.asarray(list(program.description.name.encode()), "float32")

    def summary(tree: Any) -> Array:
        return sum(jnp.sum(jnp.abs(x) * _pattern(x)) for x in jax.tree.leaves(tree))  # type: ignore

    def stand_in(params: Any) -> Array:
        free = [
            x for x, keep in zip(jax.tree.leaves(params), program.form.free, strict=True) if keep
        ]
        return summary([jnp.exp(jnp.tanh(x + _pattern(x))) for x in free])

    # From zero and without bounds, the parameters are the sum of the updates.
    shared = shared._replace(box=None, scale=None, limits=None)
    program = dataclasses.replace(program, form=dataclasses.replace(program.form, known=None))
    carry = program.start(shared, first)
    origin = jax.tree.map(jnp.zeros_like, carry.params)
    key = jax.random.key(0, impl="threefry2x32")
    for stage, start, stop in program.pieces(0, program.iterations):

        def probe(carry: Any, count: Array, stage: int = stage) -> tuple[Any, Array]:
            run = first, key, carry._replace(params=origin)
            carry = program.step(lambda _: TracedMeasure(stand_in), stage, (shared, count), run)
            return carry, summary(carry.params)

        counts = jnp.asarray(np.linspace(start, stop - 1, 4).round(), "int32")
        carry, moves = jax.lax.scan(probe, carry, counts)
        seen.append(moves)
    return jnp.concatenate(seen)
