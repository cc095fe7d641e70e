"""The engine for a loss with a basin: Perm-DP along learned probes, with one move a round.

A round of one block is a quasi-Newton step. Rounds lengthen when noise hides the slope.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.space import FIRST_PROBE, Space
from rdsa_jax._solvers.newton import answer
from rdsa_jax._solvers.newton.advance import advance
from rdsa_jax._solvers.newton.basin import LEAST_TRUST, Rounds, Setting, axis_probes
from rdsa_jax._solvers.newton.survey import OUTWARDS, survey
from rdsa_jax._solvers.newton.tails import Tails, clean, learn_tails
from rdsa_jax._solvers.newton.tally import (
    AXES,
    FAR,
    NEAR,
    Estimate,
    Sums,
    Tally,
    count_block,
    estimate,
)
from rdsa_jax._solvers.statistics import CRASH, SURE, Incumbent, challenge, length

CHECK_EVERY = 4  # One pooled block in this many is far, or follows the axes.
LEVEL_ERRORS = 2.5  # on each side, so that a level is surely worse than another
ROUNDING = 0.2  # the usual shift of a pair's middle at whole numbers, which centres do not show
SLIGHT = 0.1  # in probes, a move too short to be blamed for a rise
PATHS = 3  # the fewest blocks in a round under common seeds, as one path is not the mean
RETREATS = 2  # partial ones in a row, before the run goes all the way back
ABOVE = 1e-3  # in units, a difference of levels that is more than rounding
RESET = 0.1  # the factor on the probes that led it so far astray


def ask(state: Rounds, signs: Array, space: Space, rows: Any = None) -> tuple[Array, Array, Array]:
    """For each block of a step: its `rows` of an orthogonal matrix, its kind, and its probes."""
    n, index = signs.shape[2], np.arange(len(signs), dtype="int32")
    surveying = state.survey.open.any()
    middles = np.arange(n) + 0.5  # Cosine transforms mix well, and need no factorization.
    cosines = (np.cos(np.pi / n * np.outer(middles, middles)) * (2 / n) ** 0.5).astype(signs.dtype)
    turn, rest = jnp.divmod(state.spent + index + 1, CHECK_EVERY)
    unsure = (state.own.least() < answer.UNFELT).any() & (turn % 2 == 1)
    kinds = jnp.where((rest == 0) & (state.pool > 1) & ~surveying, FAR + unsure, NEAR)
    axes = ((surveying & (index == 0)) | (kinds == AXES))[:, None, None]
    plain = np.stack([np.eye(n, dtype=signs.dtype), cosines])
    unturned, first = plain if rows is None else jnp.asarray(plain)[:, rows]
    turns = jnp.where(axes, unturned, matmul(first * signs[:, :1], cosines) * signs[:, 1:])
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


def calmed(state: Rounds, most: Array) -> Rounds:
    """Forget any noise above `most`, which the run met far from where it is going back to."""

    def capped(group: Any, **limits: Array) -> Any:
        return group._replace(**{k: jnp.minimum(getattr(group, k), v) for k, v in limits.items()})

    tails = capped(state.tails, typical=most, core=most, spread=most)
    last = capped(state.last, typical=most, noise=most**2, scatter=most**2)
    return state._replace(tails=tails, last=last)


def go_back(state: Rounds, now: Estimate, record: Incumbent, partly: Array) -> Rounds:
    """Take back two thirds of the last move, or return to the record's point."""
    # Bias cannot cost more than the bend. A greater rise came from noise, which needs long probes.
    lost = state.retreats >= RETREATS
    biased = ~partly & (lost | (now.level - state.record.ceiling < jnp.abs(now.bend)))
    shorter = jnp.where(biased, jnp.where(lost, RESET, 0.5), jnp.ones_like(now.bend))
    last_centre = jnp.where(partly, state.last_centre, state.record.point)
    point = last_centre + partly * (state.centre - last_centre) / 3
    move = partly * state.last_move / 3
    safe = jnp.where(now.level < jnp.inf, point, last_centre)  # The new centre may fail too.
    state = calmed(state, jnp.where(partly | (state.calm == 0), jnp.inf, SURE * state.calm))
    return state._replace(
        centre=point,
        frame=state.frame * shorter,
        last=state.last._replace(bend=state.last.bend * shorter**2),
        average=jax.tree.map(jnp.zeros_like, state.average)._replace(point=safe),
        record=keep_if(partly, state.record, record),
        last_centre=last_centre,
        last_slope=state.last_slope * shorter,
        last_move=move,
        boldness=state.boldness / (1 + biased),
        trust=jnp.where(partly, jnp.maximum(length(move), LEAST_TRUST), 1),
        retreats=partly * (state.retreats + 1),
        stalls=state.stalls + 0.5,
    )


def end_round(state: Rounds, centres: int, setting: Setting) -> Rounds:
    sums, last, free = Sums(*state.tally.sums), state.last, setting.steer is None
    near, far, axes = (jnp.maximum(k, 1) for k in (sums.blocks, sums.far_blocks, sums.axis_blocks))
    mean = Sums(*state.tally.sums / near)._replace(blocks=near, far_bend=sums.far_bend / far)
    mean = mean._replace(far_blocks=sums.far_blocks, axis_blocks=sums.axis_blocks)
    vectors = state.tally.vectors / jnp.stack([near, far, axes, near])[:, None]
    rounding = (jnp.min(setting.epsilon) * jnp.nan_to_num(mean.level, posinf=0)) ** 2 / 8
    shifts = jnp.where(setting.space.shortest > 0, ROUNDING * mean.bend / state.extents, 0)
    mean = mean._replace(noise=jnp.maximum(mean.noise, rounding + jnp.mean(shifts**2)))
    now = estimate(mean, vectors[0], centres, last, state.tails, setting.common)
    # Noise in the last move raises the centre, but averages out of the answer.
    averaging = (near > 1) & (state.average.window > near)
    jitter = averaging * last.most * jnp.sum(state.last_move**2) / 2
    margin = LEVEL_ERRORS * now.level_error if free else jnp.inf  # Prices change the level.
    if setting.common:  # Only the blocks' scatter about the last level shows the level's noise.
        margin = jnp.where((near >= PATHS) & (last.level < jnp.inf), margin, jnp.inf)
    low = now.level - margin - jitter
    if free and not setting.common:  # Noise that grows with the loss would excuse any rise.
        low = jnp.maximum(low, mean.lowest - SURE * state.calm)
    # A plateau has no noise, so it would take the record from a better, noisy start.
    sunk = (mean.flat == 1) & (now.level > state.record.start_loss + ABOVE) & (not setting.common)
    low, high = jnp.where(sunk, jnp.inf, low), jnp.where(sunk, jnp.inf, now.level + margin)
    record, worse = challenge(state.record, state.centre, low, high)
    calm = jnp.maximum(now.level_error * jnp.sqrt(near * centres), state.tails.typical / SURE)
    state = state._replace(calm=jnp.where(record.ceiling < state.record.ceiling, calm, state.calm))
    record = record._replace(
        start_loss=jnp.where(last.level < jnp.inf, record.start_loss, now.level)
    )
    onward = advance(state._replace(record=record), now, mean, vectors, setting)
    rise, failed = now.level - last.level, ~jnp.isfinite(onward.centre + onward.frame).all()
    risen = rise > 2 * jnp.hypot(now.level_error, last.level_error) + jitter
    risen &= (state.retreats < RETREATS) & (length(state.last_move) > SLIGHT) & (not setting.common)
    crashed = free & (rise > CRASH * (state.tails.typical + last.most)) | (now.level == jnp.inf)
    partly = risen | crashed | failed
    new = keep_if(partly | worse, go_back(state, now, record, partly), onward)
    # A rise may be chance, which is no reason to forget an answer of many rounds.
    average = keep_if(risen & averaging & ~crashed & ~worse, state.average, new.average)
    return new._replace(average=average, tally=jax.tree.map(jnp.zeros_like, state.tally))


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
    state = add_blocks(state, turns, kinds, jnp.vstack([first, y[1:]]), setting)
    ended, sums = end_round(state, y.shape[1] - 2 * extents.size, setting), Sums(*state.tally.sums)
    wanted = jnp.maximum(jnp.round(state.pool), PATHS * setting.common)
    ready, state = ~found.open.any(), keep_if(found.open.any(), waiting, state)
    over = ready & ((sums.blocks > wanted - wide / 2) | (sums.level == jnp.inf))
    so_far = keep_if(over | (ready & (sums.blocks > state.pool / 3)), ended, state)
    return keep_if(over, ended, state), so_far
