"""The start, read into one record for each of its arrays."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.trees import PyTree, as_arrays, is_number_list, select, sortable
from rdsa_jax._door.kinds import PLAIN, Kind
from rdsa_jax._door.labels import undress
from rdsa_jax._door.matching import is_pandas
from rdsa_jax._door.runs import PerRun


@dataclasses.dataclass(frozen=True)
class Entry:
    value: Any
    kind: Kind
    mark: PerRun | None  # If it has one, `value` has a leading axis of runs.
    axes: Any  # the labels of a pandas value that reaches the objective as an array
    has_booleans: bool = False  # whether the user wrote True or False in it

    @property
    def shape(self) -> tuple[int, ...]:
        """For one run."""
        return np.shape(self.value)[self.mark is not None :]


def read_start(x0: PyTree, kind: Kind = PLAIN, mark: PerRun | None = None) -> PyTree:
    """Return a pytree of `Entry`, without the user's own types, kinds and marks."""

    def read(leaf: Any) -> PyTree:
        if isinstance(leaf, Kind):
            return read_start(leaf.start, leaf, mark)
        if isinstance(leaf, PerRun):
            return read_start(leaf.value, kind, leaf)
        axes = leaf.axes[mark is not None :] if is_pandas(leaf) else ()
        value = kind.wrapped(as_arrays(leaf))
        return Entry(
            value=value, kind=kind, mark=mark, axes=axes, has_booleans=_has_booleans(leaf, value)
        )

    bare = undress(sortable(x0), mark is not None, kind is not PLAIN)
    return jax.tree.map(read, bare, is_leaf=is_number_list)


def _has_booleans(given: Any, value: Any) -> bool:
    """In a list beside other numbers, they do not show in the array's dtype."""
    parts = jax.tree.leaves(given)
    return value.dtype == bool or any(isinstance(part, bool | np.bool_) for part in parts)


def warn_of_booleans(start: PyTree, free: PyTree) -> None:
    """Warn if one of the `free` leaves looks like a switch, but will be searched as a real."""
    for path, entry in jax.tree.leaves_with_path(select(free, start)):
        if entry.has_booleans and entry.kind is PLAIN:
            is_known_scalar = np.ndim(entry.value) == 0 and not is_traced(entry.value)
            value = int(entry.value) if is_known_scalar else "start"
            warnings.warn(
                f"x0{jax.tree_util.keystr(path)} holds True or False, but is searched as a real "
                f"number. For a switch, write rdsa.integer({value}, 0, 1). To keep it fixed, use "
                "mask or pass it in args.",
                stacklevel=4,
            )
