"""Replaying a traced function on `Factored` weights.

    x @ (W + a·bᵀ) = x @ W + (x @ a)·bᵀ

Under `vmap` over a step's points only a and b are batched, so all points share one product with W.
This file follows the weights into calls, loops and branches, and `rules` takes them through single
operations. An operation that has no rule gets its operand written out, so values are always right.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import partial_eval

from rdsa_jax._core.jaxprs import bind, scan_operands
from rdsa_jax._core.leaves import Factored, written_out
from rdsa_jax._evaluate.factored.rules import JOINS, RULES

# For each kind of call, the parameter that holds its function. No derivative is taken of a
# measurement, so rules for derivatives and for rematerializing can be left behind.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
_ARITHMETIC = "add", "sub", "mul", "div"


class Interpreter:
    """Holds a function without its unused operations, which might write a leaf out for nothing.

    Attributes:
        without_rule: For each leaf that was written out, the first operation that needed it so.
    """

    def __init__(self, closed: Any) -> None:
        all_outputs = [True] * len(closed.jaxpr.outvars)
        pruned, _ = partial_eval.dce_jaxpr(closed.jaxpr, all_outputs, instantiate=True)
        self._function = core.ClosedJaxpr(pruned, closed.consts)
        self.without_rule: dict[str, str] = {}

    def __call__(self, *arguments: Any) -> list[Any]:
        return self._run_to_arrays(self._function, arguments, "the result")

    def _run(self, function: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(function, "jaxpr", function)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known.update(zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, [read(atom) for atom in eqn.invars])
            known.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _run_to_arrays(self, function: Any, arguments: Sequence[Any], operation: str) -> list[Any]:
        return self._as_arrays(self._run(function, arguments), operation)

    def _as_arrays(self, values: Sequence[Any], operation: str) -> list[Any]:
        for value in values:
            if isinstance(value, Factored):
                self.without_rule = dict.fromkeys(value.names, operation) | self.without_rule
        return [written_out(value) for value in values]

    def _apply(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        name = eqn.primitive.name
        if name in _ARITHMETIC:
            operands = [_unless_broadcast(x, eqn.outvars[0].aval.size) for x in operands]
        results = None
        if any(isinstance(operand, Factored) for operand in operands):
            with eqn.ctx.manager:
                results = self._by_rule_if_typed(eqn, operands)
        if results is None:
            results = bind(eqn, *self._as_arrays(operands, name))
        return results if eqn.primitive.multiple_results else [results]

    def _by_rule_if_typed(self, eqn: Any, operands: list[Any]) -> Any:
        """On Explicit axes, JAX refuses any step of a rule whose sharding it cannot infer."""
        try:
            return self._by_rule(eqn, operands)
        except Exception:
            if not any(atom.aval.sharding.mesh.explicit_axes for atom in eqn.invars):
                raise
            return None

    def _by_rule(self, eqn: Any, operands: list[Any]) -> Any:
        """The operation's result, or None if it needs its operands written out."""
        name = eqn.primitive.name
        if name in _CALLS:
            return self._run(eqn.params[_CALLS[name]], operands)
        if name in JOINS:
            return JOINS[name](eqn, *operands)
        if name in RULES:
            return RULES[name](eqn, *self._with_one_factored(operands, name))
        control_flow = {"scan": self._scan, "while": self._while, "cond": self._cond}
        return control_flow[name](eqn, operands) if name in control_flow else None

    def _with_one_factored(self, operands: list[Any], operation: str) -> list[Any]:
        """A rule takes one. Where weights meet, as an adapter's two do, the largest stays."""

        def claim(x: Any) -> tuple[bool, int]:
            return (not x.is_sum, x.centre.size) if isinstance(x, Factored) else (False, 0)

        claims = list(map(claim, operands))
        kept = claims.index(max(claims))
        before = self._as_arrays(operands[:kept], operation)
        after = self._as_arrays(operands[kept + 1 :], operation)
        return [*before, operands[kept], *after]

    def _scan(self, eqn: Any, operands: list[Any]) -> list[Any]:
        """Weights stay factored if the loop closes over them, or takes a layer of them a turn."""
        fixed, first, stacked = scan_operands(eqn, operands)

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = self._run_to_arrays(eqn.params["jaxpr"], [*fixed, *carry, *row], "scan")
            return outputs[: len(first)], outputs[len(first) :]

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        layers = [_by_layer(value) for value in stacked]
        last, rows = lax.scan(step, self._as_arrays(first, "scan"), layers, **options)
        return [*last, *rows]

    def _while(self, eqn: Any, operands: list[Any]) -> list[Any]:
        test_end = eqn.params["cond_nconsts"]
        body_end = test_end + eqn.params["body_nconsts"]

        def goes_on(carry: list[Any]) -> Any:
            return self._run(eqn.params["cond_jaxpr"], [*operands[:test_end], *carry])[0]

        def step(carry: list[Any]) -> list[Any]:
            arguments = [*operands[test_end:body_end], *carry]
            return self._run_to_arrays(eqn.params["body_jaxpr"], arguments, "while")

        return lax.while_loop(goes_on, step, self._as_arrays(operands[body_end:], "while"))

    def _cond(self, eqn: Any, operands: list[Any]) -> list[Any]:
        index, *arguments = operands
        if eqn.params.get("branches_platforms"):  # Only lowering can choose among these.
            return bind(eqn, *self._as_arrays(operands, "platform_dependent"))
        branches = [
            functools.partial(self._run_to_arrays, branch, arguments, "cond")
            for branch in eqn.params["branches"]
        ]
        return lax.switch(index, branches)


def _unless_broadcast(value: Any, result_size: int) -> Any:
    """A bias or a gain is smaller than the activations that it meets, so is free to write out."""
    if not isinstance(value, Factored):
        return value
    is_vector = sum(length > 1 for length in value.centre.shape) < 2
    return written_out(value) if is_vector or value.centre.size < result_size else value


def _by_layer(stacked: Any) -> Any:
    """With the axis of layers in front in every array, so that `scan` can slice them."""
    if not isinstance(stacked, Factored):
        return stacked

    def layers_first(factor: Any) -> Any:
        factor = factor.swapaxes(0, 1)
        return jnp.broadcast_to(factor, (len(stacked.centre), *factor.shape[1:]))

    return dataclasses.replace(stacked, factors=tuple(map(layers_first, stacked.factors)))
