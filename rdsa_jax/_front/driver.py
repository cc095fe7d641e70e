"""The Python side of a run: it advances a session in stretches, and attends to the user between."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from rdsa_jax._checks import import_extra
from rdsa_jax._execution.session import Session
from rdsa_jax._loop.result import Result, Status
from rdsa_jax._storage.checkpoint import Checkpoint

# Compiled code cannot be interrupted, so this is how long Ctrl-C and the progress bar may wait.
_STRETCH_SECONDS = 0.25
_BAR_DELAY_SECONDS = 2.0
Callback = Callable[[Result], Any]


def drive(
    session: Session,
    callback: Callback | None,
    callback_every: int,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> Result:
    status = Status.BUDGET_SPENT
    try:
        with _saving(session, checkpoint), _progress_bar(session, progress) as show_progress:
            while not session.done:
                due = (session.step // callback_every + 1) * callback_every
                _advance(session, session.program.end if callback is None else due)
                show_progress()
                if checkpoint is not None:
                    checkpoint.save_if_due(session)
                watched = session.step == due and due <= session.program.iterations
                if callback is not None and watched and _asks_to_stop(callback, session):
                    status = Status.STOPPED_BY_CALLBACK
                    break
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except Exception as error:
        # A failed device, or an exception with fixed attributes, must not hide the original.
        with contextlib.suppress(Exception):
            error.partial_result = session.result(Status.RAISED)  # type: ignore[attr-defined]
            error.add_note("The progress so far is in this exception's `partial_result` attribute.")
        raise
    return session.result(status)


@contextlib.contextmanager
def _saving(session: Session, checkpoint: Checkpoint | None) -> Iterator[None]:
    """Save however the run ends. With no step taken, a save would only block a corrected call."""
    try:
        yield
    finally:
        if checkpoint is not None and session.step:
            checkpoint.save(session)


def _advance(session: Session, limit: int) -> None:
    _, start, stop = next(session.program.pieces(session.step, limit))
    compiled, cost = session.compiled, session.program.cost_at(start)
    # Host objectives vary too much in speed, and gain nothing from longer stretches.
    steps = 1 if session.on_host else max(compiled.pace // cost, 1)
    began = time.monotonic()
    session.advance(min(start + steps, stop))
    rate = (session.step - start) * cost / max(time.monotonic() - began, 1e-6)
    compiled.pace = round(rate * _STRETCH_SECONDS)


def _asks_to_stop(callback: Callback, session: Session) -> bool:
    try:
        answer = callback(session.result(Status.RUNNING))
    except StopIteration:
        return True
    # Only a boolean counts, so that `lambda r: file.write(...)` does not stop the run.
    if getattr(answer, "dtype", type(answer)) != bool:  # noqa: E721
        return False
    if getattr(answer, "size", 1) != 1:
        raise ValueError("The callback stops all runs or none. Reduce its answer with .all().")
    return bool(answer)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def _progress_bar(session: Session, wanted: bool | None) -> Iterator[Callable[[], Any]]:
    """Yield a function that moves the bar. Unless asked for, it appears only on a long run."""
    tqdm = None
    if wanted:
        tqdm = import_extra("tqdm", "progress")
    elif wanted is None and _is_watched():
        with contextlib.suppress(ImportError):
            tqdm = import_extra("tqdm", "progress")
    if tqdm is None:
        yield lambda: None
        return
    total = int(session.program.spent(session.program.end))
    bars: list[Any] = []

    def show() -> None:
        spent = int(session.program.spent(session.step))
        if not bars:
            style = {"delay": 0 if wanted else _BAR_DELAY_SECONDS, "leave": bool(wanted)}
            bars.append(tqdm.tqdm(total=total, initial=spent, unit=" measurements", **style))
        bars[0].update(spent - bars[0].n)

    # Otherwise the bar starts after the first step, so that compiling is not taken for a long run.
    if wanted:
        show()
    try:
        yield show
    finally:
        for bar in bars:
            bar.close()
