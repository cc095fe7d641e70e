"""How `auto` adapts its probes: their shape to the curvature, their length to noise and bias."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.signals import OUTER, Signals, mean, tiny
from rdsa_jax._auto.tuning import Tuning


def fit_curvature(
    tuning: Tuning, signals: Signals, crowding: Array, gain: Array, on_axes: Array
) -> tuple[Array, Array]:
    """Return the typical bend, and the log of each direction's believed ratio to it.

    `crowding` is how near each probe comes to the longest allowed. It counts as extra bend, which
    keeps the basis finite along directions that the loss ignores.
    """
    floor = tuning.floor_noise * signals.slope_noise + tuning.floor_slope * signals.mean_slope
    bends = signals.bends + crowding * signals.mean_bend
    logs = jnp.log(jnp.hypot(bends, floor) + tiny(floor))
    centre = mean(logs, signals.valid)
    excess, bend = jnp.where(signals.valid, logs - centre, 0), jnp.exp(centre)
    real_share = 1 - (2 * signals.slope_noise / bend) ** 2 / (jnp.mean(excess**2) + 1e-12)
    belief = jnp.clip(real_share, tuning.least_reshape * gain**0.15, 1)
    return bend, tuning.reshape_rate * jnp.clip(jnp.where(on_axes, 1, belief) * excess, -8, 8)


class Convexity(NamedTuple):
    """Running means of the signed bends over the model's. Both are 1 at a quadratic minimum."""

    inner_share: Array
    outer_share: Array

    def clarity(self) -> Array:
        """About 0 when the bends are noise, and above 1 when they are real."""
        return jnp.maximum(2 * self.inner_share - 0.2, 4 * self.outer_share - 0.4)

    def updated(self, signals: Signals, bend: Array, gain: Array) -> "Convexity":
        inner = jnp.clip(signals.convexity / bend, -2, 2)
        outer = mean(jnp.clip(signals.outer_bends / (OUTER**2 * bend), -3, 3), signals.outer_valid)
        rate = jnp.clip(gain, 1 / 12, 1 / 4)
        pairs = zip(self, (inner, outer), strict=True)
        return Convexity(*(old + rate * (new - old) for old, new in pairs))


def vote_on_length(
    tuning: Tuning, signals: Signals, bend: Array, gain: Array, convexity: Convexity, fullest: Array
) -> Array:
    """From −1 for shorter probes to 1 for longer ones."""
    # Long probes drown the noise, so lengthen them until the quadratic model visibly fails.
    allowed = tuning.misfit_noise * signals.noise + tuning.misfit_slope * signals.mean_slope * gain
    fits = jnp.log((allowed + tiny(bend)) / (jnp.abs(signals.misfits) + tiny(bend) / 4))
    # Past a kink or the rim of a well the bend stops growing, and length gains nothing.
    growth = (signals.outer_bends / tuning.least_growth - signals.inner_bends) / bend
    pays = tuning.growth_weight * growth + tuning.travel_weight * gain * signals.mean_slope / bend
    votes = jnp.where(signals.outer_valid, jnp.clip(jnp.minimum(fits, pays), -1, 1), -0.5)
    # Whatever the bias, the probes must see something, unless length has stopped paying.
    faint = tuning.least_signal * signals.noise + tiny(bend)
    faint = jnp.minimum(
        jnp.log(faint / (signals.mean_bend + signals.mean_slope + tiny(bend) / 4)), 1
    )
    saturation = convexity.inner_share - convexity.outer_share * OUTER**2 / tuning.least_growth
    faint -= tuning.saturation_weight * jnp.maximum(saturation, 0)
    vote = jnp.maximum(jnp.mean(votes), jnp.where(signals.valid.any(), jnp.maximum(faint, -1), -1))
    # With signal to spare, stay clear of the longest probe, where crowding distorts the basis.
    ample = (bend > 300 * signals.noise) & (bend > signals.mean_slope)
    return jnp.where(ample, jnp.minimum(vote, jnp.maximum(-jnp.log(3 * fullest), -0.3)), vote)


def resize_rate(tuning: Tuning, gain: Array, share: float, age: Array) -> Array:
    """The log of the most that the length may change: much while moving, little while averaging."""
    steady = tuning.resize_rate * (tuning.resize_floor * gain**0.15 + gain * share**0.5)
    return steady + tuning.early_resize / (1 + age / 2)
