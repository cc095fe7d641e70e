"""Which measurements one step takes.

A *scheme* gives P directions d in N dimensions. With the probe length δ, a step measures:

    kind of step           for each direction                          at the centre x
    one measurement        x + δd                                      nothing
    first order            x ± δd                                      nothing
    second order           x ± δd                                      once, or P times
    second order (2SPSA)   x ± δd, and x ± δd + δe for a second e      nothing

A scheme holds its directions in a *table*: an array with a row for each. A random scheme's rows
are the directions themselves. A sparse scheme's rows hold only indices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.leaves import LARGE
from rdsa_jax._domain.domain import Domain
from rdsa_jax._schemes.base import Scheme


class Directions(NamedTuple):
    """One step's directions, as tables of the scheme."""

    first: Array  # the directions d
    second: Array | None = None  # 2SPSA's directions e, one for each d


class Stencil(NamedTuple):
    """A scheme, and what to measure along its directions. Below, `n` is N."""

    scheme: Scheme
    second_order: bool = False  # whether to estimate the Hessian as well as the gradient
    diagonal: bool = False  # whether the user asked for only the Hessian's diagonal
    fresh_centres: bool = False  # whether each direction gets its own measurement of the centre
    one_measurement: bool = False  # whether to measure x + δd alone

    @property
    def has_second_direction(self) -> bool:
        """Whether this is 2SPSA, whose ±1 entries cannot give a Hessian from d alone."""
        return self.second_order and self.scheme.needs_second_direction

    @property
    def full_hessian(self) -> bool:
        """Whether a step estimates an N×N Hessian, rather than a diagonal or none."""
        only_diagonal = self.diagonal or self.scheme.diagonal_only
        return self.second_order and not only_diagonal

    @property
    def follows_cycle(self) -> bool:
        """Whether a step takes just one direction, the next in a fixed scheme's cycle."""
        return self.one_measurement and not self.scheme.sampled

    @property
    def points_per_direction(self) -> int:
        if self.one_measurement:
            return 1
        return 4 if self.has_second_direction else 2

    def check(self, n: int) -> None:
        """Raise if the scheme cannot give these estimates for so many parameters."""
        self.scheme.check_size(n)
        if self.second_order:
            self.scheme.check_hessian(n, self.diagonal)

    def works_by_leaf(self, domain: Domain) -> bool:
        """A Hessian, a cycle of directions and known constraints all need one flat vector."""
        needs_flat = self.second_order or self.follows_cycle or domain.region is not None
        return not needs_flat and (self.scheme.needs_leaves or domain.n >= LARGE)

    def centre_repeats(self, n: int) -> int:
        """How often a step measures the centre itself."""
        if not self.second_order or self.has_second_direction:
            return 0
        return self.scheme.count(n) if self.fresh_centres else 1

    def cost(self, n: int) -> int:
        """How many measurements a step takes in all."""
        directions = 1 if self.follows_cycle else self.scheme.count(n)
        return self.points_per_direction * directions + self.centre_repeats(n)

    def draw_directions(
        self, n: int, key: Array, step_number: Array | int, dtype: DTypeLike
    ) -> Directions:
        """One step's directions. Random ones depend on `key`, and a cycle on `step_number`."""
        if self.has_second_direction:
            first_key, second_key = jax.random.split(key)
            return Directions(
                first=self.scheme.table(n, first_key, dtype),
                second=self.scheme.table(n, second_key, dtype),
            )
        if self.follows_cycle:
            direction = self.scheme.cycle(n, step_number, dtype)
            return Directions(first=direction[None])
        return Directions(first=self.scheme.table(n, key, dtype))

    def hessian(self, directions: Directions, curvatures: Array, n: int) -> Array:
        """The scheme's estimate of H or its diagonal, from each direction's dᵀHd (2SPSA: dᵀHe)."""
        table = directions.first
        if directions.second is not None:
            table = jnp.stack([directions.first, directions.second])
        return self.scheme.hessian(table, curvatures, n, not self.full_hessian)
