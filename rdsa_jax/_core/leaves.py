"""Vectors of a large model, which keep the shapes of its leaves rather than being flattened.

Each leaf then stays on its devices, and a probe of a weight matrix can be held as a few factors.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

# Parameters from which a model, or one leaf, counts as large. Below this, one flat vector is
# faster than a kernel for each leaf, and low-rank probes save little.
LARGE = 2**13
_MOST_SPELLED_OUT = 8  # ranks

Leaves = tuple[Array, ...]  # an array for each free leaf, in that leaf's shape
Vector = Any  # one flat array, or `Leaves`. `jax.tree.map` serves both.

# They stand for Σᵣ Πₖ factors[k][r]. Each has a leading axis of rank, and then broadcasts against
# the leaf. For a matrix they are shaped (rank, rows, 1) and (rank, 1, columns).
Factors = tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factored:
    """A leaf of one point, as the centre that all points share plus a shift of low rank."""

    centre: Array
    factors: Factors
    # For the log: the leaf's name, or those of several that have been joined.
    names: tuple[str, ...] = dataclasses.field(default=("",), metadata={"static": True})
    # Whether something has been added to it. It may then be an activation plus an embedding.
    is_sum: bool = dataclasses.field(default=False, metadata={"static": True})


def product(factors: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, factors)


def sum_over_ranks(term: Callable[..., Array], factors: Factors) -> Array:
    """Σᵣ term(*each factor's rank r). A short sum is spelled out, so that XLA can fuse it."""
    rank = len(factors[0])
    if rank > _MOST_SPELLED_OUT:
        return jax.vmap(term)(*factors).sum(axis=0)
    terms = (term(*(factor[r] for factor in factors)) for r in range(rank))
    return functools.reduce(operator.add, terms)


def multiplied_out(factors: Factors) -> Array:
    return sum_over_ranks(lambda *of_one_rank: product(of_one_rank), factors)


def written_out(value: Any) -> Any:
    """The array that a `Factored` stands for. Any other value is returned as it is."""
    if not isinstance(value, Factored):
        return value
    factors = tuple(_sharded_along(factor, value.centre) for factor in value.factors)
    return (value.centre + multiplied_out(factors)).astype(value.centre.dtype)


def _sharded_along(factor: Array, leaf: Array) -> Array:
    """So that each device multiplies out only its own part of the leaf."""
    sharding = explicit_sharding(leaf)
    if sharding is None:
        return factor
    pairs = zip(sharding.spec, factor.shape[1:], strict=True)
    spec = PartitionSpec(None, *(axes if length > 1 else None for axes, length in pairs))
    return jax.sharding.reshard(factor, sharding.update(spec=spec))


def with_factor(factors: Factors, factor: Array) -> Factors:
    """The `factors` times a scalar, or times an array that broadcasts against the leaf."""
    factor = factor.astype(factors[0].dtype)
    rank, *shape = factors[0].shape
    aligned = factor.reshape((1,) * (len(shape) - factor.ndim) + factor.shape)
    return *factors, jnp.broadcast_to(aligned, (rank, *aligned.shape))


def shifted(centre: Array, length: Array, direction: Array | Factors) -> Array | Factored:
    """One leaf of `centre + length · direction`."""
    if isinstance(direction, tuple):
        return Factored(centre, with_factor(direction, length))
    return centre + length * direction


def explicit_sharding(array: Array) -> Any:
    """Its sharding if that is part of its type, as on a mesh's Explicit axes, and else None."""
    sharding = jax.typeof(array).sharding
    return sharding if any(sharding.spec) else None


def is_on_a_mesh(array: Array) -> bool:
    """Whether it may be sharded. On Auto axes, a trace cannot see if it is."""
    mesh = jax.typeof(array).sharding.mesh
    return bool(mesh.auto_axes or mesh.explicit_axes)


def sharded_as(array: Array, leaf: Array) -> Array:
    """On Auto axes the compiler sees to this by itself."""
    sharding = explicit_sharding(leaf)
    return array if sharding is None else jax.sharding.reshard(array, sharding)


def pinned_to(array: Array, leaf: Array) -> Array:
    """Sharded as the leaf on Auto axes too, for an output that nothing else would tie to it."""
    array = sharded_as(array, leaf)
    if not jax.typeof(leaf).sharding.mesh.auto_axes:
        return array
    # The compiler shards the operands of one operation alike. JAX's `shard_alike` would say so
    # plainly, but it confuses leaves of one shape.
    return jnp.where(jnp.isnan(leaf), 0, array)


def unsharded(array: Array) -> Array:
    """Whole on every device of its Explicit axes, as it must be in order to be flattened."""
    sharding = explicit_sharding(array)
    if sharding is None:
        return array
    return jax.sharding.reshard(array, sharding.update(spec=PartitionSpec()))


def total(vector: Vector) -> Array:
    """The sum of all entries."""
    return functools.reduce(operator.add, map(jnp.sum, jax.tree.leaves(vector)))


def count(vector: Vector) -> int:
    """The number of entries."""
    return sum(leaf.size for leaf in jax.tree.leaves(vector))


def largest(vector: Vector) -> Array:
    """The largest entry. Of booleans, that is whether any is true."""
    return functools.reduce(jnp.maximum, (leaf.max() for leaf in _filled(vector)))


def least(vector: Vector) -> Array:
    return functools.reduce(jnp.minimum, (leaf.min() for leaf in _filled(vector)))


def _filled(vector: Vector) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(vector) if leaf.size]
