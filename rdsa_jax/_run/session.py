"""A run in progress: something that can be advanced, reported, saved and restored.

A *session* takes all the runs of one call through one *leg*, which is the part of them since the
budget or `stop` last changed. Its compiled report knows only that leg, so `Session.result` adds
what came `Earlier`.

A run is *settled* if its answer has been remeasured and will not move in this leg. It keeps that
remeasurement, and pays for no other.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.jax_settings import on_host
from rdsa_jax._core.memory import check_fits
from rdsa_jax._core.method import method_state, with_method_state
from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.result import History, Result, Status
from rdsa_jax._run.plan import first_run
from rdsa_jax._run.program import Program, RunState
from rdsa_jax._run.remeasure import Remeasured
from rdsa_jax._run.report import report
from rdsa_jax._run.run_problem import Kept

_CHEAP_TO_COPY = 2**18  # elements of one array


def _report_blocks(
    program: Program, shared: Values, own: Values, blocks: list[RunState], *moment: Any
) -> Result:
    """Joined in here, only those parts of the threads' blocks are copied that a report reads."""
    runs = program.runs or 1
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts)[:runs], *blocks)
    return report(program, shared, own, joined, *moment)


class Compiled:
    """A program's compiled functions, shared by every session with the same shapes."""

    def __init__(self, program: Program, inputs: Inputs, devices: tuple[Any, ...] = ()) -> None:
        self.program = program
        one = jax.eval_shape(program.start, inputs.shared, first_run(inputs.own))
        # A stretch holds the state before and after it.
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
        check_fits(inputs.runs, 2 * size, devices)
        self.state_bytes = size * (inputs.runs or 1)
        self.start = quick_jit(jax.vmap(program.start, (None, 0)))
        self.finish = quick_jit(functools.partial(_report_blocks, program))
        # Measurements that fit in one stretch between looks at the clock, learned as runs go.
        self.pace = 1

    def release(self) -> None:
        """Free the machine code. Whatever is called again is compiled again."""
        self.start.clear_cache()  # type: ignore[attr-defined]
        self.finish.clear_cache()  # type: ignore[attr-defined]


class Earlier(NamedTuple):
    """What each run had reached when this leg began. Every array has a leading axis of runs."""

    nfev: np.ndarray  # measurements taken
    nit: np.ndarray  # steps taken
    nfailed: np.ndarray  # failed measurements, beside those in the method's tally
    joins_at: np.ndarray  # the step of this leg from which the run takes part
    settled: np.ndarray  # whether its answer was remeasured, and stays as it is
    remeasured: np.ndarray  # a packed `Remeasured`, which counts only for a settled run
    history: History | None  # the records of all earlier legs


def by_run(chosen: np.ndarray, these: Any, others: Any) -> Any:
    """Take the `chosen` runs, or records of runs, from one tree and the rest from another."""

    def pick(this: Any, other: Any) -> Any:
        trailing_axes = (1,) * (other.ndim - chosen.ndim)
        return np.where(chosen.reshape(chosen.shape + trailing_axes), this, other)

    return jax.tree.map(pick, these, others)


def _cut(array: Any, part: Any) -> Any:
    """`array[part]`, by way of NumPy if that is cheap.

    JAX would compile a slice for each new length, which a callback meets at every record.
    """
    if isinstance(array, jax.Array) and array.size <= _CHEAP_TO_COPY:
        return jax.device_put(np.asarray(array)[part])
    return array[part]


def _joined_history(earlier: Earlier, recent: History, sat_out: np.ndarray) -> History:
    """The earlier legs' records, followed by this leg's.

    `sat_out` is the cost, for each run, of this leg's steps before the run joined it.
    """
    # A leg's first record is where the leg before it ended.
    recent = jax.tree.map(lambda leaf: leaf[:, 1:], recent)
    before_joining = recent.nfev <= sat_out[:, None]
    recent = recent._replace(nfev=recent.nfev + (earlier.nfev - sat_out)[:, None])
    last_earlier_record = jax.tree.map(lambda leaf: leaf[:, -1:], earlier.history)
    recent = by_run(before_joining, last_earlier_record, recent)

    def join(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.concatenate([old, new], axis=1, dtype=old.dtype)

    return jax.tree.map(join, earlier.history, recent)


def _with_last_value(history: History, value: Any) -> History:
    values = np.column_stack([history.fun[:, :-1], np.reshape(value, -1)])
    return history._replace(fun=values)


class Session:
    """Where all runs stand within a leg. Subclasses take the steps."""

    # The next step, and the runs' state before it. One tuple, so that Ctrl-C cannot change one
    # without the other.
    position: tuple[int, Any]
    earlier: Earlier | None = None  # None in the first leg
    kept: Kept | None = None  # findings from a checkpoint in an older format
    # The checksum of the shapes and labels of the first residuals that came from outside JAX. It
    # is a `Row.form`, and has nothing to do with `Inputs.form`.
    form: int | None = None
    names: Sequence[str] = ()  # the labels of the first noisy constraints that had any
    on_host = False  # If so, the run computes in float64 and reports NumPy arrays.

    def __init__(self, compiled: Compiled, inputs: Inputs) -> None:
        self.compiled = compiled
        self.program = compiled.program
        self.inputs = inputs
        with self.precision():
            self.position = self.program.first_step, self._first_state()

    def _first_state(self) -> Any:
        return self.compiled.start(self.inputs.shared, self.inputs.own)

    def precision(self) -> contextlib.AbstractContextManager[None]:
        """The JAX settings under which this session's functions are traced and called."""
        return on_host() if self.on_host else contextlib.nullcontext()

    @property
    def step(self) -> int:
        """The next one to take, counted over all legs."""
        return self.position[0]

    @property
    def done(self) -> bool:
        return self.step == self.program.end

    @property
    def in_mid_step(self) -> bool:
        """Whether points of a step that is not yet taken have been measured or handed out."""
        return False

    def restore(self, step: int, run_state: RunState) -> None:
        """Stand before `step`, with a state laid out as `run_state()` returns it."""
        self.position = step, run_state

    def run_state(self) -> RunState:
        """Every run's state, along a leading axis."""
        return self.position[1]

    def blocks(self) -> list[RunState]:
        """`run_state()` in pieces along its runs. The last piece may have padding at its end."""
        return [self.run_state()]

    def watch(self) -> Any:
        """Every run's `Watch`, or None if this leg has no `Stop`."""
        return self.run_state().watch

    def running(self) -> np.ndarray:
        """For each run, whether no `Stop` has ended it."""
        watch = self.watch()
        if watch is None:
            return np.ones(self.inputs.runs or 1, bool)
        return np.asarray(watch.verdict) == Status.RUNNING

    def skip_if_stopped(self) -> None:
        """Pass over the steps that no run would take, and a remeasuring that none needs."""
        step = self.step
        iterations = self.program.iterations
        if self.program.settings.stop is not None and step < iterations:
            waiting_at = np.asarray(self.watch().stopped_at)[self.running()]
            step = max(step, int(waiting_at.min(initial=iterations)))
        if step == iterations and self.earlier is not None and self.earlier.settled.all():
            step = self.program.end
        if step != self.step:
            self.position = step, self.position[1]

    def reached(self) -> Earlier:
        """What a leg that began here would start from."""
        result = jax.tree.map(np.asarray, self._with_runs_axis(self.result(Status.RUNNING)))
        run_state = self._settled_run_state()
        # The tally goes on into the next leg, which would count these a second time.
        failed_in_tally = np.asarray(method_state(run_state.state).tally.failed_measurements)

        runs = len(failed_in_tally)
        settled = np.zeros(runs, bool)
        remeasured = np.zeros((runs, 0))
        if run_state.remeasured is not None:
            remeasured = np.asarray(run_state.remeasured)
            if self.done:
                settled = np.ones(runs, bool)
            elif self.earlier is not None:
                settled |= self.earlier.settled

        return Earlier(
            nfev=result.nfev,
            nit=result.nit,
            nfailed=result.nfailed - failed_in_tally,
            joins_at=result.nit,
            settled=settled,
            remeasured=remeasured,
            history=result.history,
        )

    def result(self, status: Status) -> Result:
        """The result so far, over all legs. `status` says why it is wanted before the end."""
        is_as_stepped = self.earlier is None or not self.earlier.settled.any()
        blocks = self.blocks() if is_as_stepped else [self._settled_run_state()]
        result = self._report(blocks, status)
        if self.kept is not None:
            result = self._with_kept(result, self._settled_run_state(), status)
        result = self._without_unreached_records(result)
        return result if self.earlier is None else self._after_earlier(result, self.earlier)

    def _settled_run_state(self) -> RunState:
        """The runs' state, in which each settled run has its earlier remeasurement."""
        run_state = self.run_state()
        earlier = self.earlier
        if earlier is None or not earlier.settled.any():
            return run_state
        remeasured = by_run(earlier.settled, earlier.remeasured, run_state.remeasured)
        return run_state._replace(remeasured=remeasured)

    def _report(self, blocks: list[RunState], status: Status) -> Result:
        """The result of this leg alone."""
        step = np.int32(self.step)
        reason = np.int32(Status.BUDGET_SPENT if self.done else status)
        inputs = self.inputs
        with self.precision():
            result = self.compiled.finish(inputs.shared, inputs.own, blocks, step, reason)
        # Outside x64, JAX would round its own arrays to float32 at their first use.
        return jax.tree.map(lambda leaf: np.array(leaf)[()], result) if self.on_host else result

    def _with_runs_axis(self, tree: Any) -> Any:
        """Without `runs=`, what is reported has no leading axis of runs. Give it one."""
        return tree if self.inputs.runs else jax.tree.map(lambda x: np.asarray(x)[None], tree)

    def _as_reported(self, tree: Any) -> Any:
        """From NumPy arrays with a leading axis of runs, to arrays as a result holds them."""
        tree = tree if self.inputs.runs else jax.tree.map(lambda leaf: leaf[0], tree)
        return tree if self.on_host else jax.tree.map(jnp.asarray, tree)

    def _with_kept(self, result: Result, run_state: RunState, status: Status) -> Result:
        """Report the `kept` findings for each run that has taken no step since they were made."""
        assert self.kept is not None
        steps_taken = np.asarray(method_state(run_state.state).tally.steps_taken)
        unmoved = steps_taken == self.kept.steps_taken
        if not unmoved.any():
            return result
        state = with_method_state(run_state.state, algorithm_state=self.kept)
        kept_result = self._report([run_state._replace(state=state)], status)
        if unmoved.all():
            return kept_result

        mixed = {}
        for name, old in vars(kept_result).items():
            new = getattr(result, name)
            if jax.tree.map(np.shape, old) == jax.tree.map(np.shape, new):
                mixed[name] = self._as_reported(by_run(unmoved, old, new))
        return dataclasses.replace(result, **mixed)

    def _without_unreached_records(self, result: Result) -> Result:
        """Cut the history after the last record that any run has come to."""
        step = self.step
        if self.program.settings.stop is not None:
            step = min(step, self.program.first_step + int(np.max(result.nit)))
        records = self.program.records_after(step)
        if records >= self.program.records:
            return result
        part = np.s_[:, :records] if self.inputs.runs else np.s_[:records]
        history = jax.tree.map(lambda leaf: _cut(leaf, part), result.history)
        return dataclasses.replace(result, history=history)

    def _after_earlier(self, result: Result, earlier: Earlier) -> Result:
        """Turn the result of this leg into that of all legs."""
        totals = {
            "history": self._history_of_all_legs(result, earlier),
            **self._counts_of_all_legs(result, earlier),
        }
        return dataclasses.replace(result, **self._as_reported(totals))

    def _history_of_all_legs(self, result: Result, earlier: Earlier) -> History | None:
        if earlier.history is None:
            return None
        if result.history is not None:
            recent = self._with_runs_axis(jax.tree.map(np.asarray, result.history))
            return _joined_history(earlier, recent, sat_out=self.program.spent(earlier.joins_at))
        if self.done and self.program.settings.remeasure:
            # A leg without steps has no record of its own for the remeasured value.
            return _with_last_value(earlier.history, result.fun)
        return earlier.history

    def _counts_of_all_legs(self, result: Result, earlier: Earlier) -> dict[str, np.ndarray]:
        """A report counts as if each run had taken every step of the leg, and been remeasured."""
        program = self.program
        reported = np.asarray(result.nfev), np.asarray(result.nit), np.asarray(result.nfailed)
        nfev, nit, nfailed = self._with_runs_axis(reported)

        steps_not_taken = earlier.joins_at - program.first_step
        not_measured = program.spent(earlier.joins_at)
        if earlier.settled.any():
            if self.done:
                not_remeasured = np.where(earlier.settled, program.settings.remeasure, 0)
                not_measured = not_measured + not_remeasured
            counted_earlier = Remeasured.unpack(earlier.remeasured).failures
            nfailed = nfailed - np.where(earlier.settled, counted_earlier, 0)

        return {
            "nfev": (earlier.nfev + nfev - not_measured).astype(result.nfev.dtype),
            "nit": (earlier.nit + nit - steps_not_taken).astype(result.nit.dtype),
            "nfailed": (earlier.nfailed + nfailed).astype(result.nfailed.dtype),
        }
