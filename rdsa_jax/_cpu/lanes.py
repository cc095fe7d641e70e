"""`vmap` with the batch kept on the last axis of every array, so that each run is a SIMD lane.

`vmap` moves the batch to the front, which leaves XLA's innermost loops running over a handful of
parameters. This interpreter replays a traced function with the batch last. An operation that it
has no rule for goes through `vmap`, so any JAX function works.
"""

import collections
import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from rdsa_jax._core.jaxprs import bind, scan_operands
from rdsa_jax._cpu import threefry
from rdsa_jax._cpu.graph import Graph, graph_of
from rdsa_jax._cpu.rules import FUSED, RANDOM_RULES, RULES
from rdsa_jax._cpu.storing import storing
from rdsa_jax._cpu.xla import cpu_options, keeps_barriers, quick_jit

_logger = logging.getLogger("rdsa_jax.cpu")
# A value with several uses is stored once XLA would copy this many operations along with it. It
# was tuned on the default's step: at 3 there are too many kernels, and at 30 too many copies.
_MOST_COPIED = 10
_LARGEST_STORED = 4096  # elements; for larger values XLA's own choice stands


class _Value(NamedTuple):
    data: Any  # an array, or the words of a key
    batched: bool

    def array(self) -> Any:
        return self.data.key() if isinstance(self.data, threefry.Words) else self.data

    def with_lanes(self, lanes: int = 1) -> Any:
        data = _unpacked(self.data)
        if self.batched:
            return data
        return jax.tree.map(
            lambda x: lax.broadcast_in_dim(x, (*jnp.shape(x), lanes), range(jnp.ndim(x))), data
        )


def _unpacked(data: Any) -> Any:
    return threefry.Words.of(data) if threefry.is_supported(getattr(data, "dtype", None)) else data


class _Mode(NamedTuple):
    lanes: int  # 0 if nothing is batched
    barriers: bool  # whether the program will be compiled to keep them


def map_lanes(
    fun: Callable[[Any, Any], Any], shared: Any, batched: Any, barriers: bool = False
) -> Any:
    """Return `vmap(fun, (None, -1), -1)(shared, batched)`."""
    try:
        return _in_lanes(fun, shared, batched, barriers)
    except Exception as error:
        # Whatever is wrong with `fun` itself comes up again here, and is no news for the log.
        found = jax.vmap(fun, (None, 0))(shared, jax.tree.map(_to_front, batched))
        _log_fallback(error)
        return jax.tree.map(_to_back, found)


def _log_fallback(error: Exception) -> None:
    _logger.warning(
        "The rewrite of this step for the CPU failed under jax %s, so it runs on stock JAX. The "
        "results are the same, but may take several times as long. Please report this: %r",
        jax.__version__,
        error,
    )


def _to_front(x: Any) -> Any:
    return jnp.moveaxis(x, -1, 0)


def _to_back(x: Any) -> Any:
    return jnp.moveaxis(x, 0, -1)


def _in_lanes(fun: Callable[[Any, Any], Any], shared: Any, batched: Any, barriers: bool) -> Any:
    lanes = jax.tree.leaves(batched)[0].shape[-1]
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), batched)
    closed, result = jax.make_jaxpr(fun, return_shape=True)(shared, one)
    inputs = [_Value(x, False) for x in jax.tree.leaves(shared)]
    inputs += [_Value(x, True) for x in jax.tree.leaves(batched)]
    with storing(barriers, (shared, batched)):
        found = _evaluate(closed, inputs, _Mode(lanes, barriers))
    outputs = [_Value(x.with_lanes(lanes), True).array() for x in found]
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def with_fast_random(fun: Callable[..., Any], *args: Any, barriers: bool = False) -> Any:
    """Return `fun(*args)`, with its random numbers rewritten and, by `barriers`, values stored."""
    closed, result = jax.make_jaxpr(fun, return_shape=True)(*args)
    try:
        inputs = [_Value(x, False) for x in jax.tree.leaves(args)]
        outputs = _evaluate(closed, inputs, _Mode(lanes=0, barriers=barriers))
    except Exception as error:
        found = fun(*args)
        _log_fallback(error)
        return found
    return jax.tree.unflatten(jax.tree.structure(result), [x.array() for x in outputs])


def _evaluate(closed: Any, inputs: Sequence[_Value], mode: _Mode) -> list[_Value]:
    graph = graph_of(closed)
    to_store = _worth_storing(graph) if mode.barriers else set()
    known = dict(enumerate(inputs))
    known.update((value, _Value(data, False)) for value, data in graph.constants.items())
    for operation in graph.operations:
        results = _apply(operation.eqn, [known[value] for value in operation.inputs], mode)
        for value, result in zip(operation.outputs, results, strict=True):
            if value in to_store:
                result = result._replace(data=lax.optimization_barrier(result.data))
            known[value] = result
    return [known[value] for value in graph.outputs]


def _worth_storing(graph: Graph) -> set[int]:
    """The small values that have several uses, and a long chain of cheap operations behind them."""
    chosen: set[int] = set()
    folded = set(graph.constants)  # XLA works these out as it compiles.
    copied = collections.Counter[int]()  # the operations that a consumer would copy with a value
    for eqn, inputs, outputs in graph.operations:
        if folded.issuperset(inputs):
            folded.update(outputs)
            continue
        if eqn.primitive.name not in FUSED:
            continue
        chain = 1 + sum(copied[value] for value in set(inputs))
        for value, variable in zip(outputs, eqn.outvars, strict=True):
            shared_and_small = graph.uses[value] > 1 and variable.aval.size <= _LARGEST_STORED
            if shared_and_small and chain >= _MOST_COPIED:
                chosen.add(value)
            else:
                copied[value] = chain
    return chosen


def _apply(eqn: Any, operands: list[_Value], mode: _Mode) -> list[_Value]:
    name, batched = eqn.primitive.name, any(x.batched for x in operands)
    if name == "scan":
        return _scan(eqn, operands, mode)
    rule = (RULES if batched else RANDOM_RULES).get(name)
    if rule is not None and (data := rule(eqn, *(x.with_lanes() for x in operands))) is not None:
        return [_Value(data if batched else jax.tree.map(lambda x: x[..., 0], data), batched)]
    arrays = [x.array() for x in operands]
    if batched:
        # Some batching rules, such as the sparse ones, need the batch in front.
        axes = tuple(0 if x.batched else None for x in operands)
        arrays = [_to_front(x) if v.batched else x for x, v in zip(arrays, operands, strict=True)]
        outputs = jax.tree.map(_to_back, jax.vmap(lambda *xs: bind(eqn, *xs), axes)(*arrays))
    else:
        outputs = bind(eqn, *arrays)
    return [_Value(x, batched) for x in (outputs if eqn.primitive.multiple_results else [outputs])]


def _scan(eqn: Any, operands: list[_Value], mode: _Mode) -> list[_Value]:
    body = eqn.params["jaxpr"]
    fixed, first, stacked = scan_operands(eqn, operands)
    carried = len(first)
    batched = any(x.batched for x in operands)

    def as_carried(values: Sequence[_Value]) -> list[Any]:
        return [x.with_lanes(mode.lanes) if batched else _unpacked(x.data) for x in values]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        inputs = [*fixed, *(_Value(x, batched) for x in carry)]
        inputs += [_Value(x, whole.batched) for x, whole in zip(row, stacked, strict=True)]
        outputs = as_carried(_evaluate(body, inputs, mode))
        return outputs[:carried], outputs[carried:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    last, rows = lax.scan(step, as_carried(first), [x.data for x in stacked], **options)
    return [_Value(x, batched) for x in (*last, *rows)]


def long_step_jit(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`quick_jit` for a long function that runs on the CPU. Storing values shortens it."""
    if not keeps_barriers():
        return quick_jit(fun)

    @functools.wraps(fun)
    def rewritten(*args: Any) -> Any:
        return with_fast_random(fun, *args, barriers=True)

    return jax.jit(rewritten, compiler_options=cpu_options(barriers=True))
