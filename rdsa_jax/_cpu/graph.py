"""A traced function as one flat list of operations, without repeated or unused ones.

XLA's CPU compiler copies a cheap operation into each of its consumers. In a long step the copies
outnumber the operations several times over, and all of them are compiled and run. Knowing how
often each value is used lets `lanes` have it stored instead.
"""

import collections
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

# For each kind of call that is inlined, the parameter that holds its function.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


class Operation(NamedTuple):
    """Values are known by number."""

    eqn: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Graph(NamedTuple):
    """The function's arguments are the values 0, 1, 2 and so on."""

    constants: dict[int, Any]
    operations: list[Operation]
    outputs: list[int]
    uses: collections.Counter[int]  # by operations, and as an output


def graph_of(closed: Any) -> Graph:
    builder = _Builder(arguments=len(closed.jaxpr.invars))
    outputs = builder.inline(closed, list(range(len(closed.jaxpr.invars))))

    uses, needed = collections.Counter(outputs), []
    for operation in reversed(builder.operations):
        if operation.eqn.effects or any(uses[value] for value in operation.outputs):
            needed.append(operation)
            uses.update(set(operation.inputs))
    return Graph(builder.constants, needed[::-1], outputs, uses)


class _Builder:
    def __init__(self, arguments: int) -> None:
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._count = arguments
        self._seen: dict[Any, Any] = {}  # the values of each literal and operation so far

    def inline(self, closed: Any, arguments: list[int]) -> list[int]:
        """Add a function's operations, and return its outputs."""
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values.update(zip(jaxpr.constvars, map(self._constant, closed.consts), strict=True))

        def read(atom: Any) -> int:
            return self._literal(atom) if isinstance(atom, core.Literal) else values[atom]

        for eqn in jaxpr.eqns:
            inputs = [read(atom) for atom in eqn.invars]
            if function := _CALLS.get(eqn.primitive.name):
                outputs = self.inline(eqn.params[function], inputs)
            else:
                outputs = list(self._operation(eqn, tuple(inputs)))
            values.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _new_value(self) -> int:
        self._count += 1
        return self._count - 1

    def _constant(self, constant: Any) -> int:
        value = self._new_value()
        self.constants[value] = constant
        return value

    def _literal(self, literal: Any) -> int:
        key = literal.aval, np.asarray(literal.val).tobytes()
        if key not in self._seen:
            self._seen[key] = self._constant(literal.val)
        return self._seen[key]

    def _operation(self, eqn: Any, inputs: tuple[int, ...]) -> tuple[int, ...]:
        key = _key_of(eqn, inputs)
        if key not in self._seen:
            self._seen[key] = tuple(self._new_value() for _ in eqn.outvars)
            self.operations.append(Operation(eqn, inputs, self._seen[key]))
        return self._seen[key]


def _key_of(eqn: Any, inputs: tuple[int, ...]) -> Any:
    """Equal for two operations that must give the same values."""
    if eqn.effects:
        return object()
    key = eqn.primitive, inputs, tuple(eqn.params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return key
