"""Stepping a run by hand, for experiments that happen elsewhere."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
import optax

from rdsa_jax._api.run import Run
from rdsa_jax._api.sessions import host_session, read_settings
from rdsa_jax._core.jax_settings import is_tracing, on_host, without_mesh
from rdsa_jax._core.trees import PyTree
from rdsa_jax._door.inputs import ProblemArguments, match_stop, read_inputs
from rdsa_jax._door.labels import dress, is_series, series_in
from rdsa_jax._door.matching import in_point_order
from rdsa_jax._door.measured import Measured, as_measurements, as_row, as_values, has_measured
from rdsa_jax._door.result import Result, Status
from rdsa_jax._door.stop import Stop
from rdsa_jax._run.host_session import HostSession
from rdsa_jax._storage.checkpoint import Checkpoint

F = TypeVar("F", bound=Callable[..., Any])


def _from_python(method: F) -> F:
    """Mark a method that reads or changes the run, which a trace would do only once."""

    @functools.wraps(method)
    def checked(*args: Any, **keywords: Any) -> Any:
        if is_tracing():
            raise TypeError(
                "AskTell keeps its run in Python, so it cannot be used under jit, scan or vmap. "
                "Use rdsa.Solver, whose ask and tell are pure functions of a state."
            )
        return method(*args, **keywords)

    return without_mesh(cast(F, checked))


class AskTell:
    """`minimize` turned inside out: ask for a step's points, measure them, and tell the values.

    The arguments are those of `minimize`, and the run follows the same path as it does with
    `rdsa.host`. Points are NumPy float64, stacked along a leading axis (after that of `runs`).
    Under `jit`, `scan` or `vmap`, use `rdsa.Solver` instead.

    >>> run = rdsa.AskTell([0.0, 0.0], budget=300)
    >>> while not run.done:
    ...     run.tell([np.sum((x - 1) ** 2) for x in run.ask()])
    >>> run.result().x.round(3)
    array([1., 1.])
    """

    @_from_python
    def __init__(
        self,
        x0: PyTree,
        budget: int,
        *,
        method: optax.GradientTransformation | None = None,
        runs: int | None = None,
        key: Any = 0,
        bounds: tuple[Any, Any] | None = None,
        scale: PyTree = None,
        mask: Any = None,
        common_random_numbers: bool = False,
        remeasure: int = 0,
        history: int | None = None,
        constraints: Any = None,
        stop: Stop | None = None,
        resume: Result | None = None,
        maximize: bool = False,
    ) -> None:
        settings = read_settings(method, budget, history, remeasure, common_random_numbers, stop)
        settings = settings._replace(stop=match_stop(settings.stop, x0))
        self._deadline = time.monotonic() + ((stop and stop.seconds) or np.inf)
        with on_host():
            inputs = read_inputs(
                ProblemArguments(x0, (), runs, key, bounds, scale, mask, constraints, maximize),
                on_host=True,
            )
        self._run = Run(functools.partial(host_session, inputs), settings, None, ())
        if resume is not None:
            self._run.resume(resume)
        self._session.skip_if_stopped()
        self._out_of_time = False
        self._told_index: list[Any] = []
        self._has_points = False  # whether the user has ever asked, here or before a save
        self._last_values: np.ndarray | None = None  # of a complete step, until the next ask

    @property
    def _session(self) -> HostSession:
        assert isinstance(self._run.session, HostSession)
        return self._run.session

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or `stop` has ended every run."""
        return self._out_of_time or self._session.done

    def ask(self) -> PyTree:
        """Return the next step's points. Until all their values are told, the same ones."""
        return dress(self._request()[0])

    def seeds(self) -> np.ndarray:
        """Return a seed for each point of `ask`: the ones that `rdsa.host` would pass."""
        return self._request()[1]

    @_from_python
    def missing(self) -> np.ndarray:
        """Return the indices of the points that still need a value, in the form that `tell` takes.

        With `runs` they are (run, point) pairs, and leave out the runs that have stopped.
        """
        self._check_unfinished()
        places = np.argwhere(self._session.missing())
        return places if self._session.inputs.runs else places[:, 1]

    @_from_python
    def tell(self, values: Any, indices: Any = None) -> None:
        """Give one value or `rdsa.Measured` for each point of `ask`. NaN marks a failure.

        With `indices`, give those of some points only, in any order. The step is taken when the
        last one is in. With `runs`, `indices` are (run, point) pairs, or points of every run.
        A Series of values is matched to the points by its index, which counts as `ask`'s does.
        """
        self._check_unfinished()
        session = self._session
        size = session.missing().shape
        points = self._points(indices, size)
        labels, shape = points if session.inputs.runs else points[..., 1:], points.shape[:-1]
        given, labelled = values, any(series_in(session.run_state().params))
        values = in_point_order("tell()", given, labels, labelled)
        if indices is None:
            self._check_not_resorted(given)
        if indices is None and session.takes_bare_values and not has_measured(values):
            values = as_values("tell()", values, shape).reshape(size)
            self._check_not_repeated(points, values)
            self._run.complete_step(values)
            return self._after_step(values)
        places = [(run, point) for run, point in points.reshape(-1, 2).tolist()]
        rows = list(map(as_row, as_measurements("tell()", values, shape)))
        self._check_not_repeated(points, [row[0] for row in rows])
        told = session.entries
        if repeated := [place for place in places if place in told]:
            raise ValueError(
                f"Point {repeated[0][1]} of run {repeated[0][0]} already has a value. missing() "
                "lists those that do not."
            )
        session.enter(dict(zip(places, rows, strict=True)))
        if session.complete:
            values = session.rows()[..., 0]
            self._run.complete_step()
            self._after_step(values)
        return None

    @_from_python
    def result(self) -> Result:
        """Return the result so far."""
        return self._run.result(Status.OUT_OF_TIME if self._out_of_time else Status.RUNNING)

    @_from_python
    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a directory, at any time. This needs the `checkpoint` extra."""
        self._run.save(path)

    @_from_python
    def restore(self, path: str | os.PathLike[str]) -> "AskTell":
        """Continue from a saved run that had the same arguments, or a smaller budget."""
        if not self._run.load(Checkpoint(path)):
            raise FileNotFoundError(f"There is no checkpoint in {path}. Write one with save().")
        self._has_points, self._last_values = True, None
        return self

    def _check_not_resorted(self, values: Any) -> None:
        """Text labels go by position, so only the last step's can show that they were shuffled."""
        values = values.value if isinstance(values, Measured) else values
        if not is_series(values) or not all(isinstance(label, str) for label in values.index):
            return
        index = list(values.index)
        if index != self._told_index and sorted(index) == sorted(self._told_index):
            raise ValueError(
                "The values in tell() have the last step's labels in another order, and text "
                "labels go by position. Index them by the points' numbers, or pass "
                "values.to_numpy() in the order of the points."
            )
        self._told_index = index

    def _check_not_repeated(self, points: np.ndarray, values: Any) -> None:
        """Other values for points that were not asked for may be a replay of saved ones."""
        last, places = self._last_values, points.reshape(-1, 2).T
        if last is None or not places.size or places[1].max() >= last.shape[1]:
            return
        if np.array_equal(last[tuple(places)], np.ravel(values)):
            raise RuntimeError(
                "These values completed the last step, and the next one's points have not been "
                "asked for. Were they told twice? Call ask() first."
            )

    def _after_step(self, values: np.ndarray) -> None:
        self._last_values = values.copy() if self._has_points else None
        self._out_of_time = time.monotonic() >= self._deadline

    def _points(self, indices: Any, size: tuple[int, ...]) -> np.ndarray:
        """Return (run, point) pairs, in the shape that their values must have."""
        many = self._session.inputs.runs is not None
        given = np.arange(size[1]) if indices is None else np.asarray(indices)
        pairs = given
        if not (many and given.ndim == 2):
            pairs = np.stack(np.broadcast_arrays(np.arange(size[0])[:, None], given.ravel()), -1)
            pairs = pairs.reshape((size[0],) * many + given.shape + (2,))
        whole = given.dtype.kind in "iu" or not given.size
        if not whole or pairs.shape[-1] != 2 or np.any((pairs < 0) | (pairs >= size[:2])):
            raise ValueError(f"indices must be whole numbers below {size[1]}, not {indices!r:.80}.")
        if indices is not None and len(np.unique(pairs.reshape(-1, 2), axis=0)) < pairs.size // 2:
            raise ValueError(f"indices names a point twice: {indices!r:.80}.")
        return pairs.astype(int)

    @_from_python
    def _request(self) -> tuple[PyTree, np.ndarray]:
        self._check_unfinished()
        request = self._session.hand_out()
        self._has_points, self._last_values = True, None
        return request if self._session.inputs.runs else jax.tree.map(lambda x: x[0], request)

    def _check_unfinished(self) -> None:
        if self.done:
            raise RuntimeError(
                "The budget is spent, or the run stopped. Check .done first, and read .result()."
            )
