"""Reading a traced function: its operations, its fingerprint, and rough facts about its size."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from rdsa_jax._core.checks import is_key, is_traced

T = TypeVar("T")
_SMALL = 2**12  # entries, which are quicker to read than the rest of a trace
# Older JAX has it in jax.core.
_jaxprs_in = getattr(core, "jaxprs_in_params", None) or jax.core.jaxprs_in_params
_SELF_THREADED = {"fft"} | {
    value.name for value in vars(jax.lax.linalg).values() if isinstance(value, core.Primitive)
}


def bind(eqn: Any, *operands: Any) -> Any:
    """Apply an equation's operation to new operands."""
    with eqn.ctx.manager:
        params = eqn.primitive.get_bind_params(eqn.params)
        functions, params = params if isinstance(params, tuple) else ((), params)  # jax 0.8
        return eqn.primitive.bind(*functions, *operands, **params)


def scan_operands(eqn: Any, operands: list[T]) -> tuple[list[T], list[T], list[T]]:
    """A scan's constants, its first carry, and what it takes a row of at each turn."""
    body = eqn.params["jaxpr"].jaxpr

    def count_unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    # JAX versions record these counts differently, but the shapes always tell.
    carried = count_unstacked(eqn.outvars, body.outvars)
    end = count_unstacked(eqn.invars, body.invars)
    return operands[: end - carried], operands[end - carried : end], operands[end:]


def constants_in(function: Any) -> Iterator[Any]:
    """The values that a traced function closes over, at any depth."""
    yield from getattr(function, "consts", ())
    for eqn in getattr(function, "jaxpr", function).eqns:
        yield from (atom.val for atom in eqn.invars if isinstance(atom, core.Literal))
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from constants_in(inner)


class Footprint(NamedTuple):
    largest: int  # elements in the largest intermediate array
    work: int  # elements computed in all
    operations: int  # in its trace, with a loop's body counted once
    observable: bool  # whether it calls the host, which would see a padded or merged call
    sharded: bool  # whether a part of it spans devices
    self_threaded: bool  # whether it shares a batch out among XLA's threads, and waits for them


def footprint(jaxpr: Any) -> Footprint:
    largest, work, observable = 1, 0, bool(jaxpr.effects)
    sharded = self_threaded = False
    operations = 0
    for eqn in jaxpr.eqns:
        size = max((math.prod(getattr(v.aval, "shape", ())) for v in eqn.outvars), default=0)
        inner = [footprint(sub) for sub in _jaxprs_in(eqn.params)]
        if inner or eqn.primitive.name == "dynamic_update_slice":
            size = 0  # counted inside, or written in place
        largest = max([largest, size] + [sub.largest for sub in inner])
        operations += sum(sub.operations for sub in inner) or 1
        # A while loop's length is unknown, so guess.
        repeats = 100 if eqn.primitive.name == "while" else eqn.params.get("length", 1)
        work += size + repeats * sum(sub.work for sub in inner)
        if eqn.primitive.name == "shard_map":  # Its collectives count as effects, but only inside.
            sharded = True
        else:
            observable |= "callback" in eqn.primitive.name or any(sub.observable for sub in inner)
            sharded |= any(sub.sharded for sub in inner)
        if eqn.primitive.name != "custom_vmap_call":  # That is batched by a rule of its own.
            self_threaded |= eqn.primitive.name in _SELF_THREADED
            self_threaded |= any(sub.self_threaded for sub in inner)
    return Footprint(largest, work, operations, observable, sharded, self_threaded)


def fingerprint(closed: Any, *, skim: bool = False) -> str:
    """A hash of the operations, of what feeds each, and of the numbers that are compiled in.

    With `skim`, a large JAX array counts by its identity, which holds only while the trace is kept.
    """
    total = hashlib.sha256()

    def add(value: Any, numbers: dict[Any, int]) -> None:
        if hasattr(value, "eqns"):
            jaxpr, numbers = getattr(value, "jaxpr", value), {}
            add((*getattr(value, "consts", ()), *jaxpr.constvars, *jaxpr.invars), numbers)
            for eqn in value.eqns:
                add((eqn.primitive.name, *eqn.invars, *eqn.params.values(), *eqn.outvars), numbers)
            add(tuple(jaxpr.outvars), numbers)
        elif isinstance(value, core.Var):
            total.update(f"%{numbers.setdefault(value, len(numbers))} ".encode())
        elif isinstance(value, tuple | list):
            for part in value:
                add(part, numbers)
        elif isinstance(value, core.Literal):
            total.update(np.asarray(value.val).tobytes())
        elif isinstance(value, int | float | str):
            total.update(repr(value).encode())
        elif skim and isinstance(value, jax.Array) and not is_traced(value) and value.size > _SMALL:
            total.update(f"@{id(value)} ".encode())
        elif hasattr(value, "__array__") and not is_traced(value):
            if not getattr(value, "is_fully_addressable", True):
                return
            with jax.core.eval_context():
                value = jax.random.key_data(value) if is_key(value) else value
                total.update(np.asarray(value).tobytes())

    add(closed, {})
    return total.hexdigest()


def steady_trace(fun: Callable[..., Any], *args: Any) -> Any:
    """The trace of `fun`, or None if tracing it again gives another one."""

    def trace() -> Any:
        # A new function each time, or JAX would reuse the first trace.
        return jax.make_jaxpr(lambda *xs: fun(*xs))(*args)

    def afresh(mark: str) -> Any:
        # JAX also keeps the traces of jitted helpers and loop bodies, but apart for each mark.
        with set_xla_metadata(rdsa_trace=mark):
            return trace()

    def same(one: Any, other: Any) -> bool:
        # Both nearly always hold the very same data, which then need not be read.
        if fingerprint(one, skim=True) == fingerprint(other, skim=True):
            return True
        return fingerprint(one) == fingerprint(other)

    first, second = trace(), afresh("second")
    # A helper's first trace may be an old one, from before the user changed what it reads.
    return first if same(first, second) or same(second, afresh("third")) else None
