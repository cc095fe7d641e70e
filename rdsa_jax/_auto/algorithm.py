"""One step of `auto`: 2RDSA-Perm-DP in a randomly rotated, learned basis."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto import basis as bases
from rdsa_jax._auto.control import Headings, adapt_gain, fit_curvature, vote_on_length
from rdsa_jax._auto.error_bars import ErrorBars, is_settled, propagate
from rdsa_jax._auto.fold import Fold, NoFold
from rdsa_jax._auto.signals import CENTRES, OUTER, Signals, Sizes, read_signals, tiny
from rdsa_jax._auto.tuning import TUNING, Tuning
from rdsa_jax._measure.seam import Meter
from rdsa_jax._methods.transformation import Outcome, Report, Stage, keep_if

_FIRST_PROBE = 0.2
_LONGEST_PROBE = 60.0
_FEW_DIRECTIONS = 8
_LEAST_STEPS = 16


class AutoState(NamedTuple):
    origin: Array
    unfolded: Array
    basis: Array
    typical_bend: Array
    sizes: Sizes
    gain: Array
    headings: Headings
    signal_share: Array
    accepted_point: Array
    accepted_level: Array
    step_limit: Array
    error_bars: ErrorBars
    standard_error: Array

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
            basis=bases.identity(n, dtype),
            typical_bend=zeros(()),
            sizes=Sizes(*(zeros(()) for _ in Sizes._fields)),
            gain=zeros(()) + 1,
            headings=Headings(zeros((2, n)), zeros(2)),
            signal_share=zeros(()),
            accepted_point=zeros(n),
            accepted_level=zeros(()) + jnp.inf,
            step_limit=zeros(()) + self.tuning.longest_step / 2,
            error_bars=ErrorBars(zeros(n), zeros(()), zeros(())),
            standard_error=zeros(n) - 1,  # Negative for "unknown": the state holds no NaN.
        )

    def stages(self, n: int, budget: int | None) -> tuple[Stage, ...]:
        directions = n if n <= bases.MAX_DENSE else _FEW_DIRECTIONS
        while budget is not None and directions > 2 and _LEAST_STEPS * _cost(directions) > budget:
            directions = min(directions - 1, _FEW_DIRECTIONS)
        steps = None if budget is None else budget // _cost(directions)
        return (Stage(steps, _cost(directions), functools.partial(self._step, directions)),)

    def _step(self, k: int, meter: Meter, x: Array, state: AutoState, count: Array) -> Outcome:
        tuning, n, age = self.tuning, x.size, count.astype(x.dtype)
        share, on_axes = k / n, (count < 2) & (k == n)
        state, fold, longest = _locate(meter, x, state, count == 0, share)
        z, basis = state.unfolded, state.basis

        lead = tuning.momentum * state.gain * state.headings.lead() if k == n else 0 * z
        directions = bases.draw_directions(meter.direction_key(), k, lead)
        if k == n:
            axes = (jnp.arange(n)[:, None] - count * _probed_twice(k)) % n == jnp.arange(n)
            directions = jnp.where(on_axes, axes.astype(x.dtype), directions)
        probes = bases.apply(basis, directions)
        table = jnp.concatenate([probes, OUTER * probes[-_probed_twice(k) :]])
        signs = jnp.array([[1], [-1]], x.dtype)
        readings = meter.read(
            table, lambda probe: fold.into_box(z + signs * probe), 2, fold.into_box(z), CENTRES
        )
        last_level = state.accepted_level if meter.common_random_numbers else None
        pace = state.gain * share
        signals = read_signals(
            tuning, readings, k, state.sizes, last_level, pace, 2 / (age + 2), on_axes
        )

        fullness = bases.extents(basis) / longest
        crowding = jnp.sum((fullness * probes / longest) ** 2, axis=1)
        bend, log_excess = fit_curvature(tuning, signals, crowding, state.gain, on_axes)
        lengths = -signals.slopes / bend * jnp.exp(-log_excess)
        newton = jnp.sum(lengths[:, None] * directions, axis=0)

        # Longer runs make more comparisons, so they ask for clearer evidence.
        doubt = signals.sizes.centre_noise * (1 - jnp.log(state.gain) / 2) + signals.noise / 100
        gain, headings = adapt_gain(tuning, state.gain, state.headings, newton, share)
        improved = state.accepted_level - signals.level > tuning.clear_drop * doubt
        gain = jnp.minimum(jnp.where(improved, tuning.reward * state.gain, gain), 1)
        rejected = ~(signals.level <= state.accepted_level + tuning.clear_rise * doubt)

        signal_share = _signal_share(state.signal_share, signals, age)
        applied = gain / (1 + tuning.caution * gain * jnp.linalg.norm(log_excess))
        if k < n:
            # The gain takes N/k steps to react. Until then, do not chase pure noise.
            applied = jnp.minimum(applied, jnp.maximum(signal_share, 0.01))
        applied = jnp.minimum(applied, state.step_limit / (jnp.linalg.norm(newton) + 1e-20))
        target = jnp.where(rejected, state.accepted_point, z + bases.apply(basis, applied * newton))

        vote = vote_on_length(tuning, signals, bend, state.gain)
        fullest = jnp.max(jnp.where(fold.width > 0, fullness, 0))
        ample = (bend > 300 * signals.noise) & (bend > signals.mean_slope)
        vote = jnp.where(ample, jnp.minimum(vote, jnp.maximum(-jnp.log(3 * fullest), -0.3)), vote)
        rate = tuning.resize_rate * (tuning.resize_floor * gain**0.15 + gain * share**0.5)
        rate += tuning.early_resize / (1 + age / 2)
        growth = jnp.exp(rate * jnp.where(rejected, jnp.minimum(vote, 0), vote))
        growth = jnp.minimum(growth, jnp.maximum(1 / jnp.min(fullness), 1))
        resized = growth * bases.reshape(basis, directions, log_excess)

        # A step longer than noise could explain is progress, and adds no error.
        by_noise = k**0.5 * jnp.hypot(1.5 * signals.noise, signals.sizes.misfit_size) / bend
        scatter = bases.extents(basis) * jnp.minimum(jnp.linalg.norm(newton), by_noise) / n**0.5
        bars = propagate(
            state.error_bars, signals, bend, jnp.where(rejected, 0, applied), share, scatter
        )
        settled = is_settled(bars, gain, headings.drift(), n) & (fullest < 0.7)
        reach = fold.into_box(target + signs * bars.deviation) - fold.into_box(target)

        # A level that was accepted by luck must not block every later step.
        gave_up = rejected & (state.step_limit < tuning.longest_step / 10)
        accept = (~rejected | gave_up) & jnp.isfinite(signals.level)
        sizes = signals.sizes
        new = AutoState(
            origin=state.origin,
            unfolded=target,
            basis=_within_limits(resized, meter, state, longest, share),
            typical_bend=bend * growth**2,
            sizes=sizes._replace(
                slope_size=sizes.slope_size * growth**gain,
                bend_spread=sizes.bend_spread * growth**2,
            ),
            gain=gain,
            headings=headings,
            signal_share=signal_share,
            accepted_point=jnp.where(rejected, state.accepted_point, z),
            accepted_level=jnp.where(accept, signals.level, state.accepted_level),
            step_limit=jnp.clip(
                state.step_limit * jnp.where(rejected, 0.5, 1.4), 0.1, tuning.longest_step
            ),
            error_bars=bars,
            standard_error=jnp.where(settled, jnp.abs(reach).max(axis=0), -1),
        )
        # After landing where the objective fails, stepping back is still a useful step.
        usable = signals.valid.any() | (rejected & jnp.any(z != state.accepted_point))
        new = keep_if(usable, new, state._replace(basis=new.basis))
        value = jnp.where(rejected, state.accepted_level, signals.level)
        return Outcome(fold.into_box(target) - x, new, value, readings.failures, usable)


def _unit(meter: Meter, origin: Array) -> Array:
    """Each parameter's presumed size: its scale if given, or else that of its start."""
    return jnp.where((origin == 0) | (meter.scale is not None), 1, jnp.abs(origin))


def _locate(
    meter: Meter, x: Array, state: AutoState, first: Array, share: float
) -> tuple[AutoState, Fold | NoFold, Array]:
    """Bring the state in line with `x`. Also return the fold, and each parameter's longest probe."""
    origin = jnp.where(first, x, state.origin)
    unit = _unit(meter, origin)
    fold = NoFold() if meter.box is None else Fold(meter.box, unit)
    # Keep our own, more precise position unless something else has moved the parameters.
    slack = 4 * meter.epsilon * (jnp.abs(x) + fold.margin)
    ours = ~first & (jnp.abs(fold.into_box(state.unfolded) - x) <= slack)
    z = jnp.where(ours, state.unfolded, fold.out_of_box(x))
    longest = _LONGEST_PROBE * jnp.maximum(unit, 1) + jnp.abs(x - origin)
    longest = jnp.where(fold.width > 0, jnp.minimum(longest, fold.width), _FIRST_PROBE * unit)
    longest /= share**0.5
    start = jnp.minimum(_FIRST_PROBE * unit / share**0.5, longest / 8)
    state = state._replace(
        origin=origin,
        unfolded=z,
        basis=bases.stretch(state.basis, jnp.where(first, start, 1)),
        accepted_point=jnp.where(first, z, state.accepted_point),
    )
    return state, fold, longest


def _within_limits(
    basis: Array, meter: Meter, state: AutoState, longest: Array, share: float
) -> Array:
    """Keep each parameter's probes well above its rounding step, and below its longest."""
    rounding = 2 * meter.epsilon**0.8 * jnp.abs(state.unfolded) / share**0.5
    shortest = jnp.maximum(rounding, tiny(basis) ** 0.3 * jnp.minimum(longest, 1))
    extents = bases.extents(basis)
    return bases.stretch(basis, jnp.clip(extents, shortest, 1.5 * longest) / extents)


def _signal_share(old: Array, signals: Signals, age: Array) -> Array:
    """A running mean of the share of the slopes' variance that noise does not explain."""
    noise = 1.2 * signals.slope_noise / (signals.mean_slope + tiny(old))
    return old + jnp.maximum(1 / (age + 1), 0.05) * (jnp.maximum(1 - noise**2, -2) - old)
