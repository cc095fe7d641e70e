"""The default algorithm, and what its steps cost."""

import dataclasses
from typing import NamedTuple

from jax import Array

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.auto.state import AutoState, Shape
from rdsa_jax._solvers.auto.step import after_lone_step, ask, lone_state, tell

MAX_DENSE = 100  # parameters, above which a learned basis costs more than it gives
PAIRS = 16  # in a step by default: more would make a network's moves too dear
NARROWEST = 4  # one pair, and two centres to show the noise


def centres(pairs: int) -> int:
    """About an eighth of the points."""
    return max(2, -(-pairs // 4))


def most_pairs(points: int) -> int:
    pairs = (points - 2) // 2
    while 2 * pairs + centres(pairs) > points:
        pairs -= max(1, (2 * pairs + centres(pairs) - points) // 3)
    return pairs


def shape(n: int, width: int | None) -> Shape:
    """A step is a slice of a block, or as many whole blocks as fit."""
    most = PAIRS if width is None else most_pairs(width)
    if n > MAX_DENSE:
        return Shape(most, centres(most), 1, 1, rounds=False, many=True)
    slices = -(-n // most)
    pairs = -(-n // slices)
    blocks = (width or 0) // (2 * n + centres(n))
    return Shape(pairs, centres(pairs), slices, max(blocks, 1), rounds=True, many=n > PAIRS)


class StagePlan(NamedTuple):
    shape: Shape
    lone: bool  # The budget is below a whole step, so the state is for other engines than `shape`.


@dataclasses.dataclass(frozen=True)
class Auto(Algorithm):
    width: int | None = None

    @property
    def offers(self) -> Offers:
        return Offers(
            error_bars=True, noisy_constraints=True, plans_by_budget=False, self_contained=True
        )

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        form, lone = shape(domain.n, self.width), False
        if budget is not None and budget < form.cost:
            form = form._replace(blocks=1)
        if budget is not None and budget < form.cost:
            pairs = min(most_pairs(max(budget, NARROWEST)), PAIRS)
            lone = form.rounds
            form = Shape(pairs, centres(pairs), 1, 1, rounds=False, many=True)
        steps = (budget or 0) // form.cost
        return (Stage(steps=steps, cost=form.cost, plan=StagePlan(form, lone)),)

    def init(self, domain: Domain, start: Array) -> AutoState:
        state = AutoState.start(shape(domain.n, self.width), domain.n, domain.dtype)
        return state.with_constraints(domain.constraints) if domain.constraints else state

    def ask(self, domain: Domain, state: AutoState, step: Step) -> Request:
        form, lone = step.stage.plan
        return ask(form, domain, lone_state(form, domain) if lone else state, step)

    def tell(
        self, domain: Domain, state: AutoState, step: Step, request: Request, observed: Observed
    ) -> Outcome:
        form, lone = step.stage.plan
        if not lone:
            return tell(form, domain, state, step, request, observed)
        outcome = tell(form, domain, lone_state(form, domain), step, request, observed)
        return after_lone_step(state, outcome)

    def report(self, domain: Domain, state: AutoState) -> Report:
        return state.report(domain)
