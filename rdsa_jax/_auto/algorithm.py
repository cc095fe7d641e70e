"""One step of `auto`: second-order Perm-DP along learned probes. docs/auto.md explains it."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.answer import Average, standard_error
from rdsa_jax._auto.frame import MAX_DENSE, Frame, diagonal_factors, sparse_directions
from rdsa_jax._auto.model import fit_model, vote_on_length
from rdsa_jax._auto.move import fit_bends, fit_secant, length
from rdsa_jax._auto.signals import CENTRES, TINY, Pace, Sizes, Tails, read_signals, rms, smallest
from rdsa_jax._auto.space import Space
from rdsa_jax._auto.tuning import TUNING, Tuning
from rdsa_jax._estimate.lagrangian import (
    Duals,
    constrained_move,
    limit_slopes,
    read_limits,
    walls_for,
)
from rdsa_jax._measure.seam import Meter, both_ways
from rdsa_jax._methods.transformation import Outcome, Report, Stage, all_finite, keep_if
from rdsa_jax._schemes.base import matmul

_FEW_DIRECTIONS = 8
_LEAST_STEPS = 6


class AutoState(NamedTuple):
    auto_steps: Array
    origin: Array
    answer: Array
    centre: Array
    accepted_centre: Array
    accepted_level: Array
    backtracked: Array
    longest_move: Array
    last_distance: Array
    gain: Array
    yardstick: Array  # the values' recent range: the unit of `sizes` and of the frame's slopes
    bend_weight: Array
    misfit_weight: Array
    frame: Frame
    tails: Tails
    sizes: Sizes
    average: Average
    duals: Duals
    standard_error: Array  # Negative stands for unknown, so that the state holds no NaN.
    trusted_bend: Array  # likewise

    def report(self) -> Report:
        error = jnp.where(self.standard_error < 0, jnp.nan, self.standard_error)
        spreads = jnp.sqrt(self.duals.level_variances / jnp.maximum(self.average.window, 1))
        constraints = (self.duals.mean_levels, spreads) if spreads.size else None
        return Report(self.frame.hessian(self.trusted_bend), error, constraints=constraints)

    def with_constraints(self, count: int) -> "AutoState":
        n, dtype = self.origin.size, self.origin.dtype
        return self._replace(frame=Frame.start(n, count, dtype), duals=Duals.start(count, dtype))


def _twice(directions: int) -> int:
    return max(1, round(directions / 4))


def _cost(directions: int) -> int:
    return 2 * (directions + _twice(directions)) + CENTRES


@dataclasses.dataclass(frozen=True)
class Auto:
    tuning: Tuning = TUNING
    name: ClassVar[str] = "auto"
    random: ClassVar[bool] = True

    def init(self, n: int, dtype: Any) -> AutoState:
        zero, zeros, no = jnp.zeros((), dtype), jnp.zeros(n, dtype), jnp.array(False)
        scalars: list[Any] = [zero] * len(AutoState._fields)
        return AutoState(*scalars)._replace(
            **dict.fromkeys(("origin", "answer", "centre", "accepted_centre"), zeros),
            backtracked=no,
            longest_move=zero + self.tuning.reach / 4,
            gain=zero + 1,
            frame=Frame.start(n, 0, dtype),
            tails=Tails(zero, zero, zero, no),
            sizes=Sizes(*[zero] * len(Sizes._fields)),
            average=Average(zero, zero, zero, zero, zeros, zeros),
            duals=Duals.start(0, dtype),
            standard_error=zeros - 1,
            trusted_bend=zero - 1,
        )

    def stages(self, n: int, budget: int | None) -> tuple[Stage, ...]:
        k = n if n <= MAX_DENSE else _FEW_DIRECTIONS
        while budget is not None and k > 2 and _LEAST_STEPS * _cost(k) > budget:
            k = min(k - 1, _FEW_DIRECTIONS)
        steps = None if budget is None else budget // _cost(k)
        return (Stage(steps, _cost(k), functools.partial(_step, self.tuning, k)),)


def _step(tuning: Tuning, k: int, meter: Meter, x: Array, old: AutoState, _: Array) -> Outcome:
    n, twice, dense, first = x.size, _twice(k), k == x.size, old.auto_steps == 0
    spread = 1 if dense else (n / 2) ** 0.5
    origin = jnp.where(first & jnp.all(old.origin == 0), x, old.origin)
    space = Space(tuning, meter, origin, n <= MAX_DENSE)
    # Keep our own, more precise answer, unless something else has moved the parameters.
    shift = x - space.inside(old.answer)
    shift = jnp.where(
        first, x, jnp.where(jnp.abs(shift) > 4 * meter.epsilon * jnp.abs(x), shift, 0)
    )
    answer, z, accepted = (p + shift for p in (old.answer, old.centre, old.accepted_centre))
    frame = old.frame.stretched(jnp.where(first, space.first_extents(spread), 1))
    pace, extents = Pace(old.auto_steps + 1, old.gain, old.average.window), frame.extents()

    z = space.inside(z, -extents / 2 / spread)

    # Probe. Near a bound, the probes' centre moves inwards to make room.
    directions = None if dense else sparse_directions(meter.direction_key(), k, n, x.dtype)
    probes = frame.probes if directions is None else directions * extents
    table = jnp.concatenate([probes, 2 * probes[-twice:]])
    middle = space.inside(z, jnp.abs(table).max(axis=0))
    readings = meter.read(table, functools.partial(both_ways, middle), 2, middle, CENTRES)
    values = jnp.concatenate([readings.probes.ravel(), readings.centres])
    limits, equal = read_limits(meter, middle, table, readings, len(old.duals.prices))
    if constrained := limits is not None:  # From here on, the loss is the Lagrangian.
        values += matmul(limits, old.duals.prices)
    finite = jnp.isfinite(values)
    lowest = jnp.min(jnp.where(finite, values, jnp.inf))
    rise = jnp.where(finite, values - lowest, 0).astype(x.dtype)
    usual = jnp.where(old.yardstick > 0, old.yardstick, smallest(rise, len(rise) // 3))
    failed = ~finite | ((rise > tuning.crash * usual) & (usual > 0))
    rise = jnp.where(failed, jnp.max(jnp.where(failed, 0, rise)), rise)
    yardstick = jnp.maximum(rise.mean(), old.yardstick / 2)
    unit = jnp.maximum(yardstick, jnp.finfo(x.dtype).tiny / TINY**0.25)
    sizes, slopes = jax.tree.map(
        lambda v: v * (old.yardstick / unit), (old.sizes, frame.slopes[:, :3])
    )
    signals, tails, sizes = read_signals(tuning, rise / unit, failed, k, old.tails, sizes, pace)
    if dense:
        (mean_slopes, last_slopes, misfit), (lag, last) = slopes.T, frame.moves.T

    # Take the last move back if the loss has clearly risen, or cannot be measured here.
    base = (lowest + readings.offset).astype(x.dtype)
    level, centre_noise = base + smallest(rise[-CENTRES:], 1), sizes.centres * unit
    risen = base + rise[-CENTRES:].min() > old.accepted_level + tuning.clear * centre_noise
    risen &= (old.last_distance > 0.1) & (not meter.common_random_numbers and not constrained)
    back = (risen | failed[-CENTRES:].all()) & (old.last_distance > 0)
    retained = jnp.where(old.backtracked, 0, 1 / 3)

    surprises = None
    if meter.common_random_numbers:
        forecast = last_slopes + sizes.inner_bend * last if dense else 0
        surprises = jnp.where(first, 0, signals.slopes - forecast) / 2**0.5
    rounding = jnp.minimum(jnp.finfo(values.dtype).eps * jnp.abs(lowest) / unit, 1).astype(x.dtype)
    model = fit_model(tuning, signals, surprises, rounding, tails, sizes, old.bend_weight, pace)
    model = model._replace(sizes=keep_if(back, sizes, model.sizes))
    gain, g, bias, misfit_weight = (
        model.gain,
        signals.slopes,
        jnp.zeros_like(unit),
        old.misfit_weight,
    )

    chance = bias
    if dense:
        # The mean misfit is six times the slopes' bias.
        misfit_weight *= 1 - 0.5 / (pace.window + 1)
        misfit_weight = jnp.minimum(misfit_weight, 2 * pace.window) + 1
        fresh = jnp.pad(signals.misfits * (n / twice), (n - twice, 0))
        misfit += jnp.where(back, 0, (fresh - misfit) / misfit_weight)
        most = 5 * jnp.maximum(model.sizes.misfits, model.pure_noise)
        misfit = jnp.clip(misfit, -most, most)
        bias = rms(misfit) / 6
        chance = 5 * n / twice / misfit_weight * (model.sizes.misfits / 6) ** 2

    # Move.
    longest = jnp.where(back, jnp.maximum(old.last_distance, 1) / 3, 2 * old.longest_move)
    longest = jnp.minimum(longest, tuning.reach)
    floor, trust = length(g) / (2 * longest) + TINY, gain**2
    log_bend, log_excess = fit_bends(tuning, model, signals, floor)
    log_excess = jnp.where(back, 0, log_excess)
    factors, own = jnp.exp(-log_excess / 2), jnp.exp(-trust * log_excess / 2)
    stiffness = model.bend + model.damping + floor
    move = g * own
    if dense:
        taken, change = jnp.where(back, 0, last / factors), (g - last_slopes) * factors
        secant = fit_secant(tuning, model, taken, change, jnp.exp(log_bend))
        move = secant.solve(move)
    move *= -own / jnp.exp(trust * log_bend + (1 - trust) * jnp.log(stiffness))
    move /= jnp.maximum(1, length(move) / jnp.minimum(longest, k**0.5 / 2 + longest * trust))
    start = z + gain * (k / n) * jnp.where(z == space.inside(z), middle - z, 0)
    pulled, fullness = jnp.zeros(n, bool), space.fullness(extents, spread)
    duals, normals = old.duals, frame.slopes[:, 3:]
    if limits is not None:
        fresh = limit_slopes(limits, finite, k)
        # A noisy constraint's slopes are averaged, so that their noise does not steer the move.
        memory = (1 - gain) * (1 - 1 / pace.step) * (duals.level_variances > 0)
        normals = fresh + memory * (normals - fresh) if dense else fresh
        walls = walls_for(space.box, space.inside(start), probes)
        centres = jnp.where(finite[-CENTRES:, None], limits[-CENTRES:], duals.mean_levels)
        rates = stiffness * unit, gain * (k / n), 1 / (pace.window + 1)
        move, duals = constrained_move(duals, move, normals.T, centres, equal, walls, *rates)
        move /= jnp.maximum(1, length(move) / jnp.minimum(longest, k**0.5 + longest * trust))
        duals = keep_if(back, old.duals, duals)
        g += matmul(normals, duals.prices - old.duals.prices) / unit
    elif dense and space.box is not None:
        # Probes shrink as a bound nears, and moves with them, so the last stretch takes a jump.
        force = -matmul(mean_slopes, probes)
        doubt = model.noise * extents * jnp.sqrt(jnp.maximum(gain, 1 / pace.step) / 2)
        firm = jnp.abs(force) > 2 * doubt
        pulled = force * (space.inside(answer) - answer) > tuning.clear * doubt * jnp.abs(
            space.inside(answer) - answer
        )
        ahead = 3 * jnp.sign(force) * extents
        jumps = firm & (pace.window > tuning.clear**2) & space.creeps(z, answer, ahead)
        start = jnp.where(jumps, space.inside(z + ahead, -extents / 2), start)
        turn = space.turned(start + matmul(move, probes), probes, extents)
        move += turn / jnp.maximum(1, length(turn) / (length(move) + 1))
    target = space.inside(start + matmul(move, probes), -extents / 2 / spread)
    target = jnp.where(back, accepted + retained * (z - accepted), target)

    # Average. A move that is taken back also leaves the answer.
    undone = jnp.where(back, 1 / jnp.maximum(pace.window, 1), 0)
    answer += undone * (target - z)
    scale = jnp.where(extents > 0, extents, 1)
    if dense:
        lag += jnp.where(back, (retained - 1) * (1 - undone) * last, move)
    else:
        lag = (target - answer) / scale
    kick = k / n * (model.noise / stiffness) ** 2
    average = old.average.after_move(tuning, gain * (k / n), kick, lag, pace.step)
    weight = 1 / average.window
    # The answer joins a centre that rests against a bound. It stays there while the probes are too
    # short to feel the slope, until the centre is clearly pulled away or has gone some way.
    resting = (jnp.abs(target - space.inside(target)) > 0.4 * extents / spread) & (
        z != space.inside(z)
    )
    gone = (target == space.inside(target, extents / spread)) & (
        pulled | (fullness > fullness.max() / 10)
    )
    on_bound = answer != space.inside(answer)
    averaged = jnp.where(on_bound, answer, answer + weight * (target - answer))
    answer = jnp.where(resting | (on_bound & gone), target, averaged)

    # Adapt the probes.
    if dense:
        mean_slopes += jnp.where(back, 0, jnp.maximum(gain, weight) * (g - mean_slopes))
    slope = length(mean_slopes) if dense else gain * length(g)
    usual = jnp.clip(model.sizes.misfits, model.pure_noise, 2 * tuning.roughness * model.pure_noise)
    allowed = usual / 6 * jnp.sqrt(2 * 5 * n / twice * weight) + TINY
    # With signal to spare, stay clear of the longest probe, which would distort the shape.
    excess = jnp.maximum(bias / allowed, jnp.where(gain > 0.9, 2 * fullness.max(), 0))
    vote, downhill = vote_on_length(tuning, model, signals, tails, slope, excess)
    vote = jnp.where(back & ~downhill, jnp.minimum(vote, 0) - 0.5, vote)
    rate = tuning.resize * jnp.maximum(gain, model.noise / model.damping)
    speed = jnp.maximum(gain, jnp.where(downhill, 0.5, weight))
    resize = jnp.exp(vote * jnp.maximum(jnp.where(vote > 0, rate / 4, 0), tuning.resize * speed))
    retreat = jnp.exp(-1.5 * rate * signals.blocked)
    growth = resize * jnp.exp(-1.5 * rate * signals.blocked.mean())
    if directions is None:
        slopes = jnp.stack(
            [mean_slopes, jnp.where(back, last_slopes, g), misfit, *normals.T], axis=1
        )
        moves = jnp.stack([lag * (1 - weight), jnp.where(back, retained * last, move)], axis=1)
        frame = Frame(probes, slopes, moves)
        frame = frame.rotated(resize * retreat * factors, secant, meter.direction_key())
    else:
        frame = frame.stretched(growth * diagonal_factors(directions, log_excess))
    squeezed = extents * jnp.exp(-tuning.resize * jnp.maximum(trust, 1 / pace.step))
    wanted = frame.extents()
    granted = space.confined(wanted, space.inside(target), squeezed, spread)
    stretch = jnp.where(wanted > 0, granted / jnp.where(wanted > 0, wanted, 1), 1)
    growth *= jnp.exp(jnp.mean(jnp.log(stretch)))
    frame = frame.stretched(stretch)
    frame = frame._replace(
        slopes=frame.slopes * jnp.where(jnp.arange(frame.slopes.shape[1]) == 2, growth**2, 1)
    )

    elongation = jnp.log(
        jnp.where(extents > 0, jnp.where(fullness > 0.5, wanted, granted) / scale / growth, 1)
    )
    average = average.adapted((target - answer) / scale, growth, elongation)
    # A flat direction shows as probes that are long already, and still growing.
    shortest = jnp.min(jnp.where(fullness > 0, fullness, jnp.inf))
    lengthening = (fullness > tuning.clear * shortest) & (average.elongation > 0.25)
    error = standard_error(tuning, average, model, jnp.maximum(bias**2 - chance, 0))
    error = jnp.where((error < 0) | (fullness > 0.9) | lengthening, -1, error * granted)
    # The shape's own scatter, from the noise that each reshaping lets in.
    scatter = model.noise / (model.bend + TINY) * jnp.sqrt(gain * n)
    sharp = dense & (scatter < 0.1) & (rms(log_excess) < 0.05) & (model.sizes.inner_bend > 0)
    bends = {f: getattr(model.sizes, f) * growth**2 for f in ("inner_bend", "outer_bend")}
    new = AutoState(
        auto_steps=pace.step,
        origin=origin,
        answer=answer,
        centre=target,
        accepted_centre=jnp.where(back, accepted, z),
        accepted_level=jnp.where(back, old.accepted_level + centre_noise, level),
        backtracked=back,
        longest_move=longest,
        last_distance=jnp.where(back, retained * old.last_distance, length(move)) / growth,
        gain=gain,
        yardstick=yardstick,
        bend_weight=model.bend_weight / growth**4,
        misfit_weight=misfit_weight / growth**6,
        frame=frame,
        tails=tails,
        sizes=model.sizes._replace(**bends),
        average=average,
        duals=duals,
        standard_error=jnp.where(space.size > 0, error, 0),
        trusted_bend=jnp.where(sharp, bends["inner_bend"] * unit, -1),
    )
    usable = (finite.any() | back) & all_finite((target, granted, gain, yardstick))
    value = jnp.mean(readings.centres, where=finite[-CENTRES:]) + readings.offset
    value = jnp.where(back | ~jnp.isfinite(value), old.accepted_level, value)
    update = space.inside(answer) - x
    return Outcome(update, keep_if(usable, new, old), value, readings.failures, usable)
