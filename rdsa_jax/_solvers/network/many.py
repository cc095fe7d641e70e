"""The engine for networks and policies, which have no basin to measure.

It is SPSA with many cheap, normalized moves. A probe shifts every parameter by the same share of
its size, with a random sign, and stays short unless the loss proves to be a bowl.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.statistics import (
    CRASH,
    SURE,
    TINY,
    Incumbent,
    blend,
    challenge,
    geometric_mean,
)

FIRST, LONGEST = 0.3, 0.5  # the probes, in sizes: longer ones scramble a network
MOMENTUM = 0.7  # evens out the moves of single episodes or batches
STRIDE = 0.5  # each parameter's normalized move, in probes
COOLING = 50.0  # steps after which moves begin to shorten
BALANCE = 8.0  # the bend that probes aim at, over their slopes
ADAPT = 0.05  # the most that a late step changes the log of their length
LEAP = 1.5  # the factor on probes that lie on a plateau, or are far too short
FAR_SHORT = 0.1  # of the longest, where a start that is small by chance leaves them
TAIL = 0.05  # the share of the run that the answer averages, and twice that in a noisy bowl
MEMORY = 10.0  # steps in the running means
BOWL = 3.0  # the mean bend over the bends' scatter that no network reaches


class Many(NamedTuple):
    centre: Array
    answer: Array
    velocity: Array
    probe: Array
    steps: Array
    slope: Array  # a running root mean square
    bend: Array  # from here on, running means
    uneven: Array  # the bends' variance
    noise: Array  # the centres'
    level: Array
    jitter: Array  # the level's variance
    record: Incumbent
    seen: Array  # whether the run has told one point from another

    def curves(self, sign: int = 1) -> Array:
        """Whether the loss is a bowl, or a dome: it bends about equally along every probe."""
        return (sign * self.bend > BOWL * jnp.sqrt(self.uneven)) & (self.steps > MEMORY / 2)


def start(z: Array) -> Many:
    zero = jnp.zeros((), z.dtype)
    rest: list[Any] = [*[zero] * 7, Incumbent(z, zero + jnp.inf, zero), jnp.array(False)]
    return Many(z, z, jnp.zeros_like(z), zero + FIRST, *rest)


def observe(state: Many, y: Array, k: int, offset: Array) -> tuple[Many, Array]:
    """Update the running means, and return the slopes. A failure counts as the worst value."""
    lowest = jnp.nan_to_num(y.min(), posinf=0)
    y -= lowest
    good = y < CRASH * jnp.where(
        state.slope > 0, state.slope + jnp.abs(state.bend), geometric_mean(y)
    )
    y = jnp.where(good, y, jnp.max(y, where=good, initial=0))
    plus, minus, centres = y[:k], y[k : 2 * k], y[2 * k :]
    slopes, bends = (plus - minus) / 2, plus + minus - 2 * centres.mean()
    steps, latest = state.steps + 1, jnp.sqrt(jnp.mean(slopes**2))
    level = jnp.where(good.any(), offset + lowest + centres.mean(), state.level)
    rate = 1 / jnp.minimum(steps, MEMORY)
    slope = blend(state.slope, latest, jnp.minimum(2 * rate, 1))
    new = state._replace(
        steps=steps,
        slope=slope,
        bend=blend(state.bend, bends.mean(), rate),
        uneven=blend(state.uneven, jnp.var(bends, ddof=1) if k > 1 else bends[0] ** 2, rate),
        noise=blend(state.noise, jnp.var(centres, ddof=1), jnp.maximum(1 / steps, rate / 3)),
        level=blend(state.level, level, rate),
        jitter=blend(state.jitter, (steps > 1) * (level - state.level) ** 2, rate),
        record=state.record._replace(
            start_loss=jnp.where(steps > 1, state.record.start_loss, level)
        ),
    )
    slopes = jnp.clip(slopes, -SURE * slope, SURE * slope)
    return new, slopes * slope / (jnp.maximum(slope, latest / 2) + TINY)


def weights(state: Many, slopes: Array) -> tuple[Array, Array]:
    """The move along each probe, and the stiffness behind it: Newton's, or a normalized one."""
    n, k = state.centre.size, slopes.size
    overlap = 1 + k / n  # Random probes are not orthogonal.
    damping = (k * overlap) ** 0.5 / STRIDE * state.slope * (1 + state.steps / COOLING) ** 0.25
    stiffness = jnp.maximum(state.bend, 0) * overlap + damping / (1 + 3 * state.curves()) + TINY
    # Noise shrinks the move, but no faster than a Kalman filter would.
    signal = 1 - state.noise / 2 / (state.slope**2 + TINY)
    gain = jnp.clip(jnp.maximum(signal, SURE * n / k / state.steps), 0, 1)
    return -gain * slopes / stiffness, stiffness


def next_probe(state: Many, slopes: Array, longest: Array) -> Array:
    """Balance the bend against the slopes. Only a bowl or a plateau lifts the limit."""
    sigma, bowl = jnp.sqrt(state.noise), state.curves()
    fall = jnp.maximum(state.record.start_loss - state.level, sigma)
    aim = BALANCE * jnp.maximum(state.slope, bowl * sigma**0.25 * fall**0.75)
    vote = (aim - state.bend) / (aim + jnp.abs(state.bend) + TINY)
    probe = state.probe * jnp.exp(jnp.maximum(ADAPT, 1 / (state.steps + 2)) * vote)
    probe = jnp.where((probe < FAR_SHORT * longest) & (vote > 1 / 2), LEAP * state.probe, probe)
    probe = jnp.where(bowl, probe, jnp.minimum(probe, jnp.maximum(longest, 0.98 * state.probe)))
    return jnp.where(
        jnp.mean(slopes == 0) > 0.9, jnp.minimum(LEAP * state.probe, 20 * longest), probe
    )


def advance(state: Many, move: Array, probe: Array, comparable: bool) -> Many:
    """Take a `move` in the parameters' units, or go back if the loss has surely risen."""
    velocity, growth = blend(move, state.velocity, MOMENTUM), probe / state.probe
    centre, known = state.centre + velocity, state.steps > MEMORY / 2
    tail = TAIL * (1 + (state.curves() & (state.slope**2 < state.noise)))
    answer = blend(state.answer, centre, 1 / jnp.maximum(1, tail * state.steps))
    error = jnp.sqrt(state.jitter / jnp.minimum(state.steps, 2 * MEMORY))
    margin = jnp.where(known & comparable, SURE * error, jnp.inf)
    record, worse = challenge(
        state.record, state.answer, state.level - margin, state.level + margin
    )
    # These are tried at every step, and the first level is that of one step.
    seen = state.slope**2 > state.noise * jnp.where(known, 1 + SURE / state.steps**0.5, SURE**4)
    seen |= state.level + 2 * margin + SURE * jnp.sqrt(state.jitter) < record.start_loss
    return state._replace(
        centre=jnp.where(worse, record.point, centre),
        answer=jnp.where(worse, record.point, answer),
        velocity=jnp.where(worse, 0, velocity),
        probe=jnp.where(worse, probe / 2, probe),
        slope=state.slope * growth,
        bend=state.bend * growth**2,
        record=record,
        seen=state.seen | seen | state.curves(),
    )
