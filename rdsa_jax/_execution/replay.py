"""Running an objective outside JAX: record a step's points, then replay the step with their values.

A step is pure, so both passes see the same points, and no algorithm needs a second form.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._execution.session import Compiled, Session
from rdsa_jax._loop.program import Carry, Program
from rdsa_jax._measure.host import request_for
from rdsa_jax._measure.seam import Batch, Measure, Measured
from rdsa_jax._measure.trees import PyTree
from rdsa_jax._problem.inputs import Inputs, Values


def _step(
    program: Program, stage: int, shared: Values, count: Array, measure: Measure, *run: Any
) -> Carry:
    own, carry = run
    key = program.run_key(shared, own)
    return program.step(lambda args: measure, stage, (shared, count), (own, key, carry))


def _record(program: Program, stage: int, shared: Values, count: Array, *run: Any) -> Any:
    requests = []

    def record(batch: Batch) -> Measured:
        requests.append(request_for(batch))
        return Measured(jnp.zeros(batch.size, batch.centre.dtype))

    _step(program, stage, shared, count, record, *run)
    return requests[0]


def _replay(
    program: Program, stage: int, shared: Values, count: Array, values: Array, *run: Any
) -> Carry:
    return _step(program, stage, shared, count, lambda batch: Measured(values), *run)


class CompiledReplay(Compiled):
    def __init__(self, program: Program) -> None:
        super().__init__(program)

        def for_each_stage(half: Callable[..., Any], *axes: int) -> list[Callable[..., Any]]:
            halves = (functools.partial(half, program, s) for s in range(len(program.stages)))
            return [quick_jit(jax.vmap(half, (None, None, *axes))) for half in halves]

        self.record = for_each_stage(_record, 0, 0)
        self.replay = for_each_stage(_replay, 0, 0, 0)


class ReplaySession(Session):
    compiled: CompiledReplay
    on_host = True
    evaluate: Callable[[PyTree, np.ndarray], np.ndarray]

    def __init__(self, compiled: CompiledReplay, inputs: Inputs) -> None:
        super().__init__(compiled, inputs)
        with self.precision():
            self._shared, self._own = jax.device_put((inputs.shared, inputs.own))

    def _call(self, halves: list[Callable[..., Any]], *values: np.ndarray) -> Any:
        step, carry = self.position
        stage = self.program.stage_at(step)
        with self.precision():
            return halves[stage](self._shared, np.int32(step), *values, self._own, carry)

    def ask(self) -> tuple[PyTree, np.ndarray]:
        """The next step's points and seeds, with leading axes (runs, size)."""
        try:
            return jax.tree.map(np.array, self._call(self.compiled.record))
        except jax.errors.UnexpectedTracerError as error:
            raise ValueError(
                "The method measures inside a conditional, so its points cannot be handed out. "
                "Put wrappers such as apply_if_finite or MultiSteps after the rdsa part of a "
                "chain, not around it."
            ) from error

    def tell(self, values: np.ndarray) -> None:
        self.position = self.step + 1, self._call(self.compiled.replay, values)

    def advance(self, stop: int) -> None:
        while self.step < stop:
            self.tell(self.evaluate(*self.ask()))
