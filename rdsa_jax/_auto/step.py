"""One step of `auto`, phase by phase. docs/auto.md gives the reasons."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.answer import may_hide_a_valley, standard_error
from rdsa_jax._auto.bounds import Force
from rdsa_jax._auto.frame import MAX_DENSE, Frame, diagonal_factors, sparse_directions
from rdsa_jax._auto.model import fit_model, lost_in_noise, vote_on_length
from rdsa_jax._auto.move import fit_bends, fit_secant, length
from rdsa_jax._auto.signals import CENTRES, TINY, Pace, read_signals, rms, smallest
from rdsa_jax._auto.space import Space
from rdsa_jax._auto.state import AutoState
from rdsa_jax._auto.tuning import Tuning
from rdsa_jax._estimate.lagrangian import Limits, Surroundings, constrained_move, read_limits
from rdsa_jax._measure.region import bound_rows
from rdsa_jax._measure.seam import Meter, both_ways
from rdsa_jax._methods.transformation import Outcome, all_finite, keep_if
from rdsa_jax._schemes.base import matmul


def _twice(directions: int) -> int:
    return max(1, round(directions / 4))


def cost(directions: int) -> int:
    return 2 * (directions + _twice(directions)) + CENTRES


def step(tuning: Tuning, k: int, meter: Meter, x: Array, old: AutoState, _: Array) -> Outcome:
    work = _Step(tuning, k, meter, x, old)
    work.probe()
    work.clean()
    work.fit()
    work.scout()
    work.move()
    work.update_answer()
    work.adapt_probes()
    return work.outcome()


class _Step:
    """The working values of one step along `k` probes. It is `dense` if they span the space."""

    def __init__(self, tuning: Tuning, k: int, meter: Meter, x: Array, old: AutoState) -> None:
        self.tuning, self.k, self.meter, self.x, self.old = tuning, k, meter, x, old
        self.n, self.twice, self.dense = x.size, _twice(k), k == x.size
        self.first = first = old.auto_steps == 0
        self.pace = Pace(old.auto_steps + 1, old.gain, old.average.window)
        self.spread = 1 if self.dense else (x.size / 2) ** 0.5
        self.origin = jnp.where(first & jnp.all(old.origin == 0), x, old.origin)
        self.space = space = Space(tuning, meter, self.origin, x.size <= MAX_DENSE)
        # Keep our own, more precise answer, unless something else has moved the parameters.
        shift = x - space.inside(old.answer)
        shift = jnp.where(jnp.abs(shift) > 4 * meter.epsilon * jnp.abs(x), shift, 0)
        shift = jnp.where(first, x, shift)
        self.answer, self.accepted = old.answer + shift, old.accepted_centre + shift
        first_extents = space.first_extents(self.spread, constrained=old.duals.prices.size > 0)
        self.frame = old.frame.stretched(jnp.where(first, first_extents, 1))
        self.extents = self.frame.extents()
        self.fullness = space.fullness(self.extents, self.spread)
        self.relative = self.extents / jnp.where(space.size > 0, space.size, 1)
        self.short = self.relative < self.relative.max() / 3
        self.scale = jnp.where(self.extents > 0, self.extents, 1)
        self.slack = self.extents / 2 / self.spread
        self.centre = space.inside(old.centre + shift, -self.slack)

    def probe(self) -> None:
        self.probes, meter, prices = self.frame.probes, self.meter, self.old.duals.prices
        if not self.dense:
            self.directions = sparse_directions(meter.direction_key(), self.k, self.n, self.x.dtype)
            self.probes = self.directions * self.extents
        table = jnp.concatenate([self.probes, 2 * self.probes[-self.twice :]])
        # Near a bound, the probes' centre moves inwards to make room.
        self.middle = middle = self.space.inside(self.centre, jnp.abs(table).max(axis=0))
        self.readings = meter.read(table, functools.partial(both_ways, middle), 2, middle, CENTRES)
        self.values = jnp.concatenate([self.readings.probes.ravel(), self.readings.centres])
        self.limits = read_limits(meter, middle, table, self.readings, len(prices))
        self.duals, self.normals = self.old.duals, self.frame.slopes[:, 3:]
        if self.limits is not None:  # From here on, the loss is the Lagrangian.
            self.values += matmul(self.limits.values, prices)
            if self.dense:
                rises = self.duals.augmentation(self.normals, self.twice)
                self.values += jnp.pad(jnp.tile(rises, 2), (0, CENTRES))

    def clean(self) -> None:
        """Put the values in units of their recent range, and judge the last move by them."""
        tuning, old, dtype = self.tuning, self.old, self.x.dtype
        self.finite = finite = jnp.isfinite(self.values)
        self.lowest = jnp.min(jnp.where(finite, self.values, jnp.inf))
        rise = jnp.where(finite, self.values - self.lowest, 0).astype(dtype)
        usual = jnp.where(old.yardstick > 0, old.yardstick, smallest(rise, len(rise) // 3))
        failed = ~finite | ((rise > tuning.crash * usual) & (usual > 0))
        rise = jnp.where(failed, jnp.max(jnp.where(failed, 0, rise)), rise)
        self.yardstick = jnp.maximum(rise.mean(), old.yardstick / 2)
        self.unit = unit = jnp.maximum(self.yardstick, jnp.finfo(dtype).tiny / TINY**0.25)
        in_old_unit = old.sizes, self.frame.slopes[:, :3]
        sizes, slopes = jax.tree.map(lambda v: v * (old.yardstick / unit), in_old_unit)
        self.mean_slopes, self.last_slopes, self.misfit = slopes.T
        self.lag, self.last_move = self.frame.moves.T
        self.signals, self.tails, self.sizes = read_signals(
            tuning, rise / unit, failed, self.k, old.tails, sizes, self.pace
        )

        # Take the last move back if the loss has clearly risen, or cannot be measured here.
        base, noise = (self.lowest + self.readings.offset).astype(dtype), self.sizes.centres * unit
        risen = base + rise[-CENTRES:].min() > old.accepted_level + tuning.clear * noise
        comparable = not self.meter.common_random_numbers and self.limits is None
        risen &= (old.last_distance > 0.1) & comparable
        self.back = (risen | failed[-CENTRES:].all()) & (old.last_distance > 0)
        self.retained = jnp.where(old.backtracked, 0, 1 / 3)
        level = base + smallest(rise[-CENTRES:], 1)
        self.level = jnp.where(self.back, old.accepted_level + noise, level)

    def fit(self) -> None:
        signals, sizes, pace, surprises = self.signals, self.sizes, self.pace, None
        if self.meter.common_random_numbers:
            forecast = self.last_slopes + sizes.inner_bend * self.last_move if self.dense else 0
            surprises = jnp.where(self.first, 0, signals.slopes - forecast) / 2**0.5
        rounding = jnp.finfo(self.values.dtype).eps * jnp.abs(self.lowest) / self.unit
        rounding = jnp.minimum(rounding, 1).astype(self.x.dtype)
        if self.limits is not None:
            rounding = jnp.maximum(rounding, self.duals.noise() / self.unit)
        coarse = jnp.zeros_like(rounding)
        if self.meter.whole.any():  # Rounding to integers shifts a pair's middle by about 0.2.
            shifts = jnp.where(self.meter.whole, 0.2 * self.spread / self.extents, 0)
            coarse = rms(shifts) * jnp.abs(sizes.inner_bend)
        model = fit_model(
            self.tuning,
            signals,
            surprises,
            (rounding, coarse),
            self.tails,
            sizes,
            self.old.bend_weight,
            pace,
        )
        self.model = model = model._replace(sizes=keep_if(self.back, sizes, model.sizes))
        self.slopes, self.misfit_weight = signals.slopes, self.old.misfit_weight
        self.bias = self.bias_by_chance = jnp.zeros_like(self.unit)
        if self.dense:
            weight = self.misfit_weight * (1 - 0.5 / (pace.window + 1))
            self.misfit_weight = weight = jnp.minimum(weight, 2 * pace.window) + 1
            fresh = jnp.pad(signals.misfits * (self.n / self.twice), (self.n - self.twice, 0))
            misfit = self.misfit + jnp.where(self.back, 0, (fresh - self.misfit) / weight)
            most = 5 * jnp.maximum(model.sizes.misfits, model.pure_noise)
            self.misfit = jnp.clip(misfit, -most, most)
            self.bias = rms(self.misfit) / 6
            self.bias_by_chance = 5 * self.n / self.twice / weight * (model.sizes.misfits / 6) ** 2

    def scout(self) -> None:
        """Find the parameters whose start was too small to say anything about their scale."""
        self.unfelt = self.waiting = jnp.array(False)
        if self.dense and self.limits is None:
            unfelt = lost_in_noise(self.tuning, self.model, self.signals)
            self.unfelt = self.old.scouting & unfelt & self.space.may_be_too_short(self.extents)
            # A probe that has just grown may reach far beyond the minimum.
            self.waiting = self.unfelt | (self.old.scouting & (self.relative > 1))

    def move(self) -> None:
        tuning, model, back, old, z = self.tuning, self.model, self.back, self.old, self.centre
        longest = jnp.where(back, jnp.maximum(old.last_distance, 1) / 3, 2 * old.longest_move)
        # A measured constraint is unknown beyond the probes, and may be level or steep there.
        blind = self.readings.constraints is not None
        self.longest = jnp.minimum(longest, max(1, self.k**0.5 / 2) if blind else tuning.reach)
        floor, trust = length(self.slopes) / (2 * self.longest) + TINY, model.gain**2
        log_bend, log_excess = fit_bends(tuning, model, self.signals, floor)
        self.log_excess = jnp.where(back, 0, log_excess)
        self.factors, own = jnp.exp(-self.log_excess / 2), jnp.exp(-trust * self.log_excess / 2)
        self.stiffness, move = model.bend + model.damping + floor, self.slopes * own
        if self.dense:
            taken = jnp.where(back, 0, self.last_move / self.factors)
            change = (self.slopes - self.last_slopes) * self.factors
            self.secant = fit_secant(tuning, model, taken, change, jnp.exp(log_bend))
            move = self.secant.solve(move)
        move *= -own / jnp.exp(trust * log_bend + (1 - trust) * jnp.log(self.stiffness))
        move = self._shortened(jnp.where(self.waiting, 0, move), self.k**0.5 / 2)
        inwards = jnp.where(z == self.space.inside(z), self.middle - z, 0)
        start = z + model.gain * (self.k / self.n) * inwards
        self.kick = self.k / self.n * (model.noise / self.stiffness) ** 2
        self.force = Force(jnp.zeros_like(z), jnp.zeros_like(z))
        if self.dense and self.space.box is not None:
            start = self._jumped(start)
        if self.limits is not None:
            start, move = self._constrained(self.limits, start, move)
        elif self.dense and self.space.box is not None:
            turn = self.space.turned(start + matmul(move, self.probes), self.probes, self.extents)
            move += turn / jnp.maximum(1, length(turn) / (length(move) + 1))
        target = self.space.inside(start + matmul(move, self.probes), -self.slack)
        self.target = jnp.where(back, self.accepted + self.retained * (z - self.accepted), target)
        self.taken = move

    def _shortened(self, move: Array, untrusted: float) -> Array:
        allowed = jnp.minimum(self.longest, untrusted + self.longest * self.model.gain**2)
        return move / jnp.maximum(1, length(move) / allowed)

    def _jumped(self, start: Array) -> Array:
        space, model, z = self.space, self.model, self.centre
        doubt = model.noise * jnp.sqrt(jnp.maximum(model.gain, 1 / self.pace.step) / 2)
        self.force = Force(-matmul(self.mean_slopes, self.probes), doubt * self.extents)
        ahead, believed = self.force.jump(model, self.extents, self.short)
        # A wrong bound is left the way it was reached. Without noise, moves do that.
        leaves = (space.side(z) * believed < 0) & (model.gain < 0.5)
        jumps = space.creeps(z, self.answer, believed) | leaves
        jumps &= self.pace.window > self.tuning.clear**2
        if self.readings.constraints is not None:  # A broken one pushes only until it is met.
            jumps &= ~self.duals.broken(self.pace.window).any()
        return jnp.where(jumps, space.inside(z + ahead, -self.slack), start)

    def _constrained(self, limits: Limits, start: Array, move: Array) -> tuple[Array, Array]:
        old, gain, space, pace = self.duals, self.model.gain, self.space, self.pace
        fresh = limits.normals(self.finite, self.k)
        mean = limits.averaged(fresh, self.normals, old, gain, pace.step) if self.dense else fresh
        base, z, self.normals = space.inside(start), space.inside(self.centre), mean
        levels = jnp.where(self.finite[-CENTRES:, None], limits.centres, old.mean_levels)
        steepness = length(self.slopes * self.unit - matmul(fresh, old.prices))
        near = Surroundings(mean, levels, jnp.zeros_like(old.prices), limits.equal, None, steepness)
        if space.box is not None:
            gaps, signs = bound_rows(space.box, base)
            near = near._replace(walls=(gaps, (self.probes * signs).T))
            move += matmul(self.probes, (start - base) / self.scale**2)
        if space.box is not None and self.dense:  # The levels were measured at the probes' middle.
            shifts = self.frame.in_probes(jnp.stack([self.middle - z, base - z], axis=1))
            seen = jnp.abs(limits.values - levels.mean(axis=0))
            seen = jnp.max(seen, axis=0, where=self.finite[:, None], initial=0)
            behind, ahead = jnp.clip(matmul(shifts.T, mean), -seen[None], seen[None])
            near = near._replace(levels=levels - behind[None], head_start=ahead)
        rates = self.stiffness * self.unit, gain * (self.k / self.n), pace.window
        move, new, pressure = constrained_move(old, move, near, *rates)
        self.duals = keep_if(self.back, old, new)
        self.kick += new.shoves(mean, rates[1]) / self.n
        self.slopes += matmul(mean, self.duals.prices - old.prices) / self.unit
        taken = self._shortened(move, self.k**0.5)
        if space.box is not None:  # The centre rests outside a bound that it is pressed against.
            base += jnp.where(length(taken) < length(move), 0, pressure) * signs * self.scale**2
        if self.dense and limits.measured.any():
            homewards = self.frame.in_probes((self.origin - z)[:, None] / 2)[:, 0]
            return keep_if(limits.stranded(), (z, homewards), (base, taken))
        return base, taken

    def update_answer(self) -> None:
        inside, target, z, share = self.space.inside, self.target, self.centre, self.k / self.n
        # A move that is taken back also leaves the answer.
        undone = jnp.where(self.back, 1 / jnp.maximum(self.pace.window, 1), 0)
        answer = self.answer + undone * (target - z)
        if self.dense:
            reverse = (self.retained - 1) * (1 - undone) * self.last_move
            self.lag += jnp.where(self.back, reverse, self.taken)
        else:
            self.lag = (target - answer) / self.scale
        kick, gain = self.kick, share * self.model.gain
        self.average = self.old.average.after_move(
            self.tuning, gain, kick, self.lag, self.pace.step
        )
        self.weight = 1 / self.average.window
        # The answer joins a centre that rests against a bound, and stays until that has left.
        resting = (jnp.abs(target - inside(target)) > 0.8 * self.slack) & (z != inside(z))
        if self.dense:  # Under noise, it may have strayed there by chance.
            resting &= self.force.pushes(self.space.side(target)) | (self.model.gain > 0.5)
        can_feel, on_bound = self.relative > self.relative.max() / 10, answer != inside(answer)
        gone = target == inside(target, self.slack)
        gone &= self.force.releases(self.space, self.answer, can_feel, self.tuning.clear)
        averaged = jnp.where(on_bound, answer, answer + self.weight * (target - answer))
        self.answer = self.space.snapped(jnp.where(resting | (on_bound & gone), target, averaged))

    def _resizing(self) -> tuple[Array, Array]:
        """The factor for each probe's length, and their geometric mean."""
        tuning, model, gain, weight = self.tuning, self.model, self.model.gain, self.weight
        slope = length(self.mean_slopes) if self.dense else gain * length(self.slopes)
        most = 2 * tuning.roughness * model.pure_noise
        usual = jnp.clip(model.sizes.misfits, model.pure_noise, most)
        allowed = usual / 6 * jnp.sqrt(2 * 5 * self.n / self.twice * weight) + TINY
        # With signal to spare, stay clear of the longest probe, which would distort the shape.
        excess = jnp.maximum(self.bias / allowed, jnp.where(gain > 0.9, 2 * self.fullness.max(), 0))
        signals = self.signals
        if self.limits is not None:  # Lower ground across an active constraint is of no use.
            signals = signals._replace(lowest=jnp.where(self.duals.prices.any(), 0, signals.lowest))
        vote, downhill = vote_on_length(tuning, model, signals, self.tails, slope, excess)
        vote = jnp.where(self.back & ~downhill, jnp.minimum(vote, 0) - 0.5, vote)
        rate = tuning.resize * jnp.maximum(gain, model.noise / model.damping)
        speed = tuning.resize * jnp.maximum(gain, jnp.where(downhill, 0.5, weight))
        logs = vote * jnp.maximum(jnp.where(vote > 0, rate / 4, 0), speed)
        logs -= 1.5 * rate * self.signals.blocked
        return jnp.exp(logs), jnp.exp(logs.mean())

    def _squeezed(self) -> Array:
        """The extents after one step of shrinking to fit a bound, which costs them signal."""
        step, force = self.pace.step, self.force
        numb = self.short & ~force.exceeds(4) & (self.space.side(self.answer) == 0)
        rate = jnp.where(numb, 0.25 / step, jnp.maximum(self.model.gain**2, 1 / step))
        if self.dense and self.limits is None:  # Probes that see no bend have none to spare.
            outwards = jnp.sign(self.centre - self.middle)
            rate = jnp.where(self.model.blind & ~force.pushes(outwards), 0, rate)
        return self.extents * jnp.exp(-self.tuning.resize * rate)

    def adapt_probes(self) -> None:
        back, gain = self.back, self.model.gain
        if self.dense:
            change = jnp.maximum(gain, self.weight) * (self.slopes - self.mean_slopes)
            self.mean_slopes += jnp.where(back, 0, change)
        resize, growth = self._resizing()
        if self.dense:
            slopes = self.mean_slopes, jnp.where(back, self.last_slopes, self.slopes), self.misfit
            last_move = jnp.where(back, self.retained * self.last_move, self.taken)
            moves = jnp.stack([self.lag * (1 - self.weight), last_move], axis=1)
            frame = Frame(self.probes, jnp.stack([*slopes, *self.normals.T], axis=1), moves)
            frame = frame.scaled(jnp.where(self.unfelt, self.tuning.clear, resize * self.factors))
            mixed = frame.rotated(self.secant, self.meter.direction_key())
            frame = keep_if(self.unfelt.any(), frame, mixed)
        else:
            frame = self.frame.stretched(
                growth * diagonal_factors(self.directions, self.log_excess)
            )
        wanted, target = frame.extents(), self.space.inside(self.target)
        self.granted = self.space.confined(wanted, target, self._squeezed(), self.spread)
        stretch = jnp.where(wanted > 0, self.granted / jnp.where(wanted > 0, wanted, 1), 1)
        self.growth = growth = growth * jnp.exp(jnp.mean(jnp.log(stretch)))
        # A misfit grows with the cube of the length, of which the frame has applied one power.
        powers = jnp.where(jnp.arange(frame.slopes.shape[1]) == 2, growth**2, 1)
        self.frame = frame.stretched(stretch)._replace(slopes=frame.slopes * powers)
        grown = jnp.where(self.fullness > 0.5, wanted, self.granted) / self.scale / growth
        # Near 1 this is the logarithm, at a fraction of its cost.
        elongation = jnp.where(self.extents > 0, 2 * (grown - 1) / (grown + 1), 0)
        lag = (self.target - self.answer) / self.scale
        self.average = self.average.adapted(lag, growth, elongation)

    def _standard_error(self) -> Array:
        fullness, bias = self.fullness, jnp.maximum(self.bias**2 - self.bias_by_chance, 0)
        held = jnp.mean(self.space.side(self.answer) != 0, dtype=bias.dtype)
        error = standard_error(self.tuning, self.average, self.model, bias, held)
        # A flat direction shows as probes that are at their longest, or long and still growing.
        shortest = jnp.min(jnp.where(self.relative > 0, self.relative, jnp.inf))
        long = self.relative > self.tuning.clear * shortest
        flat = (fullness > 0.9) | (long & (self.average.elongation > 0.25))
        error = jnp.where((error < 0) | flat, -1, error * self.granted)
        return jnp.where(self.space.size > 0, error, 0)

    def outcome(self) -> Outcome:
        old, model, back, growth = self.old, self.model, self.back, self.growth
        inner, outer = model.sizes.inner_bend * growth**2, model.sizes.outer_bend * growth**2
        # The shape's own scatter, from the noise that each reshaping lets in.
        scatter = model.noise / (model.bend + TINY) * jnp.sqrt(model.gain * self.n)
        sharp = self.dense & (scatter < 0.08) & (rms(self.log_excess) < 0.05) & (inner > 0)
        distance = jnp.where(back, self.retained * old.last_distance, length(self.taken))
        new = AutoState(
            auto_steps=self.pace.step,
            origin=self.origin,
            answer=self.answer,
            centre=self.target,
            accepted_centre=jnp.where(back, self.accepted, self.centre),
            accepted_level=self.level,
            backtracked=back,
            scouting=self.unfelt.any(),
            longest_move=self.longest,
            last_distance=distance / growth,
            gain=model.gain,
            yardstick=self.yardstick,
            bend_weight=model.bend_weight / growth**4,
            misfit_weight=self.misfit_weight / growth**6,
            frame=self.frame,
            tails=self.tails,
            sizes=model.sizes._replace(inner_bend=inner, outer_bend=outer),
            average=self.average,
            duals=self.duals,
            standard_error=self._standard_error(),
            trusted_bend=jnp.where(sharp, inner * self.unit, -1),
            may_hide_a_valley=may_hide_a_valley(model, self.n),
        )
        usable = self.finite.any() | back
        usable &= all_finite((self.target, self.granted, model.gain, self.yardstick))
        readings = self.readings
        value = jnp.mean(readings.centres, where=self.finite[-CENTRES:]) + readings.offset
        value = jnp.where(back | ~jnp.isfinite(value), old.accepted_level, value)
        update = self.space.inside(self.answer) - self.x
        return Outcome(update, keep_if(usable, new, old), value, readings.failures, usable)
