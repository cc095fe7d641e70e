"""Constraints that can be computed without measuring, as one function of the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.trees import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """Each finite side of a constraint is a row, `sign · (value − bound) ≤ 0`."""

    parts: tuple[Callable[[PyTree], Array], ...]
    source: np.ndarray  # the value that each row limits
    sign: np.ndarray
    bound: np.ndarray
    equal: np.ndarray
    count: int
    keep_feasible: bool
    differentiable: bool
    definition: tuple[Any, ...]  # Equal definitions share a compiled program.

    def __hash__(self) -> int:
        return hash(self.bound.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self.definition == other.definition

    def rows(self, params: PyTree) -> Array:
        values = jnp.concatenate([part(params) for part in self.parts])
        sign, bound = (jnp.asarray(v, values.dtype) for v in (self.sign, self.bound))
        return sign * (values[self.source] - bound)

    def figures(self, params: PyTree) -> Array:
        """One for each constraint, at most 0 if it is met."""
        rows = self.rows(params)
        rows = jnp.where(self.equal, jnp.abs(rows), rows)
        return jnp.full(self.count, -jnp.inf, rows.dtype).at[self.source].max(rows)
