"""What the steps so far say about the noise, the bend and the bias, and so about probe length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.signals import CENTRES, TINY, Pace, Signals, Sizes, Tails, rms
from rdsa_jax._auto.tuning import Tuning


class Model(NamedTuple):
    sizes: Sizes
    pure_noise: Array  # what one slope's noise would be with very short probes
    noise: Array  # of one slope, roughness included
    capped_noise: Array  # with no more roughness than probes may have
    damping: Array
    bend: Array
    bend_error: Array
    bend_weight: Array  # the steps' worth of evidence in the mean bends
    gain: Array
    blind: Array  # Neither length of probe shows a bend.


def fit_model(
    tuning: Tuning,
    signals: Signals,
    surprises: Array | None,
    floors: tuple[Array, Array],
    tails: Tails,
    old: Sizes,
    bend_weight: Array,
    pace: Pace,
) -> Model:
    """`surprises` are given when the centres share their noise, and so cannot reveal it.

    `floors` are the least noise that rounding the values, and rounding integers, can leave.
    """
    rounding, coarseness = floors
    steady = 2 / (pace.window + 2)
    quick = jnp.maximum(steady, pace.step**-0.5)
    settled = tails.skewed | (~tails.symmetric & (pace.window > tuning.clear**2))

    def follow(size: Array, value: Array, count: int, rate: Array = quick) -> Array:
        """A mean of squares once settled. Before, a mean of logs, which can fall fast."""
        ratio = jnp.where(value > 0, value / (size + TINY), jnp.where(signals.ties, 0.7, 0.01))
        pull = jnp.log(ratio) + 0.5 / count
        pull = jnp.where(tails.symmetric, jnp.minimum(pull, 1), pull)
        chance = tuning.clear / count**0.25
        rate_of_logs = jnp.maximum(rate, 1 - chance / jnp.abs(pull))
        stale = (pull < -tuning.clear / count**0.5) & ~tails.skewed & ~signals.ties
        squares = size**2 + jnp.minimum(rate, steady) * (value**2 - size**2)
        new = jnp.where(settled & ~stale, jnp.sqrt(squares), size * jnp.exp(rate_of_logs * pull))
        return jnp.where(size > 0, jnp.maximum(new, TINY), value)

    k, twice, slow = len(signals.slopes), len(signals.misfits), jnp.minimum(quick, 0.5)
    checked = jnp.mean(signals.checked, dtype=steady.dtype)
    misfits = follow(old.misfits, rms(signals.misfits) / jnp.sqrt(5 * checked + TINY), twice)
    sizes = old._replace(
        centres=follow(old.centres, 1.5**0.5 * rms(signals.centres), CENTRES - 1, slow),
        slopes=follow(old.slopes, rms(signals.slopes), k),
        bends=follow(old.bends, rms(signals.bends - old.inner_bend), k),
        misfits=jnp.where(checked > 0, misfits, old.misfits),
    )
    pure_noise = jnp.maximum(0.5**0.5 * sizes.centres, rounding)
    # Each of the three is noise plus some signal, so the least is nearest to the truth.
    noise = jnp.minimum(jnp.minimum(sizes.slopes, 0.4 * sizes.bends), sizes.misfits)
    noise = jnp.maximum(noise, jnp.maximum(pure_noise, coarseness))
    if surprises is not None:
        sizes = sizes._replace(surprises=follow(old.surprises, rms(surprises), k, slow))
        pure_noise = jnp.maximum(sizes.surprises, rounding)
        noise = jnp.maximum(noise, jnp.minimum(pure_noise, sizes.slopes))

    # The mean bends forget at once when a step clearly disagrees with them.
    spread, inner = 2 * (1 / k + 2 / CENTRES) ** 0.5, signals.bends.mean()
    capped_noise = jnp.minimum(noise, tuning.roughness * pure_noise)
    allowed = tuning.clear * spread * capped_noise
    agreement = (allowed / (jnp.abs(inner - old.inner_bend) + TINY)) ** 2
    weight = bend_weight * (1 - steady / 4)
    weight = jnp.minimum(weight, jnp.maximum(2 * pace.window, jnp.minimum(agreement, pace.step)))
    weight = 1 + jnp.where(agreement < jnp.where(settled, tuning.clear**-2, 1), 0, weight)
    outer = signals.outer_bends.mean() + pace.gain * (inner - signals.bends[-twice:].mean())
    inner = old.inner_bend + (inner - old.inner_bend) / weight
    outer = old.outer_bend + (outer - old.outer_bend) / weight
    error = spread * noise / jnp.sqrt(weight)
    clear = jnp.abs(inner) > tuning.clear * error
    bend = jnp.where(clear, jnp.abs(inner), jnp.maximum(outer, error / 2))
    # Whatever the bend, a Kalman filter moves at most slope / (noise·√age) probes.
    damping = tuning.damping * noise * (pace.step * (2 * pace.window + 1)) ** 0.25 + TINY
    gain = jnp.maximum(bend / (bend + damping), 1 / (pace.step + 1))
    sizes = sizes._replace(inner_bend=inner, outer_bend=outer)
    blind = jnp.maximum(jnp.abs(inner) / tuning.clear, jnp.abs(outer)) < error
    return Model(sizes, pure_noise, noise, capped_noise, damping, bend, error, weight, gain, blind)


def lost_in_noise(tuning: Tuning, model: Model, signals: Signals) -> Array:
    """The probes along which this step saw neither a slope, nor a bend, nor a failure."""
    # A bend is 2.6 times as noisy as a slope.
    response = jnp.maximum(jnp.abs(signals.slopes), jnp.abs(signals.bends) / 2.6)
    # A loss with few values, such as pass or fail, cannot show that much in one step.
    return (response <= tuning.clear * model.capped_noise) & (signals.blocked == 0) & ~signals.ties


def vote_on_length(
    tuning: Tuning, model: Model, signals: Signals, tails: Tails, slope: Array, bias: Array
) -> tuple[Array, Array]:
    """Return a vote, up to 1 for longer probes, and whether a probe found clearly lower ground.

    `slope` is the length of the mean slopes, and `bias` the mean misfit over what is allowed.
    """
    inner, outer, error = model.sizes.inner_bend, model.sizes.outer_bend, model.bend_error
    smooth = jnp.log((tuning.roughness * model.pure_noise + TINY) / (model.noise + TINY))
    # Far probes hide their own bias where a loss turns linear or flat. Only the bends show it.
    parabolic = jnp.minimum(
        outer / (1 - tuning.levelling) - inner + error / 2, 2 * (jnp.abs(inner) + error) - outer
    )
    parabolic = jnp.where(model.blind, 1 / 3, 2 * parabolic / (jnp.abs(outer) + error + TINY))
    allowed = jnp.minimum(jnp.minimum(smooth, parabolic), -jnp.log(bias + TINY))
    needed = jnp.log((slope + TINY) / (tuning.distance * model.bend + TINY))
    near, far = signals.lowest
    downhill = (far < near + 2 * model.pure_noise) & ~tails.symmetric
    downhill &= jnp.minimum(near, far) < -2 * tuning.clear * model.pure_noise
    vote = jnp.clip(jnp.maximum(allowed, jnp.maximum(needed, jnp.where(downhill, 1, -1))), -1, 1)
    # Probes that climb a steep wall say nothing about the valley, so they retreat fast.
    walled = (outer > 4 * jnp.abs(inner) + error) & ~downhill & ~tails.symmetric
    vote = jnp.where(walled, jnp.minimum(vote, jnp.maximum(smooth, -3 * model.gain)), vote)
    return jnp.where(model.sizes.slopes + model.sizes.bends > 4 * TINY, vote, 1), downhill
