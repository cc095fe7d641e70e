"""What a run will do, worked out before anything is measured: its stages, costs and records."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from rdsa_jax._auto.algorithm import Auto
from rdsa_jax._measure.measured import NO_MAXIMUM
from rdsa_jax._measure.seam import Objective
from rdsa_jax._methods.transformation import NEEDS_AUTO, Algorithm, Description, MethodState
from rdsa_jax._problem.inputs import Form, Inputs, Values, one_run
from rdsa_jax._problem.stop import Stop
from rdsa_jax._residuals.algorithm import Fit, check_size

_DEFAULT_RECORDS = 51
_DEFAULT_HISTORY_ELEMENTS = 2**24
MAX_HISTORY_ELEMENTS = 2**30
_SPARE_HISTORY_ELEMENTS = 2**20
_AMPLE_BUDGET = 2**31


class Leg(NamedTuple):
    """The part of a run that follows a resume with a larger budget or another stop."""

    first_step: int
    spent: int
    planned_budget: int  # The method keeps the stages and gains that it laid out for this.


class Cadence(NamedTuple):
    """When a leg writes its history. Given as arrays, it lets legs share a compiled step."""

    first_step: Any
    stride: Any


class Settings(NamedTuple):
    method: optax.GradientTransformation
    budget: int
    history: int | None
    remeasure: int
    common_random_numbers: bool
    stop: Stop | None = None
    noisy_constraints: int = 0
    leg: Leg | None = None
    residuals: int = 0


def engine_for(settings: Settings) -> Callable[[Algorithm], Algorithm]:
    """What takes an algorithm's place, given what the objective returns."""

    def engine(algorithm: Algorithm) -> Algorithm:
        if settings.residuals and isinstance(algorithm, Auto):
            return Fit(algorithm, settings.residuals, settings.common_random_numbers)
        return algorithm

    return engine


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

        def ask(budget: int, shared: Values, own: Values) -> None:
            _, params, _ = inputs.form.assemble(shared, own)
            state = method.init(params)
            our_state(state)
            objective = Objective(
                None,  # type: ignore[arg-type]
                budget=max(budget - settings.remeasure, 0),
                describe=found.append,
                engine=engine_for(settings),
            )
            blank = optax.tree.zeros_like(params)
            method.update(blank, state, params, value_fn=objective, key=jax.random.key(0))

        values = inputs.shared, first_run(inputs.own)
        jax.eval_shape(functools.partial(ask, settings.budget), *values)
        if settings.leg and found[0].name is None:  # `auto` has no plan to keep.
            jax.eval_shape(functools.partial(ask, settings.leg.planned_budget), *values)
        plan = cls(inputs.form, settings._replace(method=method), found[-1], inputs.runs)
        plan._check()
        return plan

    @functools.cached_property
    def general(self) -> Self | None:
        """A plan whose method takes the same steps, for any budget, leg and `remeasure`.

        There is none if the method lays out its gains by the budget, or the budget cuts a step.
        """
        name, size = self.description.name, self.description.layout.size
        if name is None or not self.description.stages[0][0]:
            return None
        ample = self.description.algorithm.stages(size, _AMPLE_BUDGET)
        if [stage.cost for stage in ample] != [cost for _, cost in self.description.stages]:
            return None
        unplanned: dict[str, Any] = {"history": None, "remeasure": 0, "leg": None}
        settings = self.settings._replace(budget=_AMPLE_BUDGET, **unplanned)
        return dataclasses.replace(self, settings=settings)

    def is_general(self, stage: int) -> bool:
        return self.general is not None and stage < len(self.description.stages)

    def cadence(self, stage: int) -> Cadence | None:
        """What a step of the general plan needs to know of this one."""
        if not self.is_general(stage):
            return None
        return Cadence(np.int32(self.first_step), np.int32(self.stride or 1))

    def check_residuals(self, count: int) -> None:
        """Refuse so many residuals, as soon as a trace or a first measurement shows them."""
        if count and self.form.maximize:
            raise ValueError(NO_MAXIMUM)
        if count and self.description.name is not None:
            check_size(self.description.layout.size, count)

    def _check(self) -> None:
        *setup, (steps, cost) = self.description.stages
        self.check_residuals(self.settings.residuals)
        if isinstance(self.description.algorithm, Fit):
            # Outside JAX its first step has been measured by now, so that one is enough.
            (steps, cost), setup = setup[0], []
        if self.description.name is None:
            if self.settings.noisy_constraints:
                raise ValueError(NEEDS_AUTO)
            if self.settings.stop and self.settings.stop.x_stderr is not None:
                raise ValueError("Only rdsa.auto() has error bars. Use it, or another Stop.")
        if steps == 0 and not self.settings.leg:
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
    def first_step(self) -> int:
        return self.settings.leg.first_step if self.settings.leg else 0

    @property
    def planned_budget(self) -> int:
        return self.settings.leg.planned_budget if self.settings.leg else self.settings.budget

    @functools.cached_property
    def stages(self) -> tuple[tuple[int, int], ...]:
        """Steps and cost of each stage. Remeasuring the answer is a last stage of one step."""
        *setup, (steps, cost) = self.description.stages
        if leg := self.settings.leg:
            left, behind = (
                self.settings.budget - leg.spent - self.settings.remeasure,
                leg.first_step,
            )
            for count, each in setup:
                left, behind = left - max(count - behind, 0) * each, max(behind - count, 0)
            steps = behind + max(left, 0) // cost
        last = ((1, self.settings.remeasure),) if self.settings.remeasure else ()
        return (*setup, (steps, cost), *last)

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
        """Measurements that this leg has taken when it reaches `step`."""
        clip = jnp.clip if isinstance(step, jax.Array) else np.clip
        spans = zip(self.spans, self.stages, strict=True)
        ends = ((max(first, self.first_step), last, cost) for (first, last), (_, cost) in spans)
        return sum(clip(step - first, 0, max(last - first, 0)) * cost for first, last, cost in ends)

    @property
    def _record_size(self) -> int:
        return (self.runs or 1) * (self.description.layout.size + 1)

    @functools.cached_property
    def stride(self) -> int | None:
        """Steps between two records of the history."""
        most = self.settings.history
        if most is None:
            most = min(_DEFAULT_RECORDS, _DEFAULT_HISTORY_ELEMENTS // self._record_size)
        return math.ceil((self.iterations - self.first_step) / (most - 1)) if most > 1 else None

    @property
    def records(self) -> int:
        return self.records_after(self.iterations)

    @property
    def slots(self) -> int:
        """The records that a run has room for. Spare ones give every budget the same shapes."""
        usual = min(self.settings.history or _DEFAULT_RECORDS, _DEFAULT_RECORDS)
        cheap = usual * self._record_size <= _SPARE_HISTORY_ELEMENTS
        return max(self.records, usual) if self.records and self.general and cheap else self.records

    def records_after(self, step: int) -> int:
        steps = min(step, self.iterations) - self.first_step
        return 1 + math.ceil(steps / self.stride) if self.stride else 0
