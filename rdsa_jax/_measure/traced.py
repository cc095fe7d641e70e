"""Measuring a JAX function: one `vmap` call, in chunks or over devices when the step is large."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from rdsa_jax._checks import jax_setting
from rdsa_jax._measure.calling import call, random_argument
from rdsa_jax._measure.jaxprs import Footprint, footprint, steady_trace
from rdsa_jax._measure.labels import trace_dressed
from rdsa_jax._measure.measured import Measured, number_leaves, residual_leaves
from rdsa_jax._measure.seam import Batch, Observed
from rdsa_jax._measure.trees import PyTree

_CHUNK_ELEMENTS = 2**22
CACHE_ELEMENTS = 2**17  # about what a core's cache holds
# Fewer measurements at once would no longer share a matrix product.
_LEAST_IN_CACHE = 32
# Below this much work a step, waiting for other devices costs more than they save.
_WORTH_SHARING = 2**18


def observed(rows: Array, residuals: int) -> Observed:
    """From a row for each point: its value, its constraints, and so many residuals."""
    split = rows.shape[1] - residuals
    return Observed(
        rows[:, 0],
        constraints=rows[:, 1:split] if split > 1 else None,
        residuals=rows[:, split:] if residuals else None,
    )


def count_outputs(trace: Any) -> tuple[int, int]:
    """The numbers of noisy constraints and of residuals in what `TracedMeasure.trace` gave."""
    first, *residuals = trace.out_avals
    return first.size - 1, sum(part.size for part in residuals)


def _joined(parts: list[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _default_platform() -> str:
    """`jax.default_backend()` does not see `jax.default_device`."""
    chosen = jax_setting("default_device")
    return getattr(chosen, "platform", chosen) or jax.default_backend()


@dataclasses.dataclass(frozen=True)
class TracedMeasure:
    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    chunk_size: int | None = None
    devices: tuple[Any, ...] = ()  # those that may share a step
    platform: str | None = None  # where the run is, if that is known

    def value(self, params: PyTree, key: Array) -> Array:
        return self.outputs(params, key)[0]

    def outputs(self, params: PyTree, key: Array) -> Array:
        """The loss, then any noisy constraints, then any residuals."""
        return jnp.concatenate(self.parts(params, key))

    def parts(self, params: PyTree, key: Array) -> list[Array]:
        """The loss with its constraints and, if there are any, the residuals."""
        where = random_argument(self.fun, len(self.args))
        found = trace_dressed(lambda x: call(self.fun, where, x, key, self.args), params)
        if not isinstance(found, Measured):
            return [self._scalar(found)[None]]
        limits = number_leaves(found.constraints)
        if found.residuals is None:
            return [_joined([self._scalar(found.value), *limits])]
        residuals = _joined(residual_leaves(found.residuals))
        residuals = residuals.astype(jnp.promote_types(residuals.dtype, "float32"))
        value = jnp.sum(residuals**2)
        if found.value is not None:
            value = jnp.where(jnp.isfinite(self._scalar(found.value)), value, jnp.nan)
        return [_joined([value, *limits]), residuals]

    def _scalar(self, value: Any) -> Array:
        if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
            found = f"a {type(value).__name__}" if value is not None else "None"
        elif np.shape(value) != ():
            found = f"an array of shape {np.shape(value)}"
        elif jnp.iscomplexobj(value):
            found = "a complex number"
        else:
            return jnp.asarray(value)
        raise TypeError(
            f"The objective must return one real scalar, but returned {found}. Return only the "
            "loss, reduced to a scalar with jnp.sum or jnp.mean."
        )

    def inspect(self, params: PyTree, key: Array) -> Footprint:
        return footprint(self.trace(params, key).jaxpr)

    def trace(self, params: PyTree, key: Array) -> Any:
        try:
            trace = steady_trace(self.parts, params, key)
        except (TypeError, ValueError, IndexError) as error:
            jax_error = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            if not (jax_error or "Tracer" in str(error) or isinstance(error.__cause__, TypeError)):
                raise
            raise TypeError(
                "JAX cannot trace the objective: it needs a concrete value where it got a traced "
                "one (see the error above). Write it with jax.numpy, or pass rdsa.host(fun) to "
                "run it as plain Python. Numbers in args are traced too; bind a size or a flag "
                "with functools.partial instead."
            ) from error
        if trace is None:
            raise TypeError(
                "The objective changes from call to call in a way that JAX cannot see: it reads "
                "np.random, random, a Generator, the clock or a counter. Compiled, that would be "
                "frozen at one value. Take a second argument `key` and draw with jax.random, or "
                "pass rdsa.host(fun) to run it as plain Python."
            )
        return trace

    def __call__(self, batch: Batch) -> Observed:
        trace = self.trace(batch.to_params(batch.centre), batch.key_of(jnp.uint32(0)))
        return observed(self._rows(batch, footprint(trace.jaxpr)), count_outputs(trace)[1])

    def _chunk_size(self, largest: int, batch: Batch) -> int:
        """As many as memory allows, or as a CPU's cache holds if the objective has large arrays."""
        most = _CHUNK_ELEMENTS // max(largest, batch.centre.size)
        cached = max(CACHE_ELEMENTS // largest, _LEAST_IN_CACHE)
        on_cpu = (self.platform or _default_platform()) == "cpu"
        # Chunks take longer to compile, which a few of them do not repay.
        pays = on_cpu and largest > batch.centre.size and batch.size > 4 * cached
        return min(most, cached) if pays else most

    def _rows(self, batch: Batch, one: Footprint) -> Array:
        def measure(point: Array, index: Array) -> Array:
            value = self.outputs(batch.to_params(point), batch.key_of(index))
            return value.astype(jnp.promote_types(value.dtype, point.dtype))

        chunk = self.chunk_size or self._chunk_size(one.largest, batch)
        share = len(self.devices) > 1 and one.work * batch.size >= _WORTH_SHARING
        share &= not one.observable
        if batch.size <= chunk:
            return self._map(jax.vmap(measure), share, batch.points(), batch.indices())

        def measure_points(points: Array, indices: Array) -> Array:
            return jax.lax.map(lambda pair: measure(*pair), (points, indices), batch_size=at_once)

        def measure_rows(table: PyTree, indices: Array) -> Array:
            return jax.lax.map(
                lambda row: measure_points(batch.expand(row[0]), row[1]),
                (table, indices),
                batch_size=max(1, chunk // batch.width),
            )

        def measure_alone(index: Array) -> Array:
            row = jax.tree.map(lambda column: jnp.asarray(column)[index % batch.rows], batch.table)
            return measure(batch.expand(row)[index // batch.rows], index)

        at_once = max(1, chunk)
        probes, centres = jnp.split(batch.indices(), [batch.size - batch.repeats])
        if at_once == 1 and batch.width * batch.centre.size > _CHUNK_ELEMENTS and not share:
            # XLA then computes just one of a row's large points, and stores no other.
            parts = [jax.lax.map(measure_alone, probes)]
        else:
            values = self._map(measure_rows, share, batch.table, probes.reshape(batch.width, -1).T)
            parts = [values.swapaxes(0, 1).reshape(-1, values.shape[-1])]
        if batch.repeats:
            at_centre = lambda index: measure(batch.centre, index)  # noqa: E731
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
