"""One algorithm after another. The second restarts its schedules."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._domain.domain import Domain


class WarmStartState(NamedTuple):
    warm_state: Any
    main_state: Any


class Part(NamedTuple):
    """The plan of a stage: whose it is, and what that algorithm calls it."""

    is_warm: bool
    stage: Stage


@dataclasses.dataclass(frozen=True)
class WarmStart(Algorithm):
    """`warm` takes so many `steps` if those are given, and otherwise this `share` of the budget."""

    warm: Algorithm
    main: Algorithm
    share: float
    steps: int | None

    @property
    def offers(self) -> Offers:
        warm, main = self.warm.offers, self.main.offers
        return Offers(
            needs_key=warm.needs_key or main.needs_key,
            calibrates=tuple(dict.fromkeys(warm.calibrates + main.calibrates)),
        )

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        warm, spent = self._warm_stages(domain, budget)
        main = self.main.stages(domain, None if budget is None else max(budget - spent, 0))
        return (
            *(
                stage._replace(is_setup=True, plan=Part(is_warm=True, stage=stage))
                for stage in warm
            ),
            *(stage._replace(plan=Part(is_warm=False, stage=stage)) for stage in main),
        )

    def init(self, domain: Domain, start: Array) -> WarmStartState:
        return WarmStartState(
            warm_state=self.warm.init(domain, start), main_state=self.main.init(domain, start)
        )

    def ask(self, domain: Domain, state: WarmStartState, step: Step) -> Request:
        part = step.stage.plan
        step = step._replace(stage=part.stage)
        if part.is_warm:
            return self.warm.ask(domain, state.warm_state, step)
        return self.main.ask(domain, state.main_state, step)

    def tell(
        self,
        domain: Domain,
        state: WarmStartState,
        step: Step,
        request: Request,
        observed: Observed,
    ) -> Outcome:
        part = step.stage.plan
        step = step._replace(stage=part.stage)
        if part.is_warm:
            outcome = self.warm.tell(domain, state.warm_state, step, request, observed)
            return outcome._replace(state=state._replace(warm_state=outcome.state))
        outcome = self.main.tell(domain, state.main_state, step, request, observed)
        return outcome._replace(state=state._replace(main_state=outcome.state))

    def report(self, domain: Domain, state: WarmStartState) -> Report:
        return self.main.report(domain, state.main_state)

    def _warm_stages(self, domain: Domain, budget: int | None) -> tuple[tuple[Stage, ...], int]:
        """Also returns the measurements that are set aside for them."""
        if self.steps is not None:
            *setup, last = self.warm.stages(domain, None)
            stages = (*setup, last._replace(steps=self.steps))
            spent = sum(stage.steps * stage.cost for stage in stages)
        elif budget is not None:
            spent = round(self.share * budget)
            stages = self.warm.stages(domain, spent)
        else:
            raise ValueError(
                "The warm start takes a share of the budget, which only minimize knows. Pass "
                "budget= to update, or warm_steps= to second_order."
            )
        return (stages, spent) if stages[-1].steps else ((), 0)
