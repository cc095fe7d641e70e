"""The contract between an algorithm and whatever measures for it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._measure.bounds import Box
from rdsa_jax._measure.measured import NO_MAXIMUM
from rdsa_jax._measure.region import Region, nearest_whole
from rdsa_jax._measure.trees import Layout, PyTree


@dataclasses.dataclass(frozen=True)
class Batch:
    """One step's points, described rather than stored, so that they can be made in chunks.

    Each of the `rows` of `table` expands to `width` flat points. Values come back in the order:
    every row's first point, every row's second point, and so on, then `repeats` at `centre`.
    """

    table: PyTree
    expand: Callable[[PyTree], Array]
    width: int
    centre: Array
    repeats: int
    to_params: Callable[[Array], PyTree]
    key_of: Callable[[Array], Array]

    @property
    def rows(self) -> int:
        return len(jax.tree.leaves(self.table)[0])

    @property
    def size(self) -> int:
        return self.rows * self.width + self.repeats

    def centres(self) -> Array:
        return jnp.broadcast_to(self.centre, (self.repeats, self.centre.size))

    def points(self) -> Array:
        points = jax.vmap(self.expand, out_axes=1)(self.table).reshape(-1, self.centre.size)
        return jnp.concatenate([points, self.centres()]) if self.repeats else points

    def indices(self) -> Array:
        return jnp.arange(self.size, dtype="uint32")


class Observed(NamedTuple):
    """The measurements are `offset + values`. The split lets float32 carry a float64 host loss."""

    values: Array
    offset: Array | float = 0.0
    constraints: Array | None = None  # the noisy ones, a row for each point
    residuals: Array | None = None  # a row for each point


Measure = Callable[[Batch], Observed]


@dataclasses.dataclass(frozen=True)
class Objective:
    """Everything about a problem that one `update` needs. The run loop passes it as `value_fn`."""

    measure: Measure
    box: Box | None = None
    scale: PyTree = None
    common_random_numbers: bool = False
    budget: int | None = None
    # Restores leaves that a mask took out.
    embed: Callable[[PyTree], PyTree] = lambda params: params
    # From the real numbers that methods move to the user's kinds, with or without rounding.
    decode: Callable[[PyTree, bool], PyTree] = lambda params, round: params
    whole: PyTree = None  # for each leaf, whether it holds integers
    period: PyTree = None  # for each leaf, and infinite where it does not repeat
    known: Any = None  # the known constraints
    maximize: bool = False  # `Meter.read` then negates the values, so algorithms always minimize.
    # What takes an algorithm's place, given what the objective returns.
    engine: Callable[[Any], Any] = lambda algorithm: algorithm
    # The loop knows the step and its stage without looking at any run's state.
    step: Array | None = None
    stage: int | None = None
    # When set, `update` describes its stages to this function and measures nothing.
    describe: Callable[[Any], None] | None = None
    # When set, a method hands this any function that the user pays for, and does not call it.
    spare: Callable[[Any], None] | None = None


def both_ways(centre: Array, step: Array) -> Array:
    """A pair of probes: `centre + step` and `centre - step`."""
    return centre + jnp.array([[1], [-1]], centre.dtype) * step


class Readings(NamedTuple):
    probes: Array  # (width, rows)
    centres: Array  # (repeats,)
    offset: Array | float
    constraints: Array | None  # the noisy ones, a row for each point
    residuals: Array | None = None  # a row for each point

    @property
    def failures(self) -> Array:
        good = jnp.isfinite(jnp.concatenate([self.probes.ravel(), self.centres]))
        if self.constraints is not None:
            good &= jnp.isfinite(self.constraints).all(axis=1)
        return jnp.sum(~good, dtype="int32")


class Meter:
    """An objective as algorithms see it: one flat vector in scaled units, and one step's keys."""

    def __init__(self, objective: Objective, layout: Layout, key: Array) -> None:
        self._objective, self._layout, self._key = objective, layout, key
        self.scale = None if objective.scale is None else layout.ravel(objective.scale)
        self.box = None if objective.box is None else Box(*map(self.flatten, objective.box))
        # Infinite for a parameter that does not repeat, and None if none does.
        self.period = None if objective.period is None else self.flatten(objective.period)
        self.epsilon = layout.epsilon()
        self.common_random_numbers = objective.common_random_numbers
        self.spare = objective.spare
        self.whole: np.ndarray = np.zeros((), bool)
        if any(flags := jax.tree.leaves(objective.whole)):
            self.whole = np.repeat(flags, [math.prod(shape) for shape in layout.shapes])
        self.region = None
        if (known := objective.known) is not None:
            rows = lambda point: known.rows(self._params(point, False)).astype(layout.dtype)  # noqa: E731
            self.region = Region(
                rows,
                known.equal,
                known.differentiable,
                self.box,
                self.whole,
                known.bound,
                self.epsilon,
            )
        self.last_values: Observed | None = None

    def flatten(self, tree: PyTree) -> Array:
        vector = self._layout.ravel(tree)
        return vector if self.scale is None else vector / self.scale

    def rounded(self, point: Array) -> Array:
        """Where a flat point is really measured, once its integers are rounded."""
        return jnp.where(self.whole, nearest_whole(point), point)

    def sibling(self, measure: Measure) -> "Meter":
        """A meter for another function of the same parameters, with keys of its own."""
        objective = dataclasses.replace(self._objective, measure=measure, maximize=False)
        return Meter(objective, self._layout, jax.random.fold_in(self.direction_key(), 1))

    def through(self, wrap: Callable[[Measure], Measure]) -> "Meter":
        """A meter with the same keys, which measures with `wrap(measure)`."""
        objective = dataclasses.replace(self._objective, measure=wrap(self._objective.measure))
        return Meter(objective, self._layout, self._key)

    def measured_at(self, point: Array) -> Array:
        """Where a flat point is measured: in the box, feasible if it must be, and rounded."""
        point = point if self.box is None else jnp.clip(point, *self.box)
        if self.region is not None and self._objective.known.keep_feasible:
            point = self.region.project_whole(point)
        return self.rounded(point)

    def direction_key(self) -> Array:
        return jax.random.fold_in(self._key, 0)

    def read(
        self,
        table: PyTree,
        expand: Callable[[PyTree], Array],
        width: int,
        centre: Array,
        repeats: int,
    ) -> Readings:
        batch = Batch(table, expand, width, centre, repeats, self._to_params, self._key_of)
        found = self._objective.measure(batch)
        if self._objective.maximize:
            if found.residuals is not None:
                raise ValueError(NO_MAXIMUM)
            found = found._replace(values=-found.values, offset=-found.offset)
        values, offset, constraints, residuals = self.last_values = found
        split = batch.rows * width
        probes = values[:split].reshape(width, batch.rows)
        return Readings(probes, values[split:], offset, constraints, residuals)

    def unflatten(self, point: Array) -> PyTree:
        params = self._layout.unravel(point if self.scale is None else point * self.scale)
        box = self._objective.box
        return params if box is None else box.clip(params)

    def _params(self, point: Array, round: bool) -> PyTree:
        if round:
            params = self.unflatten(point)
        else:  # A clip would halve the slope of a parameter that is on its bound.
            params = self._layout.unravel(point if self.scale is None else point * self.scale)
        return self._objective.decode(self._objective.embed(params), round)

    def _to_params(self, point: Array) -> PyTree:
        if self.region is not None and self._objective.known.keep_feasible:
            point = point if self.box is None else jnp.clip(point, *self.box)
            point = self.region.project_whole(point)
        return self._params(point, True)

    def _key_of(self, index: Array) -> Array:
        return jax.random.fold_in(self._key, 1 if self.common_random_numbers else index + 1)
