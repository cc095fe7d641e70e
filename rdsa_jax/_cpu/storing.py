"""Making XLA store a value, which its CPU compiler would compute anew inside each consumer.

An optimization barrier does that for free, but only in a program that is compiled with
`cpu_options(barriers=True)`. Inside the user's own `jit` the options are not ours to set, and
only a conditional stops fusion there.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class _Means(NamedTuple):
    barriers: bool = False
    always: Array | None = None  # a condition that all conditionals share


_means = contextvars.ContextVar[_Means | None]("means", default=None)


@contextlib.contextmanager
def storing(barriers: bool, inputs: Any) -> Iterator[None]:
    """Choose how `stored` works while a function of `inputs` is traced.

    Conditionals share one condition, as each would compile a kernel for its own.
    """
    numbers = [x for x in jax.tree.leaves(inputs) if x.size and jnp.issubdtype(x.dtype, jnp.number)]
    always = _always(numbers[0]) if numbers and not barriers else None
    token = _means.set(_Means(barriers=barriers, always=always))
    try:
        yield
    finally:
        _means.reset(token)


def uses_barriers() -> bool:
    return (_means.get() or _Means()).barriers


def stored(compute: Callable[..., Any], *operands: Any) -> Any:
    """Return `compute(*operands)`, stored. Not for use inside `jit`, which caches its trace."""
    means = _means.get() or _Means()
    if means.barriers:
        return jax.lax.optimization_barrier(compute(*operands))
    return in_memory(compute, *operands, always=means.always)


def stored_on_cpu(compute: Callable[[], Any]) -> Any:
    """Return `compute()`, which is stored only within `storing`. A GPU would wait for that."""
    means = _means.get()
    if means is None or means.always is None:
        return compute()
    return in_memory(lambda _: compute(), means.always, always=means.always)


def in_memory(compute: Callable[..., Any], *operands: Any, always: Array | None = None) -> Any:
    """Return `compute(*operands)`, stored by a conditional that is always true."""
    first = jax.tree.leaves(operands)[0]
    if first.size == 0:
        return compute(*operands)
    compute = jax.jit(compute, inline=True)
    result = jax.eval_shape(compute, *operands)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), result)

    return jax.lax.cond(_always(first) if always is None else always, compute, never, *operands)


def _always(array: Array) -> Array:
    """True, as no square is 2 modulo 2³². XLA does not know that."""
    witness = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim).reshape(())
    return witness.astype("uint32") ** 2 != 2
