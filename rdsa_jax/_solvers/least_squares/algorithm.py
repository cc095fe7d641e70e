"""Damped Gauss–Newton (Levenberg–Marquardt) for ‖E r‖², from noisy measurements of residuals r.

Terms used throughout this folder:

    outputs     What one measurement gives: M residuals, and then C constraints, each met at or
                below 0. The known constraints, which are computed exactly, precede the noisy ones.
    iterate     The last point that was accepted.
    centre      The point that a step measures and probes around: the candidate for the iterate.
    pair        Two probes on a line through the centre. They give a slope and a curvature.
    basis       The N directions that pairs follow, for N parameters. Each is a probe long.
    model       The mean outputs as a linear function: an intercept from the centres, and slopes
                from the pairs. Both are averages over steps.
    extent      The most that a probe moves a parameter.
    long move   One that must be measured before it counts as the answer. Any other is short.
    testable    Said of a long move whose predicted decrease one measurement should show.
    stiff       Said of the few residuals that are far steeper than the rest: see `stiff`.

The method, with the file that holds each part:

    first step: measure the start, and pairs along its axes               first_step
    repeat:                                                               step
        measure the centre, and pairs along a few directions              allocation, design
                                                                          measurements
        accept or reject the centre, and adjust the damping               acceptance, merit
        if accepted:                                                      learn_centres
            iterate = centre
            if a long move showed something new, restart the averages, with Broyden's update
            otherwise, average the centre into the intercept
            forget its older part while the fit is still on its way       travel
        average the pairs into the slopes                                 pairs, learn_pairs
        let the stiff residuals follow their latest measurements          stiff
        lengthen or shorten the probes, by their curvature and failures   probe_lengths
        add the step's noise to the covariance of the gradient            covariance
        go back to the best iterate, if this one is surely worse          best_points
        whiten the basis by the new slopes                                rescale, basis
        minimize the damped quadratic model within the constraints        gauss_newton, subproblem
                                                                          linearize, integer_move
        make that minimum the next centre                                 propose, finish
    report the answer, with sandwich standard errors                      report, standard_errors

This file plans what the steps cost, and hands each one to the right part.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.request import LeafRequest, Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.design import PointCounts
from rdsa_jax._solvers.least_squares.first_step import tell_first_step
from rdsa_jax._solvers.least_squares.measurements import read_measurements
from rdsa_jax._solvers.least_squares.report import report_fit
from rdsa_jax._solvers.least_squares.state import FitState, blank_state
from rdsa_jax._solvers.least_squares.step import ask_step, tell_step

MAX_ELEMENTS = 2**24  # in (M + N)·N, as a fit holds a few arrays of that size
STEPS_PER_SWEEP = 6  # to probe all N directions. More steps would each know too little that is new.
CENTRE_SHARE = 1 / 8  # of a step's points, when the user sets their number


class FirstStepPlan(NamedTuple):
    """The plan of a fit's first stage, which is a single step."""

    plain_stage: Stage  # the first stage of the algorithm for plain values


@dataclasses.dataclass(frozen=True)
class LeastSquares(Algorithm):
    """The algorithm for objectives that return residuals.

    Attributes:
        plain: The algorithm for objectives that return a plain value. The first step measures
            its points, as they may be handed out before anyone knows that residuals will come back.
        width: The number of points in each later step, or None to choose it from N.
    """

    plain: Algorithm
    width: int | None

    @property
    def offers(self) -> Offers:
        return dataclasses.replace(self.plain.offers, residual_fit=True)

    def check_residuals(self, parameters: int, residuals: int) -> None:
        """Refuse a fit whose Jacobian and Hessian would be too large."""
        size = (residuals + parameters) * parameters
        if size > MAX_ELEMENTS:
            raise ValueError(
                f"With M = {residuals:,} residuals and N = {parameters:,} parameters, (M + N)·N is "
                f"{size:,}, above the limit of {MAX_ELEMENTS:,}. Average the residuals in groups, "
                "or return their sum of squares as a plain value."
            )

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        """The first step, and then as many steps of equal cost as the budget allows."""
        plain_stage = self.plain.stages(domain, budget)[0]
        affords_first_step = budget is None or plain_stage.steps > 0
        first = Stage(
            steps=int(affords_first_step), cost=plain_stage.cost, plan=FirstStepPlan(plain_stage)
        )

        counts = self._point_counts(domain)
        budget_left = max((budget or 0) - first.cost, 0)
        later = Stage(steps=budget_left // counts.total, cost=counts.total, plan=counts)
        return first, later

    def init(self, domain: Domain, start: Array) -> FitState:
        """A state of the right shapes. The first step puts the start into it."""
        return blank_state(domain)

    def ask(self, domain: Domain, state: FitState, step: Step) -> Request | LeafRequest:
        plan = step.stage.plan
        if isinstance(plan, FirstStepPlan):
            return self._ask_first_step(domain, step, plan)
        return ask_step(domain, state, step, plan)

    def tell(
        self, domain: Domain, state: FitState, step: Step, request: Request, observed: Observed
    ) -> Outcome:
        if isinstance(step.stage.plan, FirstStepPlan):
            measured = read_measurements(domain, request.points(), observed)
            return tell_first_step(domain, state, step.x, measured)
        return tell_step(domain, step, request.memo, observed)

    def report(self, domain: Domain, state: FitState) -> Report:
        return report_fit(state)

    def _ask_first_step(
        self, domain: Domain, step: Step, plan: FirstStepPlan
    ) -> Request | LeafRequest:
        """The points that `plain` would ask for in its own first step."""
        plain_state = self.plain.init(domain, step.x)
        plain_step = step._replace(number=jnp.zeros((), int), stage=plan.plain_stage)
        return self.plain.ask(domain, plain_state, plain_step)

    def _point_counts(self, domain: Domain) -> PointCounts:
        """How each step after the first divides its points between pairs and the centre."""
        # Under common random numbers, one of these measures the iterate for comparison.
        least_centres = 2 if domain.common_random_numbers else 1
        if self.width is None:
            return PointCounts(pairs=math.ceil(domain.n / STEPS_PER_SWEEP), centres=least_centres)
        wanted_centres = max(least_centres, int(CENTRE_SHARE * self.width))
        pairs = (self.width - wanted_centres) // 2
        return PointCounts(pairs=pairs, centres=self.width - 2 * pairs)
