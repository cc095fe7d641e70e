"""Box bounds, from the forms that users write to arrays in each parameter's dtype."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.trees import PyTree, select, spread
from rdsa_jax._domain.box import Box
from rdsa_jax._door.labels import series_in


def check_pair(bounds: Any) -> None:
    # With two parameters, SciPy's form would silently be read as (lower, upper).
    scipy_form = isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds)
    if scipy_form or not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(
            "bounds must be one tuple (lower, upper). Each side is None, a number, or values for "
            "each parameter. For a list of (min, max) pairs, pass bounds=tuple(zip(*pairs))."
        )


def as_box(bounds: Any, params: PyTree, free: PyTree) -> Box | None:
    """Read bounds given for `params`, and return those of its `free` leaves."""
    if bounds is None:
        return None
    check_pair(bounds)
    lower = select(free, spread("The lower bound", bounds[0], params, -np.inf))
    upper = select(free, spread("The upper bound", bounds[1], params, np.inf))
    pairs = jax.tree_util.tree_map_with_path(functools.partial(_in_dtype, free), free, lower, upper)
    return jax.tree.transpose(jax.tree.structure(free), jax.tree.structure(Box(0, 0)), pairs)


def _place(free: PyTree, path: Any, index: list[int]) -> str:
    """One array holds all of a Series, under a key that lists its labels."""
    for outfit in series_in(free):
        if index and outfit.packed and getattr(path[-1], "name", None) == str(list(outfit.names)):
            return f"x{jax.tree_util.keystr(path[:-1])}[{outfit.names[index[-1]]!r}]"
    return f"x{jax.tree_util.keystr(path)}{index or ''}"


def _in_dtype(free: PyTree, path: Any, leaf: Any, lower: Any, upper: Any) -> Box:
    dtype = jnp.result_type(leaf)
    if is_traced((lower, upper)):
        return Box(jnp.asarray(lower, dtype), jnp.asarray(upper, dtype))
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        index = np.argwhere(~np.atleast_1d(valid))[0]
        low, high = (np.atleast_1d(b)[tuple(index)] for b in np.broadcast_arrays(lower, upper))
        where = _place(free, path, index.tolist() if valid.ndim else [])
        raise ValueError(
            f"The bounds of {where} are crossed or NaN: lower is {low} and upper is {high}. Pass "
            "bounds=(lower, upper) with lower <= upper, and None for no bound. A Series turns None "
            "into NaN, so use ±np.inf there."
        )
    with np.errstate(over="ignore"):
        low, high = lower.astype(dtype), upper.astype(dtype)
        # Round inwards, or 0.1 in float32 would let a probe pass a bound of 0.1.
        inner_low = np.where(low < lower, np.nextafter(low, np.array(np.inf, dtype)), low)
        inner_high = np.where(high > upper, np.nextafter(high, np.array(-np.inf, dtype)), high)
    # XLA treats subnormal numbers as zero, which would undo a lower bound such as 1e-300.
    least = np.array(jnp.finfo(dtype).tiny, dtype)
    inner_low = np.where((inner_low > 0) & (inner_low < least), least, inner_low)
    inner_high = np.where((inner_high < 0) & (inner_high > -least), -least, inner_high)
    fits = inner_low <= inner_high
    return Box(np.where(fits, inner_low, low), np.where(fits, inner_high, low))
