"""The few best distinct minima at which runs have ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._solvers.search.cube import Cube

KEPT = 6  # More than one, since noise may have misjudged the best.


class Minima(NamedTuple):
    """Each array has a row for each minimum. Those that the race keeps are sorted by level."""

    points: Array  # in the unit cube
    widths: Array  # of the population that ended there
    levels: Array  # the loss that it saw, which is infinite in an empty row
    runs: Array  # how many ended there

    @classmethod
    def none(cls, n: int, dtype: DTypeLike, loss_dtype: DTypeLike) -> "Minima":
        return cls(
            points=jnp.zeros((KEPT, n), dtype),
            widths=jnp.zeros((KEPT, n), dtype),
            levels=jnp.full(KEPT, jnp.inf, loss_dtype),
            runs=jnp.zeros(KEPT, "int32"),
        )

    def joined_with(self, others: "Minima") -> "Minima":
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), self, others)

    def lowest(self) -> "Minima":
        """The row of least level. Selecting it by a sum is faster than a gather under `vmap`."""
        is_lowest = jnp.arange(len(self.levels)) == jnp.argmin(self.levels)
        return jax.tree.map(lambda rows: jnp.sum(rows.T, -1, rows.dtype, where=is_lowest), self)

    def best_distinct(self, cube: Cube) -> "Minima":
        """The `KEPT` lowest. Each takes over the runs of the higher ones that are the same."""

        def take_lowest(left: Minima, _: None) -> tuple[Minima, Minima]:
            lowest = left.lowest()
            is_same = cube.is_same_minimum(left.points, lowest.points) & (left.levels < jnp.inf)
            taken = lowest._replace(runs=jnp.sum(left.runs, dtype="int32", where=is_same))
            return left._replace(levels=jnp.where(is_same, jnp.inf, left.levels)), taken

        return jax.lax.scan(take_lowest, self, length=KEPT)[1]
