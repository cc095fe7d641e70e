"""The engine for networks and policies: SPSA with many cheap, normalized moves.

    each step:
        measure the centre, and centre ± each of K probes of random signs in N parameters
        state, slopes = observe(state, losses)                      observation.py
        coefficients  = propose_move(state, slopes)                 −gain · slopes / stiffness
        length        = next_probe_length(state, slopes)            probe_length.py
        state         = advance(state, Σ coefficient · probe, length)

Along a probe, the *slope* is (y₊ − y₋)/2 and the *curvature* is y₊ + y₋ − 2·y₀. A *bowl* is a loss
that curves upwards about equally along every probe, as no network's does. The *incumbent* is the
best answer that the run has surely held.

SURE is the number of standard errors that makes a difference real. TINY keeps a divisor above 0.
`blend(a, b, rate)` is a + rate·(b − a).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import Vector, count
from rdsa_jax._core.trees import keep_if
from rdsa_jax._solvers.network.state import LOSS_WINDOW, NetworkState
from rdsa_jax._solvers.statistics import SURE, TINY, blend, challenge

# All are empirical. These shape the move:
MOMENTUM = 0.7  # evens out the moves of single episodes or batches
STRIDE = 0.5  # each parameter's normalized move, as a share of its shift in a probe
COOLING_STEPS = 50.0  # steps after which moves begin to shorten
COOLING_POWER = 0.25  # They then shorten as steps to the minus this.
BOWL_RELIEF = 3  # In a bowl the damping is divided by 1 + this, which leaves about Newton's move.
KALMAN_FACTOR = 3.0  # The gain stays above this, over the number of probes so far per parameter.

# These shape the answer and its safeguards:
AVERAGED_SHARE = 0.05  # of the run, which the answer averages; twice that in a noisy bowl
RETREAT_DIVISOR = 2  # how many times shorter probes get when the run goes back
EARLY_SIGNAL_RATIO = SURE**4  # the slope² over the noise's variance that is signal during warm-up
FALL_MARGINS = 2  # margins of error by which the loss must have fallen for that to be signal


class ProposedMove(NamedTuple):
    """A move in the span of a step's probes, before momentum."""

    coefficients: Array  # (K,) the move, as a multiple of each probe
    stiffness: Array  # the curvature that the move assumes, in loss units


def propose_move(state: NetworkState, slopes: Array) -> ProposedMove:
    """A damped Newton move against the K `slopes`.

    Where the damping dominates it is a normalized move, whose length ignores the loss's scale.
    """
    pairs = slopes.size
    overlap = 1 + pairs / count(state.centre)  # Random probes are not orthogonal, so moves add up.
    newton_stiffness = jnp.maximum(state.curvature, 0) * overlap
    stiffness = newton_stiffness + _damping(state, pairs, overlap) + TINY
    coefficients = -_gain(state, pairs) * slopes / stiffness
    return ProposedMove(coefficients=coefficients, stiffness=stiffness)


def _damping(state: NetworkState, pairs: int, overlap: float) -> Array:
    """The stiffness at which usual slopes move each parameter by about STRIDE of a probe.

    A sum of K = `pairs` terms with random signs is about √K times one of them. The damping grows
    slowly with the run, and is lower in a bowl.
    """
    normalizing = (pairs * overlap) ** 0.5 / STRIDE * state.slope_rms
    cooling = (1 + state.steps / COOLING_STEPS) ** COOLING_POWER
    return normalizing * cooling / (1 + BOWL_RELIEF * state.is_bowl())


def _gain(state: NetworkState, pairs: int) -> Array:
    """From 0 to 1: the share of the squared slopes that is signal.

    So noise shrinks the move, but no faster than the 1/steps of a Kalman filter.
    """
    slope_noise_variance = state.noise_variance / 2  # of (y₊ − y₋)/2
    signal_share = 1 - slope_noise_variance / (state.slope_rms**2 + TINY)
    least_gain = KALMAN_FACTOR * count(state.centre) / pairs / state.steps
    return jnp.clip(jnp.maximum(signal_share, least_gain), 0, 1)


def advance(
    state: NetworkState, move: Vector, probe_length: Array, losses_comparable: bool
) -> NetworkState:
    """Take a `move` with momentum, or go back to the incumbent if the loss has surely risen.

    The move is in the parameters' units. Under constraints, the losses of different steps are not
    comparable, since they include multipliers that change. The run then never goes back.
    """
    velocity = _blend_vectors(move, state.velocity, MOMENTUM)
    centre = jax.tree.map(jnp.add, state.centre, velocity)
    answer = _averaged_answer(state, centre)

    margin = _loss_margin(state, losses_comparable)
    incumbent, go_back = challenge(
        state.incumbent, state.answer, low=state.loss - margin, high=state.loss + margin
    )
    shows_signal = _has_clear_slopes(state) | _has_clearly_fallen(state, margin)

    growth = probe_length / state.probe_length  # The means must be those of the new probes.
    return state._replace(
        centre=keep_if(go_back, incumbent.point, centre),
        answer=keep_if(go_back, incumbent.point, answer),
        velocity=jax.tree.map(lambda part: jnp.where(go_back, 0, part), velocity),
        probe_length=jnp.where(go_back, probe_length / RETREAT_DIVISOR, probe_length),
        slope_rms=state.slope_rms * growth,
        curvature=state.curvature * growth**2,
        incumbent=incumbent,
        seen_signal=state.seen_signal | shows_signal | state.is_bowl(),
    )


def _averaged_answer(state: NetworkState, centre: Vector) -> Vector:
    """Blend the new `centre` into the answer, a mean over a fixed share of the run."""
    noise_hides_slopes = state.slope_rms**2 < state.noise_variance
    is_noisy_bowl = state.is_bowl() & noise_hides_slopes
    share = AVERAGED_SHARE * (1 + is_noisy_bowl)
    averaged_steps = jnp.maximum(1, share * state.steps)
    return _blend_vectors(state.answer, centre, 1 / averaged_steps)


def _blend_vectors(old: Vector, new: Vector, rate: Array | float) -> Vector:
    return jax.tree.map(lambda a, b: blend(a, b, rate), old, new)


def _loss_margin(state: NetworkState, losses_comparable: bool) -> Array:
    """How far the true loss may be from its running mean. Infinite if that cannot be judged."""
    effective_steps = jnp.minimum(state.steps, LOSS_WINDOW)
    standard_error = jnp.sqrt(state.loss_variance / effective_steps)
    can_judge = state.is_warmed_up() & losses_comparable
    return jnp.where(can_judge, SURE * standard_error, jnp.inf)


def _has_clear_slopes(state: NetworkState) -> Array:
    """Whether the slopes exceed the noise. The bar is high, as this is tried at every step."""
    settled_ratio = 1 + SURE / state.steps**0.5
    least_ratio = jnp.where(state.is_warmed_up(), settled_ratio, EARLY_SIGNAL_RATIO)
    return state.slope_rms**2 > state.noise_variance * least_ratio


def _has_clearly_fallen(state: NetworkState, margin: Array) -> Array:
    """Whether the mean loss, which is known to within `margin`, is surely below the start's."""
    loss_at_most = state.loss + FALL_MARGINS * margin
    start_margin = SURE * jnp.sqrt(state.loss_variance)  # The start's loss is from a single step.
    return loss_at_most + start_margin < state.incumbent.start_loss
