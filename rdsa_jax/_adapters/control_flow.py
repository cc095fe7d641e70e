"""Traced loops and conditionals, built again around other bodies."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from rdsa_jax._core.jaxprs import scan_operands

Body = Callable[..., list[Any]]

_SCAN_OPTIONS = ("length", "reverse", "unroll")
# With the bodies and the operands, these are all that `with_bodies` reads of an equation.
LOOP_OPTIONS = (*_SCAN_OPTIONS, "cond_nconsts", "body_nconsts")
_REMAT = ("checkpoint", "remat", "remat2")  # its name in various versions of JAX


def bodies_of(eqn: Any) -> tuple[Any, ...]:
    """The jaxprs inside an equation that `with_bodies` can build, and none for any other."""
    name, params = eqn.primitive.name, eqn.params
    if name == "scan" or name in _REMAT:
        return (params["jaxpr"],)
    if name == "while":
        return params["cond_jaxpr"], params["body_jaxpr"]
    # Only lowering can choose among the branches for different platforms.
    if name == "cond" and not params.get("branches_platforms"):
        return tuple(params["branches"])
    return ()


def with_bodies(eqn: Any, bodies: Sequence[Body], operands: list[Any]) -> list[Any]:
    """Apply the equation, with a function in place of each of `bodies_of(eqn)`."""
    name = eqn.primitive.name
    if name == "scan":
        return _scan(eqn, bodies[0], operands)
    if name == "while":
        return _while(eqn, bodies[0], bodies[1], operands)
    if name == "cond":
        index, *arguments = operands
        return lax.switch(index, bodies, *arguments)
    return bodies[0](*operands)  # `remat` matters only to a gradient.


def _scan(eqn: Any, body: Body, operands: list[Any]) -> list[Any]:
    fixed, first, stacked = scan_operands(eqn, operands)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*fixed, *carry, *row)
        return outputs[: len(first)], outputs[len(first) :]

    options = {name: eqn.params[name] for name in _SCAN_OPTIONS}
    last, rows = lax.scan(step, first, stacked, **options)
    return [*last, *rows]


def _while(eqn: Any, test: Body, body: Body, operands: list[Any]) -> list[Any]:
    test_end = eqn.params["cond_nconsts"]
    body_end = test_end + eqn.params["body_nconsts"]

    def unfinished(carry: list[Any]) -> Any:
        return test(*operands[:test_end], *carry)[0]

    def step(carry: list[Any]) -> list[Any]:
        # Under `vmap` the test has a leading axis, and what has finished waits for the rest.
        going = unfinished(carry)
        stepped = body(*operands[test_end:body_end], *carry)
        return [_where_leading(going, new, old) for new, old in zip(stepped, carry, strict=True)]

    return lax.while_loop(lambda carry: unfinished(carry).any(), step, operands[body_end:])


def _where_leading(condition: Any, new: Any, old: Any) -> Any:
    if condition.ndim == 0:
        return new
    return lax.select(lax.broadcast_in_dim(condition, new.shape, range(condition.ndim)), new, old)
