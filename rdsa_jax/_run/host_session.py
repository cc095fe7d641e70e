"""The driver for an objective outside JAX: a compiled `ask`, Python, and a compiled `tell`.

A step's values may come one by one, in any order, and with a save between any two:

    points, seeds = session.ask()
    while not session.complete:
        session.enter(...)  # measurements at some of the places that are `missing()`
    session.tell(session.rows())

Its terms are these:

    place      a run, and the index of one of its step's points
    moment     a stage and a step
    ledger     the measurements of steps that are not yet taken, by moment and place
    in hand    the step that is to be taken next
    good       a measurement whose value is finite
    owed       a step that an earlier release's method may have handed out before it was saved. Its
               points are gone, so its values are counted before the leg's first step, and move
               nothing.
"""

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
from rdsa_jax._core.request import ExtraShapes, Observed
from rdsa_jax._core.trees import PyTree
from rdsa_jax._cpu.lanes import long_step_jit
from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._door.extras import shapes_of
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.measured import Row
from rdsa_jax._evaluate.seeds import points_and_seeds
from rdsa_jax._run.cache import STEPS, cached
from rdsa_jax._run.extras import earlier_with_room_for, extras_in, with_room_for
from rdsa_jax._run.program import AllRuns, OneRun, Program, RunState
from rdsa_jax._run.session import Compiled, Session

Place = tuple[int, int]  # (run, point)
Moment = tuple[int, int]  # (stage, step)
# A ledger never outlives its leg, within which a moment and place stand for one point and seed.
Ledger = dict[Moment, dict[Place, Row]]
OWED = -1  # the stage in the moment of an owed step


class _CompiledStage:
    """A stage's `ask` and `tell`, for all runs at once."""

    def __init__(self, program: Program, stage: int) -> None:
        def ask(common: AllRuns, own: Values, state: RunState) -> tuple[PyTree, Array]:
            run = OneRun(own=own, key=program.run_key(common.shared, own), state=state)
            return points_and_seeds(program.ask(stage, common, run).batch)

        def tell(
            common: AllRuns, own: Values, state: RunState, rows: Array, extras: Any
        ) -> RunState:
            run = OneRun(own=own, key=program.run_key(common.shared, own), state=state)
            asked = program.ask(stage, common, run)  # Asking again is cheaper than storing it.
            observed = Observed.from_rows(rows, program.settings.residuals)._replace(extras=extras)
            return program.tell(stage, common, run, asked, observed)

        self.ask = quick_jit(_for_each_run(ask, program.runs or 1))
        self.tell = long_step_jit(_for_each_run(tell, program.runs or 1))

    def release(self) -> None:
        """As `Compiled.release`."""
        self.ask.clear_cache()  # type: ignore[attr-defined]
        self.tell.clear_cache()  # type: ignore[attr-defined]


def _for_each_run(function: Callable[..., Any], runs: int) -> Callable[..., Any]:
    """Map over all arguments but the first. Without `vmap`, a conditional takes only one branch."""

    @functools.wraps(function)  # JAX's logs and profiles then show its name.
    def mapped(common: AllRuns, *by_run: Any) -> Any:
        if runs > 1:
            return jax.vmap(functools.partial(function, common))(*by_run)
        found = function(common, *jax.tree.map(lambda leaf: leaf[0], by_run))
        return jax.tree.map(lambda leaf: leaf[None], found)

    return mapped


class CompiledForHost(Compiled):
    """Adds each stage's `ask` and `tell`. Where the plan allows it, all budgets share them."""

    def __init__(self, program: Program, inputs: Inputs) -> None:
        super().__init__(program, inputs)

        def compiled(stage: int) -> _CompiledStage:
            general = program.general
            if general is None or not program.is_general(stage):
                return _CompiledStage(program, stage)
            static = *general.settings, inputs.form, inputs.runs, stage
            build = functools.partial(_CompiledStage, general, stage)
            return cached(build, static, (inputs.shared, inputs.own), STEPS)

        self.stages = [compiled(stage) for stage in range(len(program.stages))]

    def release(self) -> None:
        """A stage that other budgets share is cached, and released, by itself."""
        super().release()
        for index, stage in enumerate(self.stages):
            if not self.program.is_general(index):
                stage.release()


@dataclasses.dataclass
class _InHand:
    """What is known of the step in hand, so that entering a value costs the same at any size.

    All of it can be worked out again from the session's position and ledger.
    """

    position: tuple[int, Any]  # the session's, for which this holds
    wanted: np.ndarray  # whether each place still needs a value, shaped (runs, size)
    left: int  # how many do
    outputs: tuple[int, int] | None  # the numbers of constraints and residuals, once they are known
    request: tuple[PyTree, Array] | None = None  # the points and seeds, once they were asked for


class HostSession(Session):
    """A session that is given its measurements, by `Hosting` or by the user of an `AskTell`."""

    compiled: CompiledForHost
    on_host = True
    owed = 0  # the number of points in the owed step, or 0 if there is none
    handed_out: Moment | None = None  # the latest one whose points the user has
    _in_hand: _InHand | None = None  # It may be stale, so read it through `_step_in_hand`.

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
    def moment(self) -> Moment:
        """That of the step in hand."""
        stage = OWED if self.owed else self.program.stage_at(self.step)
        return stage, self.step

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
        """The present stage, and the arguments that its `ask` and `tell` both take."""
        step, run_state = self.position
        stage = self.program.stage_at(step)
        common = AllRuns(
            shared=self._shared, step=np.int32(step), cadence=self.program.cadence(stage)
        )
        return self.compiled.stages[stage], (common, self._own, run_state.for_steps())

    def _ask_method(self) -> tuple[PyTree, Array]:
        compiled, operands = self._operands()
        with self.precision():
            return compiled.ask(*operands)

    def _tell_method(self, rows: np.ndarray) -> RunState:
        extras = self._extras_by_point(self._make_room_for_extras(), rows.shape[:2])
        compiled, operands = self._operands()
        with self.precision():
            return compiled.tell(*operands, rows, extras).completed_by(self.run_state())

    def _make_room_for_extras(self) -> ExtraShapes:
        """The first step that has any sets which are kept, as each change compiles `tell` anew."""
        if shapes := extras_in(self.run_state()):
            return shapes
        shown: dict[str, Any] = {}
        # In the order of the places, so that it does not matter which measurement ended first.
        for _, row in sorted(self.entries.items()):
            if row.extras and math.isfinite(row[0]):
                shown = row.extras | shown
        if shapes := shapes_of(shown):
            self.earlier = earlier_with_room_for(shapes, self.earlier)
            with self.precision():
                self.restore(self.step, with_room_for(shapes, self.run_state()))
        return shapes

    def _extras_by_point(self, shapes: ExtraShapes, places: tuple[int, ...]) -> Any:
        """Arrays by name, with leading axes (runs, size). NaN fills the gaps."""
        extras = {name: np.full(places + shape, np.nan) for name, shape in shapes}
        for name, shape in shapes:
            for place, row in self.entries.items():
                if name in row.extras and np.shape(row.extras[name]) == shape:
                    extras[name][place] = row.extras[name]
        return extras or None

    def ask(self) -> tuple[PyTree, np.ndarray]:
        """The next step's points and seeds, with leading axes (runs, size)."""
        in_hand = self._step_in_hand()
        if in_hand.request is None:
            in_hand.request = self._ask_owed() if self.owed else self._ask_method()
        return jax.tree.map(np.array, in_hand.request)

    def hand_out(self) -> tuple[PyTree, np.ndarray]:
        """Ask on behalf of a user, who may come back with the values after a save."""
        request = self.ask()
        self.handed_out = self.moment
        return request

    def _ask_owed(self) -> tuple[PyTree, Array]:
        """The answer stands in for each point, as it does in remeasuring."""
        settings = self.program.settings._replace(remeasure=self.owed)
        program = dataclasses.replace(self.program, settings=settings)
        remeasuring = _CompiledStage(program, stage=len(program.description.stages))
        common = AllRuns(shared=self._shared, step=np.int32(self.step - 1))
        with self.precision():
            return remeasuring.ask(common, self._own, self.run_state())

    def _step_in_hand(self) -> _InHand:
        if self._in_hand is None or self._in_hand.position is not self.position:
            self._in_hand = self._work_out_step_in_hand()
        return self._in_hand

    def _work_out_step_in_hand(self) -> _InHand:
        size = self.owed or self.program.cost_at(self.step)
        wanted = np.repeat(self._taking_part()[:, None], size, axis=1)
        in_hand = _InHand(
            position=self.position,
            wanted=wanted,
            left=int(wanted.sum()),
            outputs=self._known_outputs(),
        )
        self._note(in_hand, self.entries)
        return in_hand

    def _known_outputs(self) -> tuple[int, int] | None:
        """The numbers of constraints and residuals, if an earlier step has shown them."""
        settings = self.program.settings
        outputs = settings.noisy_constraints, settings.residuals
        if any(outputs):
            return outputs
        # The settings start at (0, 0), which stands only once a step has had a good value.
        last_value = method_state(self.run_state().state).tally.last_value
        return outputs if np.isfinite(last_value).any() else None

    def _taking_part(self) -> np.ndarray:
        """For each run, whether it is measured in the step in hand."""
        if self.owed:
            return self.running()
        is_remeasuring = self.step >= self.program.iterations
        if is_remeasuring:
            everyone = np.ones(self.inputs.runs or 1, bool)
            return everyone if self.earlier is None else ~self.earlier.settled
        watch = self.watch()
        if watch is None:
            return self.running()
        has_joined = np.asarray(watch.stopped_at) <= self.step
        return self.running() & has_joined

    def missing(self) -> np.ndarray:
        """Which of the step's points, by run, still need a value. Do not write to it."""
        return self._step_in_hand().wanted

    @property
    def complete(self) -> bool:
        """Whether the step has all the values that it needs."""
        return not self._step_in_hand().left

    def outputs(self) -> tuple[int, int]:
        """How many constraints and residuals a measurement has. The first good one shows it."""
        return self._step_in_hand().outputs or (0, 0)

    def enter(self, rows: dict[Place, Row]) -> None:
        """Add measurements to the ledger. If one of them is refused, none is added."""
        in_hand = self._step_in_hand()
        self._in_hand = None  # Should Ctrl-C come now, it is made again from the ledger.
        self._note(in_hand, rows)
        self.ledger.setdefault(self.moment, {}).update(rows)
        self._in_hand = in_hand

    def _note(self, in_hand: _InHand, rows: dict[Place, Row]) -> None:
        """Check the rows, put their constraints in the run's order, and tick off their places."""
        told = list(rows.values())
        if good := [row for row in told if math.isfinite(row[0])]:
            self._check_alike(in_hand, good)
        for row in told:  # The log shows a failed measurement's constraints too.
            row.arrange(list(self.names))
        for place in rows:
            if in_hand.wanted[place]:
                in_hand.left -= 1
                in_hand.wanted[place] = False

    def _check_alike(self, in_hand: _InHand, good: list[Row]) -> None:
        """Refuse measurements unlike the run's first good one, which may be among these."""
        first = good[0]
        constraints, residuals = in_hand.outputs or (first.constraints, first.residuals)
        form = first.form if self.form is None else self.form
        for row in good:
            row.check_like(constraints, residuals, form)
        self.program.check_residuals(residuals)
        names = list(self.names) or next((row.names for row in good if row.names), [])
        for row in good:
            row.arrange(names)

        # Only now, so that a measurement that was refused sets no standard for later ones.
        in_hand.outputs = constraints, residuals
        self.form = form
        self.names = names

    def rows(self) -> np.ndarray:
        """The step's measurements, shaped (runs, size, outputs). NaN fills the gaps."""
        good = {place: row for place, row in self.entries.items() if math.isfinite(row[0])}
        runs, size = self.missing().shape
        rows = np.full((runs, size, 1 + sum(self.outputs())), np.nan)
        if good:
            run_indices, point_indices = zip(*good, strict=True)
            rows[run_indices, point_indices] = list(good.values())
        return rows

    def take_over(self, other: "HostSession") -> None:
        """Stand in for a session in which every measurement so far has failed."""
        ours = self.run_state()
        theirs = other.run_state()
        state = with_method_state(ours.state, tally=method_state(theirs.state).tally)
        run_state = ours._replace(state=state, watch=theirs.watch)
        with self.precision():
            self.position = other.step, with_room_for(extras_in(theirs), run_state)
        self.ledger = other.ledger
        self.form = other.form
        self.names = other.names
        if other.earlier is not None:  # What was remeasured had failed too, and has another width.
            self.earlier = other.earlier._replace(settled=np.zeros_like(other.earlier.settled))

    def tell(self, rows: np.ndarray) -> None:
        """Take the step in hand, and only then drop its measurements from the ledger."""
        moment = self.moment
        if self.owed:
            self._count_owed(rows[..., 0])
        else:
            self.position = self.step + 1, self._tell_method(rows)
        # A new dict, because results that were handed out share the old one.
        self.ledger = {at: entries for at, entries in self.ledger.items() if at != moment}

    def _count_owed(self, values: np.ndarray) -> None:
        """Count the owed step as part of the leg before this one."""
        earlier = self.earlier
        assert earlier is not None
        running = self.running()
        failures = (~np.isfinite(values)).sum(axis=1)
        earlier = earlier._replace(
            nfev=earlier.nfev + np.where(running, self.owed, 0),
            nit=np.where(running, earlier.nit + 1, earlier.nit),
            nfailed=earlier.nfailed + np.where(running, failures, 0),
        )
        # Together, so that Ctrl-C cannot leave the step both counted and owed.
        self.earlier, self.owed, self._in_hand = earlier, 0, None
