"""A step's calls of a host objective, side by side on an executor.

A *job* is one call. It is *pending* from when it is submitted until it is finished or cancelled.
"""

import contextlib
import queue
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from typing import Any

Pick = int | list[int]  # which of a run's points one call measures
Job = tuple[int, Pick, tuple[Any, ...]]  # a run, a pick, and the call's arguments
_Pending = dict[Future[Any], tuple[int, Pick]]  # each job's run and pick
Finish = Callable[[int, Any, Any], None]  # takes a job's run and pick, and what it returned


def side_by_side(
    executor: Executor, task: Callable[..., Any], jobs: list[Job], finish: Finish, salvage: Finish
) -> None:
    """Call `task` for each job, and `finish` it on this thread as it ends.

    After an exception, calls that may have begun are waited for and kept: they are paid for.
    After Ctrl-C nothing is waited for. Calls that have already ended go to `salvage` instead,
    as a terminal sends Ctrl-C to the programs that they had started too.
    """
    pending: _Pending = {}
    ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    errors: list[BaseException] = []
    try:
        try:
            for run, pick, arguments in jobs:
                future = executor.submit(task, *arguments)
                pending[future] = run, pick
                future.add_done_callback(ended.put)
        except Exception as error:
            errors.append(error)

        has_cancelled = False
        while pending:
            if errors and not has_cancelled and _may_cancel(executor, pending, errors[0]):
                pending = _cancel_unless_begun(pending)
                has_cancelled = True
                continue
            future = ended.get()
            if future not in pending:
                continue  # It was cancelled above.
            run, pick = pending.pop(future)
            try:
                finish(run, pick, future.result())
            except (Exception, CancelledError) as error:
                errors.append(error)
    finally:
        for future, (run, pick) in _cancel_unless_begun(pending).items():
            if future.done() and future.exception() is None:
                # A call that was cut short may return anything, which must not hide the Ctrl-C.
                with contextlib.suppress(Exception):
                    salvage(run, pick, future.result())
    _raise_first(errors)


def _may_cancel(executor: Executor, pending: _Pending, error: BaseException) -> bool:
    """Dask's futures never say that they are running, and cancelling one drops its result."""
    if isinstance(error, BrokenExecutor):  # Nothing that is pending will end well.
        return True
    is_standard = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
    return is_standard or any(future.running() for future in pending)


def _cancel_unless_begun(pending: _Pending) -> _Pending:
    """Return the jobs that it was too late to cancel."""
    return {future: job for future, job in pending.items() if not future.cancel()}


def _raise_first(errors: list[BaseException]) -> None:
    if not errors:
        return
    first = errors[0]
    if isinstance(first, BrokenExecutor):
        raise type(first)(
            "A worker of the executor died: it crashed, was killed, or could not import the "
            "objective. Finished measurements are kept. Make a new executor and repeat the call, "
            "with the same checkpoint or with resume=error.partial_result."
        ) from first
    raise first
