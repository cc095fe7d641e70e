"""A step's P directions for a large model. They are made one at a time, in the leaves' shapes.

Unless they are of low rank, they are the rows of the scheme's P×N matrix, cut into leaves.
"""

import abc
import dataclasses
import itertools
import math
import string
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import (
    Factors,
    Leaves,
    count,
    explicit_sharding,
    is_on_a_mesh,
    sharded_as,
    with_factor,
)
from rdsa_jax._core.linalg import matmul
from rdsa_jax._cpu.storing import stored_on_cpu
from rdsa_jax._schemes import streams

# As many directions are held at once as have this many signs for each weight, or
# the least number in all.
_SIGNS_PER_WEIGHT = 1.5
_LEAST_SIGNS = 2**18
_MOST_STORED_NORMALS = 2  # directions

Direction = tuple[Array | Factors, ...]  # a part for each leaf


@dataclasses.dataclass(frozen=True)
class LeafDirections(abc.ABC):
    like: Leaves  # gives the shapes, the dtype and any explicit shardings
    count: int  # P

    @abc.abstractmethod
    def direction(self, row: Array) -> Direction: ...

    @abc.abstractmethod
    def gradient(self, slopes: Array) -> Leaves:
        """The scheme's estimate, from the slope along each direction."""

    def _starts(self) -> Iterator[tuple[int, Array]]:
        """Each leaf, after its position in the flat vector."""
        starts = itertools.accumulate((leaf.size for leaf in self.like), initial=0)
        return zip(starts, self.like, strict=False)


@dataclasses.dataclass(frozen=True)
class FromTable(LeafDirections):
    """For a scheme that can only make whole directions."""

    table: Any
    flat_direction: Callable[[Any], Array]  # from a row of the table
    flat_gradient: Callable[[Array], Array]  # from the slopes

    def direction(self, row: Array) -> Direction:
        entries = jax.tree.map(lambda column: jnp.asarray(column)[row], self.table)
        return self._cut(self.flat_direction(entries))

    def gradient(self, slopes: Array) -> Leaves:
        return self._cut(self.flat_gradient(slopes))

    def _cut(self, vector: Array) -> Leaves:
        return tuple(
            sharded_as(vector[start : start + leaf.size].reshape(leaf.shape), leaf)
            for start, leaf in self._starts()
        )


@dataclasses.dataclass(frozen=True)
class Normals(LeafDirections):
    key: Array
    stored: Leaves | None = None  # all directions along a leading axis, if they are few

    @classmethod
    def draw(cls, like: Leaves, count: int, key: Array) -> "Normals":
        """A normal is dear to draw, and a step needs it three times."""
        on_demand = cls(like=like, count=count, key=key)
        if count > _MOST_STORED_NORMALS:
            return on_demand
        stored = jax.vmap(on_demand.direction)(jnp.arange(count))
        return dataclasses.replace(on_demand, stored=stored)

    def direction(self, row: Array) -> Leaves:
        if self.stored is not None:
            return tuple(part[0 if self.count == 1 else row] for part in self.stored)
        table = self.count, count(self.like)
        return tuple(
            streams.normals(self.key, table, row, start, leaf) for start, leaf in self._starts()
        )

    def gradient(self, slopes: Array) -> Leaves:
        def term(row: Array) -> Leaves:
            return tuple(slopes[row] / self.count * part for part in self.direction(row))

        return _sum_of(term, self.count, self.like)


@dataclasses.dataclass(frozen=True)
class Signs(LeafDirections):
    """Each leaf has a random sign for every entry, or else a sum of outer products of signs.

    Either way its entries are uncorrelated, with mean 0 and variance 1.
    """

    key: Array
    ranks: tuple[int | None, ...]  # for each leaf, and None for a sign in every entry
    table: Array | None = None  # all directions' signs, if factors make them few

    @classmethod
    def draw(cls, like: Leaves, count: int, key: Array, ranks: tuple[int | None, ...]) -> "Signs":
        on_demand = cls(like=like, count=count, key=key, ranks=ranks)
        if not any(ranks) or on_demand._directions_at_once < count:
            return on_demand

        def signs_of(row: Array) -> Array:
            bits = streams.unpack_bits(on_demand._words(row), 0, (on_demand._signs_in_all,))
            return streams.as_signs(bits, like[0].dtype)

        return dataclasses.replace(on_demand, table=jax.vmap(signs_of)(jnp.arange(count)))

    def direction(self, row: Array) -> Direction:
        def arrays() -> list[Array]:
            return self._unpacked(row) if self.table is None else self._looked_up(self.table, row)

        # Each sign of a factor or a bias shifts many activations, and would be fetched for each.
        return self._by_leaf(stored_on_cpu(arrays) if any(self.ranks) else arrays())

    def _by_leaf(self, arrays: list[Array]) -> Direction:
        signs = iter(arrays)
        parts: list[Array | Factors] = []
        for leaf, rank in zip(self.like, self.ranks, strict=True):
            if rank is None:
                parts.append(sharded_as(next(signs), leaf))
            else:
                factors = tuple(itertools.islice(signs, leaf.ndim))
                parts.append(with_factor(factors, jnp.array(rank**-0.5)))
        return tuple(parts)

    def _words(self, row: Array) -> Array:
        return streams.sign_words(self.key, self.count, self._signs_in_all, row)

    def _looked_up(self, table: Array, row: Any) -> list[Array]:
        return [
            table[:, start : start + math.prod(shape)][row].reshape(shape)
            for start, shape in zip(self._edges, self._shapes, strict=False)
        ]

    def _unpacked(self, row: Array) -> list[Array]:
        words = self._words(row)
        spans = zip(self._edges, self._shapes, strict=False)
        bits = (streams.unpack_bits(words, start, shape) for start, shape in spans)
        placed: list[Array] = []
        for leaf, rank in zip(self.like, self.ranks, strict=True):
            if rank is None:
                placed.append(sharded_as(next(bits), leaf))
            else:
                placed += itertools.islice(bits, leaf.ndim)
        return [streams.as_signs(part, self.like[0].dtype) for part in placed]

    def gradient(self, slopes: Array) -> Leaves:
        return self.weighted_sum(slopes / self.count)

    def weighted_sum(self, weights: Array) -> Leaves:
        """Σ weight · direction. For a leaf of low rank, that is one matrix product."""
        chunks = math.ceil(self.count / self._directions_at_once)
        chunk = math.ceil(self.count / chunks)
        weights = jnp.pad(weights, (0, chunks * chunk - self.count)).reshape(chunks, chunk)

        def term(number: Array) -> Leaves:
            rows = number * chunk + jnp.arange(chunk, dtype=number.dtype)
            parts = jax.vmap(self.direction)(jnp.minimum(rows, self.count - 1))
            return tuple(
                _weighted_sum(weights[number], part, leaf)
                for part, leaf in zip(parts, self.like, strict=True)
            )

        return _sum_of(term, chunks, self.like)

    @property
    def _directions_at_once(self) -> int:
        room = max(_LEAST_SIGNS, int(_SIGNS_PER_WEIGHT * count(self.like)))
        return max(room // self._signs_in_all, 1)

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        """Of a direction's arrays of signs: one for each dense leaf, and one for each factor."""
        shapes: list[tuple[int, ...]] = []
        for leaf, rank in zip(self.like, self.ranks, strict=True):
            shapes += [leaf.shape] if rank is None else _factor_shapes(leaf, rank)
        return shapes

    @property
    def _edges(self) -> list[int]:
        """Where each of those begins among the direction's signs, and where the last ends."""
        # Whole words unpack faster. Without factors, the signs are those of a flat direction.
        unit = streams.WORD if any(self.ranks) else 1
        sizes = (unit * math.ceil(math.prod(shape) / unit) for shape in self._shapes)
        return list(itertools.accumulate(sizes, initial=0))

    @property
    def _signs_in_all(self) -> int:
        return self._edges[-1]


def _factor_shapes(leaf: Array, rank: int) -> Iterator[tuple[int, ...]]:
    """One for each of the leaf's axes."""
    for axis, length in enumerate(leaf.shape):
        yield rank, *(1,) * axis, length, *(1,) * (leaf.ndim - axis - 1)


def _weighted_sum(weights: Array, parts: Array | Factors, leaf: Array) -> Array:
    """Of one leaf's `parts`, which have a leading axis of directions."""
    if not isinstance(parts, tuple):
        if len(weights) == 1:
            return weights[0] * parts[0]
        if is_on_a_mesh(leaf):  # Flattening would gather it.
            return jnp.einsum("p,p...->...", weights, parts, precision="highest")
        return matmul(weights, parts.reshape(len(weights), -1)).reshape(leaf.shape)

    *signs, normalizer = parts
    # Each has a row for every rank of every direction.
    tables = [f.reshape(-1, length) for f, length in zip(signs, leaf.shape, strict=True)]
    row_weights = weights[:, None] * normalizer.reshape(len(weights), -1)
    tables[0] *= row_weights.reshape(-1, 1)
    axes = string.ascii_lowercase[: leaf.ndim]
    formula = ",".join(f"P{axis}" for axis in axes) + f"->{axes}"
    return jnp.einsum(formula, *tables, out_sharding=explicit_sharding(leaf))


def _sum_of(term: Callable[[Array], Leaves], terms: int, like: Leaves) -> Leaves:
    """In a loop, so that only one term is in memory at a time."""
    if terms == 1:
        return term(jnp.int32(0))

    def add(number: Array, so_far: Leaves) -> Leaves:
        return jax.tree.map(jnp.add, so_far, term(number))

    return jax.lax.fori_loop(0, terms, add, jax.tree.map(jnp.zeros_like, like))
