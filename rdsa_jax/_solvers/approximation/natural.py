"""Quantum natural SPSA: the loss's gradient, solved against a metric estimated from fidelities."""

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
from rdsa_jax._solvers.approximation.algorithm import Approximation
from rdsa_jax._solvers.approximation.differences import Stencil, estimate, request_probes
from rdsa_jax._solvers.approximation.gains import gain_at
from rdsa_jax._solvers.approximation.newton import newton_direction, solve_damped

# The metric of rotation gates on unentangled qubits.
_FIRST_METRIC = 0.25


@dataclasses.dataclass(frozen=True)
class NaturalGradient(Approximation):
    fidelity: Any = None
    fidelity_is_random: bool = False

    @property
    def offers(self) -> Offers:
        plain = super().offers
        needs_key = plain.needs_key or self.fidelity_is_random
        return dataclasses.replace(plain, metric=True, needs_key=needs_key)

    @property
    def _metric(self) -> Approximation:
        stencil = Stencil(self.stencil.scheme, second_order=True)
        return Approximation(stencil, 1.0, False, initial_hessian=_FIRST_METRIC, feedback=True)

    def init(self, domain: Domain, start: Array) -> Any:
        state = super().init(domain, start)
        return self._metric.init(domain, start)._replace(
            survey=state.survey, calibrated_gains=state.calibrated_gains
        )

    def _choose_gains(self, *survey: Any) -> dict[str, Any]:
        gains = super()._choose_gains(*survey)
        if rate := gains.get("learning_rate"):
            gains["learning_rate"] = rate._replace(initial=rate.initial * _FIRST_METRIC)
        return gains

    def _ask_probes(self, domain: Domain, state: Any, step: Step) -> Request:
        delta = self._tuned(state)._delta_at(step.number, step.x)
        for_loss = request_probes(self.stencil, domain, step.x, delta, step.key)
        metric_key = jax.random.fold_in(step.key, 1)
        for_metric = request_probes(
            self._metric.stencil, domain, step.x, delta, direction_key(metric_key)
        )
        fidelities = FidelityRequest(fidelity=self.fidelity, request=for_metric, key=metric_key)
        return dataclasses.replace(for_loss, fidelities=fidelities)

    def _descend(
        self, domain: Domain, state: Any, step: Step, request: Request, observed: Observed
    ) -> Outcome:
        assert request.fidelities is not None and observed.fidelities is not None
        x, count, tuned = step.x, step.number, self._tuned(state)
        found = estimate(self.stencil, domain, x, request, observed)
        bent = estimate(
            self._metric.stencil,
            domain,
            x,
            request.fidelities.request,
            observed.fidelities,
            prior=state.hessian_average,
        )
        averaged = self._metric._average(state, bent, x.size)
        usable = (found.failures + bent.failures == 0) & all_finite(averaged.hessian_average)
        state = keep_if(usable, averaged, state)
        solve = functools.partial(solve_damped, floor=jnp.asarray(self.damping, x.dtype))
        direction = newton_direction(solve, state.hessian_average, found.gradient, x, domain)
        assert tuned.learning_rate is not None
        update = -gain_at(tuned.learning_rate, count, x.dtype) * direction
        return Outcome(update, state, found.value, found.failures, usable, found.delta_vanished)
