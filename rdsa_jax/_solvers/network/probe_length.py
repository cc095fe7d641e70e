"""How long the network engine's next probes are.

A probe shifts every parameter by its *length* times that parameter's *size* (its usual scale).
Along a probe, the *slope* (y₊ − y₋)/2 grows with the length, and the *curvature* y₊ + y₋ − 2·y₀
with its square. So the length sets their ratio, and is adapted until that ratio meets a target:

    imbalance = (target − curvature) / (target + |curvature|)         between −1 and 1
    length    ← length · exp(rate · imbalance), or a leap if it is far too short
    hold it below a limit, unless the loss is a bowl
    hold it below a length that has led above the start              check_back.py
    on a plateau, leap instead

A *bowl* is a loss that curves upwards about equally along every probe, as no network's does.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.statistics import TINY

# All are empirical.
LONGEST_PROBE = 0.5  # in sizes, the usual limit: longer probes scramble a network
CURVATURE_PER_SLOPE = 8.0  # the ratio that probes aim at
FALL_POWER = 0.75  # in a bowl, the weight of the loss's fall in a geometric mean with its noise
LEAST_RATE = 0.05  # the most that a late step changes the logarithm of the length
RATE_DELAY = 2  # Until then the rate is 1 / (steps + this).
LEAP = 1.5  # the factor on probes that lie on a plateau, or are far too short
FAR_TOO_SHORT = 0.1  # as a share of the limit, where a start that is small by chance leaves them
CLEAR_IMBALANCE = 0.5  # Such probes leap only above this: at under a third of the target curvature.
LEAST_KNOWN_LIMIT = 0.02  # as a share of the limit, the least to which a check can lower it
SHRINK_TO_LIMIT = 0.98  # the factor per step on probes that are above the limit
PLATEAU_SHARE = 0.9  # A step is on a plateau if more than this share of its slopes is exactly 0.
PLATEAU_REACH = 20  # as a multiple of the limit, how long probes may get on a plateau


def next_probe_length(state: NetworkState, slopes: Array, limit: Array | float) -> Array:
    """The length, in sizes, after a step with these `slopes`. See the pseudocode above."""
    length = _adapted_length(state, limit)
    gradual_limit = jnp.maximum(limit, SHRINK_TO_LIMIT * state.probe_length)
    length = jnp.where(state.is_bowl(), length, jnp.minimum(length, gradual_limit))

    # The floor keeps a false alarm from stalling a run whose start was far too small.
    known_limit = jnp.maximum(state.longest_probe, LEAST_KNOWN_LIMIT * limit)
    length = jnp.where(state.longest_probe > 0, jnp.minimum(length, known_limit), length)

    on_plateau = jnp.mean(slopes == 0) > PLATEAU_SHARE
    length_on_plateau = jnp.minimum(LEAP * state.probe_length, PLATEAU_REACH * limit)
    return jnp.where(on_plateau, length_on_plateau, length)


def _adapted_length(state: NetworkState, limit: Array | float) -> Array:
    """Lengthen probes whose curvature is below its target, and shorten those above it."""
    target = _target_curvature(state)
    imbalance = (target - state.curvature) / (target + jnp.abs(state.curvature) + TINY)
    rate = jnp.maximum(LEAST_RATE, 1 / (state.steps + RATE_DELAY))
    length = state.probe_length * jnp.exp(rate * imbalance)

    is_far_too_short = (length < FAR_TOO_SHORT * limit) & (imbalance > CLEAR_IMBALANCE)
    return jnp.where(is_far_too_short, LEAP * state.probe_length, length)


def _target_curvature(state: NetworkState) -> Array:
    """CURVATURE_PER_SLOPE times the usual slope, in loss units.

    In a bowl the slope counts as at least σ^¼·F^¾, for the noise σ and the loss's fall F so far.
    So noisy probes stay long there, even as the slope vanishes at the minimum.
    """
    noise = jnp.sqrt(state.noise_variance)
    fall = jnp.maximum(state.incumbent.start_loss - state.loss, noise)
    least_slope = state.is_bowl() * noise ** (1 - FALL_POWER) * fall**FALL_POWER
    return CURVATURE_PER_SLOPE * jnp.maximum(state.slope_rms, least_slope)
