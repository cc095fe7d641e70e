"""Pandas values that also take NumPy's indexing and methods. Importing this imports pandas.

A Series inside a kind, and a DataFrame inside `per_run`, may be written for either way.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd


def _is_position(key: Any) -> bool:
    """No label here is a whole number, so these cannot mean one."""
    if isinstance(key, tuple):
        return all(map(_is_position, key))
    if isinstance(key, slice):
        return _is_position((key.start, key.stop))
    if isinstance(key, list | np.ndarray):
        return np.asarray(key).dtype.kind in "iu"
    return key is None or key is ... or isinstance(key, int | np.integer)


class _LikeArray:
    def __getitem__(self: Any, key: Any) -> Any:
        # A slice loses its labels, or x[1:] - x[:-1] would pair each entry with itself.
        return self.to_numpy(copy=True)[key] if _is_position(key) else super().__getitem__(key)  # type: ignore[misc]

    def __setitem__(self: Any, key: Any, value: Any) -> None:
        if _is_position(key):
            self.iloc[key] = value
        else:
            super().__setitem__(key, value)  # type: ignore[misc]

    def __getattr__(self: Any, name: str) -> Any:
        try:
            return super().__getattr__(name)  # type: ignore[misc]
        except AttributeError:
            if name.startswith("_") or not hasattr(np.ndarray, name):
                raise
            return getattr(self.to_numpy(), name)

    def __jax_array__(self: Any) -> Any:
        return jnp.asarray(self.to_numpy().tolist())

    def std(self, *args: Any, ddof: int = 0, **keywords: Any) -> Any:
        return super().std(*args, ddof=ddof, **keywords)  # type: ignore[misc]

    def var(self, *args: Any, ddof: int = 0, **keywords: Any) -> Any:
        return super().var(*args, ddof=ddof, **keywords)  # type: ignore[misc]


class ArrayFrame(_LikeArray, pd.DataFrame):  # type: ignore[misc]
    @property
    def _constructor(self) -> type:
        return ArrayFrame


class ArraySeries(_LikeArray, pd.Series):  # type: ignore[misc]
    _stacked = ArrayFrame

    @property
    def _constructor(self) -> type:
        return ArraySeries
