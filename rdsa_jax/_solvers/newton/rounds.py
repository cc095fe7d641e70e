"""The Newton engine's step: take in blocks, and move when a round of them is complete.

A *block* measures the centre ± each of N *probes*, and the centre a few times. It is the
second-order Perm-DP scheme in a learned basis, whose rows are the probes. A *round* is the blocks
at one centre. A round of one block is a quasi-Newton step, and rounds lengthen when noise hides
the slope. With *common seeds*, all points of a step share their random numbers, or a minibatch.

    tell(the blocks of a step):
        while the opening survey runs:  correct the axes' lengths, and stop there
        if a rise may be only that of a new minibatch:  stop, to measure this centre again
        clean each block, and add it to the round's sums
        if the round has enough blocks, or its centre failed:
            estimate the noise, the curvature and the loss
            if the loss has risen:  retreat
            otherwise:              reshape the probes, move, update the answer, resize the probes

Every branch is computed and then one is selected, so that a batch of runs can share a program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.trees import keep_if
from rdsa_jax._solvers.newton.advance import advance
from rdsa_jax._solvers.newton.block_sums import block_totals
from rdsa_jax._solvers.newton.blocks import FAR_CURVATURE, NEAR
from rdsa_jax._solvers.newton.cleaning import CleaningPrior, clean_block
from rdsa_jax._solvers.newton.estimate import estimate_round
from rdsa_jax._solvers.newton.progress import (
    LEAST_SAMPLE_PATHS,
    incumbent_noise,
    judge_progress,
    needs_second_look,
)
from rdsa_jax._solvers.newton.retreat import retreat
from rdsa_jax._solvers.newton.round_sums import RoundTotals, round_means, with_rounding_noise
from rdsa_jax._solvers.newton.state import NewtonContext, NewtonState
from rdsa_jax._solvers.newton.survey import SurveyUpdate, may_lengthen, may_shorten, update_survey
from rdsa_jax._solvers.newton.tails import BlockTails, learn_tails

PREVIEW_PARTS = 3  # A round counts in the answer once 1/this of it is done. Found by tuning.


class NewtonUpdate(NamedTuple):
    """What a step leads to."""

    state: NewtonState  # to go on from
    preview: NewtonState  # to read the answer from: as if a round that is far enough along ended


def tell(
    state: NewtonState,
    rotations: Array,
    kinds: Array,
    values: Array,
    context: NewtonContext,
    is_set_aside: Array | bool = False,
) -> NewtonUpdate:
    """Take in a step's blocks.

    Args:
        state: As it was when `planning.ask` planned the blocks.
        rotations: From that plan.
        kinds: From that plan.
        values: A row for each block: N plus sides, N minus sides, centres. Failures are infinite.
        context: The problem, and the offset of these values.
        is_set_aside: Whether the step measured other points instead. The survey must be over.
    """
    surveyed = survey_axes(state, values[0], context)
    values = jnp.vstack([surveyed.values, values[1:]])
    is_surveying = surveyed.survey.is_running
    without_blocks = state._replace(
        survey=surveyed.survey, basis=state.basis * surveyed.length_factors
    )

    # With common seeds, all blocks of a step see one sample path and count as one.
    step_blocks = 1 if len(values) == 1 else jnp.where(context.common_seeds, 1, len(values))
    round_length = jnp.maximum(state.round_length, step_blocks)
    with_blocks = without_blocks._replace(round_length=round_length)
    with_blocks = add_blocks(with_blocks, rotations, kinds, values, context)
    opens_round = state.totals.sums.blocks == 0
    looks_again = opens_round & needs_second_look(state, with_blocks.totals, context)
    continued = keep_if(is_surveying | is_set_aside | looks_again, without_blocks, with_blocks)

    centres = values.shape[1] - 2 * state.centre.size
    ended = end_round(with_blocks, centres, context)

    sums = with_blocks.totals.sums
    has_enough = sums.blocks > blocks_to_pass(round_length, step_blocks, context.common_seeds)
    centre_failed = sums.loss == jnp.inf
    counts = ~(is_surveying | is_set_aside)
    is_over = counts & (has_enough | centre_failed)
    is_far_along = counts & (sums.blocks > continued.round_length / PREVIEW_PARTS)
    return NewtonUpdate(
        state=keep_if(is_over & ~looks_again, ended, continued),
        preview=keep_if(is_over | is_far_along, ended, continued),
    )


def survey_axes(state: NewtonState, values: Array, context: NewtonContext) -> SurveyUpdate:
    """Give a block's `values` to the survey. Under constraints it may change no length."""
    extents = state.extents
    can_lengthen = may_lengthen(extents, context.space)
    can_shorten = may_shorten(extents, state.centre, context.space, context.epsilon)
    return update_survey(
        state.survey,
        values,
        can_lengthen=can_lengthen & context.is_unconstrained,
        can_shorten=can_shorten & context.is_unconstrained,
    )


def blocks_to_pass(
    round_length: Array, step_blocks: Array | int, common_seeds: Array | bool
) -> Array:
    """The count of blocks above which a round ends: half a step short of its length.

    So it ends with the step that brings it nearest to that length.
    """
    least = jnp.where(common_seeds, LEAST_SAMPLE_PATHS, 0)
    wanted = jnp.maximum(jnp.round(round_length), least)
    return wanted - step_blocks / 2


def add_blocks(
    state: NewtonState, rotations: Array, kinds: Array, values: Array, context: NewtonContext
) -> NewtonState:
    """Clean a step's blocks, add them to the round's totals, and learn from their outliers."""

    def read(rotation: Array, kind: Array, block: Array) -> tuple[RoundTotals, BlockTails]:
        return clean_and_sum(state, rotation, kind, block, context.loss_offset)

    added, found_tails = jax.vmap(read)(rotations, kinds, values)
    if len(values) > 1:
        added = keep_if(
            jnp.asarray(context.common_seeds), count_each_kind_once(added, kinds), added
        )
    totals = jax.tree.map(lambda old, new: old + new.sum(axis=0), state.totals, added)
    is_near = kinds == NEAR
    tails = learn_tails(state.tails, found_tails, is_near, state.round_length, state.blocks_spent)
    return state._replace(blocks_spent=state.blocks_spent + len(values), totals=totals, tails=tails)


def clean_and_sum(
    state: NewtonState, rotation: Array, kind: Array, values: Array, loss_offset: Array
) -> tuple[RoundTotals, BlockTails]:
    """What one block adds to the round's totals, and what it shows of the outliers."""
    last = state.last_estimate
    # A block that is not near has doubled probes.
    expected_curvature = jnp.where(kind == NEAR, last.curvature, FAR_CURVATURE * last.curvature)
    prior = CleaningPrior(
        tails=state.tails,
        curvature=expected_curvature,
        in_long_round=state.in_long_round,
        blocks_spent=state.blocks_spent,
    )
    block = clean_block(values, len(rotation), prior)
    block = block._replace(centre_loss=block.centre_loss + loss_offset)
    return block_totals(block, rotation, kind, last, prior.in_long_round), block.tails


def count_each_kind_once(added: RoundTotals, kinds: Array) -> RoundTotals:
    """Divide what each block has `added` by the number of blocks of its kind in the step.

    Blocks that share their random numbers are one sample, however many they are.
    """

    def divide(totals: RoundTotals, count: Array) -> RoundTotals:
        return jax.tree.map(lambda total: total / count, totals)

    of_same_kind = jnp.sum(kinds == kinds[:, None], axis=0, dtype=added.packed_sums.dtype)
    return jax.vmap(divide)(added, of_same_kind)


def end_round(state: NewtonState, centres: int, context: NewtonContext) -> NewtonState:
    """Advance or retreat, and begin a new round. Each block had this many `centres`."""
    is_integer = context.space.shortest > 0
    means = round_means(state.totals)
    means = with_rounding_noise(means, state.extents, is_integer, context.epsilon)
    estimate = estimate_round(
        means, centres, state.last_estimate, state.tails, context.common_seeds
    )

    progress = judge_progress(state, estimate, means, context)
    noise_here = incumbent_noise(estimate, means.blocks * centres, state.tails)
    has_new_incumbent = progress.incumbent.ceiling < state.incumbent.ceiling
    state = state._replace(
        incumbent_noise=jnp.where(has_new_incumbent, noise_here, state.incumbent_noise)
    )

    advanced = advance(state._replace(incumbent=progress.incumbent), estimate, means, context)
    overflowed = ~jnp.isfinite(advanced.centre + advanced.basis).all()
    blames_last_move = progress.has_risen | progress.has_crashed | overflowed
    retreated = retreat(state, estimate, progress.incumbent, partly=blames_last_move)
    chosen = keep_if(blames_last_move | progress.is_surely_worse, retreated, advanced)

    # A rise may be chance, which is no reason to forget an answer of many rounds.
    may_be_chance = (
        progress.has_risen
        & progress.is_averaging
        & ~progress.has_crashed
        & ~progress.is_surely_worse
    )
    return chosen._replace(
        average=keep_if(may_be_chance, state.average, chosen.average),
        totals=jax.tree.map(jnp.zeros_like, state.totals),
    )
