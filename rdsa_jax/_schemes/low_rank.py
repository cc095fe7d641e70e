"""Probes of a weight matrix that cost about as much as its forward pass."""

import dataclasses
import math
from typing import ClassVar

from jax import Array

from rdsa_jax._core.checks import whole_number
from rdsa_jax._core.leaves import Leaves
from rdsa_jax._schemes.base import Scheme
from rdsa_jax._schemes.by_leaf import LeafDirections, Signs
from rdsa_jax._schemes.dense import Bernoulli

FIRST_ORDER_ONLY = (
    "rdsa.low_rank() gives plain gradients only. Use it with rdsa.first_order or "
    "rdsa.estimate_gradient, and rdsa.bernoulli() at second order, in a warm start, for a natural "
    "gradient or under constraints=."
)


@dataclasses.dataclass(frozen=True)
class LowRank(Bernoulli):
    """Its table is that of a model with a single vector, which has dense signs."""

    rank: int
    needs_leaves: ClassVar[bool] = True

    @property
    def reach(self) -> float:
        return math.sqrt(self.rank)

    def check_hessian(self, n: int, diagonal: bool) -> None:
        raise ValueError(FIRST_ORDER_ONLY)

    def over_leaves(self, like: Leaves, key: Array) -> LeafDirections:
        ranks = tuple(self.rank if leaf.ndim >= 2 and leaf.size else None for leaf in like)
        return Signs.draw(like=like, count=self.directions, key=key, ranks=ranks)


def low_rank(rank: int = 1, directions: int = 1) -> Scheme:
    """Random signs for large models, whose probes cost about one forward pass each.

    A leaf with two or more axes gets a sum of `rank` outer products of signs, over √rank, and any
    other leaf gets a sign for each entry. On a linear loss the estimate has SPSA's mean squared
    error. But x @ (W + δ·a·bᵀ) = x @ W + δ·(x @ a)·bᵀ, so all points of a step share one product
    with W, and none needs a copy of it. The objective is an ordinary JAX function. A leaf that
    meets an operation with no such rule is written out, which the logger `rdsa_jax` notes at the
    level INFO. It serves first-order methods only.

    Reference: Sarkar et al., arXiv:2511.16652.

    Args:
        rank: Long probes of low rank see more curvature than dense ones do, so raise it with δ.
        directions: How many a step averages.

    >>> inputs = jnp.eye(3)
    >>> loss = lambda w: jnp.sum((inputs @ w - 1) ** 2)
    >>> method = rdsa.first_order(rdsa.low_rank(directions=8), learning_rate=0.1, delta=0.01)
    >>> rdsa.minimize(loss, jnp.zeros((3, 2)), budget=1600, method=method).x.round(2).tolist()
    [[1.0, 1.0], [1.0, 1.0], [1.0, 1.0]]
    """
    return LowRank(directions=directions, rank=whole_number("rank", rank))
