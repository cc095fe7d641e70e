"""One run as three pure functions: `start`, `step` and `finish`. Every way in shares them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from rdsa_jax._measure.seam import Measure, Meter, Objective
from rdsa_jax._measure.trees import Layout, PyTree, merge, select
from rdsa_jax._methods.transformation import (
    Description,
    MethodState,
    all_finite,
    keep_if,
    skip_counts,
)
from rdsa_jax._run.inputs import Form, Inputs, Values
from rdsa_jax._run.result import History, Result, Status

_DEFAULT_RECORDS = 51
_DEFAULT_HISTORY_ELEMENTS = 2**24
MAX_HISTORY_ELEMENTS = 2**30


class Settings(NamedTuple):
    method: optax.GradientTransformation
    budget: int
    history: int | None
    remeasure: int
    common_random_numbers: bool


class Carry(NamedTuple):
    params: PyTree
    state: optax.OptState
    past_params: PyTree
    past_values: Array | None
    remeasured: Array | None  # mean, standard error and number of failures


def _is_ours(node: Any) -> bool:
    return isinstance(node, MethodState)


def _our_state(state: optax.OptState) -> MethodState:
    found = [node for node in jax.tree.leaves(state, is_leaf=_is_ours) if _is_ours(node)]
    if len(found) != 1:
        raise ValueError(
            f"method must measure the objective exactly once a step, but it has {len(found)} rdsa "
            "parts. Use optax.chain(rdsa.estimate_gradient(scheme, delta), optimizer)."
        )
    return found[0]


def first_run(own: Values) -> Values:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), own)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    form: Form
    settings: Settings
    description: Description
    runs: int | None

    @classmethod
    def plan(cls, inputs: Inputs, settings: Settings) -> "Program":
        """Ask the method what its steps cost, without measuring anything."""
        found: list[Description] = []
        method = optax.with_extra_args_support(settings.method)

        def ask(shared: Values, own: Values) -> None:
            _, params, _ = inputs.form.assemble(shared, own)
            state = method.init(params)
            _our_state(state)
            objective = Objective(
                None,  # type: ignore[arg-type]
                budget=max(settings.budget - settings.remeasure, 0),
                describe=found.append,
            )
            blank = optax.tree.zeros_like(params)
            method.update(blank, state, params, value_fn=objective, key=jax.random.key(0))

        jax.eval_shape(ask, inputs.shared, first_run(inputs.own))
        program = cls(inputs.form, settings._replace(method=method), found[0], inputs.runs)
        program._check()
        return program

    def _check(self) -> None:
        *setup, (steps, cost) = self.description.stages
        if steps == 0:
            other = sum(n * each for n, each in setup) + self.settings.remeasure
            also = f", and {other:,} go to calibration, warm start or remeasure" if other else ""
            raise ValueError(
                f"budget={self.settings.budget:,} is too small: one step of this method costs "
                f"{cost:,} measurements{also}. Raise the budget, or use a scheme with cheaper "
                "steps, such as rdsa.bernoulli()."
            )
        if self.records * self._record_size > MAX_HISTORY_ELEMENTS:
            raise ValueError(
                f"history={self.settings.history} would hold more than {MAX_HISTORY_ELEMENTS:,} "
                "numbers over all runs. Ask for fewer records."
            )

    @property
    def stages(self) -> tuple[tuple[int, int], ...]:
        """Steps and cost of each stage. Remeasuring the answer is a last stage of one step."""
        last = ((1, self.settings.remeasure),) if self.settings.remeasure else ()
        return self.description.stages + last

    @functools.cached_property
    def spans(self) -> tuple[tuple[int, int], ...]:
        ends = itertools.accumulate((steps for steps, _ in self.stages), initial=0)
        return tuple(itertools.pairwise(ends))

    @property
    def end(self) -> int:
        return self.spans[-1][1]

    @property
    def iterations(self) -> int:
        return self.spans[len(self.description.stages) - 1][1]

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Split the steps from `start` to `stop` into (stage, start, stop)."""
        for stage, (first, last) in enumerate(self.spans):
            if max(first, start) < min(last, stop):
                yield stage, max(first, start), min(last, stop)

    def spent(self, step: Any) -> Any:
        """Measurements taken in the first `step` steps."""
        clip = jnp.clip if isinstance(step, jax.Array) else np.clip
        spans = zip(self.spans, self.stages, strict=True)
        return sum(clip(step - first, 0, steps) * cost for (first, _), (steps, cost) in spans)

    @property
    def _record_size(self) -> int:
        return (self.runs or 1) * (self.description.layout.size + 1)

    @functools.cached_property
    def stride(self) -> int | None:
        """Steps between two records of the history."""
        most = self.settings.history
        if most is None:
            most = min(_DEFAULT_RECORDS, _DEFAULT_HISTORY_ELEMENTS // self._record_size)
        return math.ceil(self.iterations / (most - 1)) if most > 1 else None

    @property
    def records(self) -> int:
        return self.records_after(self.iterations)

    def records_after(self, step: int) -> int:
        return 1 + math.ceil(min(step, self.iterations) / self.stride) if self.stride else 0

    def run_key(self, shared: Values, own: Values) -> Array:
        key = jax.random.wrap_key_data(shared.key_data, impl=self.form.key_impl)
        return jax.random.fold_in(key, own.run_index)

    def start(self, shared: Values, own: Values) -> Carry:
        params = self._project(shared, self.form.assemble(shared, own)[1])
        state, dtype = self.settings.method.init(params), self.description.layout.dtype
        past_params = past_values = None
        if self.records:
            past_params = jax.tree.map(
                lambda p: jnp.tile(p[None], (self.records,) + (1,) * p.ndim), params
            )
            past_values = jnp.full(self.records, jnp.inf, dtype)
        remeasured = jnp.zeros(3, dtype) if self.settings.remeasure else None
        carry = Carry(params, state, past_params, past_values, remeasured)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)

    def step(
        self,
        measure_with: Callable[[tuple[Any, ...]], Measure],
        stage: int,
        common: tuple[Values, Array],
        run: tuple[Values, Array, Carry],
    ) -> Carry:
        (shared, step), (own, key, carry) = common, run
        x0, _, args = self.form.assemble(shared, own)
        objective = Objective(
            measure_with(args),
            shared.box,
            shared.scale,
            self.settings.common_random_numbers,
            self.settings.budget - self.settings.remeasure,
            embed=lambda free: merge(free, x0),
            step=step,
            stage=stage,
        )
        if stage == len(self.description.stages):
            return carry._replace(remeasured=self._remeasure(objective, key, carry))
        blank = optax.tree.zeros_like(carry.params)
        updates, state = self.settings.method.update(
            blank, carry.state, carry.params, value_fn=objective, key=key
        )
        if shared.scale is not None:
            updates = jax.tree.map(jnp.multiply, updates, shared.scale)
        params = self._project(shared, optax.apply_updates(carry.params, updates))
        ours, before = _our_state(state), _our_state(carry.state).tally
        tally = ours.tally
        moved = (tally.skipped_in_a_row == 0) & all_finite(params)
        ours = ours._replace(tally=tally._replace(**skip_counts(before, moved)))
        params = jax.tree.map(
            lambda new, old: jnp.where(moved & (new != old), new, old), params, carry.params
        )
        # A skipped step must not reach the rest of a chain either, or momentum would still move.
        state = jax.tree.map(
            lambda new, old: ours if _is_ours(new) else keep_if(moved, new, old).astype(old.dtype),
            state,
            carry.state,
            is_leaf=_is_ours,
        )
        carry = carry._replace(params=params, state=state)
        return self._record(carry, step, tally.last_value) if self.stride else carry

    def _project(self, shared: Values, params: PyTree) -> PyTree:
        if (clip := self.description.clip) is not None:
            params = jax.tree.map(lambda leaf: jnp.clip(leaf, *clip), params)
        return jax.tree.map(jnp.asarray, params) if shared.box is None else shared.box.clip(params)

    def _record(self, carry: Carry, step: Array, value: Array) -> Carry:
        """Overwrite the current record at every step, which is cheaper than a conditional."""

        def write(past: Array, now: Array, slot: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                past, now, slot, 0, allow_negative_indices=False
            )

        assert carry.past_values is not None
        slot = step // self.stride + 1
        # A step measures where it starts, so its value belongs to the record before.
        value_slot = (step + self.stride - 1) // self.stride
        return carry._replace(
            past_params=jax.tree.map(lambda *p: write(*p, slot), carry.past_params, carry.params),
            past_values=write(carry.past_values, value, value_slot),
        )

    def _remeasure(self, objective: Objective, key: Array, carry: Carry) -> Array:
        objective = dataclasses.replace(objective, scale=None, common_random_numbers=False)
        meter = Meter(objective, Layout.of(carry.params), jax.random.fold_in(key, objective.step))
        x = meter.flatten(carry.params)
        readings = meter.read(jnp.zeros(self.settings.remeasure), lambda _: x[None], 1, x, 0)
        values = readings.probes[0]
        finite = jnp.isfinite(values)
        mean = jnp.mean(values, where=finite) + readings.offset
        error = jnp.std(values, where=finite, ddof=1) / jnp.sqrt(finite.sum())
        return jnp.stack([mean, error, readings.failures]).astype(self.description.layout.dtype)

    def finish_all(self, shared: Values, own: Values, carry: Carry, *ending: Array) -> Result:
        """Report every run after `step` steps, given `ending = (step, status)`."""
        result = jax.vmap(self._finish, (None, 0, 0, None, None))(shared, own, carry, *ending)
        return result if self.runs else jax.tree.map(lambda leaf: leaf[0], result)

    def _finish(
        self, shared: Values, own: Values, carry: Carry, step: Array, status: Array
    ) -> Result:
        tally, algorithm_state = _our_state(carry.state)
        report, nit = algorithm_state.report(), jnp.minimum(step, self.iterations)
        x0 = self.form.assemble(shared, own)[0]
        hess, x_stderr = self._in_user_units(shared, x0, report.hessian, report.standard_error)
        fun, fun_stderr, failures = tally.last_value, None, tally.failed_measurements
        if carry.remeasured is not None:
            mean, error, failed = carry.remeasured
            fun = jnp.where(step == self.end, mean, fun)
            failures += failed.astype("int32")
            if self.settings.remeasure > 1:
                fun_stderr = jnp.where(step == self.end, error, jnp.nan)
        history = None
        if self.stride:
            steps = jnp.minimum(np.arange(self.records) * self.stride, nit)
            values = jnp.where(steps == nit, fun, carry.past_values)
            history = History(self.spent(steps), carry.past_params, values)
        # A few skipped steps at the end are bad luck; a long streak is a stall.
        streak = jnp.clip(nit // 4, jnp.clip(nit, 1, 10), 200)
        trouble = jnp.where(tally.delta_vanished, Status.DELTA_TOO_SMALL.value, status)
        trouble = jnp.where(tally.skipped_in_a_row >= streak, Status.NOT_FINITE.value, trouble)
        return Result(
            x=merge(carry.params, x0),
            fun=fun,
            nfev=self.spent(step),
            nit=nit,
            status=jnp.where(status == Status.BUDGET_SPENT.value, trouble, status),
            hess=hess,
            history=history,
            x_stderr=x_stderr,
            fun_stderr=fun_stderr,
            gains=report.gains,
            nskipped=tally.steps_skipped,
            nfailed=failures,
        )

    def _in_user_units(
        self, shared: Values, x0: PyTree, hessian: Array | None, error: Array | None
    ) -> tuple[Array | None, PyTree]:
        layout = self.description.layout
        if shared.scale is not None:
            scale = layout.ravel(select(layout.treedef.unflatten(layout.dtypes), shared.scale))
            if hessian is not None:
                hessian /= scale**2 if hessian.ndim == 1 else jnp.outer(scale, scale)
            error = None if error is None else error * scale
        if error is None:
            return hessian, None
        return hessian, merge(layout.unravel(error), optax.tree.zeros_like(x0))
