"""The standard error of `auto`'s answer, and whether to trust it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.signals import OUTER, Signals, mean

_MEMORY = 1 / 12


class ErrorBars(NamedTuple):
    deviation: Array  # in the unfolded space
    # Running means of ratios that are 1 at a clear quadratic minimum.
    inner_convexity: Array
    outer_convexity: Array


def propagate(
    bars: ErrorBars, signals: Signals, bend: Array, gain: Array, share: float, scatter: Array
) -> ErrorBars:
    """A step removes a part of the old error, and adds `gain * scatter` of its own."""
    inner = jnp.clip(signals.convexity / bend, -2, 2)
    outer = mean(jnp.clip(signals.outer_bends / (OUTER**2 * bend), -3, 3), signals.outer_valid)
    rate = jnp.minimum(_MEMORY * 3, jnp.maximum(gain, _MEMORY))
    inner = bars.inner_convexity + rate * (inner - bars.inner_convexity)
    outer = bars.outer_convexity + rate * (outer - bars.outer_convexity)
    # Clipping, and a basis that is only roughly right, both make a step less effective.
    removed = 0.85 * gain * share * jnp.clip(inner, 0, 1)
    return ErrorBars(jnp.hypot((1 - removed) * bars.deviation, gain * scatter), inner, outer)


def is_settled(bars: ErrorBars, gain: Array, drift: Array, n: int) -> Array:
    averaging = gain < 0.2
    steady = drift < 1 + 3 * (2 / n) ** 0.5
    quadratic = (bars.inner_convexity > 0.6) & (bars.outer_convexity > 0.5)
    return averaging & steady & quadratic
