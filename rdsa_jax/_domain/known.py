"""*Known* constraints: those that can be computed from the parameters, without measuring.

The user gives functions whose values must lie within limits, lb ≤ value ≤ ub. Solvers want
one-sided *rows* instead, so each finite limit becomes one:

    value ≤ ub         +(value − ub) ≤ 0
    value ≥ lb         −(value − lb) ≤ 0
    value = lb = ub    +(value − ub) = 0
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.trees import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """All known constraints, as rows `sign · (value − bound)`.

    Checkpoints rely on the fields' names.

    Attributes:
        parts: The user's functions. Each takes the parameters and returns a vector of values.
        source: For each row, the index of its value among those vectors joined together.
        sign: For each row, 1 for an upper limit or an equality, and −1 for a lower limit.
        bound: For each row, the limit.
        equal: For each row, whether it must be exactly 0, rather than at most 0.
        count: How many values there are. Each has two rows, one or none.
        keep_feasible: Whether even the points that are measured must meet the constraints.
        differentiable: Whether JAX can trace every part, and so give its slopes.
        definition: What the constraints were made from. Equal ones share a compiled program.
    """

    parts: tuple[Callable[[PyTree], Array], ...]
    source: np.ndarray
    sign: np.ndarray
    bound: np.ndarray
    equal: np.ndarray
    count: int
    keep_feasible: bool
    differentiable: bool
    definition: tuple[Any, ...]

    def __hash__(self) -> int:
        # Equal definitions have equal bounds, and these can always be hashed.
        return hash(self.bound.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self.definition == other.definition

    def rows(self, params: PyTree) -> Array:
        """Each row at `params`. An inequality is met if it is at most 0."""
        values = jnp.concatenate([part(params) for part in self.parts])
        sign = jnp.asarray(self.sign, values.dtype)
        bound = jnp.asarray(self.bound, values.dtype)
        return sign * (values[self.source] - bound)

    def figures(self, params: PyTree) -> Array:
        """For each of the user's values, the violation of its worse row: at most 0 if it is met.

        A value without a finite limit gets −∞.
        """
        rows = self.rows(params)
        violations = jnp.where(self.equal, jnp.abs(rows), rows)
        unlimited = jnp.full(self.count, -jnp.inf, violations.dtype)
        return unlimited.at[self.source].max(violations)
