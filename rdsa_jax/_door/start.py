"""The start, read into one record for each of its arrays."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.trees import PyTree, as_arrays, is_number_list, sortable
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
        return Entry(kind.wrapped(as_arrays(leaf)), kind, mark, axes)

    bare = undress(sortable(x0), mark is not None, kind is not PLAIN)
    return jax.tree.map(read, bare, is_leaf=is_number_list)
