"""How many blocks the next round gets.

A *block* measures the centre ± each of N *probes*, and gives the *slope* (y₊ − y₋)/2 along each. A
*round* averages the blocks at one centre, and then moves. It is a single block while the loss
keeps falling. Once noise hides the slope, rounds lengthen until their mean slope stands out:

    length = length · √(the mean square slope that is wanted / that which was found)

Each change is limited, and no round takes much more than a sixth of the run so far.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.move import FinishedRound
from rdsa_jax._solvers.newton.state import NewtonState
from rdsa_jax._solvers.statistics import LIKELY, TINY, chi_square_bound

# Found by tuning.
WANTED_SLOPE = 2.2  # the mean square slope over its noise to aim at; noisy moves alone make 2
LEAST_FACTOR = 0.5  # on the length, per round
MOST_FACTOR = 1.25  # Rounds lengthen slowly, as a long one is dear if the slope comes back.
MOST_FACTOR_PER_GROWTH = 1.4  # The factor is also at most this times that on the probes.
LONGEST_SHARE = 1 / 6  # of the blocks so far, that a round may take beyond `ALWAYS_ALLOWED`
ALWAYS_ALLOWED = 2  # blocks in a round
FIRST_LONG_ROUND = 1.6  # It rounds to two blocks, and one clear slope ends it.
STALL_DIVISOR = 2  # Each round divides the count of stalls by this.
STALLED = 1.2  # a count of stalls that two in a row exceed

ROUNDS_TO_ONE = 1.5  # a length below which a round is a single block


def count_stalls(state: NewtonState, estimate: RoundEstimate) -> Array:
    """A fading count of rounds whose loss fell by less than one value's standard deviation."""
    value_deviation = jnp.sqrt(2 * estimate.centre_noise)  # A slope has half a value's variance.
    has_stalled = estimate.loss > state.last_estimate.loss - value_deviation
    return state.stalls / STALL_DIVISOR + has_stalled


def needs_long_round(finished: FinishedRound, stalls: Array, common_seeds: Array | bool) -> Array:
    """Whether the next round must have at least two blocks.

    It must once single blocks get nowhere, or the constraints' noise explains the whole move. With
    common random numbers it always must, as one block sees only one sample path.
    """
    move = finished.move
    was_single_block = finished.means.blocks == 1
    gets_nowhere = (stalls > STALLED) | (finished.estimate.signal_share == 0)
    is_not_pushed = move.mean_square_slope < jnp.inf  # by constraints, which is progress too
    is_stuck = was_single_block & gets_nowhere & is_not_pushed
    is_constraint_noise = (move.mean_square_slope == 0) & (move.constraint_variance > 0)
    return is_stuck | (common_seeds | is_constraint_noise)


def next_round_length(
    state: NewtonState,
    estimate: RoundEstimate,
    mean_square_slope: Array,
    must_be_long: Array,
    probe_growth: Array,
) -> Array:
    """Enough blocks for a clear slope, unless shorter probes are about to lower the noise.

    `probe_growth` is the factor by which the probes' length has just changed.
    """
    chance_factor = chi_square_bound(state.centre.size, LIKELY)
    wanted = WANTED_SLOPE * chance_factor * estimate.mean_slope_variance
    shortfall = wanted / (mean_square_slope + TINY)
    most_factor = jnp.minimum(MOST_FACTOR_PER_GROWTH * probe_growth, MOST_FACTOR)
    factor = jnp.clip(jnp.sqrt(shortfall), LEAST_FACTOR, most_factor)

    longest = ALWAYS_ALLOWED + LONGEST_SHARE * state.blocks_spent
    blocks = jnp.clip(state.round_length * factor, 1, longest)
    if_long = jnp.maximum(blocks, FIRST_LONG_ROUND)
    otherwise = jnp.where(blocks < ROUNDS_TO_ONE, 1, blocks)
    return jnp.where(must_be_long, if_long, otherwise)
