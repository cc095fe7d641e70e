"""Measuring a plain Python function, here or on an executor."""

import dataclasses
import functools
import os
import queue
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._checks import check_number, is_key, is_traced
from rdsa_jax._measure.calling import call_on_host, random_argument, wants_generator
from rdsa_jax._measure.guard import Failure, guarded
from rdsa_jax._measure.labels import dress, has_labels, series_in
from rdsa_jax._measure.matching import in_point_order
from rdsa_jax._measure.measured import Measured, as_measurement, as_measurements
from rdsa_jax._measure.seam import Batch, Observed
from rdsa_jax._measure.trees import PyTree, sortable
from rdsa_jax._settings import x64_is_global

MAX_HOST_ELEMENTS = 2**27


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
            _side_by_side(self.executor, task, jobs, finish)
            return
        for run, pick, arguments in jobs:
            finish(run, pick, task(*arguments))

    def measure(self, args: tuple[Any, ...], batch: Batch, keywords: Any = None) -> Observed:
        """Measure from inside an `update`, which may be compiled."""
        leaves, treedef = jax.tree.flatten(sortable(keywords))
        request = *request_for(batch), [leaf if is_traced(leaf) else None for leaf in leaves]
        # A callback's thread sees only the global x64 setting, not that of a host run.
        dtype = (
            batch.centre.dtype if x64_is_global() or not is_traced(request) else np.dtype("float32")
        )
        if self.log is not None:
            raise ValueError("log= needs minimize, called outside jit and vmap. Leave it out.")

        def on_host(points: PyTree, seeds: Array, passed: list[Any]) -> Observed:
            values, named = np.empty(batch.size), keywords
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
        shapes = Observed(*(jax.ShapeDtypeStruct(s, dtype) for s in ((batch.size,), ())))  # type: ignore[arg-type]
        return jax.pure_callback(on_host, shapes, *request, vmap_method="sequential")


def _side_by_side(executor: Executor, task: Any, jobs: list[Any], finish: Any) -> None:
    """After an exception, calls that have begun are waited for and kept: they are paid for."""
    pending: dict[Any, tuple[int, Any]] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    errors: list[BaseException] = []
    try:
        try:
            for run, pick, arguments in jobs:
                pending[future := executor.submit(task, *arguments)] = run, pick
                future.add_done_callback(finished.put)
        except BrokenExecutor as error:
            errors.append(error)
        while pending:
            future = finished.get()
            if (place := pending.pop(future, None)) is None:
                continue  # It was cancelled below.
            try:
                finish(*place, future.result())
            except (Exception, CancelledError) as error:
                if not errors:
                    pending = {other: at for other, at in pending.items() if not other.cancel()}
                errors.append(error)
    finally:
        begun = [(future, place) for future, place in pending.items() if not future.cancel()]
        for future, place in begun:
            if future.done() and future.exception() is None:
                finish(*place, future.result())
    if errors and isinstance(errors[0], BrokenExecutor):
        raise type(errors[0])(
            "A worker of the executor died: it crashed, was killed, or could not import the "
            "objective. Finished measurements are kept. Make a new executor and repeat the call, "
            "with the same checkpoint or with resume=error.partial_result."
        ) from errors[0]
    if errors:
        raise errors[0]


def _to_numpy(value: Any) -> Any:
    return value if is_key(value) else np.asarray(value)


def _host_dtype(leaf: Any) -> Any:
    return np.float64 if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype


def request_for(batch: Batch) -> tuple[PyTree, Array]:
    """The batch as stacked parameters, and a seed for each."""
    if batch.size * batch.centre.size > MAX_HOST_ELEMENTS:
        raise ValueError(
            f"One step has {batch.size:,} points of {batch.centre.size:,} parameters, above the "
            f"limit of {MAX_HOST_ELEMENTS:,} numbers for an objective outside JAX. Use a method "
            "with fewer points a step: a smaller width, or rdsa.bernoulli()."
        )

    def seed(index: Array) -> Array:
        # 31 bits, since many simulators take a C int.
        return (jax.random.bits(batch.key_of(index), (), "uint32") >> 1).astype("int32")

    return jax.vmap(batch.to_params)(batch.points()), jax.vmap(seed)(batch.indices())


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
