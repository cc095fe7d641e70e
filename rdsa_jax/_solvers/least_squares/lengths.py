"""How long the probes are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.frame import Frame
from rdsa_jax._solvers.least_squares.limits import Limits
from rdsa_jax._solvers.least_squares.model import Slopes
from rdsa_jax._solvers.least_squares.noise import length

SIGNAL_OVER_MISFIT = 2.0  # Beyond this, the level's noise matters more than the slopes'.
SIGNAL_OVER_NOISE = 30.0
BEND_OVER_NOISE = 2.0  # A smaller bend could not be measured.
BEND_OVER_BALANCE = 0.3
SATURATED = 0.7  # With such a bend for its slope, a pair has left the slope behind.
LINEAR_SIZES = 3.0  # Beyond this many sizes nothing counts as linear: parameters also interact.
MOST_GROWTH, MOST_SHRINKING = 3.0, 8.0
BLIND_GROWTH, WARY_GROWTH = 1.5, 1.25
WARINESS_GAIN = 0.3


def aims(misfit: Array, noise: Array, counts: Array) -> tuple[Array, Array]:
    """The bend and the signal that probes aim at.

    A slope's bias is about bend²/signal, and that is kept near the noise of the averaged slope.
    """
    signal = SIGNAL_OVER_MISFIT * counts.size**0.5 * misfit + SIGNAL_OVER_NOISE * noise
    bend = BEND_OVER_NOISE * noise + BEND_OVER_BALANCE * jnp.sqrt(signal) * jnp.sqrt(noise)
    return bend / jnp.maximum(counts.mean(), 1) ** 0.25, signal


class Shown(NamedTuple):
    """What the pairs so far have shown along each of the frame's directions, as lengths."""

    steepness: Array  # the slope of the direction's own parameter
    rises: Array
    bends: Array  # with their noise, so rather too large
    sure_bends: Array  # less what noise may make, so rather too small
    visible: Array  # whether the rise is more than noise
    idle: Array  # whether neither that nor the parameter's own slope is


def shown(frame: Frame, slopes: Slopes, units: Array, noise: Array, centres: Array) -> Shown:
    """`noise` is a length that one measurement's noise rarely exceeds."""
    rises = length(matmul(frame.directions, slopes.jacobian) * units)
    bends = length(slopes.bends * units)
    blur = noise * jnp.sqrt(2 / (slopes.bend_counts + 1e-6) + 4 / jnp.maximum(centres, 1))
    sure = jnp.sqrt(jnp.maximum(bends**2 - blur**2, 0))
    visible = rises * jnp.sqrt(2 * slopes.counts) > noise
    steepness = length(slopes.jacobian * units)
    idle = ~visible & (steepness * frame.lengths * jnp.sqrt(2 * slopes.counts) <= noise)
    return Shown(steepness, rises, bends, sure, visible, idle)


def growth_of(frame: Frame, limits: Limits, seen: Shown) -> Array:
    """The factor on each extent that the measured bends call for."""
    extents, share = frame.extents, length(frame.directions / frame.extents)
    # The bend that a probe of the whole extent would have, or is taken to have at the least.
    least = seen.steepness * extents**2 / (LINEAR_SIZES * jnp.maximum(limits.size, extents))
    full = jnp.maximum(seen.bends / share**2, least)
    growth = jnp.where(full > 0, jnp.sqrt(divided(frame.bend, full)), MOST_GROWTH)
    growth = jnp.where(seen.idle & (seen.sure_bends == 0), jnp.maximum(growth, 2), growth)
    # Under heavy noise that aim is past where a slope means anything. Along a valley the slopes
    # cancel, which is no sign of that, so the parameter's own slope counts too.
    allowed = SATURATED * jnp.maximum(seen.rises, seen.steepness * frame.lengths)
    retreat = share * divided(allowed, seen.sure_bends)
    growth = jnp.where(seen.sure_bends > allowed, jnp.minimum(growth, retreat), growth)
    # A probe grows past the usual only if it is shown to be linear, or shows nothing at all.
    beyond = jnp.where(seen.visible, divided(allowed, seen.bends), BLIND_GROWTH)
    beyond = jnp.where(seen.bends > 0, jnp.maximum(beyond, 1), MOST_GROWTH)
    growth = jnp.minimum(growth, jnp.maximum(beyond, limits.usual / extents))
    return jnp.clip(growth, 1 / MOST_SHRINKING, MOST_GROWTH)


def after_failures(growth: Array, failed: Array, wariness: Array, chance: Array) -> Array:
    """Limit the extents' growth by `wariness`, the share of a direction's recent pairs that failed.

    They shrink only as far as that is above what `chance`, the centres' rate of failure, explains.
    """
    expected = 1 - (1 - chance) ** 2
    explained = jnp.minimum(expected + jnp.sqrt(WARINESS_GAIN * expected * (1 - expected)), 0.9)
    excess = jnp.maximum(wariness - explained, 0) / (1 - explained)
    most = jnp.maximum(MOST_GROWTH ** (1 - 4 * excess), WARY_GROWTH)
    return jnp.where(failed, 1 / (1 + (MOST_SHRINKING - 1) * excess**2), jnp.minimum(growth, most))
