"""A run in progress: something that can be advanced, reported, saved and restored."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._loop.plan import first_run, our_state
from rdsa_jax._loop.program import Carry, Program
from rdsa_jax._loop.report import report
from rdsa_jax._loop.result import History, Result, Status
from rdsa_jax._problem.inputs import Inputs
from rdsa_jax._problem.memory import check_fits
from rdsa_jax._settings import on_host


class Compiled:
    """A program's compiled functions, shared by every session with the same shapes."""

    def __init__(self, program: Program, inputs: Inputs, devices: tuple[Any, ...] = ()) -> None:
        self.program = program
        one = jax.eval_shape(program.start, inputs.shared, first_run(inputs.own))
        # A stretch holds the state before and after it.
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
        check_fits(inputs.runs, 2 * size, devices)
        self.start = quick_jit(jax.vmap(program.start, (None, 0)))
        self.finish = quick_jit(functools.partial(report, program))
        # Measurements that fit in one stretch between looks at the clock, learned as runs go.
        self.pace = 1


class Earlier(NamedTuple):
    """What the legs before this one had reached, shaped like a result."""

    nfev: Any
    nit: Any
    failed_remeasurements: Any
    history: History | None


class Session:
    # One tuple, so that Ctrl-C cannot leave the step count and the state out of step.
    position: tuple[int, Any]
    earlier: Earlier | None = None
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

    def restore(self, step: int, carry: Carry) -> None:
        self.position = step, carry

    def carry(self) -> Carry:
        """Every run's state, along a leading axis."""
        return self.position[1]

    def continue_from(self, params: Any, state: Any, earlier: Earlier) -> None:
        carry = self.carry()._replace(params=params, state=state)
        with self.precision():
            self.restore(self.step, carry)
        self.earlier = earlier

    def earlier_from(self, leaves: list[Any]) -> Earlier:
        history, treedef = None, jax.tree.structure(self.carry().params)
        if past := leaves[3:]:
            history = History(past[0], jax.tree.unflatten(treedef, past[1:-1]), past[-1])
        return Earlier(*leaves[:3], history)  # type: ignore[call-arg]

    def reached(self) -> Earlier:
        result = jax.tree.map(np.asarray, self.result(Status.RUNNING))
        in_steps = np.reshape(
            our_state(self.carry().state).tally.failed_measurements, result.nit.shape
        )
        return Earlier(result.nfev, result.nit, result.nfailed - in_steps, result.history)

    def skip_if_stopped(self) -> None:
        """Once every run has stopped, only remeasuring is left."""
        may_stop = self.program.settings.stop is not None and self.step < self.program.iterations
        if may_stop and not self.running().any():
            self.position = self.program.iterations, self.position[1]

    def running(self) -> np.ndarray:
        watch = self.carry().watch
        return np.asarray(watch.verdict) == Status.RUNNING if watch else np.ones(1, bool)

    def result(self, status: Status) -> Result:
        ending = np.int32(self.step), np.int32(Status.BUDGET_SPENT if self.done else status)
        with self.precision():
            result = self.compiled.finish(
                self.inputs.shared, self.inputs.own, self.carry(), *ending
            )
        if self.on_host:
            # Outside x64, JAX would round its own arrays to float32 at their first use.
            result = jax.tree.map(lambda leaf: np.array(leaf)[()], result)
        step = self.step
        if self.program.settings.stop is not None:
            step = self.program.first_step + int(np.max(result.nit))
        reached = self.program.records_after(step)
        if reached < self.program.records:
            result = dataclasses.replace(result, history=self._records(result.history, 0, reached))
        return result if self.earlier is None else self._after_earlier(result, self.earlier)

    def _records(self, history: Any, start: int, stop: int | None) -> Any:
        part = np.s_[:, start:stop] if self.inputs.runs else np.s_[start:stop]
        return jax.tree.map(lambda leaf: leaf[part], history)

    def _after_earlier(self, result: Result, earlier: Earlier) -> Result:
        history = earlier.history
        if history is not None and result.history is not None:
            new = self._records(result.history, 1, None)
            new = new._replace(nfev=new.nfev + earlier.nfev[..., None])
            axis = int(bool(self.inputs.runs))
            history = jax.tree.map(lambda *parts: np.concatenate(parts, axis), history, new)
        return dataclasses.replace(
            result,
            nfev=result.nfev + earlier.nfev,
            nit=result.nit + earlier.nit,
            nfailed=result.nfailed + earlier.failed_remeasurements,
            history=history if self.on_host else jax.tree.map(jax.numpy.asarray, history),
        )
