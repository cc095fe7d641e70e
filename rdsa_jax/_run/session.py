"""A run in progress: something that can be advanced, reported, saved and restored."""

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
from rdsa_jax._door.inputs import Inputs
from rdsa_jax._door.result import History, Result, Status
from rdsa_jax._run.plan import first_run
from rdsa_jax._run.program import Program, RunState
from rdsa_jax._run.remeasure import Remeasured
from rdsa_jax._run.report import report
from rdsa_jax._run.run_problem import Kept

_CHEAP_TO_COPY = 2**18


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
        self.finish = quick_jit(functools.partial(report, program))
        # Measurements that fit in one stretch between looks at the clock, learned as runs go.
        self.pace = 1
        self._shapes = jax.eval_shape(lambda *values: values, inputs.shared, inputs.own)

    def prepare_report(self) -> None:
        """Compile `finish` ahead of its first call."""
        shared, own = self._shapes
        states = jax.eval_shape(self.start, shared, own)
        self.finish.lower(shared, own, states, np.int32(0), np.int32(0)).compile()  # type: ignore[attr-defined]


class Earlier(NamedTuple):
    """What each run had reached when this leg began. Every array has a leading axis of runs."""

    nfev: np.ndarray
    nit: np.ndarray
    nfailed: np.ndarray  # beside those in the method's tally
    joins_at: np.ndarray  # the step of this leg from which the run takes part
    settled: np.ndarray  # whether its answer was remeasured, and stays as it is
    remeasured: np.ndarray
    history: History | None


def by_run(chosen: np.ndarray, these: Any, others: Any) -> Any:
    """Take the `chosen` runs, or records of runs, from one tree and the rest from another."""

    def pick(this: Any, other: Any) -> Any:
        return np.where(
            chosen.reshape(chosen.shape + (1,) * (other.ndim - chosen.ndim)), this, other
        )

    return jax.tree.map(pick, these, others)


def _cut(array: Any, part: Any) -> Any:
    """JAX would compile a slice for each new length, which a callback meets at every record."""
    if isinstance(array, jax.Array) and array.size <= _CHEAP_TO_COPY:
        return jax.device_put(np.asarray(array)[part])
    return array[part]


class Session:
    # One tuple, so that Ctrl-C cannot leave the step count and the state out of step.
    position: tuple[int, Any]
    earlier: Earlier | None = None
    kept: Kept | None = None
    form: int | None = None  # the checksum of the first residuals that came from outside JAX
    names: Sequence[str] = ()  # the labels of the first noisy constraints that had any
    on_host = False  # If so, the run computes in float64 and reports NumPy arrays.

    def __init__(self, compiled: Compiled, inputs: Inputs) -> None:
        self.compiled, self.program, self.inputs = compiled, compiled.program, inputs
        with self.precision():
            self.restore(self.program.first_step, compiled.start(inputs.shared, inputs.own))

    def precision(self) -> Any:
        return on_host() if self.on_host else contextlib.nullcontext()

    @property
    def step(self) -> int:
        return self.position[0]

    @property
    def done(self) -> bool:
        return self.step == self.program.end

    @property
    def in_mid_step(self) -> bool:
        """Whether points of a step that is not yet taken have been measured or handed out."""
        return False

    def restore(self, step: int, run_state: RunState) -> None:
        self.position = step, run_state

    def run_state(self) -> RunState:
        """Every run's state, along a leading axis."""
        return self.position[1]

    def watch(self) -> Any:
        return self.run_state().watch

    def running(self) -> np.ndarray:
        watch = self.watch()
        if watch is None:
            return np.ones(self.inputs.runs or 1, bool)
        return np.asarray(watch.verdict) == Status.RUNNING

    def skip_if_stopped(self) -> None:
        """Pass over the steps that no run would take, and a remeasuring that none needs."""
        step, last = self.step, self.program.iterations
        if self.program.settings.stop is not None and step < last:
            waiting_at = np.asarray(self.watch().stopped_at)[self.running()]
            step = max(step, int(waiting_at.min(initial=last)))
        if step == last and self.earlier is not None and self.earlier.settled.all():
            step = self.program.end
        if step != self.step:
            self.position = step, self.position[1]

    def reached(self) -> Earlier:
        """What a leg that began here would start from."""
        result = jax.tree.map(np.asarray, self._with_runs(self.result(Status.RUNNING)))
        run_state = self._settled_run_state()
        in_steps = np.asarray(method_state(run_state.state).tally.failed_measurements)
        settled, remeasured = np.zeros(len(in_steps), bool), np.zeros((len(in_steps), 0))
        if run_state.remeasured is not None:
            settled |= self.done or (self.earlier is not None and self.earlier.settled)
            remeasured = np.asarray(run_state.remeasured)
        counts = result.nfev, result.nit, result.nfailed - in_steps
        return Earlier(*counts, result.nit, settled, remeasured, result.history)

    def result(self, status: Status) -> Result:
        run_state = self._settled_run_state()
        result = self._report(run_state, status)
        if self.kept is not None:
            result = self._with_kept(result, run_state, status)
        step = self.step
        if self.program.settings.stop is not None:
            step = min(step, self.program.first_step + int(np.max(result.nit)))
        reached = self.program.records_after(step)
        if reached < self.program.records:
            part = np.s_[:, :reached] if self.inputs.runs else np.s_[:reached]
            history = jax.tree.map(lambda leaf: _cut(leaf, part), result.history)
            result = dataclasses.replace(result, history=history)
        return result if self.earlier is None else self._after_earlier(result, self.earlier)

    def _settled_run_state(self) -> RunState:
        run_state, earlier = self.run_state(), self.earlier
        if earlier is None or not earlier.settled.any():
            return run_state
        remeasured = by_run(earlier.settled, earlier.remeasured, run_state.remeasured)
        return run_state._replace(remeasured=remeasured)

    def _report(self, run_state: RunState, status: Status) -> Result:
        ending = np.int32(self.step), np.int32(Status.BUDGET_SPENT if self.done else status)
        with self.precision():
            result = self.compiled.finish(self.inputs.shared, self.inputs.own, run_state, *ending)
        # Outside x64, JAX would round its own arrays to float32 at their first use.
        return jax.tree.map(lambda leaf: np.array(leaf)[()], result) if self.on_host else result

    def _with_runs(self, result: Any) -> Any:
        return result if self.inputs.runs else jax.tree.map(lambda x: np.asarray(x)[None], result)

    def _as_reported(self, tree: Any) -> Any:
        """From NumPy arrays with a leading axis of runs."""
        tree = tree if self.inputs.runs else jax.tree.map(lambda leaf: leaf[0], tree)
        return tree if self.on_host else jax.tree.map(jnp.asarray, tree)

    def _with_kept(self, result: Result, run_state: RunState, status: Status) -> Result:
        assert self.kept is not None
        unmoved = (
            np.asarray(method_state(run_state.state).tally.steps_taken) == self.kept.steps_taken
        )
        if not unmoved.any():
            return result
        state = with_method_state(run_state.state, algorithm_state=self.kept)
        kept = self._report(run_state._replace(state=state), status)
        if unmoved.all():
            return kept
        shared = {
            name: self._as_reported(by_run(unmoved, old, getattr(result, name)))
            for name, old in vars(kept).items()
            if jax.tree.map(np.shape, old) == jax.tree.map(np.shape, getattr(result, name))
        }
        return dataclasses.replace(result, **shared)

    def _after_earlier(self, result: Result, earlier: Earlier) -> Result:
        """A report counts every run from the leg's first step, and remeasures each one."""
        program = self.program
        nfev, nit, nfailed, recent = self._with_runs(
            jax.tree.map(np.asarray, (result.nfev, result.nit, result.nfailed, result.history))
        )
        not_spent, history = program.spent(earlier.joins_at), earlier.history
        if history is not None and recent is not None:
            recent = jax.tree.map(lambda leaf: leaf[:, 1:], recent)
            waiting = recent.nfev <= not_spent[:, None]
            recent = recent._replace(nfev=recent.nfev + (earlier.nfev - not_spent)[:, None])
            recent = by_run(waiting, jax.tree.map(lambda leaf: leaf[:, -1:], history), recent)
            history = jax.tree.map(
                lambda a, b: np.concatenate([a, b], 1, dtype=a.dtype), history, recent
            )
        elif history is not None and self.done and program.settings.remeasure:
            # A leg without steps has no record of its own for the remeasured value.
            values = np.column_stack([history.fun[:, :-1], np.reshape(result.fun, -1)])
            history = history._replace(fun=values)
        if earlier.settled.any():
            not_spent = not_spent + earlier.settled * self.done * program.settings.remeasure
            nfailed = nfailed - earlier.settled * Remeasured.unpack(earlier.remeasured).failures
        counts = {
            "nfev": earlier.nfev + nfev - not_spent,
            "nit": earlier.nit + nit - (earlier.joins_at - program.first_step),
            "nfailed": earlier.nfailed + nfailed,
        }
        counts = {name: count.astype(getattr(result, name).dtype) for name, count in counts.items()}
        return dataclasses.replace(result, **self._as_reported(counts | {"history": history}))
