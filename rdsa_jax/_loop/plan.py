"""What a run will do, worked out before anything is measured: its stages, costs and records."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from rdsa_jax._measure.seam import Objective
from rdsa_jax._methods.transformation import (
    Description,
    MethodState,
)
from rdsa_jax._problem.inputs import Form, Inputs, Values, one_run

_DEFAULT_RECORDS = 51
_DEFAULT_HISTORY_ELEMENTS = 2**24
MAX_HISTORY_ELEMENTS = 2**30


class Settings(NamedTuple):
    method: optax.GradientTransformation
    budget: int
    history: int | None
    remeasure: int
    common_random_numbers: bool


def is_ours(node: Any) -> bool:
    return isinstance(node, MethodState)


def our_state(state: optax.OptState) -> MethodState:
    found = [node for node in jax.tree.leaves(state, is_leaf=is_ours) if is_ours(node)]
    if len(found) != 1:
        raise ValueError(
            f"method must measure the objective exactly once a step, but it has {len(found)} rdsa "
            "parts. Use optax.chain(rdsa.estimate_gradient(scheme, delta), optimizer)."
        )
    return found[0]


def first_run(own: Values) -> Values:
    return jax.tree.map(one_run, own)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    form: Form
    settings: Settings
    description: Description
    runs: int | None

    @classmethod
    def of(cls, inputs: Inputs, settings: Settings) -> Self:
        """Ask the method what its steps cost, without measuring anything."""
        found: list[Description] = []
        method = optax.with_extra_args_support(settings.method)

        def ask(shared: Values, own: Values) -> None:
            _, params, _ = inputs.form.assemble(shared, own)
            state = method.init(params)
            our_state(state)
            objective = Objective(
                None,  # type: ignore[arg-type]
                budget=max(settings.budget - settings.remeasure, 0),
                describe=found.append,
            )
            blank = optax.tree.zeros_like(params)
            method.update(blank, state, params, value_fn=objective, key=jax.random.key(0))

        jax.eval_shape(ask, inputs.shared, first_run(inputs.own))
        plan = cls(inputs.form, settings._replace(method=method), found[0], inputs.runs)
        plan._check()
        return plan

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

    def stage_at(self, step: int) -> int:
        return next(self.pieces(step, step + 1))[0]

    def cost_at(self, step: int) -> int:
        return self.stages[self.stage_at(step)][1]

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
