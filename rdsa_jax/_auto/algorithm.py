"""One step of `auto`: 2RDSA-Perm-DP in a randomly rotated, learned basis."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto import basis as bases
from rdsa_jax._auto.error_bars import propagate, standard_error, step_scatter
from rdsa_jax._auto.probing import Convexity, fit_curvature, resize_rate, vote_on_length
from rdsa_jax._auto.signals import CENTRES, OUTER, Sizes, read_signals
from rdsa_jax._auto.space import Space
from rdsa_jax._auto.steering import Steering, steer, step_factor
from rdsa_jax._auto.tuning import TUNING, Tuning
from rdsa_jax._measure.seam import Meter
from rdsa_jax._methods.transformation import Outcome, Report, Stage, keep_if
from rdsa_jax._schemes.base import matmul

_FEW_DIRECTIONS = 8
_LEAST_STEPS = 16


class AutoState(NamedTuple):
    origin: Array
    unfolded: Array
    accepted_point: Array
    basis: Array
    typical_bend: Array
    sizes: Sizes
    convexity: Convexity
    steering: Steering
    deviation: Array  # of the unfolded position
    standard_error: Array  # negative for "unknown", so that the state holds no NaN

    def report(self) -> Report:
        error = jnp.where(self.standard_error < 0, jnp.nan, self.standard_error)
        return Report(bases.hessian(self.basis, self.typical_bend), error)


def _probed_twice(directions: int) -> int:
    return max(1, round(directions / 4))


def _cost(directions: int) -> int:
    return 2 * (directions + _probed_twice(directions)) + CENTRES


@dataclasses.dataclass(frozen=True)
class Auto:
    tuning: Tuning = TUNING
    name: ClassVar[str] = "auto"
    random: ClassVar[bool] = True

    def init(self, n: int, dtype: Any) -> AutoState:
        zeros = functools.partial(jnp.zeros, dtype=dtype)
        return AutoState(
            origin=zeros(n),
            unfolded=zeros(n),
            accepted_point=zeros(n),
            basis=bases.identity(n, dtype),
            typical_bend=zeros(()),
            sizes=Sizes(*(zeros(()) for _ in Sizes._fields)),
            convexity=Convexity(zeros(()), zeros(())),
            steering=Steering.start(self.tuning, n, dtype),
            deviation=zeros(n),
            standard_error=zeros(n) - 1,
        )

    def stages(self, n: int, budget: int | None) -> tuple[Stage, ...]:
        directions = n if n <= bases.MAX_DENSE else _FEW_DIRECTIONS
        while budget is not None and directions > 2 and _LEAST_STEPS * _cost(directions) > budget:
            directions = min(directions - 1, _FEW_DIRECTIONS)
        steps = None if budget is None else budget // _cost(directions)
        return (Stage(steps, _cost(directions), functools.partial(self._step, directions)),)

    def _step(self, k: int, meter: Meter, x: Array, state: AutoState, count: Array) -> Outcome:
        """Probe `k` directions, take a Newton step along them, and adapt."""
        tuning, age, share = self.tuning, count.astype(x.dtype), k / x.size
        on_axes = (count < 2) & (k == x.size)
        state, space = _locate(meter, x, state, count == 0, share)
        z, basis, steering = state.unfolded, state.basis, state.steering

        directions = self._directions(k, meter, steering, count, on_axes)
        probes = bases.apply(basis, directions)
        table = jnp.concatenate([probes, OUTER * probes[-_probed_twice(k) :]])
        readings = meter.read(table, lambda p: space.around(z, p), 2, space.into_box(z), CENTRES)
        last_level = steering.accepted_level if meter.common_random_numbers else None
        signals = read_signals(
            tuning, readings, k, state.sizes, last_level, steering.gain * share, age, on_axes
        )

        crowding = space.crowding(basis, probes)
        bend, log_excess = fit_curvature(tuning, signals, crowding, steering.gain, on_axes)
        newton = matmul(-signals.slopes / bend * jnp.exp(-log_excess), directions)
        convexity = state.convexity.updated(signals, bend, steering.gain)
        after, rejected = steer(tuning, steering, signals, newton, share, age)
        applied = step_factor(tuning, after, convexity, newton, log_excess, share)
        applied = jnp.where(rejected, 0, applied)
        accepted_point = jnp.where(rejected, state.accepted_point, z)
        target = accepted_point + bases.apply(basis, applied * newton)

        fullest = space.fullest(basis)
        vote = vote_on_length(tuning, signals, bend, steering.gain, convexity, fullest)
        vote = jnp.where(rejected, jnp.minimum(vote, 0), vote)
        growth = jnp.exp(vote * resize_rate(tuning, after.gain, share, age))
        growth = jnp.minimum(growth, space.room_to_grow(basis))

        scatter = step_scatter(signals, bend, newton, bases.extents(basis))
        deviation = propagate(state.deviation, scatter, applied, share * convexity.inner_share)
        error = jnp.abs(space.around(target, deviation) - space.into_box(target)).max(axis=0)
        new = AutoState(
            origin=state.origin,
            unfolded=target,
            accepted_point=accepted_point,
            basis=space.confine(growth * bases.reshape(basis, directions, log_excess), z),
            typical_bend=bend * growth**2,
            sizes=signals.sizes.after_growth(growth, after.gain),
            convexity=convexity,
            steering=after,
            deviation=deviation,
            standard_error=standard_error(error, after, convexity, fullest, share * (age + 1)),
        )
        # After landing where the objective fails, stepping back is still a useful step.
        usable = signals.valid.any() | jnp.any(z != accepted_point)
        new = keep_if(usable, new, state._replace(basis=new.basis))
        update = space.into_box(target) - x
        return Outcome(update, new, after.accepted_level, readings.failures, usable)

    def _directions(
        self, k: int, meter: Meter, steering: Steering, count: Array, on_axes: Array
    ) -> Array:
        lead = self.tuning.momentum * steering.gain * steering.lead()
        if k < lead.size:
            return bases.draw_directions(meter.direction_key(), k, jnp.zeros_like(lead))
        axes = (jnp.arange(k)[:, None] - count * _probed_twice(k)) % k == jnp.arange(k)
        rotation = bases.draw_directions(meter.direction_key(), k, lead)
        return jnp.where(on_axes, axes.astype(lead.dtype), rotation)


def _locate(
    meter: Meter, x: Array, state: AutoState, first: Array, share: float
) -> tuple[AutoState, Space]:
    """Bring the state in line with `x`, which `init` could not see in scaled units."""
    origin = jnp.where(first, x, state.origin)
    space = Space(meter, origin, x, share)
    # Keep our own, more precise position unless something else has moved the parameters.
    z = jnp.where(
        ~first & space.stands_for_x(state.unfolded), state.unfolded, space.fold.out_of_box(x)
    )
    state = state._replace(
        origin=origin,
        unfolded=z,
        accepted_point=jnp.where(first, z, state.accepted_point),
        basis=bases.stretch(state.basis, jnp.where(first, space.first_extents(), 1)),
    )
    return state, space
