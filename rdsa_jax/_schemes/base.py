"""What every scheme provides."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.checks import as_key, whole_number
from rdsa_jax._core.jax_settings import with_usual_settings
from rdsa_jax._core.leaves import Leaves, count
from rdsa_jax._schemes.by_leaf import FromTable, LeafDirections

MAX_FULL_HESSIAN = 1000


class Scheme(abc.ABC):
    """A set of P probe directions in N dimensions, and the weights that turn them into estimates.

    The directions of one step are held in a *table*: a pytree of arrays with one row per
    direction. It need not be the P×N matrix, so that large sparse schemes stay small.
    """

    # SPSA's ±1 entries cannot separate the Hessian's diagonal without a second direction.
    needs_second_direction: ClassVar[bool] = False
    diagonal_only: ClassVar[bool] = False
    has_cycle: ClassVar[bool] = False
    needs_leaves: ClassVar[bool] = False  # Its directions depend on the shapes of the leaves.

    @property
    def random(self) -> bool:
        """Whether drawing the table needs a key."""
        return False

    @property
    def sampled(self) -> bool:
        """Whether estimates scatter even on a quadratic without noise."""
        return False

    @property
    def reach(self) -> float:
        """The largest size of a direction's entries."""
        return 1.0

    @property
    def entry_size(self) -> float:
        """The root mean square of the entries that are not zero."""
        return 1.0

    @property
    def unit(self) -> float:
        """An arbitrary factor in the entries, which a calibrated δ undoes."""
        return 1.0

    @abc.abstractmethod
    def count(self, n: int) -> int:
        """P, the number of directions a step."""

    @abc.abstractmethod
    def squared_length(self, n: int) -> float:
        """The typical squared length of a direction."""

    @abc.abstractmethod
    def table(self, n: int, key: Array, dtype: DTypeLike) -> Any: ...

    @abc.abstractmethod
    def direction(self, row: Any, n: int, dtype: DTypeLike) -> Array:
        """The direction that one row of the table stands for."""

    @abc.abstractmethod
    def gradient(self, table: Any, slopes: Array, n: int) -> Array: ...

    @abc.abstractmethod
    def hessian(self, table: Any, curvatures: Array, n: int, diagonal: bool) -> Array: ...

    def over_leaves(self, like: Leaves, key: Array) -> LeafDirections:
        """One step's directions for a large model, whose leaves are `like` these."""
        n, dtype = count(like), like[0].dtype
        table = self.table(n, key, dtype)
        return FromTable(
            like=like,
            count=self.count(n),
            table=table,
            flat_direction=lambda row: self.direction(row, n, dtype),
            flat_gradient=lambda slopes: self.gradient(table, slopes, n),
        )

    def cycle(self, n: int, count: Array | int, dtype: DTypeLike) -> Array:
        """The direction for one measurement at step `count`, from a cycle that sums to zero."""
        raise NotImplementedError

    def check_size(self, n: int) -> None:  # noqa: B027
        """Refuse a number of parameters that the scheme cannot serve."""

    def check_hessian(self, n: int, diagonal: bool) -> None:
        if not (diagonal or self.diagonal_only) and n > MAX_FULL_HESSIAN:
            raise ValueError(
                f"A full Hessian is limited to {MAX_FULL_HESSIAN:,} parameters, but there are "
                f"{n:,}. Use rdsa.permutation(), or pass diagonal=True: both keep its diagonal."
            )

    @with_usual_settings
    def matrix(self, n: int, key: Any = None) -> Array:
        """Return one step's directions as the rows of a P×N array. A random scheme needs `key`."""
        n = whole_number("n", n)
        self.check_size(n)
        if key is None and self.random:
            raise ValueError(f"{self} is random. Pass key=, an integer or a JAX key.")
        dtype = jnp.result_type(float)
        table = self.table(n, as_key(0 if key is None else key), dtype)
        return jax.vmap(lambda row: self.direction(row, n, dtype))(table)


def check_scheme(scheme: Any) -> None:
    if not isinstance(scheme, Scheme):
        raise TypeError(
            f"Expected a scheme, but got {scheme!r}. Call one of rdsa.lexicographic(), "
            "permutation(), permutation_pairs(), two_permutations(), hadamard(), bernoulli(), "
            "uniform(), asymmetric_bernoulli(), gaussian(), sphere() or q_gaussian(q), with the "
            "parentheses. For your own directions, call rdsa.custom_scheme(matrix)."
        )
