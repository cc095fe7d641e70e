"""The few best distinct minima at which runs have ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._solvers.search.cube import Cube

KEPT = 6  # More than one, since noise may have misjudged the best.

# Two runs are at one minimum if they are near, and their levels cannot be told apart. Nearness
# alone would not do, as a generous box holds many minima in any share of it.
NEAR = 0.05  # in the unit cube
LEVEL_SPREADS = 1.0  # by which the higher run's level may be above the lower's
AS_ONE_POINT = 0.001  # Without noise any two levels differ, so this near is enough.


class Minima(NamedTuple):
    """Each array has a row for each minimum. Those that the race keeps are sorted by level."""

    points: Array  # in the unit cube
    widths: Array  # of the population that ended there
    levels: Array  # the loss that it saw, which is infinite in an empty row
    spreads: Array  # of those losses
    runs: Array  # how many ended there

    @classmethod
    def none(cls, n: int, dtype: DTypeLike, loss_dtype: DTypeLike) -> "Minima":
        return cls(
            points=jnp.zeros((KEPT, n), dtype),
            widths=jnp.zeros((KEPT, n), dtype),
            levels=jnp.full(KEPT, jnp.inf, loss_dtype),
            spreads=jnp.zeros(KEPT, loss_dtype),
            runs=jnp.zeros(KEPT, "int32"),
        )

    def joined_with(self, others: "Minima") -> "Minima":
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), self, others)

    def holds(self, cube: Cube, others: "Minima") -> Array:
        """Which of the `others` are at this single minimum, which is the lowest."""
        is_level = others.levels <= self.levels + LEVEL_SPREADS * self.spreads
        reach = jnp.where(is_level[:, None], NEAR, AS_ONE_POINT)
        return cube.is_within(reach, self.points, others.points) & (others.levels < jnp.inf)

    def nearest(self, cube: Cube, point: Array) -> tuple["Minima", Array]:
        """That row, and whether it is near."""
        distances = cube.offsets(self.points, point).max(axis=1)
        distances = jnp.where(self.levels < jnp.inf, distances, jnp.inf)
        return self._row_of_least(distances), distances.min() <= NEAR

    def lowest(self) -> "Minima":
        return self._row_of_least(self.levels)

    def best_distinct(self, cube: Cube) -> "Minima":
        """The `KEPT` lowest that are not near a lower one. Each counts the runs that it holds."""

        def take_lowest(left: Minima, _: None) -> tuple[Minima, Minima]:
            lowest = left.lowest()
            is_same = lowest.holds(cube, left)
            taken = lowest._replace(runs=jnp.sum(left.runs, dtype="int32", where=is_same))
            is_near = cube.is_within(NEAR, lowest.points, left.points)
            return left._replace(levels=jnp.where(is_near, jnp.inf, left.levels)), taken

        return jax.lax.scan(take_lowest, self, length=KEPT)[1]

    def _row_of_least(self, values: Array) -> "Minima":
        """Selecting it by a sum is faster than a gather under `vmap`."""
        is_least = jnp.arange(len(values)) == jnp.argmin(values)
        return jax.tree.map(lambda rows: jnp.sum(rows.T, -1, rows.dtype, where=is_least), self)
