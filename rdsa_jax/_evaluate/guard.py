"""One call of a host objective, with a time limit and exceptions that count as failures.

It runs wherever the call does, so on an executor the clock starts when a worker takes the call.
"""

import contextvars
import ctypes
import functools
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple


class Failure(NamedTuple):
    report: str


class _Abandoned(BaseException):
    """Raised in a call that is out of time. Not an Exception, which the call might swallow."""


def guarded(
    task: Callable[..., Any], timeout: float | None, catch: tuple[type, ...], *arguments: Any
) -> Any:
    try:
        if timeout is None:
            return task(*arguments)
        return _within(timeout, functools.partial(task, *arguments))
    except catch:  # type: ignore[misc]
        return Failure(traceback.format_exc())


def _within(seconds: float, task: Callable[[], Any]) -> Any:
    outcome: dict[str, Any] = {}

    def work() -> None:
        try:
            outcome["value"] = task()
        except BaseException as error:
            outcome["error"] = error

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    thread.start()
    try:
        thread.join(seconds)
        if "error" in outcome:
            raise outcome["error"]
        if outcome:
            return outcome["value"]
        frame = sys._current_frames().get(thread.ident or 0)
        where = "".join(traceback.format_stack(frame)) if frame else ""
        return Failure(
            f"No answer within the timeout of {seconds:g} s. The call was here:\n{where}"
        )
    finally:
        if not outcome:
            # This takes effect once the thread runs Python code again.
            ident = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(_Abandoned))
