"""The engine for a loss with a basin: Perm-DP along learned probes, with one move a round.

A round of one block is a quasi-Newton step. Rounds lengthen when noise hides the slope.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._auto import answer, probes
from rdsa_jax._auto.numbers import CRASH, SURE, TINY, Record, chance, judge, length
from rdsa_jax._auto.survey import OUTWARDS, Survey, survey
from rdsa_jax._auto.tails import Tails, clean, learn_tails
from rdsa_jax._auto.tally import AXES, FAR, NEAR, Estimate, Sums, Tally, count_block, estimate
from rdsa_jax._measure.space import FIRST_PROBE, REACH, Space
from rdsa_jax._methods.transformation import keep_if
from rdsa_jax._schemes.base import matmul

CHECK_EVERY = 4  # One pooled block in this many is far, or follows the axes.
NEARBY = 0.5  # the squared distance to the minimum, in probes, that a move expects beforehand
CALM = 4.0  # the most that it expects once settled, over the answer's own variance
ENOUGH = 2.2  # the slope's energy over its noise that a round should reach; moves alone make 2
LONGEST_ROUND = 1 / 6  # as a share of the blocks so far
LEVEL_ERRORS = 2.5  # on each side, so that a level is surely worse than another
AMPLE = 100.0  # a bend, in noise levels, that longer probes need not add to
RESET = 0.1  # the factor on probes that have led three moves uphill


class Setting(NamedTuple):
    space: Space
    epsilon: float
    common: bool  # whether a step's points share their random numbers
    offset: Array  # of a step's values
    steer: Callable[..., Any] | None = None  # bends a move to the constraints
    wary: bool = False  # Some of those are unknown beyond the probes.


class Rounds(NamedTuple):
    centre: Array
    frame: Array  # a probe in each row
    pool: Array  # the blocks in this round
    spent: Array
    survey: Survey
    tally: Tally
    tails: Tails
    last: Estimate
    average: answer.Average
    own: answer.Own
    record: Record
    last_centre: Array
    last_slope: Array
    last_move: Array
    boldness: Array  # the factor on the bend that probes aim at
    trust: Array  # the longest move
    retreats: Array
    stalls: Array
    seen: Array  # whether any round has told one point from another
    limits: Any = None  # what `Setting.steer` knows, during a step

    @property
    def extents(self) -> Array:
        """How far a move of one probe can take each parameter."""
        return jnp.sqrt(jnp.sum(self.frame**2, axis=0))


def start(z: Array, lengths: Array) -> Rounds:
    zero, zeros, no = jnp.zeros((), z.dtype), jnp.zeros_like(z), jnp.array(False)
    tally = Tally(jnp.zeros(len(Sums._fields), z.dtype), jnp.stack([zeros] * 4), jnp.diag(zeros))
    return Rounds(
        *(z, jnp.diag(lengths), zero + 1, zero),
        Survey(zero, zero, jnp.stack([zeros, zeros]), zeros, zeros == 0),
        *(tally, Tails(zero, zero, zero, zero, zero, no)),
        Estimate(*[zero] * len(Estimate._fields))._replace(level=zero + jnp.inf),
        answer.Average(z, zero, zero, zeros, zeros, zero, zeros, zero, zero),
        *(answer.Own(zeros, zeros), Record(z, zero + jnp.inf, zero + jnp.inf)),
        *(z, zeros, zeros, zero + 1, zero + 2, zero, zero, no),
    )


def axis_probes(state: Rounds, space: Space) -> Array:
    """After the survey they are doubled, as far as a box allows."""
    doubled = jnp.minimum(2 * state.extents, jnp.where(space.limited, 1.5 * space.size, jnp.inf))
    return jnp.where(state.survey.open.any(), state.extents, jnp.maximum(doubled, space.shortest))


def ask(state: Rounds, signs: Array, space: Space) -> tuple[Array, Array, Array]:
    """For each block of a step: an orthogonal matrix, the block's kind, and its probes."""
    n, index, surveying = (
        signs.shape[2],
        np.arange(len(signs), dtype="int32"),
        state.survey.open.any(),
    )
    middles = np.arange(n) + 0.5  # Cosine transforms mix well, and need no factorization.
    cosines = (np.cos(np.pi / n * np.outer(middles, middles)) * (2 / n) ** 0.5).astype(signs.dtype)
    turn, rest = jnp.divmod(state.spent + index + 1, CHECK_EVERY)
    unsure = (state.own.least() < answer.UNFELT).any() & (turn % 2 == 1)
    kinds = jnp.where((rest == 0) & (state.pool > 1) & ~surveying, FAR + unsure, NEAR)
    axes = ((surveying & (index == 0)) | (kinds == AXES))[:, None, None]
    turns = jnp.where(
        axes, np.eye(n, dtype=signs.dtype), matmul(cosines * signs[:, :1], cosines * signs[:, 1:])
    )
    table = matmul(turns, state.frame) * (1 + (kinds == FAR))[:, None, None].astype(signs.dtype)
    return turns, kinds, jnp.where(axes, turns * axis_probes(state, space), table)


def add_blocks(state: Rounds, turns: Array, kinds: Array, y: Array, setting: Setting) -> Rounds:
    last, pooled = state.last, state.pool > 1

    def count(turn: Array, kind: Array, y: Array) -> tuple[Tally, Tails]:
        bend = jnp.where(kind == NEAR, last.bend, 4 * last.bend)
        block = clean(state.tails, y, len(turn), bend, pooled, state.spent)
        block = block._replace(level=block.level + setting.offset)
        return count_block(block, turn, kind, last, pooled), block.tails

    found, tails = jax.vmap(count)(turns, kinds, y)
    if setting.common:  # A step's blocks then see one sample path, and count as one of each kind.
        alike = jnp.sum(kinds == kinds[:, None], axis=0, dtype=y.dtype)
        found = jax.vmap(lambda tally, k: jax.tree.map(lambda v: v / k, tally))(found, alike)
    tally = jax.tree.map(lambda old, new: old + new.sum(axis=0), state.tally, found)
    tails = learn_tails(state.tails, tails, kinds == NEAR, state.pool, state.spent)
    return state._replace(spent=state.spent + len(turns), tally=tally, tails=tails)


def newton_move(slope: Array, energy: Array, now: Estimate, trust: Array, news: Array) -> Array:
    """Shrunk by the share of the slope that is signal, so that no evidence means no move."""
    signal = jnp.maximum(energy - chance(slope.size, 1) * now.doubt, 0)
    signal += jnp.minimum(NEARBY * now.most * now.least / slope.size, CALM * now.doubt * news)
    slope *= signal / (signal + now.doubt)
    return -slope / jnp.maximum(now.most, length(slope) / trust)


def next_pool(state: Rounds, now: Estimate, energy: Array, stuck: Array, growth: Array) -> Array:
    """Enough blocks for a clear slope, unless shorter probes are about to lower the noise."""
    short_by = ENOUGH * chance(state.centre.size, 1.4) * now.doubt / (energy + TINY)
    pool = state.pool * jnp.clip(jnp.sqrt(short_by), 0.5, jnp.minimum(1.4 * growth, 1.25))
    pool = jnp.clip(pool, 1, 2 + LONGEST_ROUND * state.spent)
    return jnp.where(stuck, jnp.maximum(pool, 1.6), jnp.where(pool < 1.5, 1, pool))


def advance(state: Rounds, now: Estimate, mean: Sums, vectors: Array, setting: Setting) -> Rounds:
    (space, epsilon, common, *_), (slope, _, own_bends, dip) = setting, vectors
    n, energy, old_extents = slope.size, jnp.mean(slope**2), state.extents
    shape = probes.even_out(state.tally.shape / mean.blocks, now, mean)
    change = probes.reshape(shape, now, slope - state.last_slope, state.last_move)
    frame, slopes = matmul(change, state.frame), matmul(vectors[:2], change.T)
    # At a saddle no probe has a slope, but one may be lower on both sides.
    dips = (now.moving == 0) & (length(dip) > 0.3) & ~state.tails.symmetric
    seen = state.seen | dips | (jnp.abs(now.bend) > (SURE + 0.5) * now.caution * now.bend_error)
    seen |= energy > (chance(n, SURE + 0.5) + 6 / n) * now.caution**2 * now.doubt
    move = newton_move(
        slopes[0], energy, now, state.trust, mean.blocks / (state.average.window + 1e-3)
    )
    move *= seen | jnp.all(space.limited | (old_extents < 2 * space.usual))
    steps, slope, shove, limits = -slopes / now.most, slopes[0], 0 * energy, state.limits
    stride = move
    if setting.steer is not None:
        longest = jnp.minimum(state.trust, max(1, n**0.5 / 2) if setting.wary else REACH)
        bend = jnp.maximum(now.most, length(slope) / longest)
        wanted, tilt, lift, shove, limits = setting.steer(limits, move, frame, bend)
        push = jnp.minimum(length(wanted - move), longest) ** 2
        pushed = push > SURE**2 * (shove + now.doubt / bend**2)
        steps, slope, seen = steps + wanted - move, slope + tilt, seen | pushed
        move = wanted / jnp.maximum(1 + 2 * shove, length(wanted) / longest * (1 + 2 * shove))
        energy = jnp.where(
            pushed, jnp.inf, jnp.where(SURE**2 * shove > jnp.sum(move**2), 0, energy)
        )
        stride = 2 * move / jnp.minimum(longest, 2)  # Probes must not shrink for a capped move.
        # The next level is held against this one at the new prices, and after a move uphill.
        lift += 2 * jnp.maximum(jnp.sum(slope * move), 0)
        now = now._replace(moving=jnp.maximum(now.moving, pushed), level=now.level + lift)
    points = state.centre + matmul(jnp.vstack([move, steps]), frame)
    centre, flips = points[0] + dips * matmul(dip / length(dip), state.frame), jnp.ones_like(move)
    if space.fold is not None:  # Centres stay on one side of a turn, so that they can be averaged.
        centre, flips = space.fold.mirrored(centre)
    # Next to where the loss fails, only a centre that has been measured may be the answer.
    points, extents = (
        points.at[0].set(jnp.where(mean.blocked > 0, state.centre, centre)),
        jnp.sqrt(jnp.sum(frame**2, axis=0)),
    )
    run = answer.average(state.average, points, now, mean, extents, state.spent, shove)

    aim, full = (
        probes.aimed_bend(now, state.record.first, state.spent / n, common),
        extents / space.longest,
    )
    boxed = space.fold is not None and space.fold.upper - space.fold.lower < jnp.inf
    crowded = jnp.mean(jnp.minimum(4 * boxed * full, 1) ** 2)
    bold = answer.boldness(state.boldness, run, now, aim, run.far_shift / extents, crowded, common)
    bold = jnp.where(mean.far_blocks > 0, bold, state.boldness)
    growth = probes.growth(now, mean, stride, aim * bold, common)
    # With signal to spare, stay clear of the longest probe, which would distort the shape.
    spare = jnp.sqrt(AMPLE * jnp.sqrt(now.scatter) / now.most)
    spare = jnp.maximum(jnp.maximum(spare, 0.7), 0.5 / jnp.max(~space.limited * full))
    growth = jnp.where(mean.blocks > 1, jnp.minimum(growth, spare), growth)
    # A constraint's slopes must stand out of its noise too.
    growth = jnp.maximum(growth, jnp.minimum((4 * shove) ** 0.5, 1.4))
    squares = (axis_probes(state, space) / old_extents) ** 2
    own, stretch = answer.feel(state.own, own_bends, mean.axis_blocks, squares, now)
    squeeze = (
        probes.allowed(extents * growth * stretch, old_extents, centre, space, epsilon, seen)
        / extents
        / growth
    )
    frame, squares = frame * (growth * squeeze * flips), (squeeze * extents / old_extents) ** 2
    growth *= jnp.exp(jnp.log(squeeze).mean())

    stalls = state.stalls / 2 + (now.level > state.last.level - jnp.sqrt(2 * now.noise))
    stuck = (mean.blocks == 1) & ((stalls > 1.2) | (now.moving == 0)) & (energy < jnp.inf)
    stuck |= common | (energy == 0) & (shove > 0)
    trust = jnp.clip(2 * length(move), jnp.maximum(state.trust, 1), REACH) / growth
    longer, square = jnp.maximum(growth, 1) ** 2, growth**2
    return state._replace(
        centre=centre,
        frame=frame,
        pool=next_pool(state, now, energy, stuck, growth),
        last=now._replace(
            **{name: getattr(now, name) * square for name in ("bend", "bend_error")},
            scatter=now.scatter * (square if common else 1),
            bend_weight=now.bend_weight / longer**2,
        ),
        average=run._replace(window=run.window / longer, far_window=run.far_window / longer),
        own=answer.Own(own.bend * squares, own.weight / squares**2),
        last_centre=state.centre,
        last_slope=slope * growth,
        last_move=move / growth,
        boldness=bold,
        trust=jnp.where(now.moving > 0.5, jnp.maximum(trust, 0.3), 2),
        retreats=0 * stalls,
        stalls=stalls,
        seen=seen,
        limits=limits and limits._replace(normals=limits.normals * flips[:, None]),
    )


def go_back(state: Rounds, now: Estimate, record: Record, partly: Array) -> Rounds:
    """Take back two thirds of the last move, or return to the record's point."""
    # Bias cannot cost more than the bend. A greater rise came from noise, which needs long probes.
    biased = ~partly & (
        (state.retreats >= 2) | (now.level - state.record.ceiling < jnp.abs(now.bend))
    )
    shorter = jnp.where(biased, jnp.where(state.retreats >= 2, RESET, 0.5), 1).astype(
        now.bend.dtype
    )
    last_centre, move = (
        jnp.where(partly, state.last_centre, state.record.point),
        partly * state.last_move / 3,
    )
    point = last_centre + partly * (state.centre - last_centre) / 3
    return state._replace(
        centre=point,
        frame=state.frame * shorter,
        last=state.last._replace(bend=state.last.bend * shorter**2),
        average=jax.tree.map(jnp.zeros_like, state.average)._replace(point=point),
        record=keep_if(partly, state.record, record),
        last_centre=last_centre,
        last_slope=state.last_slope * shorter,
        last_move=move,
        boldness=state.boldness / (1 + biased),
        trust=jnp.where(partly, jnp.maximum(length(move), 0.3), 1),
        retreats=partly * (state.retreats + 1),
        stalls=state.stalls + 0.5,
    )


def end_round(state: Rounds, centres: int, setting: Setting) -> Rounds:
    sums, last, free = Sums(*state.tally.sums), state.last, setting.steer is None
    near, far, axes = (jnp.maximum(k, 1) for k in (sums.blocks, sums.far_blocks, sums.axis_blocks))
    mean = Sums(
        near,
        *(total / near for total in sums[1:-3]),
        sums.far_blocks,
        sums.far_bend / far,
        sums.axis_blocks,
    )
    vectors = state.tally.vectors / jnp.stack([near, far, axes, near])[:, None]
    rounding = (setting.epsilon * jnp.nan_to_num(mean.level, posinf=0)) ** 2 / 8
    # Rounding to integers shifts a pair's middle by about 0.2, which the centres do not show.
    shifts = jnp.where(setting.space.shortest > 0, 0.2 * mean.bend / state.extents, 0)
    mean = mean._replace(noise=jnp.maximum(mean.noise, rounding + jnp.mean(shifts**2)))
    now = estimate(mean, vectors[0], centres, last, state.tails, setting.common)
    # Noise in the last move raises the centre, but averages out of the answer.
    jitter = (
        ((near > 1) & (state.average.window > near)) * last.most * jnp.sum(state.last_move**2) / 2
    )
    margin = LEVEL_ERRORS * now.level_error if free else jnp.inf  # Prices change the level.
    record, worse = judge(
        state.record, state.centre, now.level - margin - jitter, now.level + margin
    )
    record = record._replace(first=jnp.where(last.level < jnp.inf, record.first, now.level))
    onward = advance(state._replace(record=record), now, mean, vectors, setting)
    rise, failed = now.level - last.level, ~jnp.isfinite(onward.centre + onward.frame).all()
    risen = (rise > 2 * jnp.hypot(now.level_error, last.level_error) + jitter) & (
        state.retreats < 2
    )
    risen &= (length(state.last_move) > 0.1) & (not setting.common)
    crashed = free & (rise > CRASH * (state.tails.typical + last.most)) | (now.level == jnp.inf)
    partly = risen | crashed | failed
    new = keep_if(partly | worse, go_back(state, now, record, partly), onward)
    return new._replace(tally=jax.tree.map(jnp.zeros_like, state.tally))


def tell(
    state: Rounds, turns: Array, kinds: Array, y: Array, setting: Setting
) -> tuple[Rounds, Rounds]:
    """Take a step's blocks. Also return the state as if the round ended now, for the answer."""
    space, extents, free = setting.space, state.extents, setting.steer is None
    grow = (extents < FIRST_PROBE * space.usual / OUTWARDS) & (space.size < space.usual / OUTWARDS)
    shrink = (space.shortest == 0) & (extents > 1e3 * setting.epsilon * jnp.abs(state.centre))
    found, factors, first = survey(state.survey, y[0], grow & free, shrink & free)
    waiting = state._replace(survey=found, frame=state.frame * factors)
    wide = 1 if setting.common else len(turns)
    state = waiting._replace(pool=jnp.maximum(state.pool, wide))
    state = add_blocks(state, turns, kinds, y.at[0].set(first), setting)
    ended, sums = end_round(state, y.shape[1] - 2 * extents.size, setting), Sums(*state.tally.sums)
    wanted = jnp.maximum(jnp.round(state.pool), 3 * setting.common)  # One path is not the mean.
    ready, state = ~found.open.any(), keep_if(found.open.any(), waiting, state)
    over = ready & ((sums.blocks > wanted - wide / 2) | (sums.level == jnp.inf))
    so_far = keep_if(over | (ready & (sums.blocks > state.pool / 3)), ended, state)
    return keep_if(over, ended, state), so_far
