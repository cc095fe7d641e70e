"""`rdsa.auto()`: least squares if the objective returns residuals, and otherwise `Auto`."""

import dataclasses
from typing import Any

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.request import LeafRequest, Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.auto.algorithm import Auto
from rdsa_jax._solvers.least_squares.algorithm import LeastSquares


@dataclasses.dataclass(frozen=True)
class Default(Algorithm):
    width: int | None = None  # the most points in a step

    @property
    def offers(self) -> Offers:
        return dataclasses.replace(self._for_residuals.offers, checkpoint_name="auto")

    def check_residuals(self, parameters: int, residuals: int) -> None:
        self._for_residuals.check_residuals(parameters, residuals)

    def works_by_leaf(self, domain: Domain) -> bool:
        return self._chosen(domain).works_by_leaf(domain)

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        return self._chosen(domain).stages(domain, budget)

    def init(self, domain: Domain, start: Vector) -> Any:
        return self._chosen(domain).init(domain, start)

    def ask(self, domain: Domain, state: Any, step: Step) -> Request | LeafRequest:
        return self._chosen(domain).ask(domain, state, step)

    def tell(
        self, domain: Domain, state: Any, step: Step, request: Any, observed: Observed
    ) -> Outcome:
        return self._chosen(domain).tell(domain, state, step, request, observed)

    def report(self, domain: Domain, state: Any) -> Report:
        return self._chosen(domain).report(domain, state)

    @property
    def _for_residuals(self) -> Algorithm:
        return LeastSquares(plain=Auto(self.width), width=self.width)

    def _chosen(self, domain: Domain) -> Algorithm:
        return self._for_residuals if domain.residuals else Auto(self.width)
