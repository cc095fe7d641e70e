"""A search for the best of many minima. docs/search.md describes it.

    race    local runs explore the box, and those that have lost make way for new ones    race
    sweep   look along each axis through the leader                                       sweep
    final   measure the best minima and the start afresh, and pick one                    final
    local   the default goes on from there, and gives the answer and its error bars

`schedule` divides the budget, and `exploration` takes the steps of the first three stages.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, RunCounts, Stage, Step
from rdsa_jax._core.request import LeafRequest, Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.default import Default
from rdsa_jax._solvers.search import exploration
from rdsa_jax._solvers.search.cube import Cube
from rdsa_jax._solvers.search.exploration import Exploration
from rdsa_jax._solvers.search.schedule import Schedule, least_budget, schedule


class SearchState(NamedTuple):
    exploration: Exploration | None  # None if the budget is too small for one
    local: Any  # the default's


class LocalPlan(NamedTuple):
    """The plan of a stage of the local run."""

    algorithm: Default
    stage: Stage  # as that knows it


@dataclasses.dataclass(frozen=True)
class GlobalSearch(Algorithm):
    width: int | None = None  # the most points in a step

    @property
    def offers(self) -> Offers:
        return Offers(
            error_bars=True,
            residual_fit=True,
            explores=True,
            self_contained=True,
            checkpoint_name="global_search",
        )

    def check_residuals(self, parameters: int, residuals: int) -> None:
        Default().check_residuals(parameters, residuals)

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        planned = self._schedule(domain, budget)
        if planned is None:
            return _local_stages(Default(self.width), domain, budget)
        local = _local_stages(Default(planned.local_width), domain, planned.local_budget)
        return planned.race, planned.sweep, planned.final, *local

    def init(self, domain: Domain, start: Array) -> SearchState:
        return SearchState(exploration=None, local=Default(self.width).init(domain, start))

    def init_within(self, domain: Domain, start: Array, budget: int | None) -> SearchState:
        planned = self._schedule(domain, budget)
        if planned is None:
            return self.init(domain, start)
        return SearchState(
            exploration=Exploration.blank(domain, planned),
            local=Default(planned.local_width).init(domain, start),
        )

    def ask(self, domain: Domain, state: SearchState, step: Step) -> Request | LeafRequest:
        plan = step.stage.plan
        if isinstance(plan, LocalPlan):
            local_step = step._replace(stage=plan.stage)
            return plan.algorithm.ask(_within_basin(domain, state), state.local, local_step)
        assert state.exploration is not None
        return exploration.ask(domain, state.exploration, step)

    def tell(
        self, domain: Domain, state: SearchState, step: Step, request: Any, observed: Observed
    ) -> Outcome:
        plan = step.stage.plan
        if isinstance(plan, LocalPlan):
            domain = _within_basin(domain, state)
            local_step = step._replace(stage=plan.stage)
            outcome = plan.algorithm.tell(domain, state.local, local_step, request, observed)
            return outcome._replace(state=state._replace(local=outcome.state))
        outcome = exploration.tell(domain, step, request.memo, observed)
        return outcome._replace(state=state._replace(exploration=outcome.state))

    def report(self, domain: Domain, state: SearchState) -> Report:
        found = Default().report(_within_basin(domain, state), state.local)
        explored = state.exploration
        if explored is None:
            return found
        blind = found.blind
        if blind is not None:
            blind = blind & explored.has_ended & ~explored.winner.saw_signal
        counts = RunCounts(
            at_answer=explored.winner.runs,
            in_all=explored.race.runs_ended,
            is_final=explored.has_ended,
        )
        return found._replace(blind=blind, run_counts=counts)

    def _schedule(self, domain: Domain, budget: int | None) -> Schedule | None:
        """None if the budget is too small to explore."""
        if budget is None or budget < least_budget(domain.n):
            return None
        return schedule(domain.n, budget, self.width)


def _local_stages(algorithm: Default, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
    stages = algorithm.stages(domain, budget)
    return tuple(stage._replace(plan=LocalPlan(algorithm, stage)) for stage in stages)


def _within_basin(domain: Domain, state: SearchState) -> Domain:
    """Left to itself, the default would begin with probes that span many minima."""
    if state.exploration is None:
        return domain
    return domain.with_basin(state.exploration.winner.basin * Cube.of(domain).ranges)
