"""A traced function as its operations and, apart from them, the numbers that it read from outside.

A program compiled for the operations then serves every later call, and is never stale.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from rdsa_jax._adapters.control_flow import LOOP_OPTIONS, bodies_of, with_bodies
from rdsa_jax._core.jaxprs import bind

# These hold a function and rules for transforming it, of which only the function counts.
_WRAPPED = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_steady: collections.deque[int] = collections.deque(maxlen=64)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Operations:
    outline: tuple[Any, ...]
    results: Any
    jaxpr: Any = dataclasses.field(compare=False)


class _Numbers(NamedTuple):
    """What a jaxpr reads from outside."""

    constants: list[Any]
    # In the order of their use. A loop or a conditional adds the `_Numbers` of each of its bodies.
    literals: list[Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    operations: _Operations
    numbers: _Numbers

    @classmethod
    def of(cls, fun: Callable[..., Any], *examples: Any) -> "Recipe":
        """Raises NotImplementedError for a function whose operations are new at every call."""
        recipe = cls._traced(fun, examples)
        if hash(recipe.operations) not in _steady:
            if recipe.operations != cls._traced(fun, examples).operations:
                raise NotImplementedError
            _steady.append(hash(recipe.operations))
        return recipe

    @classmethod
    def _traced(cls, fun: Callable[..., Any], examples: Any) -> "Recipe":
        # A new function each time, or JAX would reuse the first trace.
        closed, results = jax.make_jaxpr(lambda *xs: fun(*xs), return_shape=True)(*examples)
        outline, numbers = _split(closed)
        return cls(_Operations(outline, jax.tree.structure(results), closed.jaxpr), numbers)

    def __call__(self, *arguments: Any) -> Any:
        results = _evaluate(self.operations.jaxpr, self.numbers, *jax.tree.leaves(arguments))
        return self.operations.results.unflatten(results)


def _split(closed: Any) -> tuple[tuple[Any, ...], _Numbers]:
    """A jaxpr's outline, and the numbers that it leaves out."""
    numbers = _Numbers(constants=list(getattr(closed, "consts", ())), literals=[])

    def outline_body(body: Any) -> tuple[Any, ...]:
        outline, inner_numbers = _split(body)
        numbers.literals.append(inner_numbers)
        return outline

    return _outline(_opened(closed), numbers.literals.append, outline_body), numbers


def _evaluate(jaxpr: Any, numbers: _Numbers, *arguments: Any) -> list[Any]:
    literals = iter(numbers.literals)
    given = [*numbers.constants, *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> Any:
        if _is_literal(atom):
            return jax.lax.convert_element_type(next(literals), atom.aval.dtype)
        return known[atom]

    for eqn in jaxpr.eqns:
        bodies = [
            functools.partial(_evaluate, _opened(body), next(literals)) for body in bodies_of(eqn)
        ]
        operands = [read(atom) for atom in eqn.invars]
        found = with_bodies(eqn, bodies, operands) if bodies else bind(eqn, *operands)
        found = found if eqn.primitive.multiple_results else [found]
        known.update(zip(eqn.outvars, found, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def _outline(
    jaxpr: Any, note: Callable[[np.ndarray], Any], note_body: Callable[[Any], Any]
) -> tuple[Any, ...]:
    """Equal for two traces with the same operations.

    A literal counts as `note(literal)`, and a body of a loop or conditional as `note_body(body)`.
    """
    places: dict[Any, int] = {}

    def define(variables: Any) -> tuple[Any, ...]:
        for variable in variables:
            places[variable] = len(places)
        return tuple(variable.aval for variable in variables)

    def use(atom: Any) -> Any:
        if _is_literal(atom):
            return atom.aval, note(np.asarray(atom.val, atom.aval.dtype))
        return places[atom]

    lines: list[Any] = [define([*jaxpr.constvars, *jaxpr.invars])]
    for eqn in jaxpr.eqns:
        name, params = eqn.primitive.name, eqn.params
        if eqn.effects or "callback" in name:  # Its exceptions must reach the user as they are.
            raise NotImplementedError
        if bodies := bodies_of(eqn):
            options = tuple(params.get(option) for option in LOOP_OPTIONS)
            settings = options, tuple(map(note_body, bodies))
        elif name in _WRAPPED:
            settings = _setting(params[_WRAPPED[name]])
        else:
            settings = _setting(tuple(params.items()))
        lines.append((name, settings, tuple(map(use, eqn.invars)), define(eqn.outvars)))
    return (*lines, tuple(map(use, jaxpr.outvars)))


def _setting(value: Any) -> Any:
    if hasattr(value, "eqns"):
        constants = tuple(map(_Same, getattr(value, "consts", ())))
        return constants, _outline(_opened(value), np.ndarray.tobytes, _setting)
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    return value if value.__hash__ else _Same(value)


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
