"""What follows a round: the move, the answer, and the next round's probes and length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.space import REACH, Space
from rdsa_jax._solvers.newton import answer, probes
from rdsa_jax._solvers.newton.basin import LEAST_TRUST, USUAL_TRUST, Rounds, Setting, axis_probes
from rdsa_jax._solvers.newton.tally import Estimate, Sums
from rdsa_jax._solvers.statistics import (
    LIKELY,
    SURE,
    TINY,
    blend,
    chi_square_bound,
    length,
    strict_chi_square_bound,
)

NEARBY = 0.5  # the squared distance to the minimum, in probes, that a move expects beforehand
ENOUGH = 2.2  # the slope's energy over its noise that a round should reach; moves alone make 2
LONGEST_ROUND = 1 / 6  # as a share of the blocks so far
POOL_FALL, POOL_RISE = 0.5, 1.25  # per round: a long round is dear if the slope comes back
FIRST_POOL = 1.6  # It rounds to two blocks, and one clear slope ends it.
STALLED = 1.2  # a fading count of rounds without a fall, which two in a row exceed
CRAMPED = 0.55  # the share of its limit at which a probe stops all from getting bolder
JOLT = 1.5  # a stretch of the slope that is more than a round at rest learns
DIP = 0.3  # the share of a round's blocks that must agree on a way off a saddle


class Move(NamedTuple):
    """In the reshaped probes."""

    taken: Array
    stride: Array  # the move that the probes' length follows
    targets: Array  # where the near and the far slopes put the minimum
    slope: Array
    energy: Array  # the slope's mean square: infinite if constraints push, 0 if their noise does
    shove: Array  # the variance that their noise adds


def newton_move(
    slope: Array, energy: Array, now: Estimate, trust: Array, crowded: Array, pinned: Array
) -> Array:
    """Shrunk by the share of the slope that is signal, so that no evidence means no move.

    Probes that a bound has `pinned` cannot grow to show the bend, so moves do not wait for it.
    """
    signal = jnp.maximum(energy - chi_square_bound(slope.size, 1) * now.doubt, 0)
    prior = NEARBY * now.most * blend(now.least, SURE * now.most, pinned) / slope.size
    signal += prior / (1 + SURE * crowded)  # The minimum cannot be far in probes that fill a box.
    bend = jnp.maximum(now.most - pinned * now.bend_error, now.most / 2)
    slope *= signal / (signal + now.doubt)
    return -slope / jnp.maximum(bend, length(slope) / trust)


def next_pool(state: Rounds, now: Estimate, energy: Array, stuck: Array, growth: Array) -> Array:
    """Enough blocks for a clear slope, unless shorter probes are about to lower the noise."""
    short_by = ENOUGH * chi_square_bound(state.centre.size, LIKELY) * now.doubt / (energy + TINY)
    pool = state.pool * jnp.clip(
        jnp.sqrt(short_by), POOL_FALL, jnp.minimum(1.4 * growth, POOL_RISE)
    )
    pool = jnp.clip(pool, 1, 2 + LONGEST_ROUND * state.spent)
    return jnp.where(stuck, jnp.maximum(pool, FIRST_POOL), jnp.where(pool < 1.5, 1, pool))


def crowding(extents: Array, space: Space) -> Array:
    """From 0, to 1 where doubled probes fill a box and fold."""
    boxed = space.fold is not None and space.fold.upper - space.fold.lower < jnp.inf
    return jnp.mean(jnp.minimum(4 * boxed * extents / space.longest, 1) ** 2)


def sees(now: Estimate, energy: Array, n: int) -> Array:
    """Whether a round shows a slope or a bend. A run tries this often, so the bar is high."""
    errors = SURE + 0.5
    bends = jnp.abs(now.bend) > errors * now.caution * now.bend_error
    return bends | (energy > strict_chi_square_bound(n, errors) * now.caution**2 * now.doubt)


def steered(
    state: Rounds, now: Estimate, free: Move, frame: Array, setting: Setting
) -> tuple[Rounds, Estimate, Move]:
    """Bend a `free` move to the constraints."""
    assert setting.steer is not None
    longest = jnp.minimum(state.trust, max(1, len(frame) ** 0.5 / 2) if setting.wary else REACH)
    bend = jnp.maximum(now.most, length(free.slope) / longest)
    # Prices are read off the move, so one longer than this bend explains would make them swing.
    capped = free.taken / jnp.maximum(1, length(free.taken) / longest)
    wanted, tilt, lift, shove, limits = setting.steer(state.limits, capped, frame, bend)
    push, slope = wanted - capped, free.slope + tilt
    pushed = jnp.minimum(length(push), longest) ** 2 > SURE**2 * (shove + now.doubt / bend**2)
    taken = wanted / jnp.maximum(1, length(wanted) / longest) / (1 + 2 * shove)
    energy = jnp.where(SURE**2 * shove > jnp.sum(taken**2), 0, free.energy)
    stride = 2 * taken / jnp.minimum(longest, 2)  # Probes must not shrink for a capped move.
    # The next level is held against this one at the new prices, and after a move uphill.
    level = now.level + (lift + 2 * jnp.maximum(jnp.sum(slope * taken), 0))
    return (
        state._replace(limits=limits, seen=state.seen | pushed),
        now._replace(moving=jnp.maximum(now.moving, pushed), level=level),
        Move(taken, stride, free.targets + push, slope, jnp.where(pushed, jnp.inf, energy), shove),
    )


def lengthen(
    state: Rounds, now: Estimate, mean: Sums, move: Move, extents: Array, setting: Setting
) -> tuple[Array, Array]:
    """The new boldness, and the factor on all probes, once `state` has the round's average."""
    run, common, crowded = state.average, setting.common, crowding(extents, setting.space)
    aim = probes.aimed_bend(now, state.record.start_loss, state.spent / extents.size, common)
    bold = answer.boldness(state.boldness, run, now, aim, run.far_shift / extents, crowded, common)
    bold = jnp.where(mean.far_blocks > 0, bold, state.boldness)
    space = setting.space  # A probe that its limit cuts short would distort the learned shape.
    cramped = ~space.limited & (extents > CRAMPED * (space.longest + jnp.abs(state.centre)))
    bold = jnp.minimum(bold, jnp.where(cramped.any(), jnp.maximum(state.boldness, 1), jnp.inf))
    growth = probes.growth(now, mean, move.stride, aim * bold, run.far_bend > 0, common)
    # A constraint's slopes must stand out of its noise too.
    return bold, jnp.maximum(growth, jnp.minimum((4 * move.shove) ** 0.5, 1.4))


def carry_over(
    state: Rounds, now: Estimate, mean: Sums, move: Move, growth: Array, common: bool
) -> Rounds:
    """Put what the round found in units of the grown probes, and size the next round."""
    stalls = state.stalls / 2 + (now.level > state.last.level - jnp.sqrt(2 * now.noise))
    stuck = (mean.blocks == 1) & ((stalls > STALLED) | (now.moving == 0)) & (move.energy < jnp.inf)
    stuck |= common | (move.energy == 0) & (move.shove > 0)
    trust = jnp.clip(2 * length(move.taken), jnp.maximum(state.trust, 1), REACH) / growth
    run, longer, square = state.average, jnp.maximum(growth, 1) ** 2, growth**2
    return state._replace(
        pool=next_pool(state, now, move.energy, stuck, growth),
        last=now._replace(
            bend=now.bend * square,
            bend_error=now.bend_error * square,
            scatter=now.scatter * (square if common else 1),
            bend_weight=now.bend_weight / longer**2,
        ),
        average=run._replace(window=run.window / longer, far_window=run.far_window / longer),
        last_slope=move.slope * growth,
        last_move=move.taken / growth,
        trust=jnp.where(now.moving > 0.5, jnp.maximum(trust, LEAST_TRUST), USUAL_TRUST),
        retreats=0 * stalls,
        stalls=stalls,
    )


def advance(state: Rounds, now: Estimate, mean: Sums, vectors: Array, setting: Setting) -> Rounds:
    space, (slope, _, own_bends, dip) = setting.space, vectors
    energy, before = jnp.mean(slope**2), state.extents
    shape = probes.even_out(state.tally.shape / mean.blocks, now, mean)
    units = state.frame / before
    swell = -jnp.sum(units * matmul(shape, units), axis=0) / 2
    shape += probes.relax(units, now, mean)
    change = probes.reshape(shape, now, slope - state.last_slope, state.last_move)
    frame, slopes = matmul(change, state.frame), matmul(vectors[:2], change.T)

    # At a saddle no probe has a slope, but one may be lower on both sides.
    dips = (now.moving == 0) & (length(dip) > DIP)
    dips &= ~state.tails.symmetric | (state.tails.core == 0)  # Without noise, none is a glitch.
    state = state._replace(seen=state.seen | dips | sees(now, energy, slope.size))
    pinned = probes.pinned(before, state.centre, space)
    taken = newton_move(slopes[0], energy, now, state.trust, crowding(before, space), pinned)
    taken *= state.seen | jnp.all(space.limited | (before < 2 * space.usual))
    move = Move(taken, taken, -slopes / now.most, slopes[0], energy, 0 * energy)
    if setting.steer is not None:
        state, now, move = steered(state, now, move, frame, setting)
    centre, near, far = state.centre + matmul(jnp.vstack([move.taken, move.targets]), frame)
    centre, flips = centre + dips * matmul(dip / length(dip), state.frame), jnp.ones_like(dip)
    if space.fold is not None:  # Centres stay on one side of a turn, so that they can be averaged.
        centre, flips = space.fold.mirrored(centre)

    # Next to failures or noisy constraints, a long move counts only once it has been measured.
    held = (mean.blocked > 0) | (setting.wary & (now.moving > 0))
    # So does one that reshaping has stretched after a rest, as the loss itself may have changed.
    held |= (mean.blocks > 2) & (now.moving > 0) & (length(slopes[0]) > JOLT * length(slope))
    points = jnp.where(held, state.centre, centre), near, far
    extents = jnp.sqrt(jnp.sum(frame**2, axis=0))
    run = answer.average(state.average, points, now, mean, extents, state.spent, move.shove, swell)
    state = state._replace(average=run)

    bold, growth = lengthen(state, now, mean, move, extents, setting)
    squares = (axis_probes(state, space) / before) ** 2
    own, stretch = answer.feel(state.own, own_bends, mean.axis_blocks, squares, now)
    wanted = extents * growth * stretch
    granted = probes.allowed(wanted, before, centre, setting, state.seen)
    squares, limits = (granted / growth / before) ** 2, state.limits
    growth = jnp.exp(jnp.log(granted / extents).mean())
    return carry_over(state, now, mean, move, growth, setting.common)._replace(
        centre=centre,
        frame=frame * (granted / extents * flips),
        own=answer.Own(own.bend * squares, own.weight / squares**2),
        last_centre=state.centre,
        boldness=bold,
        limits=limits and limits._replace(normals=limits.normals * flips[:, None]),
    )
