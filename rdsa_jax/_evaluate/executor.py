"""A step's calls of a host objective, side by side on an executor.

A *job* is one call. It is *pending* from when it is submitted until it is finished or cancelled.
"""

import queue
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

Pick = int | list[int]  # which of a run's points one call measures
Job = tuple[int, Pick, tuple[Any, ...]]  # a run, a pick, and the call's arguments
_Pending = dict[Future[Any], tuple[int, Pick]]  # each job's run and pick


def side_by_side(
    executor: Executor, task: Callable[..., Any], jobs: list[Job], finish: Callable[..., None]
) -> None:
    """Call `task` for each job, and `finish(run, pick, found)` on this thread as each one ends.

    After a job's exception, calls that have begun are waited for and kept: they are paid for.
    After Ctrl-C nothing is waited for, but calls that have already ended are kept.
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
        except BrokenExecutor as error:
            errors.append(error)

        while pending:
            future = ended.get()
            if future not in pending:
                continue  # It was cancelled below.
            run, pick = pending.pop(future)
            try:
                finish(run, pick, future.result())
            except (Exception, CancelledError) as error:
                if not errors:
                    pending = _cancel_unless_begun(pending)
                errors.append(error)
    finally:
        for future, (run, pick) in _cancel_unless_begun(pending).items():
            if future.done() and future.exception() is None:
                finish(run, pick, future.result())
    _raise_first(errors)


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
