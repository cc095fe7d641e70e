"""Stochastic approximation at first and second order: the recursion behind RDSA and SPSA.

    if the user left out a gain:
        for a few rounds: measure around the start, and choose the gain from what is found
    for each step k = 0, 1, …:
        measure the *probes* x ± δₖ·d, along the directions d of a scheme
        g, H ← finite differences of their values
        first order:    x ← x − aₖ·g
        second order:   H̄ ← (1 − bₖ)·H̄ + bₖ·H
                        x ← x − aₖ·Υ(H̄)⁻¹g

The *gains* are the probe length δ, the learning rate a and the Hessian's weight b. Υ makes the
average H̄ positive definite. `ask` says where to measure, and `tell` does the rest of a step.

Reference: Prashanth et al., arXiv:1808.02871, Algorithms 1 and 2.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.request import LeafRequest, Observed, Request
from rdsa_jax._core.trees import all_finite, keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._schemes.low_rank import FIRST_ORDER_ONLY
from rdsa_jax._solvers.approximation import calibration
from rdsa_jax._solvers.approximation.by_leaf import estimate_leaf_gradient, request_leaf_probes
from rdsa_jax._solvers.approximation.damped_solve import solve_damped
from rdsa_jax._solvers.approximation.differences import Derivatives, estimate_derivatives
from rdsa_jax._solvers.approximation.feedback import Weighing
from rdsa_jax._solvers.approximation.gain_choice import choose_gains
from rdsa_jax._solvers.approximation.gains import Gain, gain_at
from rdsa_jax._solvers.approximation.hessian_average import Averaging, HessianAverage
from rdsa_jax._solvers.approximation.newton import (
    HessianSolve,
    Projection,
    gradient_before_shift,
    newton_direction,
    solve_projected,
)
from rdsa_jax._solvers.approximation.probes import request_probes
from rdsa_jax._solvers.approximation.stencil import Stencil

PAPER_DAMPING = 1e-3  # as in the paper's experiments, where λ becomes √(λ² + 10⁻⁶/n)
TINY = 1e-30  # keeps a zero gradient from dividing by zero


class ApproximationState(NamedTuple):
    """A field is None where the method has no use for it. Saved states rely on names and order."""

    hessian_average: Array | None = None  # H̄: a matrix, or a diagonal as a vector
    hessians_averaged: Array | None = None  # how many estimates have gone into H̄
    survey: calibration.Survey | None = None  # what the calibration has measured so far
    calibrated_gains: dict[str, Any] | None = None  # chosen from the survey, by field name
    weighing: Weighing | None = None  # the state of H̄'s inverse-variance weights

    @property
    def average(self) -> HessianAverage:
        """The three fields that belong to H̄, as one record."""
        assert self.hessian_average is not None and self.hessians_averaged is not None
        return HessianAverage(
            hessian=self.hessian_average, estimates=self.hessians_averaged, weighing=self.weighing
        )

    def with_average(self, average: HessianAverage) -> "ApproximationState":
        return self._replace(
            hessian_average=average.hessian,
            hessians_averaged=average.estimates,
            weighing=average.weighing,
        )


class Calibrating(NamedTuple):
    """The plan of the stage that chooses the gains. The main stage has no plan."""

    steps_to_follow: int | None  # in the main stage, or None without a budget


@dataclasses.dataclass(frozen=True)
class Approximation(Algorithm):
    """The recursion above. A gain is a number, or a schedule of a count from 0.

    Attributes:
        stencil: The scheme of directions, and what to measure along them.
        delta: δ, or None to calibrate it.
        delta_per_direction: Whether δ's schedule advances with each direction, not each step.
        descend: If not, the update is the bare g or Υ(H̄)⁻¹g, for an Optax chain to go on with.
        learning_rate: a, or None to calibrate it.
        hessian_weight: b, or None for a plain mean or, with feedback, inverse-variance weights.
        initial_hessian: H̄ at the start, or None for zero.
        damping: Υ replaces each eigenvalue λ by √(λ² + damping²/(k + 1)). None is calibrated if
            the learning rate is, and is otherwise the paper's value.
        projection: The user's own Υ, in place of that.
        feedback: Whether a step estimates only the error of H̄, which scatters less.
    """

    stencil: Stencil
    delta: Gain | None
    delta_per_direction: bool
    descend: bool = False
    learning_rate: Gain | None = None
    hessian_weight: Gain | None = None
    initial_hessian: ArrayLike | None = None
    damping: ArrayLike | None = None
    projection: Projection | None = None
    feedback: bool = False

    @property
    def offers(self) -> Offers:
        return Offers(
            descent=self.descend,
            needs_key=self.stencil.scheme.random,
            calibrates=self.gains_to_calibrate,
        )

    @property
    def gains_to_calibrate(self) -> tuple[str, ...]:
        """The names of the fields that the user left out, and that calibration fills in."""
        needs_learning_rate = self.descend and self.learning_rate is None
        needs_damping = (
            self.stencil.second_order and self.damping is None and self.projection is None
        )
        names = []
        if self.delta is None:
            names.append("delta")
        if needs_learning_rate:
            names.append("learning_rate")
        if needs_learning_rate and needs_damping:
            names.append("damping")
        return tuple(names)

    def works_by_leaf(self, domain: Domain) -> bool:
        return self.stencil.works_by_leaf(domain)

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        """Calibration's rounds if there are any, and then as many steps as the budget buys."""
        self.stencil.check(domain.n)
        if self.stencil.scheme.needs_leaves and not self.works_by_leaf(domain):
            raise ValueError(FIRST_ORDER_ONLY)
        step_cost = self.stencil.cost(domain.n)
        rounds = calibration.count_rounds(budget) if self.gains_to_calibrate else 0

        steps = None
        if budget is not None:
            budget_left = max(budget - rounds * calibration.ROUND_COST, 0)
            steps = budget_left // step_cost
        main = Stage(steps=steps or 0, cost=step_cost)
        if not rounds:
            return (main,)

        plan = Calibrating(steps_to_follow=steps)
        setup = Stage(steps=rounds, cost=calibration.ROUND_COST, is_setup=True, plan=plan)
        return setup, main

    def init(self, domain: Domain, start: Vector) -> ApproximationState:
        self.stencil.check(domain.n)
        state = ApproximationState()
        if self.stencil.second_order:
            state = state.with_average(self._averaging.start(domain.n, domain.dtype))
        if self.gains_to_calibrate:
            survey = calibration.Survey.empty(domain.dtype)
            # These only give the state its final structure. The first round replaces them.
            unit_size = jnp.ones((), domain.dtype)
            placeholders = self._choose_gains(survey, domain.n, unit_size, steps=None)
            state = state._replace(survey=survey, calibrated_gains=placeholders)
        return state

    def ask(self, domain: Domain, state: ApproximationState, step: Step) -> Request | LeafRequest:
        """The points of a round of calibration, or of a step of the recursion."""
        if isinstance(step.stage.plan, Calibrating):
            assert state.survey is not None
            return calibration.ask(self.stencil.scheme, domain, step.x, state.survey, step.key)
        return self._with_calibrated_gains(state)._ask_step(domain, step)

    def tell(
        self,
        domain: Domain,
        state: ApproximationState,
        step: Step,
        request: Any,
        observed: Observed,
    ) -> Outcome:
        """Finish the round or the step that `ask` began."""
        if isinstance(step.stage.plan, Calibrating):
            return self._tell_calibration(domain, state, step, request, observed)
        return self._with_calibrated_gains(state)._tell_step(domain, state, step, request, observed)

    def report(self, domain: Domain, state: ApproximationState) -> Report:
        return Report(hessian=state.hessian_average, gains=state.calibrated_gains)

    # Calibration

    def _tell_calibration(
        self,
        domain: Domain,
        state: ApproximationState,
        step: Step,
        request: Any,
        observed: Observed,
    ) -> Outcome:
        """Add a round to the survey, and choose the gains afresh. The parameters do not move."""
        assert state.survey is not None
        plan: Calibrating = step.stage.plan
        survey, value = calibration.tell(domain, state.survey, request, observed)
        size = calibration.typical_size(domain, step.x)
        gains = self._choose_gains(survey, domain.n, size, plan.steps_to_follow)
        return Outcome(
            update=jax.tree.map(jnp.zeros_like, step.x),
            state=state._replace(survey=survey, calibrated_gains=gains),
            value=value,
            failures=observed.failures,
            usable=jnp.isfinite(value),
        )

    def _choose_gains(
        self, survey: calibration.Survey, n: int, size: Array, steps: int | None
    ) -> dict[str, Any]:
        """The gains that were left out, by name, as arrays that a state can hold.

        They suit a run of so many `steps`, on `n` parameters of this typical `size`.
        """
        gains = choose_gains(survey, self.stencil, n, size, steps)
        wanted = {name: getattr(gains, name) for name in self.gains_to_calibrate}
        return jax.tree.map(lambda number: jnp.asarray(number, size.dtype), wanted)

    def _with_calibrated_gains(self, state: ApproximationState) -> Self:
        """This method as if the user had given the calibrated gains."""
        return dataclasses.replace(self, **(state.calibrated_gains or {}))

    # The recursion. From here on, any calibrated gains have been filled in.

    def _ask_step(self, domain: Domain, step: Step) -> Request | LeafRequest:
        """The probes x ± δ·d."""
        delta = self._delta_at(domain, step)
        if isinstance(step.x, tuple):
            return request_leaf_probes(self.stencil, domain, step.x, delta, step.key)
        return request_probes(self.stencil, domain, step.x, delta, step.key, step.number)

    def _tell_step(
        self,
        domain: Domain,
        state: ApproximationState,
        step: Step,
        request: Any,
        observed: Observed,
    ) -> Outcome:
        """Estimate the derivatives, update H̄ at second order, and work out the move."""
        if isinstance(request, LeafRequest):
            derivatives = estimate_leaf_gradient(self.stencil, request, observed)
        else:
            prior = state.hessian_average if self.feedback else None
            derivatives = estimate_derivatives(
                self.stencil, domain, step.x, request, observed, prior
            )
        usable = derivatives.failures == 0

        if self.stencil.second_order:
            new_average = self._averaging.add(state.average, derivatives)
            usable &= all_finite(new_average.hessian)
            state = state.with_average(keep_if(usable, new_average, state.average))
            direction = self._newton_direction(domain, step, derivatives, state.average.hessian)
        elif domain.region is not None and not self.stencil.one_measurement:
            direction = self._feasible_gradient(domain, step, derivatives.gradient)
        else:
            direction = derivatives.gradient

        return Outcome(
            update=self._update_along(direction, step),
            state=state,
            value=derivatives.value,
            failures=derivatives.failures,
            usable=usable,
            delta_vanished=derivatives.delta_vanished,
        )

    @property
    def _averaging(self) -> Averaging:
        """The rule for H̄."""
        return Averaging(
            stencil=self.stencil,
            initial_hessian=self.initial_hessian,
            weight=self.hessian_weight,
            feedback=self.feedback,
        )

    def _delta_at(self, domain: Domain, step: Step) -> Array:
        """This step's δ: one number, or one for each direction."""
        assert self.delta is not None
        delta_at_count = functools.partial(gain_at, self.delta, dtype=domain.dtype)
        if not self.delta_per_direction:
            return delta_at_count(step.number)

        # With P directions, the paper gives direction m = 1 … P of step n = 1, 2, … the index
        # nP + m. The count is one less, because schedules count from 0.
        directions = self.stencil.scheme.count(domain.n)
        first_count = (step.number + 1) * directions
        return jax.vmap(delta_at_count)(first_count + jnp.arange(directions))

    def _feasible_gradient(self, domain: Domain, step: Step, gradient: Array) -> Array:
        """The gradient, less the part that would break a constraint within a move of length δ.

        Without this, an Optax chain that rescales the gradient would settle at the wrong point.
        """
        assert domain.region is not None
        move_length = self._delta_at(domain, step).mean()
        step_size = move_length / (jnp.linalg.norm(gradient) + TINY)
        return domain.region.deflect(lambda vector: vector, gradient, step.x, step_size)

    def _newton_direction(
        self, domain: Domain, step: Step, derivatives: Derivatives, hessian: Array
    ) -> Array:
        """Υ(H̄)⁻¹g, for the average `hessian`."""
        # Near a bound, or for integers, the probes were centred a little away from x.
        gradient = gradient_before_shift(derivatives.gradient, hessian, derivatives.shift)
        return newton_direction(self._hessian_solve(step), hessian, gradient, step.x, domain)

    def _hessian_solve(self, step: Step) -> HessianSolve:
        """The function (H, v) ↦ Υ(H)⁻¹v for this step."""
        if self.projection is not None:
            return functools.partial(solve_projected, projection=self.projection, step=step)
        damping = PAPER_DAMPING if self.damping is None else self.damping
        floor = jnp.asarray(damping / jnp.sqrt(step.number + 1), step.x.dtype)
        return functools.partial(solve_damped, floor=floor)

    def _update_along(self, direction: Vector, step: Step) -> Vector:
        """−a·direction, or the bare direction if an Optax chain is to apply the learning rate."""
        if self.learning_rate is None:
            return direction
        dtype = jax.tree.leaves(direction)[0].dtype
        learning_rate = gain_at(self.learning_rate, step.number, dtype)
        return jax.tree.map(lambda part: -learning_rate * part, direction)
