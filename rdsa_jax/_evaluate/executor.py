"""A step's calls of a host objective, side by side on an executor."""

import queue
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from typing import Any


def side_by_side(executor: Executor, task: Any, jobs: list[Any], finish: Any) -> None:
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
