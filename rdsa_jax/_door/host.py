"""Measuring a plain Python function, here or on an executor.

A *host* objective runs outside JAX, on NumPy values. There are two ways to it:

    evaluate    from Python, for all runs of a step, with each measurement kept as it finishes
    measure     as the evaluator of one batch, through a callback if the caller is being traced

A *job* is one call of the function. Its *pick* is the index of the point that it measures, or a
list of indices if the function is batched.
"""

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
from rdsa_jax._door.measured import Measured, as_measurement, as_measurements, as_row, refuse_pair
from rdsa_jax._evaluate.executor import Finish, Job, Pick, side_by_side
from rdsa_jax._evaluate.guard import Failure, guarded
from rdsa_jax._evaluate.seeds import points_and_seeds

# Takes a run, indices of its points, their measurements, and the report of a failure.
Keep = Callable[[int, list[int], list[Measured], str | None], None]
# Takes a run and the index of one of its points, and gives the args for that point.
ArgsOfPoint = Callable[[int, int], tuple[Any, ...]]


@dataclasses.dataclass(frozen=True)
class Host:
    """An objective that JAX does not trace. `host` makes one, and describes the fields."""

    fun: Callable[..., Any]
    batched: bool
    executor: Executor | None
    timeout: float | None = None
    catch: tuple[type, ...] = ()
    log: Any = None

    def evaluate(
        self,
        points: PyTree,
        seeds: np.ndarray,
        args: Sequence[Any],
        wanted: np.ndarray,
        keep: Keep,
        args_of_point: ArgsOfPoint | None = None,
    ) -> None:
        """Measure the `wanted` points, and `keep` each as it finishes.

        `points`, `seeds` and `wanted` have leading axes (runs, size). Each run has its own `args`.
        With `args_of_point` each point has its own instead, and so needs a call to itself.
        """
        task = self._task(arg_count=len(args[0]))
        jobs = self._jobs(points, seeds, args, wanted, args_of_point)
        finish = self._finisher(keep, points)
        if self.executor is not None:
            salvage = self._finisher(functools.partial(_keep_unless_failed, keep), points)
            side_by_side(self.executor, task, jobs, finish, salvage)
            return
        for run, pick, arguments in jobs:
            finish(run, pick, task(*arguments))

    def _finisher(self, keep: Keep, points: PyTree) -> Finish:
        if self.batched:
            return functools.partial(_finish_batch, keep, points)
        return functools.partial(_finish_point, keep)

    def _task(self, arg_count: int) -> Callable[..., Any]:
        """What a job calls with `(x, seed, args)`. It is no closure, so that it can be pickled."""
        seed_argument = random_argument(self.fun, arg_count)
        as_generator = wants_generator(self.fun, seed_argument)
        task = functools.partial(call_on_host, self.fun, seed_argument, as_generator)
        if self.timeout is None and not self.catch:
            return task
        return functools.partial(guarded, task, self.timeout, self.catch)

    def _jobs(
        self,
        points: PyTree,
        seeds: np.ndarray,
        args: Sequence[Any],
        wanted: np.ndarray,
        args_of_point: ArgsOfPoint | None,
    ) -> list[Job]:
        leaves, treedef = jax.tree.flatten(points)
        # Copies, as the objective may write to what it is given.
        leaves = [np.array(leaf, _host_dtype(leaf)) for leaf in leaves]
        labelled = has_labels(points)
        jobs: list[Job] = []
        for run, wanted_in_run in enumerate(wanted):
            for pick in self._picks(wanted_in_run, one_by_one=args_of_point is not None):
                x = jax.tree.unflatten(treedef, [leaf[run, pick] for leaf in leaves])
                seed = seeds[run, pick].astype(int) if self.batched else int(seeds[run, pick])
                given = args[run]
                if args_of_point is not None:
                    given = args_of_point(run, pick if isinstance(pick, int) else pick[0])
                arguments = dress(x) if labelled else x, seed, given
                jobs.append((run, pick, arguments))
        return jobs

    def _picks(self, wanted: np.ndarray, one_by_one: bool) -> Sequence[Pick]:
        """How one run's wanted points are divided among calls."""
        indices = np.flatnonzero(wanted).tolist()
        if not self.batched:
            return indices
        if one_by_one:
            return [[index] for index in indices]
        return [indices] if indices else []

    def measure(self, args: tuple[Any, ...], batch: Batch, keywords: Any = None) -> Observed:
        """Measure from inside an `update`, which may be compiled."""
        leaves, treedef = jax.tree.flatten(sortable(keywords))
        # Only the keywords' traced leaves pass through JAX. The others arrive untouched.
        traced_leaves = [leaf if is_traced(leaf) else None for leaf in leaves]
        operands = *points_and_seeds(batch), traced_leaves
        needs_callback = is_traced(operands)
        size = batch.request.size
        dtype = batch.request.dtype
        if needs_callback and not x64_is_global():
            # A callback's thread sees only the global x64 setting, not that of a host run.
            dtype = np.dtype("float32")
        if self.log is not None:
            raise ValueError("log= needs minimize, called outside jit and vmap. Leave it out.")

        def on_host(points: PyTree, seeds: Array, passed: list[Any]) -> Observed:
            named = keywords
            if jax.tree.leaves(passed):
                named = jax.tree.unflatten(treedef, _with_passed_values(leaves, passed))
            values = self._with_keywords(named)._values_at(points, seeds, args, size)
            return _about_their_median(values, dtype)

        if not needs_callback:
            return jax.tree.map(jnp.asarray, on_host(*operands))
        shapes = Observed(
            values=jax.ShapeDtypeStruct((size,), dtype),  # type: ignore[arg-type]
            offset=jax.ShapeDtypeStruct((), dtype),  # type: ignore[arg-type]
        )
        return jax.pure_callback(on_host, shapes, *operands, vmap_method="sequential")

    def _with_keywords(self, keywords: dict[str, Any] | None) -> "Host":
        if not keywords:
            return self
        return dataclasses.replace(self, fun=functools.partial(self.fun, **keywords))

    def _values_at(
        self, points: PyTree, seeds: Array, args: tuple[Any, ...], size: int
    ) -> np.ndarray:
        """The values, in float64, at all `size` points of a single run."""
        values = np.empty(size)

        def keep(run: int, indices: list[int], found: list[Measured], failure: str | None) -> None:
            if any(len(each.constraints) for each in found):
                raise ValueError(
                    "A host objective's noisy constraints need minimize, called outside jit."
                )
            if failure is not None:
                warnings.warn(f"A measurement failed.\n{failure}", RuntimeWarning, stacklevel=1)
            values[indices] = [each.value for each in found]

        run_points, run_seeds = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (points, seeds))
        every_point = np.ones(run_seeds.shape, bool)
        self.evaluate(run_points, run_seeds, [args], every_point, keep)
        return values


def _keep_unless_failed(
    keep: Keep, run: int, indices: list[int], found: list[Measured], failure: str | None
) -> None:
    """Ctrl-C may be the cause of a failure, so its point is left to be measured again."""
    pairs = zip(indices, found, strict=True)
    good = {index: each for index, each in pairs if np.isfinite(as_row(each)).all()}
    if good:
        keep(run, list(good), list(good.values()), None)


def _finish_point(keep: Keep, run: int, index: int, found: Any) -> None:
    """Keep what a call for one point has returned."""
    if isinstance(found, Failure):
        keep(run, [index], [Measured(np.nan)], found.report)
    else:
        keep(run, [index], [as_measurement("The objective", found)], None)


def _finish_batch(keep: Keep, points: PyTree, run: int, indices: list[int], found: Any) -> None:
    """Keep what a batched call has returned. If it failed, each of its points has."""
    count = len(indices)
    if isinstance(found, Failure):
        keep(run, indices, [Measured(np.nan)] * count, found.report)
        return
    # Two values for two points are no pair of losses and aux.
    if isinstance(found, tuple) and (count != 2 or any(isinstance(part, dict) for part in found)):
        refuse_pair(found)
    row_labels = np.arange(count)[:, None]
    found = in_point_order("the objective", found, row_labels, any(series_in(points)))
    keep(run, indices, as_measurements("The objective", found, (count,)), None)


def _with_passed_values(leaves: list[Any], passed: list[Any]) -> list[Any]:
    """Replace each traced leaf by the value that the callback was passed for it."""
    pairs = zip(leaves, passed, strict=True)
    return [leaf if value is None else _to_numpy(value) for leaf, value in pairs]


def _about_their_median(values: np.ndarray, dtype: np.dtype) -> Observed:
    """Take a common offset out of float64 values, so that their differences survive `dtype`."""
    finite = values[np.isfinite(values)]
    offset = np.array(np.median(finite) if finite.size else 0, dtype)
    return Observed(values=(values - offset).astype(dtype), offset=offset)  # type: ignore[arg-type]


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
    return Host(
        fun=fun, batched=bool(batched), executor=executor, timeout=timeout, catch=kinds, log=log
    )
