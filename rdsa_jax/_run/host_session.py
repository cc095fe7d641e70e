"""The driver for an objective outside JAX: a compiled `ask`, Python, and a compiled `tell`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from rdsa_jax._core.jax_settings import host_device
from rdsa_jax._core.method import method_state, with_method_state
from rdsa_jax._core.request import Observed
from rdsa_jax._core.trees import PyTree
from rdsa_jax._cpu.lanes import long_step_jit
from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.measured import Row
from rdsa_jax._evaluate.seeds import points_and_seeds
from rdsa_jax._run.cache import STEPS, cached
from rdsa_jax._run.program import AllRuns, OneRun, Program, RunState
from rdsa_jax._run.session import Compiled, Session

Place = tuple[int, int]  # a run, and the index of one of its step's points
# For a stage and step, the measurements that are in. A ledger never outlives its leg, within which
# a place always stands for one point and seed.
Ledger = dict[tuple[int, int], dict[Place, Row]]
OWED = -1  # in a ledger, the stage of a step that is `owed`


class _CompiledStage:
    """A stage's `ask` and `tell`, for all runs at once."""

    def __init__(self, program: Program, stage: int) -> None:
        def ask(common: AllRuns, own: Values, state: RunState) -> tuple[PyTree, Array]:
            run = OneRun(own, program.run_key(common.shared, own), state)
            return points_and_seeds(program.ask(stage, common, run).batch)

        def tell(common: AllRuns, own: Values, state: RunState, rows: Array) -> RunState:
            run = OneRun(own, program.run_key(common.shared, own), state)
            asked = program.ask(stage, common, run)  # Asking again is cheaper than storing it.
            observed = Observed.from_rows(rows, program.settings.residuals)
            return program.tell(stage, common, run, asked, observed)

        self.ask = quick_jit(_for_each_run(ask, program.runs or 1))
        self.tell = long_step_jit(_for_each_run(tell, program.runs or 1))


def _for_each_run(function: Callable[..., Any], runs: int) -> Callable[..., Any]:
    """Map over all arguments but the first. Without `vmap`, a conditional takes only one branch."""

    def mapped(common: AllRuns, *by_run: Any) -> Any:
        if runs > 1:
            return jax.vmap(functools.partial(function, common))(*by_run)
        found = function(common, *jax.tree.map(lambda leaf: leaf[0], by_run))
        return jax.tree.map(lambda leaf: leaf[None], found)

    return mapped


class CompiledForHost(Compiled):
    def __init__(self, program: Program, inputs: Inputs) -> None:
        super().__init__(program, inputs)

        def compiled(stage: int) -> _CompiledStage:
            if (general := program.general) is None or not program.is_general(stage):
                return _CompiledStage(program, stage)
            static = *general.settings, inputs.form, inputs.runs, stage
            build = functools.partial(_CompiledStage, general, stage)
            return cached(build, static, (inputs.shared, inputs.own), STEPS)

        self.stages = [compiled(stage) for stage in range(len(program.stages))]


@dataclasses.dataclass
class _InHand:
    """What is known of the step in hand, so that entering a value costs the same at any size."""

    position: tuple[int, Any]
    wanted: np.ndarray
    left: int
    outputs: tuple[int, int] | None  # the numbers of constraints and residuals, once they show
    request: Any = None


class HostSession(Session):
    compiled: CompiledForHost
    on_host = True
    # The size of a step that an earlier release's method may have handed out. Its points are gone,
    # so its values are counted before this leg's first step, and move nothing.
    owed = 0
    handed_out: tuple[int, int] | None = None  # the latest moment whose points the user has
    _in_hand: _InHand | None = None

    def __init__(self, compiled: CompiledForHost, inputs: Inputs) -> None:
        super().__init__(compiled, inputs)
        with self.precision():
            self._shared, self._own = jax.device_put((inputs.shared, inputs.own), host_device())
        self.ledger: Ledger = {}

    def restore(self, step: int, run_state: RunState) -> None:
        # Placed like a step's output, or the second step would be compiled afresh.
        self.position = step, jax.device_put(run_state, host_device())

    @property
    def done(self) -> bool:
        return super().done and not self.owed

    @property
    def moment(self) -> tuple[int, int]:
        return OWED if self.owed else self.program.stage_at(self.step), self.step

    @property
    def entries(self) -> dict[Place, Row]:
        """The step's measurements so far."""
        return {} if self.done else self.ledger.get(self.moment, {})

    @property
    def in_mid_step(self) -> bool:
        if self.done:
            return False
        measured = any(rows for (_, step), rows in self.ledger.items() if step >= self.step)
        return bool(self.owed) or measured or self.handed_out == self.moment

    @property
    def takes_bare_values(self) -> bool:
        """Whether a value for each point, and nothing else, makes up the step."""
        settings = self.program.settings
        return not (self.entries or settings.noisy_constraints or settings.residuals)

    def skip_if_stopped(self) -> None:
        if not self.owed:
            super().skip_if_stopped()

    def _operands(self) -> tuple[_CompiledStage, tuple[AllRuns, Values, RunState]]:
        step, run_state = self.position
        stage = self.program.stage_at(step)
        common = AllRuns(self._shared, np.int32(step), self.program.cadence(stage))
        return self.compiled.stages[stage], (common, self._own, run_state.for_steps())

    def _ask_method(self) -> Any:
        compiled, operands = self._operands()
        with self.precision():
            return compiled.ask(*operands)

    def _tell_method(self, rows: np.ndarray) -> RunState:
        compiled, operands = self._operands()
        with self.precision():
            return compiled.tell(*operands, rows).completed_by(self.run_state())

    def ask(self) -> tuple[PyTree, np.ndarray]:
        """The next step's points and seeds, with leading axes (runs, size)."""
        step = self._step_in_hand()
        if step.request is None:
            step.request = self._ask_owed() if self.owed else self._ask_method()
        return jax.tree.map(np.array, step.request)

    def hand_out(self) -> tuple[PyTree, np.ndarray]:
        """Ask on behalf of a user, who may come back with the values after a save."""
        request, self.handed_out = self.ask(), self.moment
        return request

    def _ask_owed(self) -> Any:
        """The answer stands in for each point, as it does in remeasuring."""
        settings = self.program.settings._replace(remeasure=self.owed)
        program = dataclasses.replace(self.program, settings=settings)
        ask = _CompiledStage(program, len(program.description.stages)).ask
        with self.precision():
            return ask(AllRuns(self._shared, np.int32(self.step - 1)), self._own, self.run_state())

    def _step_in_hand(self) -> _InHand:
        if self._in_hand is None or self._in_hand.position is not self.position:
            size = self.owed or self.program.cost_at(self.step)
            wanted = np.repeat(self._taking_part()[:, None], size, axis=1)
            settings, tally = self.program.settings, method_state(self.run_state().state).tally
            outputs = settings.noisy_constraints, settings.residuals
            shown = any(outputs) or np.isfinite(tally.last_value).any()
            step = _InHand(self.position, wanted, int(wanted.sum()), outputs if shown else None)
            self._note(step, self.entries)
            self._in_hand = step
        return self._in_hand

    def _taking_part(self) -> np.ndarray:
        if self.owed:
            return self.running()
        if self.step >= self.program.iterations:
            everyone = np.ones(self.inputs.runs or 1, bool)
            return everyone if self.earlier is None else ~self.earlier.settled
        watch = self.watch()
        return self.running() & (watch is None or np.asarray(watch.stopped_at) <= self.step)

    def missing(self) -> np.ndarray:
        """Which of the step's points, by run, still need a value. Do not write to it."""
        return self._step_in_hand().wanted

    @property
    def complete(self) -> bool:
        return not self._step_in_hand().left

    def outputs(self) -> tuple[int, int]:
        """How many constraints and residuals a measurement has. The first good one shows it."""
        return self._step_in_hand().outputs or (0, 0)

    def enter(self, rows: dict[Place, Row]) -> None:
        step = self._step_in_hand()
        self._in_hand = None  # Should Ctrl-C come now, it is made again from the ledger.
        self._note(step, rows)
        self.ledger.setdefault(self.moment, {}).update(rows)
        self._in_hand = step

    def _note(self, step: _InHand, rows: dict[Place, Row]) -> None:
        told = list(rows.values())
        if good := [row for row in told if math.isfinite(row[0])]:
            outputs = step.outputs or (good[0].constraints, good[0].residuals)
            form = good[0].form if self.form is None else self.form
            for row in good:
                row.check_like(*outputs, form)
            self.program.check_residuals(outputs[1])
            names = list(self.names) or next((row.names for row in good if row.names), [])
            for row in good:
                row.arrange(names)
            step.outputs, self.form, self.names = outputs, form, names
        for row in told:  # The log shows a failed measurement's constraints too.
            row.arrange(list(self.names))
        for place in rows:
            step.left -= bool(step.wanted[place])
            step.wanted[place] = False

    def rows(self) -> np.ndarray:
        """The step's measurements, shaped (runs, size, outputs). NaN fills the gaps."""
        good = {place: row for place, row in self.entries.items() if math.isfinite(row[0])}
        rows = np.full((*self.missing().shape, 1 + sum(self.outputs())), np.nan)
        if good:
            rows[tuple(zip(*good, strict=True))] = list(good.values())
        return rows

    def take_over(self, other: "HostSession") -> None:
        """Stand in for a session in which every measurement so far has failed."""
        run_state, theirs = self.run_state(), other.run_state()
        state = with_method_state(run_state.state, tally=method_state(theirs.state).tally)
        self.position = other.step, run_state._replace(state=state, watch=theirs.watch)
        self.ledger, self.form, self.names = other.ledger, other.form, other.names
        if other.earlier is not None:  # What was remeasured had failed too, and has another width.
            self.earlier = other.earlier._replace(settled=other.earlier.settled & False)

    def tell(self, rows: np.ndarray) -> None:
        moment = self.moment
        if self.owed:
            self._count_owed(rows[..., 0])
        else:
            self.position = self.step + 1, self._tell_method(rows)
        # A new dict, because results that were handed out share the old one.
        self.ledger = {at: entries for at, entries in self.ledger.items() if at != moment}

    def _count_owed(self, values: np.ndarray) -> None:
        assert self.earlier is not None
        earlier, running = self.earlier, self.running()
        earlier = earlier._replace(
            nfev=earlier.nfev + running * self.owed,
            nit=earlier.nit + running,
            nfailed=earlier.nfailed + running * (~np.isfinite(values)).sum(axis=1),
        )
        self.earlier, self.owed, self._in_hand = earlier, 0, None
