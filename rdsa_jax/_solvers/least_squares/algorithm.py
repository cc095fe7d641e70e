"""What takes the default's place when there are residuals, and what its steps cost."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.opening import open_with
from rdsa_jax._solvers.least_squares.schedule import Shape
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.least_squares.step import ask, found_at, tell

MAX_ELEMENTS = 2**24
MOVES_A_SWEEP = 6  # More moves would each know too little that is new.
CENTRES_IN_WIDTH = 1 / 8


def check_size(parameters: int, residuals: int) -> None:
    if (size := (residuals + parameters) * parameters) > MAX_ELEMENTS:
        raise ValueError(
            f"With M = {residuals:,} residuals and N = {parameters:,} parameters, (M + N)·N is "
            f"{size:,}, above the limit of {MAX_ELEMENTS:,}. Average the residuals in groups, or "
            "return their sum of squares as a plain value."
        )


class Opening(NamedTuple):
    """The plan of the first stage."""

    stage: Stage  # the first of the algorithm for plain values


@dataclasses.dataclass(frozen=True)
class LeastSquares(Algorithm):
    """Its first step measures the points that `plain` would."""

    plain: Algorithm
    width: int | None

    @property
    def offers(self) -> Offers:
        return dataclasses.replace(self.plain.offers, residual_fit=True)

    def check_residuals(self, parameters: int, residuals: int) -> None:
        check_size(parameters, residuals)

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        first = self.plain.stages(domain, budget)[0]
        affordable = budget is None or first.steps > 0
        shape = self.shape(domain)
        cost = 2 * shape.pairs + shape.centres
        steps = max((budget or 0) - first.cost, 0) // cost
        return (
            Stage(steps=int(affordable), cost=first.cost, plan=Opening(first)),
            Stage(steps=steps, cost=cost, plan=shape),
        )

    def init(self, domain: Domain, start: Array) -> FitState:
        return FitState.start(domain.n, domain.residuals, domain.constraints, domain.dtype)

    def ask(self, domain: Domain, state: FitState, step: Step) -> Request:
        plan = step.stage.plan
        if isinstance(plan, Opening):
            fresh = self.plain.init(domain, step.x)
            first = step._replace(number=jnp.zeros((), int), stage=plan.stage)
            return self.plain.ask(domain, fresh, first)
        return ask(plan, domain, state, step)

    def tell(
        self, domain: Domain, state: FitState, step: Step, request: Request, observed: Observed
    ) -> Outcome:
        if isinstance(step.stage.plan, Opening):
            return open_with(state, domain, step.x, *found_at(domain, request.points(), observed))
        return tell(domain, step, request, observed)

    def report(self, domain: Domain, state: FitState) -> Report:
        return state.report()

    def shape(self, domain: Domain) -> Shape:
        centres, width = 1 + domain.common_random_numbers, self.width
        if width is None:
            return Shape(math.ceil(domain.n / MOVES_A_SWEEP), centres)
        pairs = (width - max(centres, int(CENTRES_IN_WIDTH * width))) // 2
        return Shape(pairs, width - 2 * pairs)
