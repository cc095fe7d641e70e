"""Which engine takes a step: the start gives a first guess, and the measurements overrule it.

The Newton engine suits a loss with a smooth basin. The network engine, which is SPSA, suits the
rough losses of networks and policies. Where the number of parameters allows both:

    start with the network engine if 0 < weights_size(start) ≤ LARGEST_WEIGHTS_SIZE
    network → Newton, for good, once the smoothness exceeds HANDOVER_SMOOTHNESS
    Newton → network if one of its first blocks `is_rough`

A *block* measures both ends of N probes, and then their centre. Along a probe, the *slope* is
(y₊ − y₋)/2 and the *curvature* is y₊ + y₋ − 2·y₀.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import Vector, count, total
from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.newton.state import NewtonState
from rdsa_jax._solvers.statistics import SURE, blend

# All are empirical. What a network's first weights look like:
LARGEST_LOG_SPREAD = 2.0  # the standard deviation of log|x|; that of normal draws is 1.1
LARGEST_WEIGHTS_SIZE = 1.2  # the root mean square; that of random angles is 1.8
LEAST_SIGN_SHARE = 0.15  # the share of the weights that the rarer sign has

# When the network engine hands over:
SMOOTH_CURVATURE_PER_SLOPE = 7.0  # where its probes stop growing, which no rough loss reaches
HANDOVER_SMOOTHNESS = 0.7  # the share of recent steps that must look smooth
SMOOTHNESS_RATE = 0.15  # each step's weight in that share, so that it takes eight in a row

# When the Newton engine hands over:
TRIAL_BLOCKS = 12  # It may do so only in its first so many blocks.
CONCAVE_SHARE = 0.25  # a share of probes that curve downwards which no basin has
FLAT_SHARE = 0.5  # likewise, of probes that feel exactly nothing
CONCAVE_DEVIATIONS = 2 * SURE  # how far below 0 such a curvature is, in the noise's deviations
CLEAR_SLOPE = 0.5  # on a scale from 0, where noise explains the slope, to 1


def weights_size(start: Vector) -> Array:
    """The root mean square of a `start` with mixed signs and one scale, as weights have; else 0.

    Zeros, such as a network's biases, do not count in those two tests.
    """

    def sum_of(function: Callable[[Array], Array]) -> Array:
        return total(jax.tree.map(function, start))

    def log_magnitude(x: Array) -> Array:
        return jnp.log(jnp.where(x != 0, jnp.abs(x), 1))  # A zero adds log 1 = 0 to the sums.

    nonzeros = jnp.maximum(sum_of(lambda x: (x != 0).astype(x.dtype)), 1)
    mean_log = sum_of(log_magnitude) / nonzeros
    log_variance = sum_of(lambda x: log_magnitude(x) ** 2) / nonzeros - mean_log**2
    has_one_scale = log_variance < LARGEST_LOG_SPREAD**2

    # If the rarer sign has a share s, the signs add up to ±(1 − 2s)·nonzeros.
    sign_imbalance = jnp.abs(sum_of(jnp.sign))
    has_mixed_signs = sign_imbalance < (1 - 2 * LEAST_SIGN_SHARE) * nonzeros

    root_mean_square = jnp.sqrt(sum_of(jnp.square) / float(count(start)))
    return jnp.where(has_mixed_signs & has_one_scale, root_mean_square, 0)


def update_smoothness(smoothness: Array, network: NetworkState) -> Array:
    """The share of the network engine's recent steps in which the loss looked smooth.

    It does if it curves about equally along all probes, or far more than it slopes.
    """
    curves_evenly = network.is_bowl() | network.is_dome()
    curvature_dominates = network.curvature > SMOOTH_CURVATURE_PER_SLOPE * network.slope_rms
    looks_smooth = curves_evenly | curvature_dominates
    return blend(smoothness, looks_smooth.astype(smoothness.dtype), SMOOTHNESS_RATE)


def is_rough(newton: NewtonState, losses: Array) -> Array:
    """Whether an early block shows a staircase, or a loss that is often concave and has no slope.

    `newton` is that engine's state after the block, and `losses` are the block's.
    """
    n = newton.centre.size
    is_early = newton.blocks_spent <= TRIAL_BLOCKS
    has_estimate = newton.last_estimate.loss < jnp.inf
    found_no_slope = (newton.last_estimate.signal_share < CLEAR_SLOPE) & has_estimate
    is_bumpy = _is_often_concave(losses, n) & found_no_slope
    # Wins and losses tie by chance, and then the centre's repeats within a step differ too.
    repeats_agree = (newton.tails.centre_gap == 0) | newton.shared_draws.are_likely
    is_staircase = _is_staircase(losses, n) & repeats_agree
    return is_early & (is_staircase | is_bumpy)


def _is_often_concave(losses: Array, n: int) -> Array:
    """Whether many of a block's `n` probes curve downwards by more than noise explains."""
    plus = losses[:n]
    minus = losses[n : 2 * n]
    centres = losses[2 * n :]
    curvatures = plus + minus - 2 * centres.mean()
    noise = jnp.std(centres, ddof=1)
    is_concave = curvatures < -CONCAVE_DEVIATIONS * noise
    return jnp.mean(is_concave) > CONCAVE_SHARE


def _is_staircase(losses: Array, n: int) -> Array:
    """Whether most of a block's `n` probes have equal ends, although the loss is not constant."""
    plus = losses[:n]
    minus = losses[n : 2 * n]
    mostly_flat = jnp.mean(plus == minus) > FLAT_SHARE
    varies = losses.max() > losses.min()
    return mostly_flat & varies
