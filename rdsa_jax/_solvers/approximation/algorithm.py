"""Stochastic approximation at first and second order: the recursion behind the paper's methods."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage, Step
from rdsa_jax._core.linalg import matmul
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._core.trees import all_finite, keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.approximation import calibration
from rdsa_jax._solvers.approximation.differences import Estimate, Stencil, estimate, request_probes
from rdsa_jax._solvers.approximation.feedback import Weighing, largest_weight
from rdsa_jax._solvers.approximation.gains import Gain, gain_at
from rdsa_jax._solvers.approximation.newton import newton_direction, solve_damped, solve_definite

PAPER_DAMPING = 1e-3
Projection = Callable[[Array, Array], Array]


class ApproximationState(NamedTuple):
    hessian_average: Array | None
    hessians_averaged: Array | None
    survey: calibration.Survey | None
    calibrated_gains: dict[str, Any] | None
    weighing: Weighing | None = None


class Calibrating(NamedTuple):
    """The plan of the stage that chooses the gains."""

    steps_to_follow: int | None  # None without a budget


@dataclasses.dataclass(frozen=True)
class Approximation(Algorithm):
    """A gain that is None is calibrated. Unless `descend`, the update is the bare direction."""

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
            descent=self.descend, needs_key=self.stencil.scheme.random, calibrates=self.left_out
        )

    @property
    def left_out(self) -> tuple[str, ...]:
        names = ["delta"] if self.delta is None else []
        if self.descend and self.learning_rate is None:
            names.append("learning_rate")
            if self.stencil.second_order and self.damping is None and self.projection is None:
                names.append("damping")
        return tuple(names)

    def init(self, domain: Domain, start: Array) -> ApproximationState:
        n, dtype = domain.n, domain.dtype
        self.stencil.check(n)
        hessian = averaged = survey = gains = None
        if self.stencil.second_order:
            hessian, averaged = self._first_hessian(n, dtype), jnp.zeros((), "int32")
        if self.left_out:
            survey = calibration.Survey.empty(dtype)
            gains = self._choose_gains(survey, n, jnp.ones((), dtype), None)
        weighing = Weighing(jnp.ones((), dtype), jnp.zeros((), dtype)) if self.feedback else None
        return ApproximationState(hessian, averaged, survey, gains, weighing)

    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        self.stencil.check(domain.n)
        cost = self.stencil.cost(domain.n)
        rounds = calibration.rounds(budget) if self.left_out else 0
        steps = None if budget is None else max(budget - rounds * calibration.ROUND_COST, 0) // cost
        main = Stage(steps=steps or 0, cost=cost)
        if not rounds:
            return (main,)
        plan = Calibrating(steps_to_follow=steps)
        return Stage(steps=rounds, cost=calibration.ROUND_COST, is_setup=True, plan=plan), main

    def ask(self, domain: Domain, state: ApproximationState, step: Step) -> Request:
        if isinstance(step.stage.plan, Calibrating):
            assert state.survey is not None
            return calibration.ask(domain, step.x, state.survey, step.key)
        return self._ask_probes(domain, state, step)

    def tell(
        self,
        domain: Domain,
        state: ApproximationState,
        step: Step,
        request: Request,
        observed: Observed,
    ) -> Outcome:
        if isinstance(step.stage.plan, Calibrating):
            return self._calibrate(domain, state, step, request, observed)
        return self._descend(domain, state, step, request, observed)

    def report(self, domain: Domain, state: ApproximationState) -> Report:
        return Report(hessian=state.hessian_average, gains=state.calibrated_gains)

    def _first_hessian(self, n: int, dtype: Any) -> Array:
        given = jnp.asarray(0 if self.initial_hessian is None else self.initial_hessian, dtype)
        if given.shape not in ((), (n,), (n, n)):
            raise ValueError(
                f"initial_hessian must be a number, a diagonal of length {n} or a {n}×{n} matrix, "
                f"but has shape {given.shape}."
            )
        if given.ndim == 2:
            return given if self.stencil.full_hessian else jnp.diag(given)
        diagonal = jnp.broadcast_to(given, (n,))
        return jnp.diag(diagonal) if self.stencil.full_hessian else diagonal

    def _choose_gains(
        self, survey: calibration.Survey, n: int, size: Array, steps: int | None
    ) -> dict[str, Any]:
        gains = calibration.choose_gains(survey, self.stencil, n, size, steps)
        chosen = {name: gains[name] for name in self.left_out}
        return jax.tree.map(lambda gain: jnp.asarray(gain, size.dtype), chosen)

    def _tuned(self, state: ApproximationState) -> Self:
        """With the calibrated gains in place of those that were left out."""
        return dataclasses.replace(self, **(state.calibrated_gains or {}))

    def _calibrate(
        self, domain: Domain, state: Any, step: Step, request: Request, observed: Observed
    ) -> Outcome:
        x, steps = step.x, step.stage.plan.steps_to_follow
        survey, value = calibration.tell(domain, x, state.survey, request, observed)
        gains = self._choose_gains(survey, x.size, calibration.typical_size(domain, x), steps)
        state = state._replace(survey=survey, calibrated_gains=gains)
        return Outcome(jnp.zeros_like(x), state, value, observed.failures, jnp.isfinite(value))

    def _ask_probes(self, domain: Domain, state: ApproximationState, step: Step) -> Request:
        delta = self._tuned(state)._delta_at(step.number, step.x)
        return request_probes(self.stencil, domain, step.x, delta, step.key, step.number)

    def _descend(
        self, domain: Domain, state: Any, step: Step, request: Request, observed: Observed
    ) -> Outcome:
        x, count, tuned = step.x, step.number, self._tuned(state)
        prior = state.hessian_average if self.feedback else None
        found = estimate(self.stencil, domain, x, request, observed, prior)
        usable, direction = found.failures == 0, found.gradient
        if found.hessian is not None:
            averaged = tuned._average(state, found, x.size)
            usable &= all_finite(averaged.hessian_average)
            state = keep_if(usable, averaged, state)
            direction = tuned._newton(domain, x, found, state.hessian_average, count)
        elif domain.region is not None and not self.stencil.one_measurement:
            # Without this, a chain that rescales the gradient would settle at the wrong point.
            length = tuned._delta_at(count, x).mean() / (jnp.linalg.norm(direction) + 1e-30)
            direction = domain.region.deflect(lambda slope: slope, direction, x, length)
        if tuned.learning_rate is not None:
            direction *= -gain_at(tuned.learning_rate, count, x.dtype)
        return Outcome(direction, state, found.value, found.failures, usable, found.delta_vanished)

    def _delta_at(self, count: Array, x: Array) -> Array:
        assert self.delta is not None
        at = functools.partial(gain_at, self.delta, dtype=x.dtype)
        if not self.delta_per_direction:
            return at(count)
        directions = self.stencil.scheme.count(x.size)
        # The paper's k = nP + m, less one because schedules count from 0.
        return jax.vmap(at)((count + 1) * directions + jnp.arange(directions))

    def _average(self, state: Any, found: Estimate, n: int) -> Any:
        count, hessian, weight = (
            state.hessians_averaged.astype(int),
            found.hessian,
            self.hessian_weight,
        )
        assert hessian is not None
        if weight is None and self.feedback:
            most = largest_weight(self.stencil, n)
            weight = jnp.minimum(state.weighing.next_weight, most)
            weighing = Weighing(weight, state.weighing.correction_size)
            state = state._replace(weighing=weighing.after(hessian - state.hessian_average, most))
        elif weight is None:
            weight = 1 / (count + (1 if self.initial_hessian is None else 2))
        weight = gain_at(weight, count, hessian.dtype)
        if found.full_weight is not None:
            weight = jnp.minimum(weight, found.full_weight)
        return state._replace(
            hessian_average=(1 - weight) * state.hessian_average + weight * hessian,
            hessians_averaged=optax.safe_increment(state.hessians_averaged),
        )

    def _newton(
        self, domain: Domain, x: Array, found: Estimate, hessian: Array, count: Array
    ) -> Array:
        def solve(matrix: Array, vector: Array) -> Array:
            if self.projection is None:
                damping = PAPER_DAMPING if self.damping is None else self.damping
                return solve_damped(
                    matrix, vector, jnp.asarray(damping / jnp.sqrt(count + 1), x.dtype)
                )
            projected = jnp.asarray(self.projection(matrix, count), x.dtype)
            if projected.shape != matrix.shape:
                raise ValueError(
                    f"projection must keep the Hessian's shape {matrix.shape}, but returned "
                    f"{projected.shape}. A diagonal Hessian is a vector."
                )
            return solve_definite(projected, vector)

        gradient, shift = found.gradient, found.shift
        if shift is not None:
            gradient -= hessian * shift if hessian.ndim == 1 else matmul(hessian, shift)
        return newton_direction(solve, hessian, gradient, x, domain)
