"""One run as pure functions, `start` and `step`. Every way in shares them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from rdsa_jax._loop.plan import Plan, is_ours, our_state
from rdsa_jax._measure.seam import Measure, Meter, Objective
from rdsa_jax._measure.trees import Layout, PyTree, merge
from rdsa_jax._methods.transformation import (
    all_finite,
    keep_if,
    skip_counts,
)
from rdsa_jax._problem.inputs import Values


class Carry(NamedTuple):
    params: PyTree
    state: optax.OptState
    past_params: PyTree
    past_values: Array | None
    remeasured: Array | None  # mean, standard error and number of failures


class Program(Plan):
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

        assert carry.past_values is not None and self.stride is not None
        slot = step // self.stride + 1
        # A step measures where it starts, so its value belongs to the record before.
        value_slot = (step + self.stride - 1) // self.stride
        return carry._replace(
            past_params=jax.tree.map(
                lambda old, new: write(old, new, slot), carry.past_params, carry.params
            ),
            past_values=write(carry.past_values, value, value_slot),
        )

    def _remeasure(self, objective: Objective, key: Array, carry: Carry) -> Array:
        assert objective.step is not None
        key = jax.random.fold_in(key, objective.step)
        objective = dataclasses.replace(objective, scale=None, common_random_numbers=False)
        meter = Meter(objective, Layout.of(carry.params), key)
        x = meter.flatten(carry.params)
        readings = meter.read(jnp.zeros(self.settings.remeasure), lambda _: x[None], 1, x, 0)
        values = readings.probes[0]
        finite = jnp.isfinite(values)
        mean = jnp.mean(values, where=finite) + readings.offset
        error = jnp.std(values, where=finite, ddof=1) / jnp.sqrt(finite.sum())
        return jnp.stack([mean, error, readings.failures]).astype(self.description.layout.dtype)
