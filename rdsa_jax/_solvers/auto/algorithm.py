"""The default algorithm on plain values. docs/auto.md describes it, and `step.py` takes a step."""

import dataclasses
from typing import Any, NamedTuple

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.leaves import LARGE, Vector
from rdsa_jax._core.request import LeafRequest, Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.auto import large_step
from rdsa_jax._solvers.auto.report import report
from rdsa_jax._solvers.auto.shape import StepShape, shape_within, usual_shape
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.auto.step import ask, tell


class AutoPlan(NamedTuple):
    """The plan of its one stage."""

    shape: StepShape
    # The budget is below a Newton step, for which the state is laid out. The run then takes one
    # network step from a state of its own, and starts afresh if it is given a larger budget.
    is_lone_step: bool


@dataclasses.dataclass(frozen=True)
class Auto(Algorithm):
    width: int | None = None  # the most points in a step

    @property
    def offers(self) -> Offers:
        return Offers(
            error_bars=True, noisy_constraints=True, plans_by_budget=False, self_contained=True
        )

    def works_by_leaf(self, domain: Domain) -> bool:
        return domain.n >= LARGE and not domain.constraints

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        usual = usual_shape(domain.n, self.width)
        shape = usual if budget is None else shape_within(budget, usual)
        plan = AutoPlan(shape=shape, is_lone_step=usual.has_newton and not shape.has_newton)
        steps = 0 if budget is None else budget // shape.cost
        return (Stage(steps=steps, cost=shape.cost, plan=plan),)

    def init(self, domain: Domain, start: Vector) -> AutoState:
        return AutoState.blank(usual_shape(domain.n, self.width), domain, start)

    def ask(self, domain: Domain, state: AutoState, step: Step) -> Request | LeafRequest:
        plan: AutoPlan = step.stage.plan
        if plan.is_lone_step:
            state = AutoState.blank(plan.shape, domain, step.x)
        if self.works_by_leaf(domain):
            return large_step.ask(plan.shape, domain, state, step)
        return ask(plan.shape, domain, state, step)

    def tell(
        self, domain: Domain, state: AutoState, step: Step, request: Any, observed: Observed
    ) -> Outcome:
        plan: AutoPlan = step.stage.plan
        if self.works_by_leaf(domain):
            return large_step.tell(domain, step, request, observed)
        outcome = tell(plan.shape, domain, step, request, observed)
        if plan.is_lone_step:
            return outcome._replace(state=_with_findings_of(outcome.state, state))
        return outcome

    def report(self, domain: Domain, state: AutoState) -> Report:
        return report(domain, state)


def _with_findings_of(lone: AutoState, unused: AutoState) -> AutoState:
    """The `unused` state, with as much of a `lone` step's as the result needs."""
    constraints = unused.constraints._replace(
        means=lone.constraints.means, errors=lone.constraints.errors
    )
    findings = unused.findings._replace(blind=lone.findings.blind)
    return unused._replace(constraints=constraints, findings=findings)
