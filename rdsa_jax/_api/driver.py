"""The Python side of a run: it advances a session in stretches, and attends to the user between."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from rdsa_jax._api.hosting import Hosting
from rdsa_jax._api.run import Run
from rdsa_jax._core.checks import import_extra
from rdsa_jax._door.result import Result, Status
from rdsa_jax._storage.checkpoint import Checkpoint

# Compiled code cannot be interrupted, so this is how long Ctrl-C and the progress bar may wait.
_STRETCH_SECONDS = 0.25
_BAR_DELAY_SECONDS = 2.0
Callback = Callable[[Result], Any]


class Attention(NamedTuple):
    callback: Callback | None
    callback_every: int
    progress: bool | None
    deadline: float  # on the monotonic clock


def drive(
    run: Run, hosting: Hosting | None, checkpoint: Checkpoint | None, attention: Attention
) -> Result:
    status, (callback, every, progress, deadline) = Status.BUDGET_SPENT, attention
    try:
        with _saving(run, checkpoint), _progress_bar(run, progress) as show_progress:
            run.session.skip_if_stopped()
            while not run.session.done:
                if time.monotonic() >= deadline:
                    status = Status.OUT_OF_TIME
                    break
                due, program = (run.session.step // every + 1) * every, run.session.program
                if hosting is not None:
                    hosting.step()
                else:
                    _advance(run.session, program.end if callback is None else due, deadline)
                watched = run.session.step == due and due <= program.iterations
                run.session.skip_if_stopped()
                show_progress()
                if checkpoint is not None and checkpoint.is_due():
                    checkpoint.save(run.snapshot())
                if callback is not None and watched and _asks_to_stop(callback, run):
                    status = Status.STOPPED_BY_CALLBACK
                    break
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except Exception as error:
        # A failed device, or an exception with fixed attributes, must not hide the original.
        with contextlib.suppress(Exception):
            error.partial_result = run.result(Status.RAISED)  # type: ignore[attr-defined]
            error.add_note("The progress so far is in this exception's `partial_result` attribute.")
        raise
    return run.result(status)


@contextlib.contextmanager
def _saving(run: Run, checkpoint: Checkpoint | None) -> Iterator[None]:
    """Save however the run ends. With no step taken, a save would only block a corrected call."""
    session, step = run.session, run.session.step
    try:
        yield
    finally:
        moved = run.session is not session or run.session.step != step
        if checkpoint is not None and (moved or run.resumed or run.unlogged):
            checkpoint.save(run.snapshot())


def _advance(session: Any, limit: int, deadline: float) -> None:
    _, start, stop = next(session.program.pieces(session.step, limit))
    compiled, cost, began = session.compiled, session.program.cost_at(start), time.monotonic()
    share = min((deadline - began) / _STRETCH_SECONDS, 1)
    session.advance(min(start + max(int(compiled.pace * share) // cost, 1), stop))
    rate = (session.step - start) * cost / max(time.monotonic() - began, 1e-6)
    if session.program.settings.stop is None or session.running().all():
        compiled.pace = round(rate * _STRETCH_SECONDS)


def _asks_to_stop(callback: Callback, run: Run) -> bool:
    try:
        answer = callback(run.result(Status.RUNNING))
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
def _progress_bar(run: Run, wanted: bool | None) -> Iterator[Callable[[], Any]]:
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
    bars: list[Any] = []

    def show() -> None:
        program, earlier = run.session.program, run.session.earlier
        before = 0 if earlier is None else int(earlier.nfev.min())
        spent, total = (before + int(program.spent(at)) for at in (run.session.step, program.end))
        if not bars:
            style = {"delay": 0 if wanted else _BAR_DELAY_SECONDS, "leave": bool(wanted)}
            bars.append(tqdm.tqdm(total=total, initial=spent, unit=" measurements", **style))
        bars[0].total = total
        bars[0].update(spent - bars[0].n)

    # Otherwise the bar starts after the first step, so that compiling is not taken for a long run.
    if wanted:
        show()
    try:
        yield show
    finally:
        for bar in bars:
            bar.close()
