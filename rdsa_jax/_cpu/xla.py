"""Steering XLA's CPU compiler."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.jax_settings import host_device

_LONG_ARRAY = 512
_REMOVES_BARRIERS = "cse_barrier_expander"  # a pass that runs before fusion
# It compiles a small loop as one kernel, and fails on a barrier inside.
_HOISTS_LOOPS = "small-while-loop-hoisting"


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def keeps_barriers() -> bool:
    """Whether this jaxlib can be made to keep optimization barriers until after fusion."""
    with jax.default_device(host_device()), jax.core.eval_context():
        lowered = jax.jit(lambda x: jax.lax.optimization_barrier(x + 1)).lower(np.float32(0))
        try:
            text = lowered.compile({"xla_disable_hlo_passes": _REMOVES_BARRIERS}).as_text()
        except jax.errors.JaxRuntimeError:
            return False
    return " opt-barrier(" in (text or "")


def cpu_options(
    *,
    threaded: bool = False,
    in_lanes: bool = False,
    barriers: bool = False,
    largest: int = 0,
) -> dict[str, Any]:
    """Compiler options for the run loop, without those that this jaxlib does not have.

    `barriers` needs `keeps_barriers()`. `largest` counts the elements in the largest array of one
    run's step.
    """
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    passes = []
    if threaded:  # Every core has its own runs, so splitting single operations only adds waiting.
        passes.append("cpu-parallel-task-assigner")
    if barriers:
        passes += [_REMOVES_BARRIERS, _HOISTS_LOOPS]
        # This order uses a value soon after it is made, while it is still in the cache.
        wanted["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    # The older emitters compile faster, but were up to 4× slower on an objective's long arrays.
    if in_lanes or largest < _LONG_ARRAY:
        wanted["xla_cpu_use_fusion_emitters"] = False
    if in_lanes:  # These loops are long and simple, so compiling them harder gains little.
        passes.append(_HOISTS_LOOPS)
        wanted["xla_cpu_opt_preset"] = "CPU_OPT_PRESET_FAST_COMPILE"
    known = {option: value for option, value in wanted.items() if _is_known(option, value)}
    if passes:  # XLA ignores the name of a pass that it does not have.
        known["xla_disable_hlo_passes"] = ",".join(dict.fromkeys(passes))
    return known


def release_memory() -> None:
    """glibc keeps what the compiler and each thread have freed, and other threads cannot use it."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def quick_jit(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a top-level function whose compilation takes longer than its work."""
    return jax.jit(fun, compiler_options=cpu_options())
