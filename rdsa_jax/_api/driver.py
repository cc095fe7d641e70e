"""The Python side of a run: it advances a session in stretches, and attends to the user between.

A *stretch* is the steps that are taken in one go. For a host objective that is a single step. For
a JAX objective it is one call of the compiled loop, whose length follows the *pace*: the number of
measurements that were last seen to fit in `_STRETCH_SECONDS`. Between stretches come the clock,
the progress bar, the checkpoint and the callback.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from rdsa_jax._api.hosting import Hosting
from rdsa_jax._api.run import Run
from rdsa_jax._core.checks import import_extra
from rdsa_jax._door.result import Result, Status
from rdsa_jax._run.failed_start import has_failed_start, next_review
from rdsa_jax._run.session import Session
from rdsa_jax._storage.checkpoint import Checkpoint

# Compiled code cannot be interrupted, so this is how long Ctrl-C and the progress bar may wait.
_STRETCH_SECONDS = 0.25
_SHORTEST_TIMING_SECONDS = 1e-6  # A coarse clock may show that a stretch took no time.
_BAR_DELAY_SECONDS = 2.0  # before a bar that was not asked for appears
Callback = Callable[[Result], Any]


class Attention(NamedTuple):
    """What the user wants between stretches."""

    callback: Callback | None
    callback_every: int  # steps between two calls of it
    progress: bool | None  # whether to show a bar. None leaves that to `_progress_bar`.
    deadline: float  # on the monotonic clock


def drive(
    run: Run, hosting: Hosting | None, checkpoint: Checkpoint | None, attention: Attention
) -> Result:
    """Take a run to its end, or as far as it gets. A JAX objective has no `hosting`."""
    try:
        with _saving(run, checkpoint), _progress_bar(run, attention.progress) as show_progress:
            status = _take_stretches(run, hosting, checkpoint, attention, show_progress)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except Exception as error:
        # A failed device, or an exception with fixed attributes, must not hide the original.
        with contextlib.suppress(Exception):
            error.partial_result = run.result(Status.RAISED)  # type: ignore[attr-defined]
            error.add_note("The progress so far is in this exception's `partial_result` attribute.")
        raise
    return run.result(status)


def _take_stretches(
    run: Run,
    hosting: Hosting | None,
    checkpoint: Checkpoint | None,
    attention: Attention,
    show_progress: Callable[[], None],
) -> Status:
    """Go on until there is a reason not to, and return it. A step may replace `run.session`."""
    callback = attention.callback
    every = attention.callback_every
    run.session.skip_if_stopped()
    while not run.session.done:
        if time.monotonic() >= attention.deadline:
            return Status.OUT_OF_TIME

        program = run.session.program
        callback_step = (run.session.step // every + 1) * every
        if hosting is not None:
            hosting.step()
        else:
            limit = program.end if callback is None else callback_step
            _advance(run.session, min(limit, next_review(run.session)), attention.deadline)
        # Remeasuring is no step of the method's, so no callback follows it.
        callback_is_due = run.session.step == callback_step and callback_step <= program.iterations
        run.session.skip_if_stopped()

        show_progress()
        if checkpoint is not None and checkpoint.is_due():
            checkpoint.save(run.snapshot())
        if callback is not None and callback_is_due and _asks_to_stop(callback, run):
            return Status.STOPPED_BY_CALLBACK
        if has_failed_start(run.session):
            return Status.NOT_FINITE
    return Status.BUDGET_SPENT


@contextlib.contextmanager
def _saving(run: Run, checkpoint: Checkpoint | None) -> Iterator[None]:
    """Save however the run ends. With no step taken, a save would only block a corrected call."""
    first_session = run.session
    first_step = first_session.step
    try:
        yield
    finally:
        moved = run.session is not first_session or run.session.step != first_step
        if checkpoint is not None and (moved or run.resumed or run.unlogged):
            checkpoint.save(run.snapshot())


def _advance(session: Any, limit: int, deadline: float) -> None:
    """Take one stretch of a `DeviceSession`, within its stage and not past the step `limit`."""
    _, start, furthest = next(session.program.pieces(session.step, limit))
    compiled = session.compiled
    cost = session.program.cost_at(start)

    began = time.monotonic()
    part_of_a_stretch = min((deadline - began) / _STRETCH_SECONDS, 1)
    steps = max(int(compiled.pace * part_of_a_stretch) // cost, 1)
    session.advance(min(start + steps, furthest))

    seconds = max(time.monotonic() - began, _SHORTEST_TIMING_SECONDS)
    measurements_a_second = (session.step - start) * cost / seconds
    # Once a run has stopped, the time no longer says what a full stretch costs.
    if session.program.settings.stop is None or session.running().all():
        compiled.pace = round(measurements_a_second * _STRETCH_SECONDS)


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


def _is_interactive() -> bool:
    """Whether this runs in a notebook or on a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _import_tqdm(wanted: bool | None) -> Any:
    """The module, or None for no bar. Its absence is an error only if a bar was asked for."""
    if wanted:
        return import_extra("tqdm", "progress")
    if wanted is None and _is_interactive():
        with contextlib.suppress(ImportError):
            return import_extra("tqdm", "progress")
    return None


def _spent_and_total(session: Session) -> tuple[int, int]:
    """A run's measurements so far and at the end, over all legs."""
    program = session.program
    before = 0 if session.earlier is None else int(session.earlier.nfev.min())
    spent = before + int(program.spent(session.step))
    total = before + int(program.spent(program.end))
    return spent, total


@contextlib.contextmanager
def _progress_bar(run: Run, wanted: bool | None) -> Iterator[Callable[[], None]]:
    """Yield a function that moves the bar. Unless asked for, it appears only on a long run."""
    tqdm = _import_tqdm(wanted)
    if tqdm is None:
        yield lambda: None
        return
    bar: Any = None

    def show() -> None:
        nonlocal bar
        spent, total = _spent_and_total(run.session)
        if bar is None:
            bar = tqdm.tqdm(
                total=total,
                initial=spent,
                unit=" measurements",
                delay=0 if wanted else _BAR_DELAY_SECONDS,
                leave=bool(wanted),
            )
        bar.total = total  # A new leg changes it.
        bar.update(spent - bar.n)

    # Otherwise the bar starts after the first step, so that compiling is not taken for a long run.
    if wanted:
        show()
    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
