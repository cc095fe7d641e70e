"""One run as pure functions, `start` and `step`. Every way in shares them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from rdsa_jax._loop.plan import Cadence, Plan, engine_for, is_ours, our_state
from rdsa_jax._loop.watch import Watch
from rdsa_jax._measure.bounds import Box
from rdsa_jax._measure.seam import Measure, Meter, Objective
from rdsa_jax._measure.trees import Layout, PyTree, merge, select, spread
from rdsa_jax._methods.transformation import (
    all_finite,
    keep_if,
    skip_counts,
)
from rdsa_jax._problem.inputs import Values
from rdsa_jax._residuals.remeasure import unbiased_losses


class Carry(NamedTuple):
    params: PyTree
    state: optax.OptState
    past_params: PyTree
    past_values: Array | None
    remeasured: Array | None  # mean, its error and the failures; the constraints' means and errors
    watch: Watch | None

    def for_steps(self) -> "Carry":
        """Without what no step reads, so that a compiled step does not depend on `remeasure`."""
        return self._replace(remeasured=None)

    def completed_by(self, before: "Carry") -> "Carry":
        return self._replace(remeasured=before.remeasured) if self.remeasured is None else self


class Program(Plan):
    def run_key(self, shared: Values, own: Values) -> Array:
        key = jax.random.wrap_key_data(shared.key_data, impl=self.form.key_impl)
        return jax.random.fold_in(key, own.run_index)

    def start(self, shared: Values, own: Values) -> Carry:
        x0, params, _ = self.form.assemble(shared, own)
        params = self._project(shared, x0, params)
        state, dtype = self.settings.method.init(params), self.description.layout.dtype
        known = 0 if self.form.known is None else len(self.form.known.equal)
        count = known + self.settings.noisy_constraints
        if (count or self.settings.residuals) and self.description.name is not None:
            fresh = self.description.algorithm.init(self.description.layout.size, dtype)
            fresh = fresh.with_constraints(count) if count else fresh
            ours = our_state(state)._replace(algorithm_state=fresh)
            state = jax.tree.map(lambda x: ours if is_ours(x) else x, state, is_leaf=is_ours)
        past_params = past_values = remeasured = watch = None
        if self.records:
            past_params = jax.tree.map(
                lambda p: jnp.tile(p[None], (self.slots,) + (1,) * p.ndim), params
            )
            past_values = jnp.full(self.slots, jnp.inf, dtype)
        if self.settings.remeasure:
            remeasured = jnp.zeros(3 + 2 * self.settings.noisy_constraints, dtype)
        if self.settings.stop is not None:
            watch = Watch.start(self.settings.stop, self.first_step, dtype)
        carry = Carry(params, state, past_params, past_values, remeasured, watch)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)

    def objective(self, shared: Values, x0: PyTree, measure: Any = None) -> Objective:
        codec, planned = self.form.codec, self.planned_budget
        whole = codec.map(lambda coding, _: coding == "whole", x0, x0)
        budget = planned if self.description.name is None else self.settings.budget
        return Objective(
            measure,
            shared.box,
            shared.scale,
            self.settings.common_random_numbers,
            budget - self.settings.remeasure,
            embed=lambda free: merge(free, x0),
            decode=functools.partial(codec.decode, x0, shared.limits),
            whole=select(self.form.free_part(x0), whole),
            period=select(self.form.free_part(x0), codec.periods(x0, shared.limits)),
            known=self.form.known,
            maximize=self.form.maximize,
            engine=engine_for(self.settings),
        )

    def meter(self, shared: Values, x0: PyTree, params: PyTree) -> tuple[Meter, Array]:
        """The parameters that the method moves, as it sees them."""
        layout, objective = self.description.layout, self.objective(shared, x0)
        moving = functools.partial(select, layout.treedef.unflatten(layout.dtypes))
        objective = dataclasses.replace(
            objective,
            box=shared.box and Box(*map(moving, shared.box)),
            scale=moving(shared.scale),
            whole=moving(objective.whole),
            period=moving(objective.period),
            embed=lambda part: merge(merge(part, params), x0),
        )
        meter = Meter(objective, layout, None)  # type: ignore[arg-type]
        return meter, meter.flatten(moving(params))

    def feasible(self, shared: Values, x0: PyTree, params: PyTree, whole: bool) -> PyTree:
        if self.form.known is None:
            return params
        meter, x = self.meter(shared, x0, params)
        assert meter.region is not None
        project = meter.region.project_whole if whole else meter.region.settle
        return merge(meter.unflatten(project(x)), params)

    def loss_at_answer(
        self, shared: Values, x0: PyTree, params: PyTree, ours: Any
    ) -> tuple[Array, Array]:
        """Its estimate, and a value that may count towards a target, or else infinity.

        Rounding to the feasible side can take the answer away from what the last step measured.
        """
        value, (meter, x) = ours.tally.last_value, self.meter(shared, x0, params)
        if not meter.whole.any() or not (self.form.known or self.settings.noisy_constraints):
            return value, value
        answer = self.meter(shared, x0, self.feasible(shared, x0, params, whole=True))[1]
        answer, loss_at = meter.rounded(answer), ours.algorithm_state.report().loss_at
        if loss_at is not None:
            return jax.tree.map(lambda y: y.astype(value.dtype), loss_at(meter, answer, value))
        return value, jnp.where(jnp.any(meter.whole & (meter.rounded(x) != answer)), jnp.inf, value)

    def standard_error(self, shared: Values, x0: PyTree, params: PyTree, error: Array) -> PyTree:
        """From the method's units and flat vector to the user's."""
        meter, _ = self.meter(shared, x0, params)
        tree = self.description.layout.unravel(error * (1 if meter.scale is None else meter.scale))
        return self.form.codec.map(
            lambda coding, error, x: error * jnp.exp(x) if coding == "log" else error,
            x0,
            merge(tree, optax.tree.zeros_like(x0)),
            merge(params, x0),
        )

    def step(
        self,
        measure_with: Callable[[tuple[Any, ...]], Measure],
        stage: int,
        common: tuple[Values, Array, Cadence | None],
        run: tuple[Values, Array, Carry],
    ) -> Carry:
        (shared, step, cadence), (own, key, carry) = common, run
        x0, _, args = self.form.assemble(shared, own)
        objective = self.objective(shared, x0, measure_with(args))
        objective = dataclasses.replace(objective, step=step, stage=stage)
        if stage == len(self.description.stages):
            answer = self.feasible(shared, x0, carry.params, whole=True)
            return carry._replace(remeasured=self._remeasure(objective, key, answer))
        blank = optax.tree.zeros_like(carry.params)
        updates, state = self.settings.method.update(
            blank, carry.state, carry.params, value_fn=objective, key=key
        )
        if shared.scale is not None:
            updates = jax.tree.map(jnp.multiply, updates, shared.scale)
        params = self._project(shared, x0, optax.apply_updates(carry.params, updates))
        ours, before = our_state(state), our_state(carry.state).tally
        tally = ours.tally
        moved = (tally.skipped_in_a_row == 0) & all_finite(params)
        ours = ours._replace(tally=tally._replace(**skip_counts(before, moved)))
        params = jax.tree.map(
            lambda new, old: jnp.where(moved & (new != old), new, old), params, carry.params
        )
        # A skipped step must not reach the rest of a chain either, or momentum would still move.
        state = jax.tree.map(
            lambda new, old: ours if is_ours(new) else keep_if(moved, new, old).astype(old.dtype),
            state,
            carry.state,
            is_leaf=is_ours,
        )
        new = {"params": params, "state": state}
        if carry.watch is not None:
            new["watch"] = self._watch(shared, x0, params, ours, carry.watch, step)
            active = carry.watch.running & (carry.watch.stopped_at <= step)
            new = keep_if(active, new, {name: getattr(carry, name) for name in new})
        carry = carry._replace(**new)
        if carry.past_values is None:
            return carry
        first_step, stride = cadence or (self.first_step, self.stride)
        return self._record(carry, step - first_step, stride, tally.last_value)

    def _watch(
        self, shared: Values, x0: PyTree, params: PyTree, ours: Any, watch: Watch, step: Array
    ) -> Watch:
        stop, precise, found = self.settings.stop, False, ours.algorithm_state.report()
        assert stop is not None
        if stop.x_stderr is not None:
            errors = self.standard_error(shared, x0, params, found.standard_error)
            wanted = spread("Stop(x_stderr=)", stop.x_stderr, x0, np.inf)
            met = jax.tree.map(
                lambda e, most: jnp.all((e <= most) | (most == np.inf)), errors, wanted
            )
            precise = jnp.stack(jax.tree.leaves(met)).all()  # type: ignore[assignment]
        fit = ours.tally.skipped_in_a_row == 0
        if found.constraints is not None:
            levels, errors = (
                part[len(part) - self.settings.noisy_constraints :] for part in found.constraints
            )
            fit &= jnp.all(levels <= 2 * errors)
        precise, value = precise & fit, ours.tally.last_value
        if stop.fun is not None:
            stop = dataclasses.replace(stop, fun=self.form.sign * stop.fun)
            value = self.loss_at_answer(shared, x0, params, ours)[1]
            fit &= value < jnp.inf
        return watch.after(stop, step + 1, value, precise, fit)

    def _project(self, shared: Values, x0: PyTree, params: PyTree) -> PyTree:
        if (clip := self.description.clip) is not None:
            params = jax.tree.map(lambda leaf: jnp.clip(leaf, *clip), params)
        params = (
            jax.tree.map(jnp.asarray, params) if shared.box is None else shared.box.clip(params)
        )
        return self.feasible(shared, x0, params, whole=False)

    def _record(self, carry: Carry, step: Array, stride: Any, value: Array) -> Carry:
        """Overwrite the current record at every step, which is cheaper than a conditional."""

        def write(past: Array, now: Array, slot: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                past, now, slot, 0, allow_negative_indices=False
            )

        assert carry.past_values is not None
        slot = step // stride + 1
        # A step measures where it starts, so its value belongs to the record before.
        value_slot = (step + stride - 1) // stride
        return carry._replace(
            past_params=jax.tree.map(
                lambda old, new: write(old, new, slot), carry.past_params, carry.params
            ),
            past_values=write(carry.past_values, value, value_slot),
        )

    def _remeasure(self, objective: Objective, key: Array, answer: PyTree) -> Array:
        assert objective.step is not None
        key = jax.random.fold_in(key, objective.step)
        plain = {"scale": None, "common_random_numbers": False, "known": None}
        meter = Meter(dataclasses.replace(objective, **plain), Layout.of(answer), key)  # type: ignore[arg-type]
        x = meter.flatten(answer)
        readings = meter.read(jnp.zeros(self.settings.remeasure), lambda _: x[None], 1, x, 0)
        rows = readings.probes.T
        if readings.residuals is not None and self.description.name is not None:
            rows = unbiased_losses(readings.probes[0], readings.residuals)[:, None]
        if readings.constraints is not None:
            rows = jnp.hstack([rows, readings.constraints])
        finite = jnp.isfinite(rows)
        means = jnp.mean(rows, axis=0, where=finite)
        errors = jnp.std(rows, axis=0, where=finite, ddof=1) / jnp.sqrt(finite.sum(axis=0))
        first = jnp.stack([means[0] + readings.offset, errors[0], readings.failures])
        return jnp.concatenate([first, means[1:], errors[1:]]).astype(self.description.layout.dtype)
