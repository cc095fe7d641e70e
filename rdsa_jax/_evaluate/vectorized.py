"""Measuring a JAX function: one `vmap` call, in chunks or over devices when the step is large."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from rdsa_jax._core.checks import jax_setting
from rdsa_jax._core.jaxprs import Footprint, footprint
from rdsa_jax._core.request import Batch, Observed, Request
from rdsa_jax._core.trees import PyTree

_CHUNK_ELEMENTS = 2**22
CACHE_ELEMENTS = 2**17  # about what a core's cache holds
# Fewer measurements at once would no longer share a matrix product.
_LEAST_IN_CACHE = 32
# Below this much work a step, waiting for other devices costs more than they save.
_WORTH_SHARING = 2**18


def count_outputs(trace: Any) -> tuple[int, int]:
    """The numbers of noisy constraints and of residuals in what `Traceable.trace` gave."""
    first, *residuals = trace.out_avals
    return first.size - 1, sum(part.size for part in residuals)


def _default_platform() -> str:
    """`jax.default_backend()` does not see `jax.default_device`."""
    chosen = jax_setting("default_device")
    return getattr(chosen, "platform", chosen) or jax.default_backend()


class Traceable(Protocol):
    def outputs(self, params: PyTree, key: Array) -> Array:
        """The loss, then any noisy constraints, then any residuals."""

    def trace(self, params: PyTree, key: Array) -> Any:
        """A jaxpr with one output for the loss and its constraints, and one for any residuals."""


@dataclasses.dataclass(frozen=True)
class Vectorized:
    """The evaluator of a JAX objective."""

    objective: Traceable
    chunk_size: int | None = None
    devices: tuple[Any, ...] = ()  # those that may share a step
    platform: str | None = None  # where the run is, if that is known

    def __call__(self, batch: Batch) -> Observed:
        trace = self.objective.trace(*batch.example())
        _, residuals = count_outputs(trace)
        return Observed.from_rows(self._rows(batch, footprint(trace.jaxpr)), residuals)

    def _chunk_size(self, largest: int, request: Request) -> int:
        """As many as memory allows, or as a CPU's cache holds if the objective has large arrays."""
        most = _CHUNK_ELEMENTS // max(largest, request.centre.size)
        cached = max(CACHE_ELEMENTS // largest, _LEAST_IN_CACHE)
        on_cpu = (self.platform or _default_platform()) == "cpu"
        # Chunks take longer to compile, which a few of them do not repay.
        pays = on_cpu and largest > request.centre.size and request.size > 4 * cached
        return min(most, cached) if pays else most

    def _rows(self, batch: Batch, one: Footprint) -> Array:
        request = batch.request

        def measure(point: Array, index: Array) -> Array:
            value = self.objective.outputs(batch.to_params(point), batch.key_of(index))
            return value.astype(jnp.promote_types(value.dtype, point.dtype))

        chunk = self.chunk_size or self._chunk_size(one.largest, request)
        share = len(self.devices) > 1 and one.work * request.size >= _WORTH_SHARING
        share &= not one.observable
        if request.size <= chunk:
            return self._map(jax.vmap(measure), share, request.points(), batch.indices())

        def measure_points(points: Array, indices: Array) -> Array:
            return jax.lax.map(lambda pair: measure(*pair), (points, indices), batch_size=at_once)

        def measure_rows(table: PyTree, indices: Array) -> Array:
            return jax.lax.map(
                lambda row: measure_points(request.expand(row[0]), row[1]),
                (table, indices),
                batch_size=max(1, chunk // request.points_per_row),
            )

        def measure_alone(index: Array) -> Array:
            row = jax.tree.map(
                lambda column: jnp.asarray(column)[index % request.rows], request.table
            )
            return measure(request.expand(row)[index // request.rows], index)

        at_once = max(1, chunk)
        probes, centres = jnp.split(batch.indices(), [request.size - request.repeats])
        if (
            at_once == 1
            and request.points_per_row * request.centre.size > _CHUNK_ELEMENTS
            and not share
        ):
            # XLA then computes just one of a row's large points, and stores no other.
            parts = [jax.lax.map(measure_alone, probes)]
        else:
            values = self._map(
                measure_rows, share, request.table, probes.reshape(request.points_per_row, -1).T
            )
            parts = [values.swapaxes(0, 1).reshape(-1, values.shape[-1])]
        if request.repeats:
            at_centre = lambda index: measure(request.centre, index)  # noqa: E731
            parts.append(jax.lax.map(at_centre, centres, batch_size=at_once))
        return jnp.concatenate(parts)

    def _map(self, measure: Callable[..., Array], share: bool, *rows: PyTree) -> Array:
        """Apply `measure` to the rows, giving each device an equal part if they are to share."""
        if not share:
            return measure(*rows)
        count = len(rows[-1])
        padded = np.minimum(np.arange(count + -count % len(self.devices)), count - 1)
        on_devices = jax.shard_map(
            lambda part: jax.lax.all_gather(measure(*part), "points", tiled=True),
            mesh=Mesh(np.array(self.devices), ("points",)),
            in_specs=PartitionSpec("points"),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
        return on_devices(jax.tree.map(lambda column: column[padded], rows))[:count]
