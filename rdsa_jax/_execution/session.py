"""A run in progress: something that can be advanced, reported, saved and restored."""

import abc
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from rdsa_jax._checks import jax_setting
from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._loop.program import Carry, Program
from rdsa_jax._loop.report import report
from rdsa_jax._loop.result import Result, Status
from rdsa_jax._problem.inputs import Inputs


class Compiled:
    """A program's compiled functions, shared by every session with the same shapes."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.start = quick_jit(jax.vmap(program.start, (None, 0)))
        self.finish = quick_jit(functools.partial(report, program))
        # Measurements that fit in one stretch between looks at the clock, learned as runs go.
        self.pace = 1


class Session(abc.ABC):
    # One tuple, so that Ctrl-C cannot leave the step count and the state out of step.
    position: tuple[int, Any]
    on_host = False  # If so, the run computes in float64 and reports NumPy arrays.

    def __init__(self, compiled: Compiled, inputs: Inputs) -> None:
        self.compiled, self.program, self.inputs = compiled, compiled.program, inputs
        with self.precision():
            self.restore(0, compiled.start(inputs.shared, inputs.own))

    def precision(self) -> Any:
        return jax.enable_x64(self.on_host or jax_setting("enable_x64"))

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

    @abc.abstractmethod
    def advance(self, stop: int) -> None:
        """Take the steps up to `stop`, which must not pass the end of the current stage."""

    def result(self, status: Status) -> Result:
        ending = np.int32(self.step), np.int32(Status.BUDGET_SPENT if self.done else status)
        with self.precision():
            result = self.compiled.finish(
                self.inputs.shared, self.inputs.own, self.carry(), *ending
            )
        if self.on_host:
            # Outside x64, JAX would round its own arrays to float32 at their first use.
            result = jax.tree.map(lambda leaf: np.array(leaf)[()], result)
        reached = self.program.records_after(self.step)
        if reached == self.program.records:
            return result
        part = np.s_[:, :reached] if self.inputs.runs else np.s_[:reached]
        return dataclasses.replace(result, history=jax.tree.map(lambda x: x[part], result.history))
