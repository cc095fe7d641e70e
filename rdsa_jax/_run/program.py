"""One run as pure functions: `start`, then `ask` and `tell`. Every driver steps through these."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from rdsa_jax._core.method import (
    Asked,
    Method,
    MethodState,
    StepContext,
    is_method_state,
    method_state,
    with_method_state,
)
from rdsa_jax._core.request import Evaluator, Observed
from rdsa_jax._core.trees import PyTree, all_finite, keep_if, spread
from rdsa_jax._door.fidelity import half_infidelity
from rdsa_jax._door.inputs import Values
from rdsa_jax._door.per_step import at_step, has_per_step
from rdsa_jax._run import remeasure
from rdsa_jax._run.extras import with_room_for
from rdsa_jax._run.plan import Cadence, Plan
from rdsa_jax._run.remeasure import Remeasured
from rdsa_jax._run.run_problem import RunProblem
from rdsa_jax._run.watch import Watch

# Standard errors by which a noisy constraint may be above 0 in a step that counts towards a `Stop`.
_NEARLY_MET = 2


class RunState(NamedTuple):
    """Everything that changes in one run. A field is None if the run has no use for it."""

    params: PyTree  # the free leaves, in the coding that methods move
    state: Any  # the method's
    past_params: PyTree  # the history, with a leading axis of records
    past_values: Array | None
    remeasured: Array | None  # a packed `Remeasured`
    watch: Watch | None
    past_extras: dict[str, Array] | None = None

    def for_steps(self) -> "RunState":
        """Without what no step reads, so that a compiled step does not depend on `remeasure`."""
        return self._replace(remeasured=None)

    def completed_by(self, before: "RunState") -> "RunState":
        """Undo `for_steps`."""
        return self._replace(remeasured=before.remeasured) if self.remeasured is None else self


class AllRuns(NamedTuple):
    """The arguments of a step that every run shares."""

    shared: Values
    step: Any
    cadence: Cadence | None = None


class OneRun(NamedTuple):
    """Those that each run has for itself."""

    own: Values
    key: Array
    state: RunState


class Program(Plan):
    def run_key(self, shared: Values, own: Values) -> Array:
        key = jax.random.wrap_key_data(shared.key_data, impl=self.form.key_impl)
        return jax.random.fold_in(key, own.run_index)

    def method(self, shared: Values) -> Method:
        """That of the settings, with the gains that the program takes as arguments."""
        return self.settings.method.with_gains(shared.gains)

    def start(self, shared: Values, own: Values) -> RunState:
        problem = RunProblem.of(self, shared, own)
        params = problem.projected(problem.start)
        dtype = self.description.layout.dtype
        past_params = past_values = remeasured = watch = None
        if self.records:
            past_params = jax.tree.map(
                lambda x: jnp.broadcast_to(x, (self.slots, *x.shape)), params
            )
            past_values = jnp.full(self.slots, jnp.inf, dtype)
        if self.settings.remeasure:
            remeasured = Remeasured.blank(self.settings.noisy_constraints, dtype)
        if self.settings.stop is not None:
            watch = Watch.start(self.settings.stop, self.first_step, dtype)
        state = RunState(
            params=params,
            state=self.method(shared).init(problem.domain, params, self.method_budget),
            past_params=past_params,
            past_values=past_values,
            remeasured=remeasured,
            watch=watch,
        )
        state = with_room_for(self.settings.extras, state)
        # A weak type would change in the first step, and the second be compiled afresh.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def ask(self, stage: int, common: AllRuns, run: OneRun) -> Asked:
        problem, context = self._context(stage, common, run)
        if self.is_remeasuring(stage):
            return _ask_for_answer(problem, context, self.settings.remeasure)
        return self.method(common.shared).ask(context, run.state.state)

    def tell(
        self, stage: int, common: AllRuns, run: OneRun, asked: Asked, observed: Observed
    ) -> RunState:
        if self.is_remeasuring(stage):
            found = remeasure.tell(observed.as_losses(self.form.maximize), self.offers.residual_fit)
            tally = method_state(run.state.state).tally.with_extras(observed)
            return run.state._replace(
                state=with_method_state(run.state.state, tally=tally),
                remeasured=found.pack().astype(self.description.layout.dtype),
            )
        problem, context = self._context(stage, common, run)
        updates, state = self.method(common.shared).tell(context, run.state.state, asked, observed)
        return self._moved(problem, common, run.state, updates, state)

    def step(
        self,
        evaluator_for: Callable[[tuple[Any, ...]], Evaluator],
        stage: int,
        common: AllRuns,
        run: OneRun,
    ) -> RunState:
        """Ask, evaluate and tell in one trace. `evaluator_for` takes the run's `args`."""
        problem, context = self._context(stage, common, run)

        def evaluator_at(step: Array) -> Evaluator:
            return evaluator_for(at_step(problem.args, step))

        if not self.is_remeasuring(stage):
            evaluate = evaluator_at(common.step)
            updates, state = self.method(common.shared).step(context, run.state.state, evaluate)
            return self._moved(problem, common, run.state, updates, state)

        asked = self.ask(stage, common, run)
        if has_per_step(problem.args):
            # On a single row, the error bar would leave out how the rows differ. So each
            # measurement counts as one more step after the run's last.
            steps = common.step if run.state.watch is None else run.state.watch.stopped_at
            single = _ask_for_answer(problem, context, count=1).batch
            observed = remeasure.one_by_one(lambda i: evaluator_at(steps + i), asked.batch, single)
        else:
            observed = evaluator_for(problem.args)(asked.batch)
        return self.tell(stage, common, run, asked, observed)

    def _context(self, stage: int, common: AllRuns, run: OneRun) -> tuple[RunProblem, StepContext]:
        problem = RunProblem.of(self, common.shared, run.own)
        context = StepContext(
            domain=problem.domain,
            params=run.state.params,
            key=run.key,
            budget=self.method_budget,
            step=common.step,
            stage=stage,
            evaluate_fidelity=half_infidelity,
        )
        return problem, context

    def _moved(
        self, problem: RunProblem, common: AllRuns, old: RunState, updates: PyTree, state: Any
    ) -> RunState:
        """Apply the method's updates, look at the `Stop`, and write the history."""
        value = method_state(state).tally.last_value
        new = _applied(problem, old, updates, state)
        if old.watch is not None:
            new = new._replace(watch=self._watch(problem, new, common.step))
            # A run that has stopped, or that joins this leg later, sits the step out.
            active = old.watch.running & (old.watch.stopped_at <= common.step)
            new = keep_if(active, new, old)
        if new.past_values is None:
            return new
        first_step, stride = common.cadence or (self.first_step, self.stride)
        return _recorded(new, common.step - first_step, stride, value)

    def _watch(self, problem: RunProblem, run: RunState, step: Array) -> Watch:
        stop, ours = self.settings.stop, method_state(run.state)
        assert stop is not None and run.watch is not None
        found = problem.findings(run.params, ours)
        counts = ours.tally.skipped_in_a_row == 0
        if found.constraints is not None:
            means, errors = found.constraints
            noisy = slice(len(means) - self.settings.noisy_constraints, None)
            counts &= jnp.all(means[noisy] <= _NEARLY_MET * errors[noisy])

        precise: Array | bool = False
        if stop.x_stderr is not None:
            assert found.standard_error is not None
            errors = problem.in_user_units(run.params, found.standard_error)
            wanted = spread("Stop(x_stderr=)", stop.x_stderr, problem.x0, np.inf)
            precise = _within(errors, wanted) & counts

        value = ours.tally.last_value
        if stop.fun is not None:
            stop = dataclasses.replace(stop, fun=self.form.sign * stop.fun)
            _, value = problem.loss_at_answer(run.params, found, value)
            counts &= value < jnp.inf
        return run.watch.after(stop, step + 1, value, precise, counts)


def _ask_for_answer(problem: RunProblem, context: StepContext, count: int) -> Asked:
    return remeasure.ask(context._replace(params=problem.answer(context.params)), count)


def _within(errors: PyTree, wanted: PyTree) -> Array:
    def is_met(error: Array, most: Array) -> Array:
        return jnp.all((error <= most) | (most == np.inf))

    return jnp.stack(jax.tree.leaves(jax.tree.map(is_met, errors, wanted))).all()


def _applied(problem: RunProblem, old: RunState, updates: PyTree, state: Any) -> RunState:
    """A step whose parameters would not be finite is skipped, as one that failed is."""
    if problem.shared.scale is not None:
        updates = jax.tree.map(jnp.multiply, updates, problem.shared.scale)
    params = problem.projected(optax.apply_updates(old.params, updates))
    ours = method_state(state)
    moved = (ours.tally.skipped_in_a_row == 0) & all_finite(params)
    tally = ours.tally.with_skips(before=method_state(old.state).tally, moved=moved)

    def kept_params(new: Array, before: Array) -> Array:
        # A leaf that no update changed keeps its very bits, as in −0.0.
        return jnp.where(moved & (new != before), new, before)

    def kept_state(new: Any, before: Any) -> Any:
        if is_method_state(new):
            return MethodState(tally, ours.algorithm_state)
        # A skipped step must not reach the rest of a chain, or momentum would still move.
        return keep_if(moved, new, before).astype(before.dtype)

    return old._replace(
        params=jax.tree.map(kept_params, params, old.params),
        state=jax.tree.map(kept_state, state, old.state, is_leaf=is_method_state),
    )


def _recorded(run: RunState, step: Array, stride: Any, value: Array) -> RunState:
    """Overwrite the current record at every step, which is cheaper than a conditional."""

    def write(past: Array, now: Array, slot: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(past, now, slot, 0, allow_negative_indices=False)

    assert run.past_values is not None
    slot = step // stride + 1
    # A step measures where it starts, so its value belongs to the record before.
    value_slot = (step + stride - 1) // stride
    return run._replace(
        past_params=jax.tree.map(
            lambda old, new: write(old, new, slot), run.past_params, run.params
        ),
        past_values=write(run.past_values, value, value_slot),
        past_extras=jax.tree.map(
            lambda old, new: write(old, new, value_slot),
            run.past_extras,
            method_state(run.state).tally.last_extras,
        ),
    )
