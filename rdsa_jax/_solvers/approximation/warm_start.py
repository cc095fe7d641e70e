"""One algorithm after another: a *warm* one that comes near the minimum, and then the *main* one.

An algorithm divides its run into *stages*, which are stretches of steps of equal cost. This one's
stages are the warm algorithm's followed by the main one's, each marked with its owner. `ask` and
`tell` pass a step on to that owner.

Only the parameters carry over. Steps are counted from 0 in each stage, so the main algorithm's
schedules start afresh.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.request import LeafRequest, Observed, Request
from rdsa_jax._domain.domain import Domain


class WarmStartState(NamedTuple):
    """Both algorithms' states. Saved states rely on these names and their order."""

    warm_state: Any  # stays as it is once the main algorithm has begun
    main_state: Any  # stays as it is until then


class _Owner(NamedTuple):
    """The plan of one of the joined stages."""

    is_warm: bool  # whether it is the warm algorithm's
    own_stage: Stage  # the stage as that algorithm described it, with its own plan


class _WarmPhase(NamedTuple):
    """The warm algorithm's part of a run."""

    stages: tuple[Stage, ...]
    budget: int  # the measurements that are set aside for those stages


@dataclasses.dataclass(frozen=True)
class WarmStart(Algorithm):
    """Runs `warm`, and then `main`.

    Attributes:
        warm: The algorithm that goes first.
        main: The algorithm that follows, and whose findings are reported.
        share: The share of the budget that `warm` gets, unless `steps` is given.
        steps: How many steps `warm` takes, not counting any calibration of its gains.
    """

    warm: Algorithm
    main: Algorithm
    share: float
    steps: int | None

    @property
    def offers(self) -> Offers:
        """It needs a key if either algorithm does, and calibrates what either does."""
        warm = self.warm.offers
        main = self.main.offers
        calibrated_without_repeats = tuple(dict.fromkeys(warm.calibrates + main.calibrates))
        return Offers(
            needs_key=warm.needs_key or main.needs_key, calibrates=calibrated_without_repeats
        )

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        """The warm algorithm's stages, and then the main one's on what is left of the budget."""
        warm_phase = self._warm_phase(domain, budget)
        budget_left = None if budget is None else max(budget - warm_phase.budget, 0)

        warm_stages = [
            stage._replace(is_setup=True, plan=_Owner(is_warm=True, own_stage=stage))
            for stage in warm_phase.stages
        ]
        main_stages = [
            stage._replace(plan=_Owner(is_warm=False, own_stage=stage))
            for stage in self.main.stages(domain, budget_left)
        ]
        return tuple(warm_stages + main_stages)

    def init(self, domain: Domain, start: Array) -> WarmStartState:
        return WarmStartState(
            warm_state=self.warm.init(domain, start), main_state=self.main.init(domain, start)
        )

    def ask(self, domain: Domain, state: WarmStartState, step: Step) -> Request | LeafRequest:
        """Ask the algorithm that owns this step's stage."""
        owner: _Owner = step.stage.plan
        own_step = step._replace(stage=owner.own_stage)
        if owner.is_warm:
            return self.warm.ask(domain, state.warm_state, own_step)
        return self.main.ask(domain, state.main_state, own_step)

    def tell(
        self,
        domain: Domain,
        state: WarmStartState,
        step: Step,
        request: Request,
        observed: Observed,
    ) -> Outcome:
        """Tell the algorithm that owns this step's stage, and leave the other's state alone."""
        owner: _Owner = step.stage.plan
        own_step = step._replace(stage=owner.own_stage)
        if owner.is_warm:
            outcome = self.warm.tell(domain, state.warm_state, own_step, request, observed)
            new_state = state._replace(warm_state=outcome.state)
        else:
            outcome = self.main.tell(domain, state.main_state, own_step, request, observed)
            new_state = state._replace(main_state=outcome.state)
        return outcome._replace(state=new_state)

    def report(self, domain: Domain, state: WarmStartState) -> Report:
        return self.main.report(domain, state.main_state)

    def _warm_phase(self, domain: Domain, budget: int | None) -> _WarmPhase:
        """The warm algorithm's part. If it would never move, it is left out, calibration too."""
        if self.steps is not None:
            phase = self._warm_phase_of_steps(domain, self.steps)
        elif budget is not None:
            warm_budget = round(self.share * budget)
            phase = _WarmPhase(stages=self.warm.stages(domain, warm_budget), budget=warm_budget)
        else:
            raise ValueError(
                "The warm start takes a share of the budget, which only minimize knows. Pass "
                "budget= to update, or warm_steps= to second_order."
            )
        moving_stage = phase.stages[-1]
        return phase if moving_stage.steps else _WarmPhase(stages=(), budget=0)

    def _warm_phase_of_steps(self, domain: Domain, steps: int) -> _WarmPhase:
        """The warm algorithm's stages without a budget, with the last one cut to so many steps."""
        stages = list(self.warm.stages(domain, None))
        stages[-1] = stages[-1]._replace(steps=steps)
        cost = sum(stage.steps * stage.cost for stage in stages)
        return _WarmPhase(stages=tuple(stages), budget=cost)
