"""One algorithm after another. The second restarts its schedules."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from rdsa_jax._measure.seam import Meter
from rdsa_jax._methods.transformation import Algorithm, Outcome, Report, Stage


class WarmStartState(NamedTuple):
    warm_state: Any
    main_state: Any

    def report(self) -> Report:
        return self.main_state.report()


@dataclasses.dataclass(frozen=True)
class WarmStart:
    warm: Algorithm
    main: Algorithm
    share: float
    steps: int | None

    @property
    def random(self) -> bool:
        return self.warm.random or self.main.random

    def init(self, n: int, dtype: Any) -> WarmStartState:
        return WarmStartState(self.warm.init(n, dtype), self.main.init(n, dtype))

    def stages(self, n: int, budget: int | None) -> tuple[Stage, ...]:
        if self.steps is not None:
            *setup, last = self.warm.stages(n, None)
            warm = (*setup, last._replace(steps=self.steps))
            spent = sum((stage.steps or 0) * stage.cost for stage in warm)
        elif budget is not None:
            spent = round(self.share * budget)
            warm = self.warm.stages(n, spent)
        else:
            raise ValueError(
                "The warm start takes a share of the budget, which only minimize knows. Pass "
                "budget= to update, or warm_steps= to second_order."
            )
        if not warm[-1].steps:
            warm, spent = (), 0
        main = self.main.stages(n, None if budget is None else max(budget - spent, 0))
        return (
            *(_acting_on("warm_state", stage) for stage in warm),
            *(_acting_on("main_state", stage) for stage in main),
        )


def _acting_on(field: str, stage: Stage) -> Stage:
    def step(meter: Meter, x: Array, state: WarmStartState, count: Array) -> Outcome:
        outcome = stage.step(meter, x, getattr(state, field), count)
        return outcome._replace(state=state._replace(**{field: outcome.state}))

    return stage._replace(step=step)
