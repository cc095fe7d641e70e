"""Running estimates of each constraint's value, noise and gradient (its *normal*).

A *block* measures a centre several times, and both ends of K probes around it. A *round* is the
blocks between two moves of the centre. After each round, for each constraint:

    change   = the round's mean value − the running mean
    variance ← the variance of one block's value, pooled with the old estimate
    normal   ← blended with the round's, by the share of its slopes that is signal
    window   ← the round's blocks + the old window, faded, and cut if the change is beyond chance
    mean     ← mean + change · blocks / window
    error    ← √(variance / window + drift variance)

Arrays have one entry for each of the M constraints, in that constraint's own units.

SURE is the number of standard errors that makes a difference real. `divided` gives 0 where
its divisor is 0.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided
from rdsa_jax._solvers.constraints.state import ConstraintState, ConstraintSums
from rdsa_jax._solvers.statistics import SURE, blend

# All are empirical.
RESOLVABLE_VARIANCE = 1e-4  # as a share of change², the least that survives subtracting change²
OLD_VARIANCE_BLOCKS = 8  # the old variance's weight, in blocks, against the round's
LEAST_NORMAL_WEIGHT = 0.3  # of a round's normals however noisy, since they turn as the centre moves
FORGOTTEN_PER_BLOCK = 0.7  # the blocks that a long window forgets for each new one
SURPRISE_POWER = 4  # how sharply a change beyond chance cuts the window
LARGEST_DRIFT = 0.1  # in probes along the normal, the largest change that curvature explains
DRIFT_DECAY = 4  # While a value only drifts, its old drift variance is divided by this each round.


def use_centres_at_first(state: ConstraintState, centre_rows: Array) -> ConstraintState:
    """Until a block is complete, take the means and their errors from a step's centres alone.

    Each of `centre_rows` holds the loss, which is infinite for a failure, and the constraints.
    """
    succeeded = centre_rows[:, :1] < jnp.inf
    values = centre_rows[:, 1:]
    means = jnp.mean(values, axis=0, where=succeeded)
    degrees_of_freedom = len(centre_rows) - 1
    errors = jnp.std(values, axis=0, where=succeeded) / degrees_of_freedom**0.5

    no_block_yet = (state.windows == 0) & (state.sums.blocks == 0)
    use_centres = no_block_yet & succeeded.any()
    return state._replace(
        means=jnp.where(use_centres, means, state.means),
        errors=jnp.where(use_centres, errors, state.errors),
    )


def round_means(sums: ConstraintSums) -> Array:
    """Each constraint's mean value at the centre, over the blocks of this round alone."""
    return sums.values / sums.divisor


def update_estimates(state: ConstraintState, slope_sums: Array) -> ConstraintState:
    """Take in the round whose sums are `state.sums`, as in the pseudocode above.

    `slope_sums` is (K, M): each constraint's slope along each probe, summed over the blocks.
    """
    blocks = state.sums.divisor
    change = round_means(state.sums) - state.means
    variances = _pooled_block_variances(state, change)
    slopes = slope_sums / blocks

    # The squared change that noise can explain: SURE standard errors of a difference of two means.
    by_chance = SURE**2 * variances * (1 / blocks + 1 / jnp.maximum(state.windows, 1))
    windows = blocks + _remaining_windows(state, change, by_chance)
    drift_variances = _drift_variances(state, change**2 - by_chance, slopes)
    return state._replace(
        means=state.means + blocks / windows * change,
        block_variances=variances,
        normals=_blended_normals(state, slopes, variances),
        errors=jnp.sqrt(variances / windows + drift_variances),
        windows=windows,
        drift_variances=drift_variances,
    )


def move_anchors(state: ConstraintState, centre: Array) -> ConstraintState:
    """After `update_estimates`, average the round's `centre` in with the weight of its values.

    Each running mean then belongs to its *anchor*: the same running mean of the centres.
    """
    round_weights = state.sums.divisor / state.windows
    return state._replace(anchors=blend(state.anchors, centre[:, None], round_weights))


def _variances_in_round(sums: ConstraintSums, change: Array) -> Array:
    """The variance of a block's value: between the blocks, or from within them if that is more."""
    blocks = sums.divisor
    # The deviations were taken from the running mean, which is `change` off the round's own mean.
    sum_of_squares = sums.squared_deviations - blocks * change**2
    between_blocks = sum_of_squares / jnp.maximum(blocks - 1, 1)
    is_resolved = (blocks > 1) & (between_blocks > RESOLVABLE_VARIANCE * change**2)
    between_blocks = jnp.where(is_resolved, between_blocks, 0)

    within_blocks = sums.noise_variances / blocks
    return jnp.maximum(between_blocks, within_blocks)


def _pooled_block_variances(state: ConstraintState, change: Array) -> Array:
    """The weighted mean of this round's variance and the old one, if there is an old one.

    A few equal values of a rare event do not show that it has no noise.
    """
    new = _variances_in_round(state.sums, change)
    has_old = state.block_variances > 0
    towards_old = has_old * (state.block_variances - new)
    total_weight = OLD_VARIANCE_BLOCKS + state.sums.divisor
    return new + towards_old * OLD_VARIANCE_BLOCKS / total_weight


def _blended_normals(state: ConstraintState, slopes: Array, block_variances: Array) -> Array:
    """Move the normals towards the round's, as far as its (K, M) `slopes` stand out of noise."""
    blocks = state.sums.divisor
    probe_count = len(slopes)
    squared_steepness = jnp.sum(slopes**2, axis=0)
    by_chance = SURE**2 * probe_count * block_variances / blocks
    signal_share = divided(squared_steepness, squared_steepness + by_chance)

    round_normals = state.sums.normals / blocks
    return blend(state.normals, round_normals, jnp.maximum(signal_share, LEAST_NORMAL_WEIGHT))


def _remaining_windows(state: ConstraintState, change: Array, by_chance: Array) -> Array:
    """In blocks, the weight that the old means keep.

    It always fades a little. It collapses if change² is above what noise gives `by_chance`,
    because the old mean then belongs to a place that the run has left.
    """
    forgotten = FORGOTTEN_PER_BLOCK * state.sums.divisor
    # About window − forgotten for a long window, and never negative for a short one.
    faded = state.windows * divided(state.windows, state.windows + forgotten)
    explained_share = jnp.minimum(divided(by_chance, change**2), 1)
    return faded * explained_share**SURPRISE_POWER


def _drift_variances(state: ConstraintState, beyond_chance: Array, slopes: Array) -> Array:
    """The variance to add to a mean's, given the part of change² that is `beyond_chance`.

    Even without noise, a value shifts a little from move to move with the constraint's curvature.
    A shift that is large beside the (K, M) `slopes`, its change over one probe, is real travel.
    That resets the variance to 0, as `_remaining_windows` then forgets the old mean instead.
    """
    unexplained = jnp.maximum(beyond_chance, 0)
    squared_steepness = jnp.sum(slopes**2, axis=0)
    is_drift = unexplained < LARGEST_DRIFT**2 * squared_steepness
    remembered = state.drift_variances / DRIFT_DECAY
    return jnp.where(is_drift, jnp.maximum(unexplained, remembered), 0)
