"""Measuring a plain Python function, here or on an executor."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._checks import is_traced
from rdsa_jax._measure.calling import call, random_argument
from rdsa_jax._measure.seam import Batch, Measured
from rdsa_jax._measure.trees import PyTree

MAX_HOST_ELEMENTS = 2**27


@dataclasses.dataclass(frozen=True)
class Host:
    fun: Callable[..., Any]
    batched: bool
    executor: Executor | None

    def evaluator(self, args: Sequence[Any]) -> Callable[[PyTree, np.ndarray], np.ndarray]:
        """Return a function from points and seeds, both shaped (runs, size, ...), to values.

        `args` holds each run's extra arguments.
        """
        task = functools.partial(call, self.fun, random_argument(self.fun, len(args[0])))

        def evaluate(points: PyTree, seeds: np.ndarray) -> np.ndarray:
            leaves, treedef = jax.tree.flatten(points)
            leaves = [np.array(leaf, _host_dtype(leaf)) for leaf in leaves]
            jobs = []
            for run, (run_seeds, run_args) in enumerate(zip(seeds.tolist(), args, strict=True)):
                rows = [leaf[run] for leaf in leaves]
                if self.batched:
                    jobs.append((jax.tree.unflatten(treedef, rows), np.array(run_seeds), run_args))
                else:
                    each = (jax.tree.unflatten(treedef, x) for x in zip(*rows, strict=True))
                    jobs += [(x, seed, run_args) for x, seed in zip(each, run_seeds, strict=True)]
            shape = seeds.shape[1:] if self.batched else ()
            values = [as_values("The objective", y, shape) for y in self._run(task, jobs)]
            return np.reshape(values, seeds.shape)

        return evaluate

    def _run(self, task: Callable[..., Any], jobs: list[tuple[Any, ...]]) -> Any:
        if self.executor is None:
            yield from (task(*job) for job in jobs)
            return
        futures = [self.executor.submit(task, *job) for job in jobs]
        try:
            yield from (future.result() for future in futures)
        finally:
            for future in futures:
                future.cancel()

    def measure(self, args: tuple[Any, ...], batch: Batch) -> Measured:
        """Measure from inside an `update`, which may be compiled."""
        evaluate, dtype = self.evaluator([args]), batch.centre.dtype

        def on_host(points: PyTree, seeds: Array) -> Measured:
            points, seeds = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (points, seeds))
            values = evaluate(points, np.asarray(seeds))[0]
            finite = values[np.isfinite(values)]
            offset = np.array(np.median(finite) if finite.size else 0, dtype)
            return Measured((values - offset).astype(dtype), offset)  # type: ignore[arg-type]

        request = request_for(batch)
        if not is_traced(request):
            return jax.tree.map(jnp.asarray, on_host(*request))
        shapes = Measured(*(jax.ShapeDtypeStruct(s, dtype) for s in ((batch.size,), ())))  # type: ignore[arg-type]
        return jax.pure_callback(on_host, shapes, *request, vmap_method="sequential")


def _host_dtype(leaf: Any) -> Any:
    return np.float64 if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype


def request_for(batch: Batch) -> tuple[PyTree, Array]:
    """The batch as stacked parameters, and a seed for each."""
    if batch.size * batch.centre.size > MAX_HOST_ELEMENTS:
        raise ValueError(
            f"One step has {batch.size:,} points of {batch.centre.size:,} parameters, above the "
            f"limit of {MAX_HOST_ELEMENTS:,} numbers for an objective outside JAX. Use "
            "rdsa.auto() or rdsa.bernoulli(), which need few points a step."
        )

    def seed(index: Array) -> Array:
        # 31 bits, since many simulators take a C int.
        return (jax.random.bits(batch.key_of(index), (), "uint32") >> 1).astype("int32")

    return jax.vmap(batch.to_params)(batch.points()), jax.vmap(seed)(batch.indices())


def as_values(source: str, values: Any, shape: tuple[int, ...]) -> Any:
    if shape == () and isinstance(values, float):
        return values
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    real = array.dtype.kind in "fiub" or jnp.issubdtype(array.dtype, jnp.floating)
    if not real or not (array.shape == shape or (shape == () and array.size == 1)):
        wanted = f"real values of shape {shape}, one for each point" if shape else "one real scalar"
        raise TypeError(
            f"{source} must give {wanted}, but gave {values!r:.200}. Use NaN for a failed "
            "measurement."
        )
    return array.astype(np.float64).reshape(shape)


def host(
    fun: Callable[..., Any], *, batched: bool = False, executor: Executor | None = None
) -> Host:
    """Mark an objective that JAX cannot trace, such as a simulator or a quantum circuit.

    Args:
        fun: `fun(x)` or `fun(x, seed)`, followed by any `args`. It gets NumPy float64 values and
            an integer seed below 2**31, and `minimize` then computes in float64 throughout.
        batched: Call `fun` once a step for each run, with the points stacked along a leading axis
            and an array of seeds. It returns one value for each point.
        executor: Any `concurrent.futures` executor, on which a step's calls run side by side.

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
    return Host(fun, bool(batched), executor)
