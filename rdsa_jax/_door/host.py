"""Measuring a plain Python function, here or on an executor."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.checks import check_number, is_key, is_traced
from rdsa_jax._core.jax_settings import x64_is_global
from rdsa_jax._core.request import Batch, Observed
from rdsa_jax._core.trees import PyTree, sortable
from rdsa_jax._door.calling import call_on_host, random_argument, wants_generator
from rdsa_jax._door.labels import dress, has_labels, series_in
from rdsa_jax._door.matching import in_point_order
from rdsa_jax._door.measured import Measured, as_measurement, as_measurements
from rdsa_jax._evaluate.executor import side_by_side
from rdsa_jax._evaluate.guard import Failure, guarded
from rdsa_jax._evaluate.seeds import points_and_seeds

# Takes a run, indices of its points, their measurements, and the report of a failure.
Keep = Callable[[int, list[int], list[Measured], str | None], None]


@dataclasses.dataclass(frozen=True)
class Host:
    fun: Callable[..., Any]
    batched: bool
    executor: Executor | None
    timeout: float | None = None
    catch: tuple[type, ...] = ()
    log: Any = None

    def evaluate(
        self, points: PyTree, seeds: np.ndarray, args: Sequence[Any], wanted: np.ndarray, keep: Keep
    ) -> None:
        """Measure the `wanted` points, and `keep` each as it finishes. Axes: (runs, size, ...)."""
        where = random_argument(self.fun, len(args[0]))
        task = functools.partial(call_on_host, self.fun, where, wants_generator(self.fun, where))
        if self.timeout is not None or self.catch:
            task = functools.partial(guarded, task, self.timeout, self.catch)
        leaves, treedef = jax.tree.flatten(points)
        leaves = [np.array(leaf, _host_dtype(leaf)) for leaf in leaves]
        labelled, jobs = has_labels(points), []
        for run, row in enumerate(wanted):
            indices = np.flatnonzero(row).tolist()
            for pick in [indices] * bool(indices) if self.batched else indices:
                x = jax.tree.unflatten(treedef, [leaf[run, pick] for leaf in leaves])
                seed = seeds[run, pick].astype(int) if self.batched else int(seeds[run, pick])
                jobs.append((run, pick, (dress(x) if labelled else x, seed, args[run])))

        def finish(run: int, pick: Any, found: Any) -> None:
            indices = pick if self.batched else [pick]
            if isinstance(found, Failure):
                keep(run, indices, [Measured(np.nan)] * len(indices), found.report)
            elif self.batched:
                rows = np.arange(len(pick))[:, None]
                found = in_point_order("the objective", found, rows, any(series_in(points)))
                keep(run, indices, as_measurements("The objective", found, (len(pick),)), None)
            else:
                keep(run, indices, [as_measurement("The objective", found)], None)

        if self.executor is not None:
            side_by_side(self.executor, task, jobs, finish)
            return
        for run, pick, arguments in jobs:
            finish(run, pick, task(*arguments))

    def measure(self, args: tuple[Any, ...], batch: Batch, keywords: Any = None) -> Observed:
        """Measure from inside an `update`, which may be compiled."""
        leaves, treedef = jax.tree.flatten(sortable(keywords))
        request = *points_and_seeds(batch), [leaf if is_traced(leaf) else None for leaf in leaves]
        # A callback's thread sees only the global x64 setting, not that of a host run.
        dtype = (
            batch.request.centre.dtype
            if x64_is_global() or not is_traced(request)
            else np.dtype("float32")
        )
        if self.log is not None:
            raise ValueError("log= needs minimize, called outside jit and vmap. Leave it out.")

        def on_host(points: PyTree, seeds: Array, passed: list[Any]) -> Observed:
            values, named = np.empty(batch.request.size), keywords
            if jax.tree.leaves(passed):
                pairs = zip(leaves, passed, strict=True)
                named = jax.tree.unflatten(
                    treedef, [a if b is None else _to_numpy(b) for a, b in pairs]
                )
            bound = (
                dataclasses.replace(self, fun=functools.partial(self.fun, **named))
                if named
                else self
            )

            def keep(run: int, indices: list[int], found: list[Measured], failure: Any) -> None:
                if any(len(each.constraints) for each in found):
                    raise ValueError(
                        "A host objective's noisy constraints need minimize, called outside jit."
                    )
                if failure is not None:
                    warnings.warn(f"A measurement failed.\n{failure}", RuntimeWarning, stacklevel=1)
                values[indices] = [each.value for each in found]

            points, stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (points, seeds))
            bound.evaluate(points, stacked, [args], np.ones(stacked.shape, bool), keep)
            finite = values[np.isfinite(values)]
            offset = np.array(np.median(finite) if finite.size else 0, dtype)
            return Observed((values - offset).astype(dtype), offset)  # type: ignore[arg-type]

        if not is_traced(request):
            return jax.tree.map(jnp.asarray, on_host(*request))
        shapes = Observed(*(jax.ShapeDtypeStruct(s, dtype) for s in ((batch.request.size,), ())))  # type: ignore[arg-type]
        return jax.pure_callback(on_host, shapes, *request, vmap_method="sequential")


def _to_numpy(value: Any) -> Any:
    return value if is_key(value) else np.asarray(value)


def _host_dtype(leaf: Any) -> Any:
    return np.float64 if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype


def host(
    fun: Callable[..., Any],
    *,
    batched: bool = False,
    executor: Executor | None = None,
    timeout: float | None = None,
    catch: type | tuple[type, ...] = (),
    log: Any = None,
) -> Host:
    """Mark an objective that JAX cannot trace, such as a simulator or a quantum circuit.

    Args:
        fun: `fun(x)` or `fun(x, seed)`, followed by any `args`. It gets NumPy float64 values and
            an integer seed below 2**31, and `minimize` then computes in float64 throughout. A
            seed annotated as `np.random.Generator` arrives as one.
        batched: Call `fun` once a step for each run, with the points stacked along a leading axis
            and an array of seeds. It returns one value for each point.
        executor: Any `concurrent.futures` executor, on which a step's calls run side by side.
        timeout: Seconds after which a call is abandoned, and counts as a failed measurement.
        catch: Exception types that count as a failed measurement instead of ending the run.
        log: A CSV file that gets a row for each measurement as it finishes.

    >>> def simulate(x, seed):
    ...     return np.sum((x - 2) ** 2) + 0.01 * np.random.default_rng(seed).normal()
    >>> rdsa.minimize(rdsa.host(simulate), [0, 0], budget=500).x.round(1)
    array([2., 2.])
    """
    if not callable(fun):
        raise TypeError(f"host() takes a function, not {fun!r}.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures executor, not {executor!r}. For Dask, pass "
            "client.get_executor()."
        )
    if timeout is not None:
        check_number("timeout", timeout)
    kinds = tuple(catch) if isinstance(catch, list | tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"catch takes exception types, such as (RuntimeError,), not {catch!r}.")
    log = None if str(log) == os.devnull else log
    return Host(fun, bool(batched), executor, timeout, kinds, log)
