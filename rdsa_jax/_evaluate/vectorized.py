"""Measuring a JAX function: one `vmap` call, in chunks or over devices when the step is large.

A *chunk* is the points that are measured at once. A step of several chunks is never written out:
each chunk's points are made from the request's table as they are needed. Devices *share* a step by
measuring an equal part of it each. Sizes count array elements, not bytes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from rdsa_jax._core.checks import jax_setting
from rdsa_jax._core.jaxprs import Footprint, footprint
from rdsa_jax._core.request import Batch, ExtraShapes, LeafRequest, Observed, Request
from rdsa_jax._core.trees import PyTree
from rdsa_jax._evaluate.by_leaf import PointMeasure, in_chunks
from rdsa_jax._evaluate.sizes import CACHE_ELEMENTS, CHUNK_ELEMENTS

# Fewer measurements at once would no longer share a matrix product.
_LEAST_IN_CACHE = 32
# Chunks take longer to compile, which so few of them do not repay in use of the cache.
_TOO_FEW_CHUNKS = 4
# Below this much work a step, waiting for other devices costs more than they save.
_WORTH_SHARING = 2**18

# From a flat point and its index in the step, to what `Traceable.outputs` gives there.
_Measure = Callable[[Array, Array], Array]


def count_outputs(trace: Any, extras: ExtraShapes = ()) -> tuple[int, int]:
    """The numbers of noisy constraints and of residuals in what `Traceable.trace` gave."""
    loss_and_constraints, *others = trace.out_avals
    in_extras = sum(math.prod(shape) for _, shape in extras)
    return loss_and_constraints.size - 1, sum(part.size for part in others) - in_extras


def _default_platform() -> str:
    """`jax.default_backend()` does not see `jax.default_device`."""
    chosen = jax_setting("default_device")
    return getattr(chosen, "platform", chosen) or jax.default_backend()


class Traceable(Protocol):
    """An objective that JAX can trace, with its further arguments already given."""

    def outputs(self, params: PyTree, key: Array) -> Array:
        """The loss, then any noisy constraints, then any residuals, then any extras."""

    def trace(self, params: PyTree, key: Array) -> Any:
        """A jaxpr with one output for the loss and its constraints, and others for the rest."""


@dataclasses.dataclass(frozen=True)
class Vectorized:
    """The evaluator of a JAX objective."""

    objective: Traceable
    chunk_size: int | None = None  # the user's, or None to have one chosen
    devices: tuple[Any, ...] = ()  # those that may share a step
    platform: str | None = None  # where the run is, if that is known
    extras: ExtraShapes = ()  # those with which the objective's outputs end

    def __call__(self, batch: Batch) -> Observed:
        trace = self.objective.trace(*batch.example())
        _, residuals = count_outputs(trace, self.extras)
        one = footprint(trace.jaxpr)
        if isinstance(batch.request, LeafRequest):
            rows = self._rows_by_leaf(batch, one)
        else:
            rows = self._rows(batch, batch.request, one)
        return Observed.from_rows(rows, residuals, self.extras)

    def _chunk_size(self, largest: int, request: Request) -> int:
        """As many as memory allows, or as a CPU's cache holds if the objective has large arrays.

        `largest` is the size of the objective's largest array. It returns 0 if no point fits.
        """
        point_size = request.centre.size
        in_memory = CHUNK_ELEMENTS // max(largest, point_size)
        in_cache = max(CACHE_ELEMENTS // largest, _LEAST_IN_CACHE)
        on_cpu = (self.platform or _default_platform()) == "cpu"
        cache_pays = on_cpu and largest > point_size and request.size > _TOO_FEW_CHUNKS * in_cache
        return min(in_memory, in_cache) if cache_pays else in_memory

    def _should_share(self, one: Footprint, request: Request | LeafRequest) -> bool:
        if one.observable:  # Its calls of the host would show the padding.
            return False
        return len(self.devices) > 1 and one.work * request.size >= _WORTH_SHARING

    def _rows_by_leaf(self, batch: Batch, one: Footprint) -> Array:
        measure = PointMeasure(self.objective.outputs, batch)
        share = self._should_share(one, batch.request)

        def rows(on_cpu: bool) -> Array:
            chunk = self.chunk_size or measure.chunk_size(on_cpu)
            at_index = functools.partial(measure, on_cpu)
            chunked = functools.partial(in_chunks, at_index, chunk, not one.observable)
            return self._map(chunked, share, batch.indices())

        if self.platform is not None or one.observable:
            return rows((self.platform or _default_platform()) == "cpu")
        # Under the user's own `jit`, the platform is not known until that is lowered.
        return jax.lax.platform_dependent(cpu=lambda: rows(True), default=lambda: rows(False))

    def _rows(self, batch: Batch, request: Request, one: Footprint) -> Array:
        """A row of outputs for each point, given the footprint of `one` measurement."""

        def measure(point: Array, index: Array) -> Array:
            value = self.objective.outputs(batch.to_params(point), batch.key_of(index))
            return value.astype(jnp.promote_types(value.dtype, point.dtype))

        chunk = self.chunk_size or self._chunk_size(one.largest, request)
        share = self._should_share(one, request)
        if request.size <= chunk:
            return self._map(jax.vmap(measure), share, request.points(), batch.indices())
        return self._rows_in_chunks(measure, request, batch.indices(), max(1, chunk), share)

    def _rows_in_chunks(
        self, measure: _Measure, request: Request, indices: Array, chunk: int, share: bool
    ) -> Array:
        """Measure the probes, and then the repeats of the centre."""
        probes, repeats = jnp.split(indices, [request.size - request.repeats])
        row_is_too_large = request.points_per_row * request.centre.size > CHUNK_ELEMENTS
        if chunk == 1 and row_is_too_large and not share:
            parts = [_probes_one_by_one(measure, request, probes)]
        else:
            parts = [self._probes_by_row(measure, request, probes, chunk, share)]

        def measure_centre(index: Array) -> Array:
            return measure(request.centre, index)

        if request.repeats:
            parts.append(jax.lax.map(measure_centre, repeats, batch_size=chunk))
        return jnp.concatenate(parts)

    def _probes_by_row(
        self, measure: _Measure, request: Request, probes: Array, chunk: int, share: bool
    ) -> Array:
        """Expand as many of the table's rows at a time as make a chunk, and at least one."""
        rows_at_once = max(1, chunk // request.points_per_row)

        def measure_row(row: PyTree, indices: Array) -> Array:
            points = request.expand(row)
            return jax.lax.map(lambda pair: measure(*pair), (points, indices), batch_size=chunk)

        def measure_table(table: PyTree, indices: Array) -> Array:
            return jax.lax.map(
                lambda pair: measure_row(*pair), (table, indices), batch_size=rows_at_once
            )

        # A request's order is every row's first point, then every row's second, and so on.
        indices_by_row = probes.reshape(request.points_per_row, -1).T
        by_row = self._map(measure_table, share, request.table, indices_by_row)
        return by_row.swapaxes(0, 1).reshape(-1, by_row.shape[-1])

    def _map(self, measure: Callable[..., Array], share: bool, *rows: PyTree) -> Array:
        """Apply `measure` to the rows, giving each device an equal part if they are to share."""
        if not share:
            return measure(*rows)
        count = len(rows[-1])
        padding = -count % len(self.devices)
        padded = np.minimum(np.arange(count + padding), count - 1)  # The last row is repeated.
        on_devices = jax.shard_map(
            lambda part: jax.lax.all_gather(measure(*part), "points", tiled=True),
            mesh=Mesh(np.array(self.devices), ("points",)),
            in_specs=PartitionSpec("points"),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
        return on_devices(jax.tree.map(lambda column: column[padded], rows))[:count]


def _probes_one_by_one(measure: _Measure, request: Request, probes: Array) -> Array:
    """Expand a row anew for each point. XLA then computes just that one, and stores no other."""

    def measure_alone(index: Array) -> Array:
        row = jax.tree.map(lambda column: jnp.asarray(column)[index % request.rows], request.table)
        point = request.expand(row)[index // request.rows]
        return measure(point, index)

    return jax.lax.map(measure_alone, probes)
