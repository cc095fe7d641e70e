"""Steering XLA's CPU compiler."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_LONG_ARRAY = 512


def in_memory(compute: Callable[..., Any], *operands: Any) -> Any:
    """Return `compute(*operands)`, which XLA must store rather than redo inside each consumer.

    Only a conditional stops fusion on a CPU. No square is 2 modulo 2³², but XLA does not know.
    """
    first = jax.tree.leaves(operands)[0]
    if first.size == 0:
        return compute(*operands)
    compute = jax.jit(compute, inline=True)
    witness = (
        jax.lax.slice(first, (0,) * first.ndim, (1,) * first.ndim).reshape(()).astype("uint32")
    )
    result = jax.eval_shape(compute, *operands)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), result)

    return jax.lax.cond(witness * witness != 2, compute, never, *operands)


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
