"""How long the probes are. Short ones drown in noise, and long ones are biased by curvature.

Probes come in pairs along the directions of a basis. Direction i belongs to parameter i, and that
parameter's extent is the most that any probe moves it. Here, slope and curvature are the norms of
the outputs' first and second differences over one direction, in the residuals' units.

After each step, an extent whose direction was probed is multiplied by a growth factor:

    growth = √(target curvature / curvature), as curvature goes with the square of a length
    shrink further if the curvature rivals the slope
    outgrow the usual extent only if the outputs look linear, or show nothing
    change less as the averages age
    leap towards the usual extent, if the parameter has never shown an effect
    hold back, or shrink, if the direction's pairs fail more often than chance explains
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.basis import ProbeBasis, ProbeTargets
from rdsa_jax._solvers.least_squares.model import TINY_WEIGHT
from rdsa_jax._solvers.least_squares.norms import norm
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges
from rdsa_jax._solvers.least_squares.state import FitState

# These are tuned, not derived.
CHANGE_PER_RESIDUAL = 2.0  # Beyond this, the intercept's noise matters more than the slopes'.
CHANGE_PER_NOISE = 30.0  # the least target change, in norms of the noise
CURVATURE_PER_NOISE = 2.0  # A smaller curvature could not be measured.
CURVATURE_PER_BALANCE = 0.4  # a share of the curvature at which a slope's bias equals its noise

SATURATION = 0.4  # With this much curvature for its slope, a pair no longer measures that slope.
LINEAR_SIZES = 3.0  # Beyond this many sizes nothing counts as linear: parameters also interact.

MOST_GROWTH = 3.0  # of an extent in one step
MOST_SHRINKAGE = 8.0  # what an extent is divided by at most
LEAST_GROWTH_IF_FLAT = 2  # for a parameter that shows neither slope nor curvature
MOST_GROWTH_IF_UNSEEN = 1.5  # beyond the usual extent, while the slope is lost in the noise
MOST_GROWTH_IF_FAILING = 1.25  # for a direction whose pairs have often failed
MOST_LEAP = 50.0  # for an extent that is far too short, and may overshoot by as much
CALMING_AGE = 30  # steps of averaging, after which a growth factor is cut to its square root
LEAST_GROWTH_POWER = 0.4  # and never further than to this power

FAILURE_RATE_GAIN = 0.3  # the latest step's share in a direction's running rate of failure
MOST_CHANCE_FAILURES = 0.9  # the highest rate of failure that is ever put down to chance
FAILURE_BRAKE = 4  # the power of MOST_GROWTH that is lost at an excess failure rate of 1


class DirectionEffects(NamedTuple):
    """What the pairs so far have shown along each direction. Every field is shaped (N,)."""

    slopes: Array  # in the residuals' units
    axis_slopes: Array  # along the axis of the direction's own parameter, per unit of it
    curvatures: Array  # in the residuals' units. They include noise, so are rather too large.
    least_curvatures: Array  # those less what noise may make, so rather too small
    slope_is_visible: Array  # whether the slope is more than noise
    is_flat: Array  # whether neither that nor the axis slope is


class PairOutcomes(NamedTuple):
    """How each direction's pairs fared in one step. Every field is shaped (N,)."""

    usable: Array  # how many gave a slope
    failed: Array  # how many had a measurement that was not finite
    any_usable: Array
    any_crashed: Array  # whether one gave finite but absurdly large outputs


def probe_targets(residual_norm: Array, noise: Array, slope_weights: Array) -> ProbeTargets:
    """The first and second differences that probes should aim at.

    A slope's bias is about curvature²/change, so it equals the noise at a curvature of
    √(change·noise). Averaging k pairs divides the noise by √k, and hence that curvature by k^¼.

    Args:
        residual_norm: The norm of the mean residuals.
        noise: The typical norm of one measurement's error.
        slope_weights: How many pairs have been averaged along each direction.
    """
    parameters = slope_weights.size
    change = CHANGE_PER_RESIDUAL * parameters**0.5 * residual_norm + CHANGE_PER_NOISE * noise

    measurable = CURVATURE_PER_NOISE * noise
    balanced = CURVATURE_PER_BALANCE * jnp.sqrt(change) * jnp.sqrt(noise)
    pairs_averaged = jnp.maximum(slope_weights.mean(), 1)
    return ProbeTargets(curvature=(measurable + balanced) / pairs_averaged**0.25, change=change)


def measure_effects(state: FitState, noise: Array) -> DirectionEffects:
    """Hold each direction's slope and curvature against `noise`, the typical norm of an error."""
    derivatives = state.derivatives
    noise_bound = state.noise.norm_margin * noise

    slopes = state.probe_norm(matmul(state.basis.directions, derivatives.slopes))
    axis_slopes = state.probe_norm(derivatives.slopes)
    # A central difference has half the variance of a measurement.
    root_precisions = jnp.sqrt(2 * derivatives.slope_weights)
    slope_is_visible = slopes * root_precisions > noise_bound
    axis_is_flat = axis_slopes * state.basis.own_lengths * root_precisions <= noise_bound

    curvatures = state.probe_norm(derivatives.curvatures)
    curvature_noise = noise_bound * jnp.sqrt(_curvature_variances(state))
    return DirectionEffects(
        slopes=slopes,
        axis_slopes=axis_slopes,
        curvatures=curvatures,
        least_curvatures=jnp.sqrt(jnp.maximum(curvatures**2 - curvature_noise**2, 0)),
        slope_is_visible=slope_is_visible,
        is_flat=~slope_is_visible & axis_is_flat,
    )


def _curvature_variances(state: FitState) -> Array:
    """Of each direction's averaged y(+1) + y(−1) − 2·y(0), in variances of one measurement."""
    weights = state.derivatives.curvature_weights + TINY_WEIGHT
    from_probes = 2 / weights
    # Pairs that a bound has cut short magnify the centre's noise as they do their own.
    from_centre = 4 * _prediction_variance(state) / jnp.minimum(weights, 1)
    return from_probes + from_centre


def _prediction_variance(state: FitState) -> Array:
    """Of the model's outputs at the iterate, which stand for y(0), in the same units."""
    offset = state.basis.coordinates_of(state.iterate - state.intercept.point)
    from_slopes = jnp.sum(offset**2 / state.derivatives.slope_precisions)
    return jnp.minimum(1 / jnp.maximum(state.intercept.weight, 1) + from_slopes, 1)


def adapt_extents(
    state: FitState, ranges: ParameterRanges, effects: DirectionEffects, outcomes: PairOutcomes
) -> FitState:
    """Grow or shrink the extents after a step, as in this file's docstring."""
    # Every change of length costs the slopes some weight, and old averages have much to lose.
    power = jnp.maximum(CALMING_AGE / (CALMING_AGE + state.age), LEAST_GROWTH_POWER)
    growth = _growth_by_curvature(state.basis, ranges, effects, power)
    growth = jnp.maximum(growth, _leaps(state, ranges, effects))
    growth = jnp.where(outcomes.any_usable, growth, 1)

    failure_rates = _updated_failure_rates(state.pair_failure_rates, outcomes)
    excess_rates = _excess_failure_rates(failure_rates, state.centre_failure_rate)
    growth = _growth_after_failures(growth, excess_rates, outcomes, power)
    has_leapt = growth > MOST_GROWTH  # Nothing else grows so fast.
    return state._replace(
        # What was measured before a leap is all noise, which the leap would magnify.
        derivatives=state.derivatives.cleared(has_leapt),
        extents=jnp.minimum(state.basis.extents * growth, ranges.longest_extent),
        pair_failure_rates=failure_rates,
    )


def _growth_by_curvature(
    basis: ProbeBasis, ranges: ParameterRanges, effects: DirectionEffects, power: Array
) -> Array:
    """The factor on each extent that the measured curvature calls for, to the `power`."""
    # Whitening may leave a direction shorter than the extents allow.
    share_of_extent = norm(basis.directions / basis.extents)
    growth = _growth_to_target(basis, ranges, effects, share_of_extent)

    # Under heavy noise, the target lies past where a slope means anything. Along a valley the
    # slopes cancel, which is no sign of that, so the parameter's own slope counts too.
    larger_slopes = jnp.maximum(effects.slopes, effects.axis_slopes * basis.own_lengths)
    most_curvatures = SATURATION * larger_slopes
    is_saturated = effects.least_curvatures > most_curvatures
    growth_to_saturation = share_of_extent * divided(most_curvatures, effects.least_curvatures)
    growth = jnp.where(is_saturated, jnp.minimum(growth, growth_to_saturation), growth)

    growth_to_usual = ranges.usual_extent / basis.extents
    most_growth = jnp.maximum(_growth_while_linear(effects, most_curvatures), growth_to_usual)
    growth = jnp.minimum(growth, most_growth)
    growth = jnp.clip(growth, 1 / MOST_SHRINKAGE, MOST_GROWTH)
    return growth**power


def _leaps(state: FitState, ranges: ParameterRanges, effects: DirectionEffects) -> Array:
    """The factor that takes an extent halfway to the usual one in its logarithm, or 0 for no leap.

    A start near zero may leave an extent many powers of ten too short to show anything. But a
    parameter that has once shown an effect is small because of its units, and must not leap.
    """
    growth_to_usual = ranges.usual_extent / state.basis.extents
    shows_nothing = effects.is_flat & (effects.least_curvatures == 0) & ~state.ever_mattered
    leaps = jnp.minimum(jnp.sqrt(growth_to_usual), MOST_LEAP)
    return jnp.where(shows_nothing & (growth_to_usual > 1), leaps, 0)


def _growth_to_target(
    basis: ProbeBasis, ranges: ParameterRanges, effects: DirectionEffects, share_of_extent: Array
) -> Array:
    """The factor at which a probe of a whole extent would have the target curvature.

    The curvature was measured over only `share_of_extent` of that length.
    """
    measured_curvatures = effects.curvatures / share_of_extent**2
    # Whatever was measured, a slope is taken to change by its own size over this distance.
    linear_range = LINEAR_SIZES * jnp.maximum(ranges.size, basis.extents)
    assumed_curvatures = effects.axis_slopes * basis.extents**2 / linear_range
    curvatures = jnp.maximum(measured_curvatures, assumed_curvatures)

    growth = jnp.sqrt(divided(basis.targets.curvature, curvatures))
    growth = jnp.where(curvatures > 0, growth, MOST_GROWTH)
    shows_nothing = effects.is_flat & (effects.least_curvatures == 0)
    return jnp.where(shows_nothing, jnp.maximum(growth, LEAST_GROWTH_IF_FLAT), growth)


def _growth_while_linear(effects: DirectionEffects, most_curvatures: Array) -> Array:
    """How far an extent may grow once it is past its usual length. It is at least 1.

    With a visible slope, it may grow until its curvature, noise included, would saturate it.
    """
    headroom = divided(most_curvatures, effects.curvatures)
    growth = jnp.where(effects.slope_is_visible, headroom, MOST_GROWTH_IF_UNSEEN)
    return jnp.where(effects.curvatures > 0, jnp.maximum(growth, 1), MOST_GROWTH)


def _updated_failure_rates(rates: Array, outcomes: PairOutcomes) -> Array:
    """Move the running rate of each direction that was tried towards this step's rate."""
    tried = outcomes.failed + outcomes.usable
    latest_rates = (outcomes.failed / jnp.maximum(tried, 1)).astype(rates.dtype)
    change = (tried > 0) * (latest_rates - rates)
    return rates + FAILURE_RATE_GAIN * change


def _excess_failure_rates(pair_rates: Array, centre_rate: Array) -> Array:
    """How much more often each direction's pairs fail than chance explains, from 0 to 1.

    The centres show how often a measurement fails whatever the length of the probes.
    """
    expected = 1 - (1 - centre_rate) ** 2  # A pair fails if either of its probes does.
    spread_of_running_rate = jnp.sqrt(FAILURE_RATE_GAIN * expected * (1 - expected))
    by_chance = jnp.minimum(expected + spread_of_running_rate, MOST_CHANCE_FAILURES)
    return jnp.maximum(pair_rates - by_chance, 0) / (1 - by_chance)


def _growth_after_failures(
    growth: Array, excess_rates: Array, outcomes: PairOutcomes, power: Array
) -> Array:
    """Shrink where this step's pairs crashed or mostly failed, and brake where earlier ones did.

    Failures count only by `excess_rates`, their rate beyond chance. The shrinkage is taken to the
    same `power` as the growth was, or chance failures would wear an extent down.
    """
    braked_limit = MOST_GROWTH ** (1 - FAILURE_BRAKE * excess_rates)
    most_growth = jnp.maximum(braked_limit, MOST_GROWTH_IF_FAILING)
    shrinkage = 1 + (MOST_SHRINKAGE - 1) * excess_rates**2
    mostly_failed = outcomes.failed > outcomes.usable
    growth = jnp.where(
        mostly_failed,
        1 / shrinkage**power,
        jnp.where(excess_rates > 0, jnp.minimum(growth, most_growth), growth),
    )
    return jnp.where(outcomes.any_crashed, 1 / MOST_SHRINKAGE, growth)
