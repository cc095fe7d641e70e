"""Choosing the gains that the user left out, from the calibration's survey of the start.

The survey holds slopes dᵀg and curvatures dᵀHd along Gaussian directions d, where g is the gradient
and H the Hessian of a loss with N parameters. From those come

    delta          the probe length δ, at which the survey's curvatures stood clear of the noise
    learning_rate  stable for that curvature, and small enough for a safe first step and a safe walk
    damping        at second order, the level below which the Hessian's eigenvalues are not trusted

A step estimates from the P directions of a *scheme*. If they are random, each parameter's estimate
picks up some of every other's derivative. That *crosstalk* has a variance in proportion to 1/P. A
fixed scheme has none.

On a noisy loss, such as a minibatch's, the slopes never vanish and so the crosstalk never ends. In
a network's many flat directions nothing undoes it, and the weights take a random *walk*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._schemes.base import Scheme
from rdsa_jax._solvers.approximation.calibration import Survey
from rdsa_jax._solvers.approximation.gains import Decay
from rdsa_jax._solvers.approximation.stencil import Stencil

# Spall's standard powers for the decay of SPSA's gains.
LEARNING_RATE_POWER = 0.602
DELTA_POWER = 0.101
FULL_STEPS_PER_DELAY = 2  # The squares of a run's decaying rates add up to about so many delays.

# The rest are tuned.
RUN_PER_DECAY_DELAY = 10  # The gains stay near their first values for one part in so many of a run.
DECAY_DELAY_WITHOUT_BUDGET = 100.0  # in steps
LONGEST_FIRST_STEP = 0.5  # as a share of the parameters' typical size
NEWTON_CROSSTALK_MARGIN = 2  # how strongly crosstalk lowers a Newton step's learning rate
DIAGONAL_SCATTER = 2  # of a diagonal Hessian from one random direction, in traces of the Hessian
LEAST_RELATIVE_DAMPING = 1e-3  # as a share of the Hessian's norm


class Gains(NamedTuple):
    """Named as the keywords of the method's constructor."""

    delta: Decay
    learning_rate: Decay
    damping: Array | None = None  # None at first order


class _Curvature(NamedTuple):
    """What the survey says of the loss's curvature at the start."""

    trace: Array  # of H
    norm: Array  # the Frobenius norm ‖H‖, which bounds the largest eigenvalue
    # What to assume where the loss is nearly linear: g over this is the longest safe first step.
    safe_minimum: Array
    lasting_share: Array  # of g², which noise keeps up however long the run; 0 without noise


def choose_gains(survey: Survey, stencil: Stencil, n: int, size: Array, steps: int | None) -> Gains:
    """Gains for a run of so many `steps`, on `n` parameters of this typical `size`."""
    curvature = _read_curvature(survey, n, size)
    delay = _decay_delay(steps)
    first_delta = _first_delta(survey, stencil.scheme, n, size)

    if stencil.second_order:
        first_rate = _newton_rate(curvature, stencil, n)
        damping = _damping(curvature, stencil, n)
    else:
        first_rate = _gradient_rate(curvature, stencil.scheme, n, delay)
        damping = None
    return Gains(
        delta=Decay(initial=first_delta, power=DELTA_POWER, steps=delay),
        learning_rate=Decay(initial=first_rate, power=LEARNING_RATE_POWER, steps=delay),
        damping=damping,
    )


def _read_curvature(survey: Survey, n: int, size: Array) -> _Curvature:
    """For Gaussian d, dᵀHd has mean trace(H) and variance 2‖H‖², and (dᵀg)² has mean ‖g‖²."""
    total_weight = jnp.where(survey.survey_weight > 0, survey.survey_weight, 1)
    trace = survey.curvature_sum / total_weight
    variance = survey.curvature_squares / total_weight - trace**2
    # Few directions may understate the variance, but ‖H‖² ≥ trace² / N holds for any H.
    norm = jnp.sqrt(jnp.maximum(variance / 2, trace**2 / n))

    slope_per_parameter = jnp.sqrt(survey.slope_squares / total_weight / n)
    safe_minimum = slope_per_parameter / (LONGEST_FIRST_STEP * size)
    saw_anything = safe_minimum + norm > 0

    # Losses that differ by s, with curvature ‖H‖, have gradients that differ by about √(s·‖H‖).
    lasting_square = jnp.sqrt(survey.levels.variance) * norm
    gradient_square = survey.slope_squares / total_weight
    lasting_share = jnp.where(lasting_square > 0, lasting_square / gradient_square, 0)
    return _Curvature(
        trace=trace,
        norm=norm,
        safe_minimum=jnp.where(saw_anything, safe_minimum, 1),
        lasting_share=jnp.minimum(lasting_share, 1),
    )


def _decay_delay(steps: int | None) -> float:
    """For how many steps the gains stay near their first values. `steps` is the run's length."""
    if steps is None:
        return DECAY_DELAY_WITHOUT_BUDGET
    return max(steps / RUN_PER_DECAY_DELAY, 1.0)


def _crosstalk(scheme: Scheme, n: int) -> float:
    """1/P for P random directions, and 0 for a fixed scheme."""
    return 1 / scheme.count(n) if scheme.sampled else 0.0


def _first_delta(survey: Survey, scheme: Scheme, n: int, size: Array) -> Array:
    """The survey's probe length, times (N / ‖d‖²)^¼ for the scheme's directions d.

    The survey's own directions have ‖d‖² ≈ N. The fourth root is the geometric mean of keeping δ
    as it is, and of keeping the probes' distance from the centre.
    """
    squared_length_ratio = n * scheme.unit**2 / scheme.squared_length(n)
    return survey.probe_length(size) * (squared_length_ratio**0.25 / scheme.unit)


def _gradient_rate(curvature: _Curvature, scheme: Scheme, n: int, delay: float) -> Array:
    """The first learning rate of gradient descent: one over the curvature that it must allow for.

    For stability that is ‖H‖ + trace(H)/P. For a safe first step it is the safe minimum times
    √(1 + N/P), as crosstalk lengthens the estimated gradient by about that much. A walk of
    k steps is √k times as long as one, and must be as safe.
    """
    crosstalk = _crosstalk(scheme, n)
    for_stability = curvature.norm + crosstalk * curvature.trace
    for_first_step = curvature.safe_minimum * (1 + crosstalk * n) ** 0.5
    # At the stable rate, a direction of average curvature is pulled back within N/2P steps.
    free_steps = min(crosstalk * n / 2, FULL_STEPS_PER_DELAY * delay)
    for_walk = for_first_step * jnp.sqrt(1 + curvature.lasting_share * free_steps)
    return 1 / jnp.maximum(for_stability, for_walk)


def _newton_rate(curvature: _Curvature, stencil: Stencil, n: int) -> Array:
    """The first learning rate of Newton's method: 1, lowered for each flaw of the estimates."""
    understatement: Array | int = 1
    if not stencil.full_hessian:
        # A diagonal understates the stiffest direction by up to ‖H‖ over the mean eigenvalue.
        positive_trace = jnp.where(curvature.trace > 0, curvature.trace, 1)
        understatement = curvature.norm * n / positive_trace
    for_crosstalk = NEWTON_CROSSTALK_MARGIN * _crosstalk(stencil.scheme, n) * n
    return 1 / (jnp.maximum(understatement, 1) + for_crosstalk)


def _damping(curvature: _Curvature, stencil: Stencil, n: int) -> Array:
    """A floor for the Hessian's eigenvalues. Those below its estimate's own scatter mean nothing.

    For a full Hessian that scatter is taken to be trace(H)·N/√P.
    """
    scatter_of_one_direction = n if stencil.full_hessian else DIAGONAL_SCATTER
    relative_scatter = _crosstalk(stencil.scheme, n) ** 0.5 * scatter_of_one_direction
    scatter = curvature.trace * relative_scatter
    return jnp.maximum(scatter, curvature.safe_minimum) + LEAST_RELATIVE_DAMPING * curvature.norm
