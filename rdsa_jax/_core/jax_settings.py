"""JAX settings that a user's program may have changed, and that our own arithmetic must not see."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax._src import config as jax_config
from jax.extend import core
from jax.sharding import Mesh

from rdsa_jax._core.checks import jax_setting

F = TypeVar("F", bound=Callable[..., Any])
# Each setting's usual value. NaN is data here: it marks a failed measurement or a missing figure.
_USUAL = {
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "disable_jit": False,
    "debug_nans": False,
    "debug_infs": False,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    "transfer_guard_device_to_device": "allow",
}
_ANY_SIZE = 2**62  # bytes
_callers_mesh = contextvars.ContextVar[Mesh | None]("callers_mesh", default=None)


def current_trace() -> Any:
    """A value that compares equal only within one and the same trace."""
    trace_state = getattr(core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state
    return trace_state()


def is_tracing() -> bool:
    """Looking for tracers among the arguments would miss those that a method closes over."""
    current = current_trace()
    with jax.core.eval_context():
        return current != current_trace()


def _no_mesh() -> Any:
    try:
        return jax.set_mesh(None)
    except ValueError:  # Older JAX takes an empty mesh instead.
        return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def with_usual_settings(function: F) -> F:
    """Mark an entry point."""

    @functools.wraps(function)
    def wrapped(*args: Any, **keywords: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in _USUAL.items():
                if jax_setting(name) not in (value, None):
                    stack.enter_context(getattr(jax, name)(value))
            return function(*args, **keywords)

    return cast(F, wrapped)


def without_mesh(function: F) -> F:
    """Mark an entry point that places its own arrays, unless the user's trace does."""

    @functools.wraps(function)
    def wrapped(*args: Any, **keywords: Any) -> Any:
        if jax.sharding.get_abstract_mesh().empty or is_tracing():
            return function(*args, **keywords)
        token = _callers_mesh.set(jax.sharding.get_mesh())
        try:
            with _no_mesh():
                return function(*args, **keywords)
        finally:
            _callers_mesh.reset(token)

    return with_usual_settings(cast(F, wrapped))


def callers_mesh() -> Mesh | None:
    """The one that `without_mesh` has set aside, if any."""
    return _callers_mesh.get()


def checks_varying_axes() -> bool:
    """Whether this is inside a `shard_map` whose types say which values differ between devices."""
    setting = getattr(jax_config, "_check_vma", None)
    is_inside = bool(jax.sharding.get_abstract_mesh().manual_axes)
    return is_inside and setting is not None and setting.value


def embedding_constants() -> contextlib.AbstractContextManager[Any]:
    """Compile closed-over arrays into a program, which can then run on any device.

    Up to jax 0.10 that is always done. Later, a large one is an argument, and keeps its device.
    """
    most_bytes = getattr(jax_config, "embedded_constants_max_bytes", None)
    return contextlib.nullcontext() if most_bytes is None else most_bytes(_ANY_SIZE)


def on_one_device(device: Any) -> jax.sharding.Sharding:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # Older JAX has only a class.
    return (make or jax.sharding.SingleDeviceSharding)(device)


def host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return jax.local_devices()[0]


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute in float64, and so on the CPU: a TPU has none."""
    with jax.enable_x64(True), jax.default_device(host_device()):
        yield


def x64_is_global() -> bool:
    return bool(jax.enable_x64.get_global())
