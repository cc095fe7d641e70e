"""What a step's pairs of probes do to the slopes, and to the length of later probes.

A pair is two points on a line through the step's centre, along one direction of the basis. It
gives a first difference (slope) and a second difference (curvature) of the outputs. Direction i
belongs to parameter i, whose extent is the most that a probe moves it.

    drop any pair whose curvature is so large that a probe must have crashed
    average the others into the slopes and curvatures
    grow or shrink each extent, by its direction's curvature, failures and crashes
    note which parameters show an effect
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.least_squares.merit import probe_noise_norm
from rdsa_jax._solvers.least_squares.model import SlopeCorrection, add_pairs, slope_correction
from rdsa_jax._solvers.least_squares.pairs import PairDifferences
from rdsa_jax._solvers.least_squares.probe_lengths import (
    DirectionEffects,
    PairOutcomes,
    adapt_extents,
    measure_effects,
)
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.least_squares.stiff import follow_stiff_slopes
from rdsa_jax._solvers.statistics import SURE

# These are tuned, not derived.
CRASH_FACTOR = 10  # times what a probe should change: a larger second difference is a crash
SURE_CURVATURE = 2 * SURE  # norms of the noise at which a curvature alone proves an effect


def learn_from_pairs(
    state: FitState, ranges: ParameterRanges, pairs: PairDifferences, failed: Array
) -> tuple[FitState, SlopeCorrection]:
    """The state after a step's pairs, and what they did to the slopes, for the standard errors.

    `failed` marks the pairs in which a measurement was not finite.
    """
    noise = probe_noise_norm(state)
    crashed = _crashed_pairs(state, pairs)
    pairs = pairs.without(crashed)
    state = follow_stiff_slopes(state, pairs)
    correction = slope_correction(state.derivatives, state.basis, pairs)
    state = state._replace(derivatives=add_pairs(state.derivatives, pairs, correction))

    outcomes = _outcomes_by_direction(pairs, failed, crashed, directions=state.iterate.size)
    effects = measure_effects(state, noise)
    state = adapt_extents(state, ranges, effects, outcomes)
    return _note_effects(state, effects, outcomes, noise), correction


def _crashed_pairs(state: FitState, pairs: PairDifferences) -> Array:
    """Which pairs gave numbers that are finite, but far too large to be a slope or a curvature."""
    curvatures = state.probe_norm(pairs.curvatures(state.derivatives.slopes))
    targets = state.basis.targets
    is_huge = curvatures > CRASH_FACTOR * (targets.change + targets.curvature)
    return is_huge & (pairs.weights > 0)


def _outcomes_by_direction(
    pairs: PairDifferences, failed: Array, crashed: Array, directions: int
) -> PairOutcomes:
    """Gather the pairs' flags by the direction that each pair follows."""
    follows = pairs.membership(directions)
    usable = follows & (pairs.weights > 0)
    return PairOutcomes(
        usable=jnp.sum(usable, axis=1),
        failed=jnp.sum(follows & failed, axis=1),
        any_usable=jnp.any(usable, axis=1),
        any_crashed=jnp.any(follows & crashed, axis=1),
    )


def _note_effects(
    state: FitState, effects: DirectionEffects, outcomes: PairOutcomes, noise: Array
) -> FitState:
    """Record which of the probed parameters are flat, and whether any has a sure effect.

    `noise` is the typical norm of one measurement's error.
    """
    probed = outcomes.any_usable
    shows_effect = outcomes.any_crashed | (probed & ~effects.is_flat)
    has_sure_slope = effects.slopes * jnp.sqrt(state.derivatives.slope_weights) > SURE * noise
    has_sure_curvature = effects.least_curvatures > SURE_CURVATURE * noise
    sees_effect = jnp.any(probed & (has_sure_slope | has_sure_curvature))
    return state._replace(
        has_seen_effect=state.has_seen_effect | sees_effect,
        ever_mattered=state.ever_mattered | shows_effect,
        flat=jnp.where(probed, effects.is_flat, state.flat),
    )
