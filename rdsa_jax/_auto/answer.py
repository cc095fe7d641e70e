"""The answer: an average of the centres since they last travelled, and its standard error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.model import Model
from rdsa_jax._auto.signals import TINY
from rdsa_jax._auto.tuning import Tuning


class Average(NamedTuple):
    """Variances are along one probe, in units of its length."""

    window: Array
    centre_variance: Array
    covariance: Array
    variance: Array
    wander: Array  # each parameter's squared distance from answer to centre, over that foreseen
    elongation: Array  # the log of its extent's recent growth, beyond that of the others

    def after_move(
        self, tuning: Tuning, gain: Array, kick: Array, lag: Array, step: Array
    ) -> "Average":
        """A move keeps 1 − `gain` of the centre's error and adds the variance `kick`."""
        centre = (1 - gain) ** 2 * self.centre_variance + kick + TINY
        # Each centre weighs in inverse proportion to its variance.
        window = jnp.minimum(self.window * centre / (self.centre_variance + TINY), step - 1)
        # At a low gain that variance is large enough to hide a steady drift. So for the first few
        # 1/gain steps, the window also stops growing while the lag is more than noise would make.
        by_chance = centre + self.variance - 2 * (1 - gain) * self.covariance
        drift = jnp.clip(jnp.mean(lag**2) / (by_chance + TINY) - 1, 0, 1)
        unsettled = (1 - gain) ** 2 / (1 + (self.window * gain / tuning.clear) ** 2)
        window *= 1 - drift * unsettled / (self.window + 1)
        foreseen = (1 + tuning.clear / lag.size**0.5) ** 2 * centre
        window = 1 + window * jnp.minimum(1, foreseen / (jnp.mean(lag**2) + TINY))
        new = 1 / window
        shared = (1 - new) * (1 - gain) * self.covariance
        variance = (1 - new) ** 2 * self.variance + 2 * new * shared + new**2 * centre
        return Average(window, centre, shared + new * centre, variance, *self[4:])

    def adapted(self, lag: Array, growth: Array, elongation: Array) -> "Average":
        """`lag` is in units of each parameter's extent, before the probes grew."""
        ratio = jnp.minimum(lag**2 / (self.centre_variance + TINY), self.window**2)
        return Average(
            self.window,
            self.centre_variance / growth**2,
            self.covariance / growth**2,
            self.variance / growth**2,
            self.wander + (ratio - self.wander) / self.window,
            self.elongation * (1 - 1 / self.window) + elongation,
        )


def standard_error(
    tuning: Tuning, average: Average, model: Model, bias: Array, held: Array
) -> Array:
    """In units of each parameter's extent, or −1 where it cannot be trusted.

    `held` is the share of parameters on a bound. Their probes are too short to show a bend, which
    scatters the bends although no free direction is soft.
    """
    noise = model.sizes.slopes / (model.noise + TINY) * jnp.sqrt(1 - model.gain / 2)
    error = jnp.sqrt(average.variance * jnp.maximum(noise, 1) ** 2 + 2.5 * bias / model.bend**2)
    # Three signs say that the loss bends less along a parameter than the probes yet assume.
    softness = jnp.maximum(jnp.maximum(average.wander, 1), jnp.exp(1.5 * average.elongation))
    uneven = softness.size * (model.sizes.bends**2 - 16 * model.noise**2)
    uneven -= 2 * held * (model.bend / jnp.maximum(1 - held, 1 / softness.size)) ** 2
    uneven = jnp.sqrt(jnp.maximum(uneven, 0))
    softness = jnp.maximum(softness, model.bend / jnp.maximum(model.bend - uneven, TINY))
    bowl = model.sizes.outer_bend > model.bend_error
    # The shape takes about N full steps to learn, and until then it hides soft directions.
    steps = average.window * model.gain
    settled, error = (
        (steps > 1 + average.wander.size / 2) & (average.window > tuning.clear**2),
        error * (1 + (average.wander.size / 2 / steps) ** 2),
    )
    return jnp.where(bowl & settled & (softness < 1.5 * tuning.clear), softness * error, -1)


def may_hide_a_valley(model: Model, n: int) -> Array:
    """Whether one direction's whole bend could come from the probes' length.

    Straight probes leave a flat valley that curves, and so see a bend that grows as the fourth
    power. That raises the doubled probes' mean bend by 1.5/(N + 2) of itself.
    """
    excess = jnp.abs(model.sizes.outer_bend - model.sizes.inner_bend) + 1.5 * model.bend_error
    return excess > 1.5 / (n + 2) * model.bend
