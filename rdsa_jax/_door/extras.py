"""Which of a measurement's extras a run keeps: real numbers, and small arrays of them."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.request import ExtraShapes
from rdsa_jax._door.outputs import Path, parts_of

# The most numbers in one extra. It is held for every point of a step and every record of a run.
MOST_NUMBERS = 1024


def numeric_extras(extras: Any, *, warn: bool = False) -> dict[str, Any]:
    """Arrays in the order of their names. The parts of a nested dict are named as in `a.b`."""
    if isinstance(extras, Mapping) and not extras:
        return {}
    kept = {}
    for path, value in _entries(extras):
        name = ".".join(map(str, path))
        array = _as_numbers(value)
        if path and array is not None and 0 < array.size <= MOST_NUMBERS:
            kept[name] = array
        elif warn:
            warnings.warn(  # Released programs may return anything here, so it is no error.
                f"{f'The extra {name!r}' if path else 'extras'} is left out of the result, which "
                f"keeps a dict of real numbers and of arrays with up to {MOST_NUMBERS:,} of them.",
                stacklevel=1,
            )
    return dict(sorted(kept.items()))


def _entries(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each extra, with the names that lead to it. A table is one extra, not one for each cell."""
    if not (isinstance(value, Mapping) or hasattr(value, "_fields")):
        yield path, value
        return
    for name, part in parts_of(value):
        yield from _entries(part, (*path, name))


def _as_numbers(value: Any) -> Any:
    """An array of real numbers, or None."""
    try:
        in_jax = isinstance(value, jax.Array) or is_traced(value)
        array = jnp.asarray(value) if in_jax else np.asarray(value)
    except Exception:  # Any object may be meant for the log, and its conversion may raise anything.
        return None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        return None
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return None if array.dtype.kind == "m" else array  # NumPy counts a duration as an integer.


def shapes_of(extras: Mapping[str, Any], leading_axes: int = 0) -> ExtraShapes:
    return tuple((name, np.shape(extras[name])[leading_axes:]) for name in sorted(extras))
