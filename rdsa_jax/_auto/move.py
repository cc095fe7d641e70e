"""One move of the centre: a Newton step where bends are clear, and a short one where not."""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.frame import Secant
from rdsa_jax._auto.model import Model
from rdsa_jax._auto.signals import TINY, Signals
from rdsa_jax._auto.tuning import Tuning


def length(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector**2))


def fit_bends(tuning: Tuning, model: Model, signals: Signals, floor: Array) -> tuple[Array, Array]:
    """Return the log of the typical damped bend, and of each probe's believed ratio to it."""
    bends, twice = signals.two_sided_bends, len(signals.outer_bends)
    # A doubled probe has a quarter of the noise, so under noise it counts for more.
    louder = (model.bend + 4 * model.damping) / (model.bend + model.damping)
    outer = bends.mean() + louder * (signals.outer_bends - model.sizes.outer_bend)
    outer = jnp.clip(outer, bends.mean() - 2 * model.damping, bends.mean() + 2 * model.damping)
    bends += jnp.pad((1 - model.gain) * (outer - bends[-twice:]), (len(bends) - twice, 0))
    damped = jnp.abs(bends + 4 * model.damping) + floor + model.damping / 10
    logs = jnp.log(damped + jnp.mean(jnp.abs(bends)) / tuning.crash)
    most = 1 + 7 * model.gain
    return logs.mean(), jnp.clip(tuning.reshape * (logs - logs.mean()), -most, most)


def fit_secant(tuning: Tuning, model: Model, move: Array, change: Array, bend: Array) -> Secant:
    """Make the probes conjugate to the last move, as far as the slopes' `change` beats noise."""
    distance = length(move) + TINY
    heading = move / distance
    belief = 1 / (1 + (tuning.clear * model.damping / (distance * model.bend + TINY)) ** 2)
    response = heading + belief * (change / (distance * bend + TINY) - heading)
    along = jnp.sum(response * heading)
    across = (response - along * heading) / jnp.maximum(along, 1 / 4)
    stretch = jnp.clip(along, 1 / 4, 4) ** -0.5
    shear = across / jnp.maximum(1, length(across)) + (1 - stretch) * heading
    return Secant(heading, shear, stretch)
