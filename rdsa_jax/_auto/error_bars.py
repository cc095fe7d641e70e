"""The standard error of `auto`'s answer, and whether to trust it."""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.probing import Convexity
from rdsa_jax._auto.signals import Signals
from rdsa_jax._auto.steering import Steering


def step_scatter(signals: Signals, bend: Array, newton: Array, extents: Array) -> Array:
    """Each parameter's standard deviation in one Newton step."""
    # A step longer than noise could explain is progress, and adds no error.
    noise = jnp.hypot(1.5 * signals.noise, signals.sizes.misfit_size) / bend
    length = jnp.minimum(jnp.linalg.norm(newton), len(signals.slopes) ** 0.5 * noise)
    return extents * length / newton.size**0.5


def propagate(deviation: Array, scatter: Array, gain: Array, efficiency: Array) -> Array:
    """A step removes a part of the old error, and adds some of its own."""
    # Clipped slopes and an imperfect basis make it about 5% less effective than it should be.
    return jnp.hypot((1 - gain * jnp.clip(0.95 * efficiency, 0, 1)) * deviation, gain * scatter)


def standard_error(
    error: Array, steering: Steering, convexity: Convexity, fullest: Array, sweeps: Array
) -> Array:
    """Return `error` with an allowance for what it leaves out, or −1 if it cannot be trusted.

    `sweeps` counts how often each dimension has been probed.
    """
    # The basis takes a few times N sweeps to learn, and until then it hides flat directions.
    unlearned = error.size / sweeps
    averaging = (steering.gain < 0.2) & ~steering.is_drifting() & (unlearned < 1.5)
    quadratic = (convexity.inner_share > 0.6) & (convexity.outer_share > 0.5)
    no_flat_direction = fullest < 0.7
    allowance = 1.04 + 1.4 * unlearned**2
    return jnp.where(averaging & quadratic & no_flat_direction, allowance * error, -1)
