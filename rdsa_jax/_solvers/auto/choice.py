"""Which engine takes a step: the start gives a first guess, and the measurements overrule it."""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.network.many import Many
from rdsa_jax._solvers.newton.state import NewtonState
from rdsa_jax._solvers.statistics import SURE, blend

LOG_SPREAD = 2.0  # the most that weights' logs scatter; those of normal draws scatter by 1.1
LARGEST_WEIGHTS = 1.2  # in root mean square; random angles have 1.8
RARER_SIGN = 0.15  # the least share of the weights that each sign has
SMOOTH = 7.0  # the bend over the slopes at which probes stop growing, which no rough loss reaches
PROOF = 0.7  # the share of recent steps that must agree
RECENT = 0.15  # each step's weight in that share, so that it takes eight in a row
ODD = 0.25  # the share of probes that bend downwards or feel nothing, which no basin has
TRIAL = 12  # blocks in which rounds must find a slope on such a loss


def weights_size(x: Array) -> Array:
    """The root mean square of a start with mixed signs and one scale, and else 0."""
    given = x != 0
    count = jnp.maximum(jnp.sum(given, dtype=x.dtype), 1)
    logs = jnp.log(jnp.where(given, jnp.abs(x), 1))
    spread = jnp.sum(logs**2) / count - (jnp.sum(logs) / count) ** 2
    mixed = jnp.abs(jnp.sum(jnp.sign(x))) < (1 - 2 * RARER_SIGN) * count
    return jnp.where(mixed & (spread < LOG_SPREAD**2), jnp.sqrt(jnp.mean(x**2)), 0)


def smoothness(old: Array, many: Many) -> Array:
    """The share of recent steps in which the loss looked like a basin."""
    smooth = many.curves() | many.curves(-1) | (many.bend > SMOOTH * many.slope)
    return blend(old, smooth.astype(old.dtype), RECENT)


def is_rough(rounds: NewtonState, y: Array) -> Array:
    """Whether an early block shows a loss in steps, or one that bends both ways with no slope."""
    n = rounds.centre.size
    plus, minus, centres = y[:n], y[n : 2 * n], y[2 * n :]
    noise = jnp.std(centres, ddof=1)
    concave = jnp.mean(plus + minus - 2 * centres.mean() < -2 * SURE * noise) > ODD
    stepped = (jnp.mean(plus == minus) > 2 * ODD) & (y.max() > y.min())
    aimless = (rounds.last_estimate.signal_share < 0.5) & (rounds.last_estimate.loss < jnp.inf)
    return (rounds.blocks_spent <= TRIAL) & (stepped | (concave & aimless))
