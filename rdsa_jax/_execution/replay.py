"""Running an objective outside JAX: record a step's points, then replay the step with their values.

A step is pure, so both passes see the same points, and no algorithm needs a second form.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._execution.session import Compiled, Session
from rdsa_jax._loop.plan import is_ours, our_state
from rdsa_jax._loop.program import Carry, Program
from rdsa_jax._measure.host import request_for
from rdsa_jax._measure.seam import Batch, Measure, Observed
from rdsa_jax._measure.trees import PyTree
from rdsa_jax._problem.inputs import Inputs, Values
from rdsa_jax._settings import host_device

Place = tuple[int, int]  # a run, and the index of one of its step's points
# For a stage and step, the measurements that are in: each a value, then its constraints.
Ledger = dict[tuple[int, int], dict[Place, list[float]]]


def _observed(rows: Array) -> Observed:
    return Observed(rows[:, 0], constraints=rows[:, 1:] if rows.shape[1] > 1 else None)


def _step(
    program: Program, stage: int, shared: Values, count: Array, measure: Measure, *run: Any
) -> Carry:
    own, carry = run
    key = program.run_key(shared, own)
    return program.step(lambda args: measure, stage, (shared, count), (own, key, carry))


def _record(program: Program, stage: int, shared: Values, count: Array, *run: Any) -> Any:
    requests = []

    def record(batch: Batch) -> Observed:
        requests.append(request_for(batch))
        return _observed(jnp.zeros((batch.size, 1 + program.settings.noisy_constraints)))

    _step(program, stage, shared, count, record, *run)
    return requests[0]


def _replay(
    program: Program, stage: int, shared: Values, count: Array, values: Array, *run: Any
) -> Carry:
    return _step(program, stage, shared, count, lambda batch: _observed(values), *run)


class CompiledReplay(Compiled):
    def __init__(self, program: Program, inputs: Inputs) -> None:
        super().__init__(program, inputs)

        def for_each_stage(half: Callable[..., Any], *axes: int) -> list[Callable[..., Any]]:
            halves = (functools.partial(half, program, s) for s in range(len(program.stages)))
            return [quick_jit(jax.vmap(half, (None, None, *axes))) for half in halves]

        self.record = for_each_stage(_record, 0, 0)
        self.replay = for_each_stage(_replay, 0, 0, 0)


class ReplaySession(Session):
    compiled: CompiledReplay
    on_host = True
    # The size of a step that a version-1 `AskTell` may have handed out before it was saved.
    owed = 0
    _measured = False

    def __init__(self, compiled: CompiledReplay, inputs: Inputs) -> None:
        super().__init__(compiled, inputs)
        with self.precision():
            self._shared, self._own = jax.device_put((inputs.shared, inputs.own), host_device())
        self.ledger: Ledger = {}
        self._request: tuple[int, Any] = -1, None

    def restore(self, step: int, carry: Carry) -> None:
        # Placed like a step's output, or the second step would be compiled afresh.
        self.position = step, jax.device_put(carry, host_device())

    def _call(self, halves: list[Callable[..., Any]], *values: np.ndarray) -> Any:
        step, carry = self.position
        stage = self.program.stage_at(step)
        with self.precision():
            return halves[stage](self._shared, np.int32(step), *values, self._own, carry)

    def ask(self) -> tuple[PyTree, np.ndarray]:
        """The next step's points and seeds, with leading axes (runs, size)."""
        try:
            if self._request[0] != self.step:
                self._request = self.step, self._call(self.compiled.record)
            return jax.tree.map(np.array, self._request[1])
        except jax.errors.UnexpectedTracerError as error:
            raise ValueError(
                "The method measures inside a conditional, so its points cannot be handed out. "
                "Put wrappers such as apply_if_finite or MultiSteps after the rdsa part of a "
                "chain, not around it."
            ) from error

    @property
    def moment(self) -> tuple[int, int]:
        return self.program.stage_at(self.step), self.step

    def missing(self) -> np.ndarray:
        """Which of the step's points, by run, still need a value."""
        wanted = np.ones((self.inputs.runs or 1, self.program.cost_at(self.step)), bool)
        if self.step < self.program.iterations:
            wanted &= self.running()[:, None]
        if entries := self.ledger.get(self.moment):
            wanted[tuple(zip(*entries, strict=True))] = False
        return wanted

    def enter(self, rows: dict[Place, list[float]]) -> None:
        entries = self.ledger.setdefault(self.moment, {})
        width = 1 + self.program.settings.noisy_constraints
        if width == 1 and not self._has_measured():
            others = (row for row in (*entries.values(), *rows.values()) if math.isfinite(row[0]))
            width = len(next(others, [0]))
        for row in rows.values():
            if len(row) != width and math.isfinite(row[0]):
                raise ValueError(
                    f"A measurement has {len(row) - 1} constraints, but others have {width - 1}. "
                    "Return rdsa.Measured with the same number each time, or NaN for a failure."
                )
        entries.update(rows)

    def _has_measured(self) -> bool:
        """Whether any value has come in that shows how many constraints there are."""
        if not self._measured:
            tally = our_state(self.carry().state).tally
            self._measured = bool(np.isfinite(tally.last_value).any())
        return self._measured

    def rows(self) -> np.ndarray:
        """The step's measurements, shaped (runs, size, outputs). NaN fills the gaps."""
        entries = self.ledger.get(self.moment, {})
        good = {place: row for place, row in entries.items() if math.isfinite(row[0])}
        width = max([1 + self.program.settings.noisy_constraints, *map(len, good.values())])
        rows = np.full((self.inputs.runs or 1, self.program.cost_at(self.step), width), np.nan)
        if good:
            rows[tuple(zip(*good, strict=True))] = list(good.values())
        return rows

    def take_over(self, other: "ReplaySession") -> None:
        """Stand in for a session in which every measurement so far has failed."""
        carry, tally = self.carry(), our_state(other.carry().state).tally
        state = jax.tree.map(
            lambda x: x._replace(tally=tally) if is_ours(x) else x, carry.state, is_leaf=is_ours
        )
        self.position = other.step, carry._replace(state=state, watch=other.carry().watch)
        self.ledger, self.earlier = other.ledger, other.earlier

    def tell(self, rows: np.ndarray) -> None:
        moment = self.moment
        self.position = self.step + 1, self._call(self.compiled.replay, rows)
        # A new dict, because results that were handed out share the old one.
        self.ledger = {at: entries for at, entries in self.ledger.items() if at != moment}
