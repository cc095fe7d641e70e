"""How long the probes are."""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._residuals.frame import Frame
from rdsa_jax._residuals.limits import Limits
from rdsa_jax._residuals.model import Slopes
from rdsa_jax._residuals.noise import divided, length
from rdsa_jax._schemes.base import matmul

SIGNAL_OVER_MISFIT = 2.0  # Beyond this, the level's noise matters more than the slopes'.
SIGNAL_OVER_NOISE = 30.0
BEND_OVER_NOISE = 2.0  # A smaller bend could not be measured.
BEND_OVER_BALANCE = 0.3
SATURATED = 0.7  # With such a bend for its slope, a pair has left the slope behind.
LINEAR_SIZES = 3.0  # Beyond this many sizes nothing counts as linear: parameters also interact.
MOST_GROWTH, MOST_SHRINKING = 3.0, 8.0
CLEAR = 2.0  # times the noise


def aims(misfit: Array, noise: Array, counts: Array) -> tuple[Array, Array]:
    """The bend and the signal that probes aim at.

    A slope's bias is about bend²/signal, and that is kept near the noise of the averaged slope.
    """
    signal = SIGNAL_OVER_MISFIT * counts.size**0.5 * misfit + SIGNAL_OVER_NOISE * noise
    bend = BEND_OVER_NOISE * noise + BEND_OVER_BALANCE * jnp.sqrt(signal) * jnp.sqrt(noise)
    return bend / jnp.maximum(counts.mean(), 1) ** 0.25, signal


def shown(frame: Frame, slopes: Slopes, units: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Each direction's slope and bend, and the noise of that slope."""
    rises = length(matmul(frame.directions, slopes.jacobian) * units)
    return rises, length(slopes.bends * units), noise / jnp.sqrt(2 * slopes.counts + 1e-6)


def is_saturated(rises: Array, bends: Array, blur: Array) -> Array:
    """A second difference has up to √12 times a slope's noise, so this is well beyond it."""
    return (bends > SATURATED * rises) & (bends > 3 * CLEAR * blur)


def adapted(
    frame: Frame, limits: Limits, steepness: Array, rises: Array, bends: Array, blur: Array
) -> Array:
    """The extents that the measured bends call for. `steepness` is each parameter's own slope."""
    extents, share = frame.extents, length(frame.directions / frame.extents)
    # The bend that a probe of the whole extent would have, or is taken to have at the least.
    least = steepness * extents**2 / (LINEAR_SIZES * jnp.maximum(limits.size, extents))
    full = jnp.maximum(bends / share**2, least)
    growth = jnp.where(full > 0, jnp.sqrt(divided(frame.bend, full)), MOST_GROWTH)
    # Along a valley the slopes cancel, which is no sign of a plateau.
    own = jnp.maximum(rises, steepness * frame.lengths)
    retreat = share * jnp.maximum(SATURATED * divided(own, bends), 1 / MOST_SHRINKING)
    growth = jnp.where(is_saturated(own, bends, blur), jnp.minimum(growth, retreat), growth)
    growth = jnp.clip(growth, 1 / MOST_SHRINKING, MOST_GROWTH)
    return jnp.minimum(extents * growth, limits.longest)


def after_failures(caution: Array, failed: Array, passed: Array, chance: Array) -> Array:
    """The share of its extent that a parameter may use.

    It falls when pairs fail more often than `chance`, the rate at which the centres do.
    """
    expected = 1 - (1 - chance) ** 2
    change = (passed * (expected + 0.3) - failed * (1 - expected)) / jnp.maximum(failed + passed, 1)
    return jnp.clip(caution * 4**change, 1e-6, 1)
