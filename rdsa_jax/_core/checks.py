"""Argument checks. Traced values pass unchecked, so that gains can be swept under `vmap`."""

import importlib
import numbers
from collections.abc import Collection
from types import ModuleType
from typing import Any

import jax
import numpy as np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def jax_setting(name: str) -> Any:
    """Read a setting, including what a context manager has set for this thread."""
    return getattr(jax.config, f"jax_{name}")


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> None:
    """Require one finite number above zero."""
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. To try several values, "
            "vmap over them. For parameters in different units, pass scale= to minimize."
        )
    if is_traced(value):
        return
    if isinstance(value, str) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not np.isfinite(float(value)) or value < 0 or (value == 0 and not allow_zero):
        limit = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be {limit} and finite, but is {value}.")


def check_gain(name: str, gain: Any, *, allow_zero: bool = False) -> None:
    """Require a valid number, or a schedule that starts with one."""
    if not callable(gain):
        check_number(name, gain, allow_zero=allow_zero)
        return
    with jax.ensure_compile_time_eval():
        first = gain(jax.numpy.asarray(0))
    try:
        check_number(f"The first value of the {name} schedule", first, allow_zero=allow_zero)
    except ValueError as error:
        raise ValueError(f"{error} Schedules count from 0: write 1 / (n + 1), not 1 / n.") from None


def whole_number(name: str, value: Any, *, least: int = 1, most: int = 2**31 - 1) -> int:
    """Return `value` as an int. Floats such as 1e4 are accepted when they are whole."""
    if is_traced(value):
        raise TypeError(
            f"{name} fixes the shape of the compiled program, so it cannot be traced. Pass a "
            "Python integer; under jit or inject_hyperparams, mark it as static."
        )
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    whole = int(float(number))
    if not least <= whole <= most:
        raise ValueError(f"{name} must be between {least} and {most:,}, but is {value}.")
    return whole


def as_flag(name: str, value: Any) -> bool:
    if is_traced(value):
        raise TypeError(f"{name} fixes the program's shape, so pass a Python boolean.")
    if isinstance(value, str) or np.ndim(value):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_name(kind: str, name: Any, valid: Collection[str]) -> None:
    if not isinstance(name, str) or name not in valid:
        raise ValueError(f"Unknown {kind} {name!r}. Choose one of: {', '.join(valid)}.")


_seed = jax.jit(jax.random.key)  # One dispatch instead of several.


def as_key(key: Any) -> jax.Array:
    """Return one typed key, given an integer, a typed key or a legacy key."""
    if isinstance(key, int) and not isinstance(key, bool):
        if not -(2**31) <= key < 2**32:
            # Without x64, jax.random.key would silently drop the high bits.
            high = np.uint32(key >> 32 & 0xFFFFFFFF)
            return jax.random.fold_in(_seed(np.uint32(key & 0xFFFFFFFF)), high)
        return _seed(np.uint32(key & 0xFFFFFFFF))
    dtype = getattr(key, "dtype", None)
    if dtype is not None:
        if is_key(key):
            if key.ndim == 0:
                return key
        elif key.ndim == 0 and np.issubdtype(dtype, np.integer):
            return _seed(key.astype(np.uint32)) if is_traced(key) else as_key(int(key))
        elif key.ndim == 1 and dtype == np.uint32 and len(key) in (2, 4):
            return jax.random.wrap_key_data(key)
    raise TypeError(
        f"key must be one integer or one JAX key, not {key!r}. For many seeds, pass one key and "
        "runs= to minimize, or use jax.vmap(solver.init) with a Solver."
    )


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module}. Install it with: pip install 'rdsa-jax[{extra}]'"
        ) from error
