"""Quantum natural SPSA: the loss's gradient, solved against a metric estimated from fidelities.

The *fidelity* F(x, y) is the squared overlap of the quantum states at two parameter vectors. The
Fubini–Study metric G is the Hessian of (1 − F(x, y))/2 in y, at y = x. So it can be estimated and
averaged just as second-order SPSA does with the loss's Hessian. Each step does this:

    g ← first-order differences of the loss
    G ← second-order differences of (1 − F)/2, along directions of its own
    Ḡ ← the running average of G
    x ← x − learning_rate · Υ(Ḡ)⁻¹g,   where Υ replaces each eigenvalue λ by √(λ² + damping²)

The state keeps Ḡ where a second-order method keeps its Hessian average.

Reference: Gacon, Zoufal, Carleo and Woerner, Quantum 5, 567 (2021).
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Offers, Outcome, Step
from rdsa_jax._core.request import FidelityRequest, Observed, Request, direction_key
from rdsa_jax._core.trees import all_finite, keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.approximation.algorithm import Approximation, ApproximationState
from rdsa_jax._solvers.approximation.calibration import Survey
from rdsa_jax._solvers.approximation.damped_solve import solve_damped
from rdsa_jax._solvers.approximation.differences import Derivatives, estimate_derivatives
from rdsa_jax._solvers.approximation.hessian_average import Averaging
from rdsa_jax._solvers.approximation.newton import HessianSolve, newton_direction
from rdsa_jax._solvers.approximation.probes import request_probes
from rdsa_jax._solvers.approximation.stencil import Stencil

# Ḡ starts as this multiple of the identity: the metric of rotation gates on unentangled qubits.
FIRST_METRIC = 0.25


@dataclasses.dataclass(frozen=True)
class NaturalGradient(Approximation):
    """A first-order `Approximation`, with its calibration, whose steps use the metric.

    Attributes:
        fidelity: The user's F. It is never called here, but passed on in each request.
        fidelity_is_random: Whether F takes a random key.
    """

    fidelity: Any = None
    fidelity_is_random: bool = False

    @property
    def offers(self) -> Offers:
        without_metric = super().offers
        needs_key = without_metric.needs_key or self.fidelity_is_random
        return dataclasses.replace(without_metric, metric=True, needs_key=needs_key)

    def works_by_leaf(self, domain: Domain) -> bool:
        return False

    def init(self, domain: Domain, start: Array) -> ApproximationState:
        """The first-order state, with Ḡ added."""
        state = super().init(domain, start)
        self._metric_stencil.check(domain.n)
        return state.with_average(self._metric_averaging.start(domain.n, domain.dtype))

    @property
    def _metric_stencil(self) -> Stencil:
        """What to measure of the fidelity: the loss's scheme of directions, at second order."""
        return Stencil(scheme=self.stencil.scheme, second_order=True)

    @property
    def _metric_averaging(self) -> Averaging:
        """The rule for Ḡ. With feedback, a step estimates only the error of Ḡ."""
        return Averaging(stencil=self._metric_stencil, initial_hessian=FIRST_METRIC, feedback=True)

    def _choose_gains(
        self, survey: Survey, n: int, size: Array, steps: int | None
    ) -> dict[str, Any]:
        """The gains of plain gradient descent, allowing for the division by the first metric."""
        gains = super()._choose_gains(survey, n, size, steps)
        if "learning_rate" in gains:
            schedule = gains["learning_rate"]
            gains["learning_rate"] = schedule._replace(initial=schedule.initial * FIRST_METRIC)
        return gains

    def _ask_step(self, domain: Domain, step: Step) -> Request:
        """The points for the loss, with those for the fidelity attached."""
        delta = self._delta_at(domain, step)
        for_loss = request_probes(self.stencil, domain, step.x, delta, step.key)

        # A key of its own makes the metric's directions independent of the gradient's.
        metric_key = jax.random.fold_in(step.key, 1)
        for_metric = request_probes(
            self._metric_stencil, domain, step.x, delta, direction_key(metric_key)
        )
        fidelities = FidelityRequest(fidelity=self.fidelity, request=for_metric, key=metric_key)
        return dataclasses.replace(for_loss, fidelities=fidelities)

    def _tell_step(
        self,
        domain: Domain,
        state: ApproximationState,
        step: Step,
        request: Request,
        observed: Observed,
    ) -> Outcome:
        """Estimate g and G, update Ḡ, and move against Υ(Ḡ)⁻¹g."""
        of_loss = estimate_derivatives(self.stencil, domain, step.x, request, observed)
        of_fidelity = self._estimate_metric(
            domain, step.x, request, observed, state.average.hessian
        )

        new_average = self._metric_averaging.add(state.average, of_fidelity)
        none_failed = of_loss.failures + of_fidelity.failures == 0
        usable = none_failed & all_finite(new_average.hessian)
        average = keep_if(usable, new_average, state.average)

        solve = self._hessian_solve(step)
        direction = newton_direction(solve, average.hessian, of_loss.gradient, step.x, domain)
        return Outcome(
            update=self._update_along(direction, step),
            state=state.with_average(average),
            value=of_loss.value,
            failures=of_loss.failures,
            usable=usable,
            delta_vanished=of_loss.delta_vanished,
        )

    def _estimate_metric(
        self, domain: Domain, x: Array, request: Request, observed: Observed, average: Array
    ) -> Derivatives:
        """The derivatives of (1 − F)/2, whose Hessian is G, with feedback from the `average` Ḡ."""
        assert request.fidelities is not None and observed.fidelities is not None
        return estimate_derivatives(
            stencil=self._metric_stencil,
            domain=domain,
            x=x,
            request=request.fidelities.request,
            observed=observed.fidelities,
            prior=average,
        )

    def _hessian_solve(self, step: Step) -> HessianSolve:
        """The function (G, v) ↦ Υ(G)⁻¹v. Unlike a Hessian's damping, this one does not fade."""
        floor = jnp.asarray(self.damping, step.x.dtype)
        return functools.partial(solve_damped, floor=floor)
