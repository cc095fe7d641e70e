"""How far `auto` steps: its gain, and whether to take the last step back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.probing import Convexity
from rdsa_jax._auto.signals import Signals, tiny
from rdsa_jax._auto.tuning import Tuning

_RECENT, _LASTING = 1 / 2, 1 / 24


class Steering(NamedTuple):
    gain: Array
    mean_headings: Array  # a fast and a slow average of the Newton steps' unit directions
    chance_lengths: Array  # their squared lengths if the steps were unrelated
    signal_share: Array  # of the slopes' variance, the part that noise does not explain
    accepted_level: Array
    step_limit: Array  # in probe lengths

    @classmethod
    def start(cls, tuning: Tuning, n: int, dtype: Any) -> "Steering":
        values = (1, jnp.zeros((2, n)), jnp.zeros(2), 0, jnp.inf, tuning.longest_step / 2)
        return cls(*(jnp.array(value, dtype) for value in values))

    def _standardized(self, which: int) -> Array:
        """An average heading, whose entries are standard normal if the steps are unrelated."""
        heading = self.mean_headings[which]
        return heading * jnp.sqrt(heading.size / (self.chance_lengths[which] + 1e-9))

    def lead(self) -> Array:
        return self._standardized(0)

    def agreement(self, heading: Array) -> Array:
        return jnp.sum(self._standardized(1) * heading)

    def is_drifting(self) -> Array:
        lasting = self._standardized(1)
        return jnp.mean(lasting**2) > 1 + 3 * (2 / lasting.size) ** 0.5


def steer(
    tuning: Tuning, old: Steering, signals: Signals, newton: Array, share: float, age: Array
) -> tuple[Steering, Array]:
    """Return the new steering, and whether the last step is rejected.

    `share` is the fraction of the dimensions that one step probes.
    """
    # Longer runs make more comparisons, so they ask for clearer evidence.
    doubt = signals.sizes.centre_noise * (1 - jnp.log(old.gain) / 2) + signals.noise / 100
    improved = old.accepted_level - signals.level > tuning.clear_drop * doubt
    rejected = ~(signals.level <= old.accepted_level + tuning.clear_rise * doubt)
    # A level that was accepted by luck must not block every later step.
    gave_up = old.step_limit < tuning.longest_step / 10
    accept_level = (~rejected | gave_up) & jnp.isfinite(signals.level)

    # The gain falls as 1/n, which averages the noise, unless successive steps agree.
    heading = newton / (jnp.linalg.norm(newton) + tiny(newton))
    agreement = jnp.clip(old.agreement(heading), -3, 3) * (6 / newton.size) ** 0.5
    push = tuning.agreement_weight * old.gain**tuning.agreement_power * agreement
    gain = old.gain / (1 + old.gain * share / tuning.decay_steps) * jnp.exp(push)

    rates = jnp.array([_RECENT, _LASTING * share], newton.dtype)
    # What a step has already corrected is no longer evidence.
    keep = (1 - rates) * (1 - tuning.forgetting * old.gain * share)
    noise_share = (1.2 * signals.slope_noise / (signals.mean_slope + tiny(newton))) ** 2
    surprise = jnp.maximum(1 - noise_share, -2) - old.signal_share
    limit = old.step_limit * jnp.where(rejected, 0.5, 1.4)
    new = Steering(
        gain=jnp.minimum(jnp.where(improved, tuning.reward * old.gain, gain), 1),
        mean_headings=keep[:, None] * old.mean_headings + rates[:, None] * heading,
        chance_lengths=keep**2 * old.chance_lengths + rates**2,
        signal_share=old.signal_share + jnp.maximum(1 / (age + 1), 0.05) * surprise,
        accepted_level=jnp.where(accept_level, signals.level, old.accepted_level),
        step_limit=jnp.clip(limit, 0.1, tuning.longest_step),
    )
    return new, rejected


def step_factor(
    tuning: Tuning,
    steering: Steering,
    convexity: Convexity,
    newton: Array,
    log_excess: Array,
    share: float,
) -> Array:
    """The share of the Newton step to take: the gain, less some caution."""
    # Unequal bends mean that the basis is still wrong, and a full step would overshoot.
    factor = steering.gain / (1 + tuning.caution * steering.gain * jnp.linalg.norm(log_excess))
    # With neither a slope nor a bend in sight, a full step would only wander.
    factor *= jnp.clip(
        jnp.maximum(2 * steering.signal_share, convexity.clarity()), tuning.blind_gain, 1
    )
    if share < 1:
        # The gain takes 1/share steps to react. Until then, do not chase pure noise.
        factor = jnp.minimum(factor, jnp.maximum(steering.signal_share, 0.01))
    return jnp.minimum(factor, steering.step_limit / (jnp.linalg.norm(newton) + 1e-20))
