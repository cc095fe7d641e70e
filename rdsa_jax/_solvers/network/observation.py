"""From the losses of one SPSA step to robust slopes, and to the network engine's running means.

A step's losses y come in the order: the plus ends of K probes, their minus ends, and at least two
measurements of the centre. Along a probe, the *slope* is (y₊ − y₋)/2 and the *curvature* is
y₊ + y₋ − 2·y₀. Everything here is in loss units, or their square.

A value more than SURE usual ones is an outlier, and one of CRASH usual ones is a failure.
`blend(old, new, rate)` is old + rate·(new − old).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.network.state import MEMORY, NetworkState
from rdsa_jax._solvers.statistics import CRASH, SURE, TINY, blend, geometric_mean

# All are empirical.
SLOPE_SPEEDUP = 2  # The slopes' mean forgets this many times faster than the other means.
NOISE_SLOWDOWN = 3  # The noise's mean forgets this many times more slowly.
LARGEST_SURGE = 2  # A step's slopes are scaled down if their rms exceeds this many usual ones.


class StepSummary(NamedTuple):
    """What one step shows by itself."""

    slopes: Array  # (K,)
    slope_rms: Array  # their root mean square
    curvature: Array  # the mean over the probes
    curvature_variance: Array  # between the probes
    noise_variance: Array  # between the measurements of the centre
    loss: Array  # the mean at the centre


class ObservedStep(NamedTuple):
    """The engine after a step's losses, and before its move."""

    state: NetworkState  # with the step in its running means
    slopes: Array  # (K,) with outliers limited, to move by
    level: Array  # the step's own loss at the centre


def observe(state: NetworkState, losses: Array, pairs: int, offset: Array) -> ObservedStep:
    """Take in a step of K = `pairs` probes, whose true losses are `losses + offset`.

    Infinity marks a failure.
    """
    step = _summarize(state, losses, pairs, offset)
    state = _update_means(state, step)
    return ObservedStep(state=state, slopes=_limited_slopes(step, state.slope_rms), level=step.loss)


def _summarize(state: NetworkState, losses: Array, pairs: int, offset: Array) -> StepSummary:
    """A step's statistics. A failure counts as its worst loss, so the move leads away from it."""
    lowest = jnp.nan_to_num(losses.min(), posinf=0)  # 0 if every point failed
    heights = losses - lowest
    succeeded = _is_plausible(state, heights)
    worst_height = jnp.max(heights, where=succeeded, initial=0)
    heights = jnp.where(succeeded, heights, worst_height)

    plus = heights[:pairs]
    minus = heights[pairs : 2 * pairs]
    centres = heights[2 * pairs :]
    slopes = (plus - minus) / 2
    curvatures = plus + minus - 2 * centres.mean()

    # One probe shows no scatter, so all of its curvature is taken for scatter.
    curvature_variance = jnp.var(curvatures, ddof=1) if pairs > 1 else curvatures[0] ** 2
    centre_loss = offset + lowest + centres.mean()
    return StepSummary(
        slopes=slopes,
        slope_rms=jnp.sqrt(jnp.mean(slopes**2)),
        curvature=curvatures.mean(),
        curvature_variance=curvature_variance,
        noise_variance=jnp.var(centres, ddof=1),
        loss=jnp.where(succeeded.any(), centre_loss, state.loss),
    )


def _is_plausible(state: NetworkState, heights: Array) -> Array:
    """Which `heights` above the step's lowest loss are neither infinite nor a huge penalty."""
    usual_height = state.slope_rms + jnp.abs(state.curvature)
    has_history = state.slope_rms > 0
    typical_height = jnp.where(has_history, usual_height, geometric_mean(heights))
    return heights < CRASH * typical_height


def _update_means(state: NetworkState, step: StepSummary) -> NetworkState:
    """Blend a step into the means: plain averages at first, and then exponential ones."""
    steps = state.steps + 1
    rate = 1 / jnp.minimum(steps, MEMORY)
    slope_rate = jnp.minimum(SLOPE_SPEEDUP * rate, 1)
    noise_rate = jnp.maximum(1 / steps, rate / NOISE_SLOWDOWN)

    has_earlier_loss = steps > 1
    squared_deviation = has_earlier_loss * (step.loss - state.loss) ** 2
    start_loss = jnp.where(has_earlier_loss, state.incumbent.start_loss, step.loss)
    return state._replace(
        steps=steps,
        slope_rms=blend(state.slope_rms, step.slope_rms, slope_rate),
        curvature=blend(state.curvature, step.curvature, rate),
        curvature_variance=blend(state.curvature_variance, step.curvature_variance, rate),
        noise_variance=blend(state.noise_variance, step.noise_variance, noise_rate),
        loss=blend(state.loss, step.loss, rate),
        loss_variance=blend(state.loss_variance, squared_deviation, rate),
        incumbent=state.incumbent._replace(start_loss=start_loss),
    )


def _limited_slopes(step: StepSummary, usual_rms: Array) -> Array:
    """Clip single slopes that are outliers, and scale all down if the whole step is one."""
    clipped = jnp.clip(step.slopes, -SURE * usual_rms, SURE * usual_rms)
    # Without a surge this is `usual_rms`, which then cancels.
    divisor = jnp.maximum(usual_rms, step.slope_rms / LARGEST_SURGE)
    return clipped * usual_rms / (divisor + TINY)
