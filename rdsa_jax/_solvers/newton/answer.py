"""The answer, which averages the centres since they last travelled, and what checks it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton.tally import Estimate, Sums
from rdsa_jax._solvers.statistics import (
    SURE,
    TINY,
    blend,
    chi_square_bound,
    strict_chi_square_bound,
)

FADE = 0.8  # the blocks that the answer forgets for each new one, as older ones have more bias
BOLDER = 2.0  # the factor on the aimed bend after far blocks that agree, or its inverse
CORRECT = 1 / 3  # the bias, as a share of the far shift
LEVELLING = 0.8  # the least share of a parabola's bend that far blocks may find
CLEAR_BEND = 0.85  # the bend over its upper limit at which far blocks can vouch for a parabola
UNFELT = 0.6  # an axis's bend, over the probes' mean, below which it is too short
FELT = 0.1  # and that which it must surely have to get a bar
SETTLED = 2.0  # blocks in the answer before it gets one
UNLIKE = 0.4  # the log of the far blocks' bend over a parabola's at which it gets none
HIDDEN_BIAS = 0.15  # in probes for each unit of that log: bias that doubling does not show
STEEPER = 0.4  # over N + 2, the far bend's excess that one curved valley causes
SHARP = 0.15  # the relative error of a Hessian that is given
TREND = 1.5  # the rounds' mean distance from the answer, in errors, that shows drift
CREEP = 8.0  # the errors by which that distance, over many rounds, shows a slow one
SWELLING = 0.06  # Probes that keep lengthening by this much lie along a flat valley.


class Average(NamedTuple):
    """Running means over rounds. Vectors are in the parameters' units, and bends are relative."""

    point: Array
    window: Array  # in blocks
    rounds: Array
    wander: Array  # the rounds' squared distance from the point, over what their noise explains
    trend: Array  # that distance with its sign
    swell: Array  # how much a round lengthens a parameter's probes for lack of bend, in logs
    far_window: Array
    far_shift: Array  # where far blocks put the minimum, from where near ones do: thrice the bias
    far_bend: Array
    shove: Array  # the variance, in probes, that constraints add


class Own(NamedTuple):
    """Each parameter's bend when it moves alone, over the probes' mean. It should be 1 or more."""

    bend: Array
    weight: Array  # the inverse of its variance

    def least(self) -> Array:
        return self.bend - SURE / jnp.sqrt(self.weight + TINY)


def average(
    old: Average,
    points: tuple[Array, Array, Array],
    now: Estimate,
    mean: Sums,
    extents: Array,
    spent: Array,
    shove: Array,
    swell: Array,
) -> Average:
    """`points` are the new centre, and where the round's near and far slopes put the minimum."""
    (centre, near, far), blocks = points, mean.blocks
    foreseen = now.doubt * now.caution / now.most**2 + shove / centre.size
    foreseen *= 1 + blocks / (old.window + 1)
    lag = jnp.mean(((centre - old.point) / extents) ** 2) + TINY
    kept = (
        jnp.minimum(strict_chi_square_bound(centre.size, 2) * jnp.minimum(foreseen, 1) / lag, 1)
        ** 2
    )
    kept *= (blocks > 1) * (1 - blocks / (spent + 1)) ** FADE
    window, far_window = kept * old.window + blocks, kept * old.far_window + mean.far_blocks
    rate, far_rate = blocks / window, mean.far_blocks / (far_window + TINY)
    surprise = jnp.clip((near - old.point) / (extents * jnp.sqrt(foreseen) + TINY), -10, 10)
    return Average(
        *(blend(old.point, centre, rate), window, kept * old.rounds + 1),
        *(blend(old.wander, surprise**2, rate), blend(old.trend, surprise, rate)),
        *(blend(old.swell, swell, rate), far_window),
        blend(old.far_shift, far - near, far_rate),
        blend(old.far_bend, mean.far_bend / now.most, far_rate),
        shove * rate,
    )


def variances(run: Average, now: Estimate, common: bool) -> tuple[Array, Array]:
    """In squared probes: the answer's, and what `far_shift` would have with no bias."""
    variance = now.scatter / (now.most**2 + TINY)
    near = variance / (run.window + TINY)
    return near, near + variance / (1 if common else 4) / (run.far_window + 1e-6)


def corrected(run: Average, now: Estimate, extents: Array, common: bool) -> Array:
    """Far probes have four times the bias, so take out as much of it as they clearly show."""
    gap, by_chance = jnp.mean((run.far_shift / extents) ** 2), variances(run, now, common)[1]
    share = jnp.maximum(1 - chi_square_bound(extents.size, 1) * by_chance / (gap + TINY), 0)
    # That holds only where they still find about a parabola.
    share *= jnp.abs(jnp.log(run.far_bend)) < UNLIKE
    return run.point - CORRECT * share * (now.bend > SURE * now.bend_error) * run.far_shift


def boldness(
    old: Array, run: Average, now: Estimate, aim: Array, gap: Array, full: Array, common: bool
) -> Array:
    """Probes lengthen while far ones find the same parabola, and shorten under bias.

    `gap` is the far shift in probes. Probes that `full`y fill a box fold, and so bend less.
    """
    (near, by_chance), n, squares = variances(run, now, common), gap.size, jnp.mean(gap**2)
    error = now.bend_error / now.most * jnp.sqrt(1 + now.bend_weight / 16 / (run.far_window + 1e-6))
    error, bend, present = error + full / 3, now.bend / now.most, now.most / (aim + TINY)
    even = (jnp.abs(run.far_bend - bend) < error + 0.05) & (bend > CLEAR_BEND)
    even &= squares < chi_square_bound(n, 1) * by_chance
    biased = squares - chi_square_bound(n, 2) * by_chance > 9 * near
    biased |= run.far_bend < LEVELLING * (bend - 1.5 * error)
    new = jnp.where(biased, jnp.minimum(old, present) / BOLDER, jnp.where(even, old * BOLDER, old))
    return jnp.clip(new, 1e-3, jnp.maximum(4 * present, 1))


def feel(old: Own, bends: Array, blocks: Array, squares: Array, now: Estimate) -> tuple[Own, Array]:
    """Take in axis `blocks`, whose probes were √`squares` extents long. Return a factor for each.

    Mixed probes hide a parameter whose share in them is far too short, but its axis shows it.
    """
    bends, noise = bends / squares, 4 * now.scatter * now.caution**2 / squares**2
    # Far along an axis a loss may level off, so each is held against the others too.
    usual = jnp.clip(bends.mean(), now.most / 4, now.most)
    added = blocks * jnp.minimum(usual**2 / noise, 100)
    weight = old.weight * jnp.where(blocks > 0, 0.7, 1) + added
    own = Own(blend(old.bend, jnp.clip(bends / usual, -4, 4), added / (weight + TINY)), weight)
    at_most = jnp.abs(own.bend) + 1.5 / jnp.sqrt(weight + TINY)
    unfelt = (at_most < UNFELT) & (now.bend > 2 * now.bend_error) & (blocks > 0)
    return own, jnp.where(unfelt, jnp.minimum(at_most**-0.5, 3), 1)


def standard_error(run: Average, own: Own, now: Estimate, extents: Array, common: bool) -> Array:
    """For each parameter, or −1 where no bar can be trusted."""
    (near, by_chance), ratio = variances(run, now, common), now.most / (jnp.abs(now.bend) + TINY)
    gaps, unlike = (run.far_shift / extents) ** 2, jnp.abs(jnp.log(run.far_bend * ratio))
    bias = jnp.maximum(gaps - 2 * by_chance, 0) + jnp.maximum(gaps.mean() - by_chance, 0)
    drift = jnp.maximum(run.trend**2 * run.rounds - chi_square_bound(1, 2), 0)
    unrest = jnp.maximum(run.wander - 0.5, 1) + drift
    variance = (near * unrest + bias / 9 + SURE * run.shove) * ratio**2
    error = extents * jnp.sqrt(variance + (HIDDEN_BIAS * jnp.maximum(unlike - 0.1, 0)) ** 2)
    settled = (run.window > SETTLED) & (run.far_window > 0.9) & (run.rounds > 1.8)
    # The near bend's own error excuses a mismatch, unless rough probes point to a real one.
    excused = jnp.where(now.scatter < 1.5 * now.noise, ratio - 1, -UNLIKE / 2 * (not common))
    settled &= (now.bend > 2 * now.bend_error) & (unlike < UNLIKE + excused)
    trend = jnp.mean(run.trend**2)
    settled &= trend < TREND**2 * (1 + 1 / extents.size) / 2
    settled &= trend * run.rounds < strict_chi_square_bound(extents.size, CREEP)
    given = settled & (own.least() > FELT) & (jnp.abs(run.trend) < 2 * TREND)
    given &= run.swell < SWELLING
    return jnp.where(given, error / jnp.clip(own.bend, FELT, 1), -1)


def overgrown(extents: Array, space: Space) -> Array:
    """The parameters whose probes alone have grown to their limit, and so have found nothing."""
    full = extents / space.longest
    return full > jnp.maximum(0.7, jnp.where(space.limited, 4, 10) * full.min())


def steepens(run: Average, now: Estimate, n: int) -> Array:
    """Whether far probes bend more than a parabola would."""
    return run.far_bend * now.most > (1 + STEEPER / (n + 2)) * now.bend


def is_sharp(run: Average, now: Estimate, n: int) -> Array:
    """Whether the probes' shape and bend give the Hessian to within about a tenth."""
    blur = jnp.maximum(now.uneven - 4 * now.scatter, 0) + (n > 1) * (n + 2) * 2 * now.doubt
    sharp = jnp.sqrt((n + 2) / 2 * blur + now.bend_error**2) < SHARP * now.bend
    return sharp & ((run.far_window < 1) | (jnp.abs(run.far_bend - 1) < 2 * SHARP))
