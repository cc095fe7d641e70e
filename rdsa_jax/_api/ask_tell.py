"""Stepping a run by hand, for experiments that happen elsewhere.

A *place* is a pair: a run, and the index of one of its step's points. Without `runs=` the user
sees no axis of runs, but the session has one run all the same. *Bare* values are plain numbers,
with no constraints or residuals.
"""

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
from rdsa_jax._run.failed_start import has_failed_start
from rdsa_jax._run.host_session import HostSession, Place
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


def _in_every_run(points: np.ndarray, runs: int) -> np.ndarray:
    """The places of the same points in each run, shaped (runs, points, 2)."""
    return np.stack(np.broadcast_arrays(np.arange(runs)[:, None], points), axis=-1)


def _has_duplicates(rows: np.ndarray) -> bool:
    return len(np.unique(rows, axis=0)) < len(rows)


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
        seconds = None if stop is None else stop.seconds
        self._deadline = time.monotonic() + (seconds or np.inf)
        problem = ProblemArguments(
            x0=x0,
            runs=runs,
            key=key,
            bounds=bounds,
            scale=scale,
            mask=mask,
            constraints=constraints,
            maximize=maximize,
        )
        with on_host():
            inputs = read_inputs(problem, on_host=True)
        build = functools.partial(host_session, inputs)
        self._run = Run(build=build, settings=settings, fun=None, args=())
        if resume is not None:
            self._run.resume(resume)
        self._session.skip_if_stopped()
        self._resumed_at = self._session.step  # A start that had failed by then gets another try.
        self._out_of_time = False  # whether the last step ended after the deadline
        self._last_labels: list[str] = []  # of the last Series of values that had text labels
        self._has_points = False  # whether the user has ever asked, here or before a save
        self._last_values: np.ndarray | None = None  # of a complete step, until the next ask

    @property
    def _session(self) -> HostSession:
        assert isinstance(self._run.session, HostSession)
        return self._run.session

    @property
    def done(self) -> bool:
        """Whether the budget is spent, `stop` has ended every run, or the start only ever fails."""
        return self._out_of_time or self._session.done or self._has_failed_start

    @property
    def _has_failed_start(self) -> bool:
        return self._session.step != self._resumed_at and has_failed_start(self._session)

    def ask(self) -> PyTree:
        """Return the next step's points. Until all their values are told, the same ones."""
        points, _ = self._request()
        return dress(points)

    def seeds(self) -> np.ndarray:
        """Return a seed for each point of `ask`: the ones that `rdsa.host` would pass."""
        _, seeds = self._request()
        return seeds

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
        places = self._places(indices)
        is_whole_step = indices is None

        # Without `runs`, the user labels a value by its point alone.
        labels = places if session.inputs.runs else places[..., 1:]
        asked_with_labels = any(series_in(session.run_state().params))
        in_order = in_point_order("tell()", values, labels, asked_with_labels)
        if is_whole_step:
            self._check_not_resorted(values)

        if is_whole_step and session.takes_bare_values and not has_measured(in_order):
            self._tell_bare_values(places, in_order)
        else:
            self._tell_measurements(places, in_order)

    def _tell_bare_values(self, places: np.ndarray, given: Any) -> None:
        """The quick way: a whole step as one array, with no entry in the ledger for each value."""
        values = as_values("tell()", given, places.shape[:-1])
        values = values.reshape(self._session.missing().shape)
        self._check_not_repeated(places, values)
        self._run.complete_step(values)
        self._after_step(values)

    def _tell_measurements(self, places: np.ndarray, given: Any) -> None:
        """Enter each one in the ledger, and take the step if that completes it."""
        session = self._session
        pairs = [(run, point) for run, point in places.reshape(-1, 2).tolist()]
        rows = list(map(as_row, as_measurements("tell()", given, places.shape[:-1])))
        self._check_not_repeated(places, [row[0] for row in rows])
        self._check_not_entered(pairs)
        session.enter(dict(zip(pairs, rows, strict=True)))
        if session.complete:
            values = session.rows()[..., 0]
            self._run.complete_step()
            self._after_step(values)

    @_from_python
    def result(self) -> Result:
        """Return the result so far."""
        if self._has_failed_start:
            return self._run.result(Status.NOT_FINITE)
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
        self._note_points_given()
        return self

    def _check_not_resorted(self, values: Any) -> None:
        """Text labels go by position, so only the last step's can show that they were shuffled."""
        values = values.value if isinstance(values, Measured) else values
        if not is_series(values) or not all(isinstance(label, str) for label in values.index):
            return
        labels = list(values.index)
        if labels != self._last_labels and sorted(labels) == sorted(self._last_labels):
            raise ValueError(
                "The values in tell() have the last step's labels in another order, and text "
                "labels go by position. Index them by the points' numbers, or pass "
                "values.to_numpy() in the order of the points."
            )
        self._last_labels = labels

    def _check_not_repeated(self, places: np.ndarray, values: Any) -> None:
        """Refuse the last step's values a second time, unless new points were asked for since.

        Other values for points that were not asked for pass: they may be a replay of saved ones.
        """
        last = self._last_values
        if last is None or not places.size:
            return
        runs, points = places.reshape(-1, 2).T
        if points.max() >= last.shape[1]:  # The last step was smaller.
            return
        if np.array_equal(last[runs, points], np.ravel(values)):
            raise RuntimeError(
                "These values completed the last step, and the next one's points have not been "
                "asked for. Were they told twice? Call ask() first."
            )

    def _check_not_entered(self, places: list[Place]) -> None:
        entered = self._session.entries
        for run, point in places:
            if (run, point) in entered:
                raise ValueError(
                    f"Point {point} of run {run} already has a value. missing() lists those that "
                    "do not."
                )

    def _after_step(self, values: np.ndarray) -> None:
        self._last_values = values.copy() if self._has_points else None
        self._out_of_time = time.monotonic() >= self._deadline

    def _note_points_given(self) -> None:
        """The user may now have the next step's points, so no values count as told twice."""
        self._has_points = True
        self._last_values = None

    def _places(self, indices: Any) -> np.ndarray:
        """The places that `indices` name: in the shape of their values, with a last axis of 2."""
        runs, size = self._session.missing().shape
        has_runs_axis = self._session.inputs.runs is not None
        given = np.arange(size) if indices is None else np.asarray(indices)
        if has_runs_axis and given.ndim == 2:  # They are pairs already.
            places = given
        else:
            runs_axis = (runs,) if has_runs_axis else ()
            places = _in_every_run(given.ravel(), runs).reshape(*runs_axis, *given.shape, 2)

        are_whole = given.dtype.kind in "iu" or not given.size
        are_pairs = places.shape[-1] == 2
        if not (are_whole and are_pairs) or np.any((places < 0) | (places >= (runs, size))):
            raise ValueError(f"indices must be whole numbers below {size}, not {indices!r:.80}.")
        if indices is not None and _has_duplicates(places.reshape(-1, 2)):
            raise ValueError(f"indices names a point twice: {indices!r:.80}.")
        return places.astype(int)

    @_from_python
    def _request(self) -> tuple[PyTree, np.ndarray]:
        """The next step's points and seeds, with an axis of runs only if the user has one."""
        self._check_unfinished()
        request = self._session.hand_out()
        self._note_points_given()
        return request if self._session.inputs.runs else jax.tree.map(lambda x: x[0], request)

    def _check_unfinished(self) -> None:
        if self._has_failed_start:
            raise RuntimeError(
                "Every measurement has failed, so the run stopped. Check .done first. Choose "
                "another start, give finite bounds, or try again with resume=run.result()."
            )
        if self.done:
            raise RuntimeError(
                "The budget is spent, or the run stopped. Check .done first, and read .result()."
            )
