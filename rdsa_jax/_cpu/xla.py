"""Steering XLA's CPU compiler."""

import contextlib
import contextvars
import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_LONG_ARRAY = 512
_ALWAYS = contextvars.ContextVar[Array | None]("always", default=None)


def _always(array: Array) -> Array:
    """True, as no square is 2 modulo 2³². XLA does not know that."""
    witness = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim).reshape(())
    return witness.astype("uint32") ** 2 != 2


@contextlib.contextmanager
def one_condition(inputs: Any) -> Iterator[None]:
    """Let each `stored` in here share a condition, as each would compile a kernel for its own."""
    numbers = [x for x in jax.tree.leaves(inputs) if x.size and jnp.issubdtype(x.dtype, jnp.number)]
    token = _ALWAYS.set(_always(numbers[0]) if numbers else None)
    try:
        yield
    finally:
        _ALWAYS.reset(token)


def in_memory(compute: Callable[..., Any], *operands: Any, always: Array | None = None) -> Any:
    """Return `compute(*operands)`, which XLA must store rather than redo inside each consumer.

    Only a conditional stops fusion on a CPU.
    """
    first = jax.tree.leaves(operands)[0]
    if first.size == 0:
        return compute(*operands)
    compute = jax.jit(compute, inline=True)
    result = jax.eval_shape(compute, *operands)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), result)

    return jax.lax.cond(_always(first) if always is None else always, compute, never, *operands)


def stored(compute: Callable[..., Any], *operands: Any) -> Any:
    """`in_memory` for code outside `jit`, whose cache would outlive the shared condition."""
    return in_memory(compute, *operands, always=_ALWAYS.get())


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(
    *, threaded: bool = False, in_lanes: bool = False, largest: int = 0
) -> dict[str, Any]:
    """Compiler options for the run loop, without those that this jaxlib does not have.

    `largest` counts the elements in the largest array of one run's step.
    """
    # Every core already has its own runs, so splitting single operations only adds waiting.
    passes = ["cpu-parallel-task-assigner"] * threaded
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    # The older emitters compile faster, but were up to 4× slower on an objective's long arrays.
    if in_lanes or largest < _LONG_ARRAY:
        wanted["xla_cpu_use_fusion_emitters"] = False
    if in_lanes:  # These loops are long and simple, so compiling them harder gains little.
        passes.append("small-while-loop-hoisting")
        wanted["xla_cpu_opt_preset"] = "CPU_OPT_PRESET_FAST_COMPILE"
    if passes:
        wanted["xla_disable_hlo_passes"] = ",".join(passes)
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


def release_memory() -> None:
    """glibc keeps what the compiler and each thread have freed, and other threads cannot use it."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def quick_jit(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a top-level function whose compilation takes longer than its work."""
    return jax.jit(fun, compiler_options=cpu_options())
