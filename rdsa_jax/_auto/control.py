"""The three feedback rules of `auto`: the basis's shape, the probes' length, and the gain."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.signals import Signals, mean, tiny
from rdsa_jax._auto.tuning import Tuning

_RECENT, _LASTING = 1 / 2, 1 / 24


def fit_curvature(
    tuning: Tuning, signals: Signals, crowding: Array, gain: Array, on_axes: Array
) -> tuple[Array, Array]:
    """Return the typical bend, and the log of each direction's believed ratio to it.

    `crowding` is how near each probe comes to the longest allowed. It counts as extra bend, which
    keeps the basis finite along directions that the loss ignores.
    """
    floor = tuning.floor_noise * signals.slope_noise + tuning.floor_slope * signals.mean_slope
    bends = signals.bends + crowding * mean(signals.bends, signals.valid)
    logs = jnp.log(jnp.hypot(bends, floor) + tiny(floor))
    centre = mean(logs, signals.valid)
    excess, bend = jnp.where(signals.valid, logs - centre, 0), jnp.exp(centre)
    real_share = 1 - (2 * signals.slope_noise / bend) ** 2 / (jnp.mean(excess**2) + 1e-12)
    belief = jnp.clip(real_share, tuning.least_reshape * gain**0.15, 1)
    return bend, tuning.reshape_rate * jnp.clip(jnp.where(on_axes, 1, belief) * excess, -8, 8)


def vote_on_length(tuning: Tuning, signals: Signals, bend: Array, gain: Array) -> Array:
    """From −1 for shorter probes to 1 for longer ones."""
    # Long probes drown the noise, so lengthen them until the quadratic model visibly fails.
    allowed = tuning.misfit_noise * signals.noise + tuning.misfit_slope * signals.mean_slope * gain
    fits = jnp.log((allowed + tiny(bend)) / (jnp.abs(signals.misfits) + tiny(bend) / 4))
    # Past a kink or the rim of a well the bend stops growing, and length gains nothing.
    growth = (signals.outer_bends / tuning.least_growth - signals.inner_bends) / bend
    pays = tuning.growth_weight * growth + tuning.travel_weight * gain * signals.mean_slope / bend
    votes = jnp.where(signals.outer_valid, jnp.clip(jnp.minimum(fits, pays), -1, 1), -0.5)
    # Whatever the bias, the probes must see something.
    faint = tuning.least_signal * signals.noise + tiny(bend)
    faint = jnp.log(faint / (signals.median_bend + signals.mean_slope + tiny(bend) / 4))
    return jnp.maximum(jnp.mean(votes), jnp.where(signals.valid.any(), jnp.clip(faint, -1, 1), -1))


class Headings(NamedTuple):
    """A fast and a slow average of the Newton steps' unit directions."""

    mean_headings: Array
    chance_lengths: Array  # their squared lengths if the steps were unrelated

    def lead(self) -> Array:
        """The recent heading, in units of a standard normal vector's length."""
        n = self.mean_headings.shape[1]
        return self.mean_headings[0] * jnp.sqrt(n / (self.chance_lengths[0] + 1e-9))

    def drift(self) -> Array:
        """The slow average's squared length over that by chance."""
        return jnp.sum(self.mean_headings[1] ** 2) / (self.chance_lengths[1] + 1e-9)


def adapt_gain(
    tuning: Tuning, gain: Array, headings: Headings, newton: Array, share: float
) -> tuple[Array, Headings]:
    """Let the gain fall as 1/n, which averages the noise, unless successive steps agree.

    `share` is the fraction of the dimensions that one step probes.
    """
    n, means = newton.size, headings.mean_headings
    heading = newton / (jnp.linalg.norm(newton) + tiny(newton))
    # This is standard normal when the steps are unrelated.
    agreement = jnp.sum(means[1] * heading) * jnp.sqrt(n / (headings.chance_lengths[1] + 1e-9))
    push = tuning.agreement_weight * (6 / n) ** 0.5 * jnp.clip(agreement, -3, 3)
    decayed = gain / (1 + gain * share / tuning.decay_steps)
    rates = jnp.array([_RECENT, _LASTING * share], newton.dtype)
    # What a step has already corrected is no longer evidence.
    keep = (1 - rates) * (1 - tuning.forgetting * gain * share)
    headings = Headings(
        keep[:, None] * means + rates[:, None] * heading,
        keep**2 * headings.chance_lengths + rates**2,
    )
    return decayed * jnp.exp(gain**tuning.agreement_power * push), headings
