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

from rdsa_jax._core.algorithm import Offers, Stage
from rdsa_jax._core.method import NEEDS_AUTO, Description, Method
from rdsa_jax._core.request import NO_MAXIMUM, ExtraShapes
from rdsa_jax._core.trees import PyTree, merge, select
from rdsa_jax._domain.domain import TreeDomain
from rdsa_jax._door.inputs import Form, Inputs, Values, one_run
from rdsa_jax._door.stop import Stop

_DEFAULT_RECORDS = 51
_DEFAULT_HISTORY_ELEMENTS = 2**24
MAX_HISTORY_ELEMENTS = 2**30
_SPARE_HISTORY_ELEMENTS = 2**20
AMPLE_BUDGET = 2**31 - 1  # the most measurements that a run can count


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
    """The arguments of `minimize` that shape a run, checked, and what its measurements hold."""

    method: Method
    budget: int
    history: int | None
    remeasure: int
    common_random_numbers: bool
    stop: Stop | None = None
    noisy_constraints: int = 0
    leg: Leg | None = None
    residuals: int = 0
    extras: ExtraShapes = ()  # a JAX objective's. A `HostSession` makes room for its own.


def first_run(own: Values) -> Values:
    """The shapes of one run's own values."""
    return jax.tree.map(one_run, own)


def tree_domain(form: Form, settings: Settings, shared: Values, x0: PyTree) -> TreeDomain:
    """The domain of the parameters that `minimize`'s own mask leaves free."""
    codec, free = form.codec, form.free_part(x0)
    whole = codec.map(lambda coding, _: coding == "whole", x0, x0)
    return TreeDomain(
        box=shared.box,
        scale=shared.scale,
        whole=select(free, whole),
        period=select(free, codec.periods(x0, shared.limits)),
        known=form.known,
        embed=lambda params: merge(params, x0),
        decode=functools.partial(codec.decode, x0, shared.limits),
        common_random_numbers=settings.common_random_numbers,
        maximize=form.maximize,
        noisy_constraints=settings.noisy_constraints,
        residuals=settings.residuals,
    )


def describe(inputs: Inputs, settings: Settings, budget: int | None) -> Description:
    """Ask the method what its steps would cost under this budget. Nothing is computed."""
    found: list[Description] = []

    def ask(shared: Values, own: Values) -> None:
        x0, params, _ = inputs.form.assemble(shared, own)
        domain = tree_domain(inputs.form, settings, shared, x0)
        found.append(settings.method.describe(domain, params, budget))

    jax.eval_shape(ask, inputs.shared, first_run(inputs.own))
    return found[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    form: Form
    settings: Settings
    description: Description
    runs: int | None
    # Whether the method takes the same steps under any budget. It does not if it lays out its
    # gains by the budget, or if the budget is too small for its usual step.
    serves_any_budget: bool = False

    @classmethod
    def of(cls, inputs: Inputs, settings: Settings) -> Self:
        def described(budget: int) -> Description:
            return describe(inputs, settings, max(budget - settings.remeasure, 0))

        description, serves_any_budget = described(settings.budget), False
        if not description.algorithm.offers.plans_by_budget:
            costs = [stage.cost for stage in description.stages]
            usual_costs = [stage.cost for stage in described(AMPLE_BUDGET).stages]
            serves_any_budget = description.stages[0].steps > 0 and costs == usual_costs
        elif settings.leg:
            description = described(settings.leg.planned_budget)
        plan = cls(inputs.form, settings, description, inputs.runs, serves_any_budget)
        plan._check()
        return plan

    @property
    def offers(self) -> Offers:
        return self.description.algorithm.offers

    @functools.cached_property
    def general(self) -> Self | None:
        """A plan with the same steps, which every budget, leg and `remeasure` can share."""
        if not self.serves_any_budget:
            return None
        settings = self.settings._replace(budget=AMPLE_BUDGET, history=None, remeasure=0, leg=None)
        return dataclasses.replace(self, settings=settings)

    def is_remeasuring(self, stage: int) -> bool:
        return stage == len(self.description.stages)

    def is_general(self, stage: int) -> bool:
        return self.serves_any_budget and not self.is_remeasuring(stage)

    def cadence(self, stage: int) -> Cadence | None:
        """What a step of the general plan needs to know of this one."""
        if not self.is_general(stage):
            return None
        return Cadence(np.int32(self.first_step), np.int32(self.stride or 1))

    def check_residuals(self, count: int) -> None:
        """Refuse so many residuals, as soon as a trace or a first measurement shows them."""
        if not count:
            return
        if self.form.maximize:
            raise ValueError(NO_MAXIMUM)
        self.description.algorithm.check_residuals(self.description.layout.size, count)

    def _check(self) -> None:
        settings = self.settings
        self.check_residuals(settings.residuals)
        if settings.noisy_constraints and not self.offers.noisy_constraints:
            raise ValueError(NEEDS_AUTO)
        if settings.stop and settings.stop.x_stderr is not None and not self.offers.error_bars:
            raise ValueError("Only rdsa.auto() has error bars. Use it, or another Stop.")
        if not settings.leg:
            self._check_budget()
        if self.records * self._record_size > MAX_HISTORY_ELEMENTS:
            raise ValueError(
                f"history={settings.history} would hold more than {MAX_HISTORY_ELEMENTS:,} "
                "numbers over all runs. Ask for fewer records."
            )

    def _check_budget(self) -> None:
        stages = self.description.stages
        main = next(stage for stage in stages if not stage.is_setup)
        if main.steps:
            return
        other = self.settings.remeasure
        other += sum(stage.steps * stage.cost for stage in stages if stage.is_setup)
        also = f", and {other:,} go to calibration, warm start or remeasure" if other else ""
        raise ValueError(
            f"budget={self.settings.budget:,} is too small: one step of this method costs "
            f"{main.cost:,} measurements{also}. Raise the budget, or use a scheme with cheaper "
            "steps, such as rdsa.bernoulli()."
        )

    @property
    def first_step(self) -> int:
        return self.settings.leg.first_step if self.settings.leg else 0

    @property
    def planned_budget(self) -> int:
        return self.settings.leg.planned_budget if self.settings.leg else self.settings.budget

    @property
    def method_budget(self) -> int:
        """The budget that the method is told of."""
        budget = self.planned_budget if self.offers.plans_by_budget else self.settings.budget
        return budget - self.settings.remeasure

    @functools.cached_property
    def stages(self) -> tuple[Stage, ...]:
        """The method's stages. Remeasuring the answer is a last one, of one step."""
        *earlier, last = self.description.stages
        if leg := self.settings.leg:
            left = self.settings.budget - leg.spent - self.settings.remeasure
            behind = leg.first_step
            for stage in earlier:
                left -= max(stage.steps - behind, 0) * stage.cost
                behind = max(behind - stage.steps, 0)
            last = last._replace(steps=behind + max(left, 0) // last.cost)
        if not self.settings.remeasure:
            return (*earlier, last)
        return (*earlier, last, Stage(steps=1, cost=self.settings.remeasure))

    @functools.cached_property
    def spans(self) -> tuple[tuple[int, int], ...]:
        """Each stage's first step, and the one after its last."""
        ends = itertools.accumulate((stage.steps for stage in self.stages), initial=0)
        return tuple(itertools.pairwise(ends))

    @property
    def end(self) -> int:
        return self.spans[-1][1]

    @property
    def iterations(self) -> int:
        """The step after the method's last, which is `end` unless the answer is remeasured."""
        return self.spans[len(self.description.stages) - 1][1]

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Split the steps from `start` to `stop` into (stage, start, stop)."""
        for stage, (first, last) in enumerate(self.spans):
            if max(first, start) < min(last, stop):
                yield stage, max(first, start), min(last, stop)

    def stage_at(self, step: int) -> int:
        return next(self.pieces(step, step + 1))[0]

    def cost_at(self, step: int) -> int:
        return self.stages[self.stage_at(step)].cost

    def spent(self, step: Any) -> Any:
        """Measurements that this leg has taken when it reaches `step`."""
        clip = jnp.clip if isinstance(step, jax.Array) else np.clip
        total: Any = 0
        for stage, (first, last) in zip(self.stages, self.spans, strict=True):
            first = max(first, self.first_step)
            total += clip(step - first, 0, max(last - first, 0)) * stage.cost
        return total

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
