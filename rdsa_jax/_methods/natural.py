"""Quantum natural SPSA: the loss's gradient, solved against a metric estimated from fidelities."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from rdsa_jax._estimate.differences import Stencil, estimate
from rdsa_jax._estimate.newton import newton_direction, solve_damped
from rdsa_jax._measure.calling import call, call_on_host, random_argument, wants_generator
from rdsa_jax._measure.host import Host
from rdsa_jax._measure.seam import Batch, Meter, Observed
from rdsa_jax._measure.traced import TracedMeasure
from rdsa_jax._methods.approximation import Approximation
from rdsa_jax._methods.gains import gain_at
from rdsa_jax._methods.transformation import Outcome, all_finite, keep_if

# The metric of rotation gates on unentangled qubits.
_FIRST_METRIC = 0.25


@dataclasses.dataclass(frozen=True)
class NaturalGradient(Approximation):
    fidelity: Any = None

    @property
    def random(self) -> bool:
        return super().random or fidelity_key(self.fidelity) is not None

    @property
    def _metric(self) -> Approximation:
        stencil = Stencil(self.stencil.scheme, second_order=True)
        return Approximation(stencil, 1.0, False, initial_hessian=_FIRST_METRIC, feedback=True)

    def init(self, n: int, dtype: Any) -> Any:
        state = super().init(n, dtype)
        return self._metric.init(n, dtype)._replace(
            survey=state.survey, calibrated_gains=state.calibrated_gains
        )

    def _choose_gains(self, *survey: Any) -> dict[str, Any]:
        gains = super()._choose_gains(*survey)
        if rate := gains.get("learning_rate"):
            gains["learning_rate"] = rate._replace(initial=rate.initial * _FIRST_METRIC)
        return gains

    def _step(self, meter: Meter, x: Array, state: Any, count: Array) -> Outcome:
        tuned = dataclasses.replace(self, **(state.calibrated_gains or {}))
        delta = tuned._delta_at(count, x)
        found = estimate(self.stencil, meter, x, delta)
        overlaps = meter.sibling(functools.partial(_half_infidelity, self.fidelity, meter.spare))
        bent = estimate(self._metric.stencil, overlaps, x, delta, prior=state.hessian_average)
        averaged = self._metric._average(state, bent, x.size)
        usable = (found.failures + bent.failures == 0) & all_finite(averaged.hessian_average)
        state = keep_if(usable, averaged, state)
        solve = functools.partial(solve_damped, floor=jnp.asarray(self.damping, x.dtype))
        direction = newton_direction(solve, state.hessian_average, found.gradient, x, meter)
        assert tuned.learning_rate is not None
        update = -gain_at(tuned.learning_rate, count, x.dtype) * direction
        return Outcome(update, state, found.value, found.failures, usable, found.delta_vanished)


def fidelity_key(fidelity: Any) -> int | str | None:
    """Where the key goes once the first point is bound."""
    fun = fidelity.fun if isinstance(fidelity, Host) else fidelity
    if not callable(fun):
        raise TypeError(f"fidelity must be a function of two points, not {fun!r}.")
    return random_argument(functools.partial(fun, None), 0)


def _half_infidelity(fidelity: Any, spare: Any, batch: Batch) -> Observed:
    """(1 − F)/2 between the centre and each point, whose Hessian is the metric."""
    where, on_host = fidelity_key(fidelity), isinstance(fidelity, Host)
    pairs = dataclasses.replace(
        batch, to_params=lambda point: (batch.to_params(batch.centre), batch.to_params(point))
    )

    def between(pair: Any, key: Array) -> Any:
        return call(functools.partial(fidelity, pair[0]), where, pair[1], key, ())

    traced = TracedMeasure(between)
    if spare is not None:
        example = pairs.to_params(batch.centre), batch.key_of(jnp.uint32(0))
        if on_host or traced.inspect(*example).observable:
            spare(fidelity.fun if on_host else fidelity)
            return Observed(_FIRST_METRIC / 2 * ((batch.points() - batch.centre) ** 2).sum(axis=1))
    if not on_host:
        return Observed((1 - traced(pairs).values) / 2)
    generator = wants_generator(functools.partial(fidelity.fun, None), where)
    host = dataclasses.replace(
        fidelity, fun=functools.partial(_on_host, fidelity.fun, where, generator)
    )
    values, offset, *_ = host.measure((), pairs)
    return Observed(-values / 2, (1 - offset) / 2)


def _on_host(fun: Any, where: int | str | None, generator: bool, pair: Any, seed: Any) -> Any:
    return call_on_host(functools.partial(fun, pair[0]), where, generator, pair[1], seed, ())
