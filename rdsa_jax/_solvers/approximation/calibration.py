"""Measuring noise, slope and curvature around the start, so that gains can be chosen from them.

The parameters x stay where they are for a few *rounds*. A *probe* is a measurement at x ± length·d,
and the `Survey` sums up what the rounds have found. Each round does this:

    draw 4 Gaussian directions d, and measure the 8 probes y±
    take 3 more measurements, of the centre y₀ = f(x), whose scatter shows the noise
    add the slopes (y₊ − y₋) / (2·length) and curvatures |y₊ + y₋ − 2y₀| / length² to the survey
    change the length, so that the second differences y₊ + y₋ − 2y₀ come to 30 times the noise

Noise may vanish at the start itself, and the probes would then shorten for lack of it. So once
they are shorter than at first, two of the 3 *noise measurements* repeat a pair of probes instead.

If each round sees its own minibatch, repeats within a round agree, and only the changes of y₀ from
round to round show the noise. The survey keeps those too.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.leaves import Factored, Leaves, Vector, shifted, total
from rdsa_jax._core.request import LeafRequest, Observed, Request
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain, DomainPart
from rdsa_jax._schemes.base import Scheme
from rdsa_jax._schemes.dense import Gaussian
from rdsa_jax._schemes.low_rank import LowRank
from rdsa_jax._solvers.approximation.placement import (
    Placement,
    clip_to_quarter_period,
    fit_in_box,
    fit_in_period,
)

# None of these numbers is derived: they are tuned.
DIRECTIONS = 4  # in each round
NOISE_MEASUREMENTS = 3  # in each round
ROUND_COST = 2 * DIRECTIONS + NOISE_MEASUREMENTS
MOST_ROUNDS = 6
BUDGET_PER_CALIBRATION = 10  # The rounds take about one part in this many of a small budget.

SMALLEST_TELLING_START = 1e-3  # A start nearer to zero says nothing of the parameters' size.
FIRST_LENGTH = 0.1  # of the probes, as a share of the parameters' typical size
GAUSSIAN_REACH = 3  # standard deviations of a direction's entry for which room is made
TARGET_SIGNAL_TO_NOISE = 30  # the wanted ratio of second differences to the noise
ROUNDING_STEPS_AS_NOISE = 30  # so that even an exact loss has some noise
FASTEST_SHORTENING = 0.4  # of the probes, in one round
FASTEST_LENGTHENING = 2
LEAST_PROBE_FACTOR = 0.03  # the limits on the probes' length, relative to the first
LARGEST_PROBE_FACTOR = 4


class Levels(NamedTuple):
    """The rounds' losses at the start. They are all equal if the loss is deterministic."""

    rounds: Array
    last: Array
    squared_changes: Array  # the sum over successive rounds, less what rounding explains

    @property
    def variance(self) -> Array:
        """Of one level. A change has twice as much."""
        return self.squared_changes / 2 / jnp.maximum(self.rounds - 1, 1)


class Survey(NamedTuple):
    """Running sums over the rounds. g is the gradient, H the Hessian and d a Gaussian direction."""

    probe_factor: Array  # the next round's probe length, relative to the first round's
    noise_squares: Array  # the sum of the squared deviations that noise caused
    noise_count: Array  # the degrees of freedom of that sum
    survey_weight: Array  # the sum of the directions' weights in the three sums below
    slope_squares: Array  # the weighted sum of (dᵀg)²
    curvature_sum: Array  # the weighted sum of |dᵀHd|
    curvature_squares: Array  # the weighted sum of (dᵀHd)²
    levels: Levels  # how y₀ differs between the rounds

    @classmethod
    def empty(cls, dtype: DTypeLike) -> "Survey":
        """The survey before any round. Each field has a buffer of its own, so it can be donated."""
        return cls(
            probe_factor=jnp.ones((), dtype),
            noise_squares=jnp.zeros((), dtype),
            noise_count=jnp.zeros((), dtype),
            survey_weight=jnp.zeros((), dtype),
            slope_squares=jnp.zeros((), dtype),
            curvature_sum=jnp.zeros((), dtype),
            curvature_squares=jnp.zeros((), dtype),
            levels=Levels._make(jnp.zeros((), dtype) for _ in Levels._fields),
        )

    def probe_length(self, size: Array) -> Array:
        """The length that the survey has arrived at, for parameters of this typical size."""
        return FIRST_LENGTH * size * self.probe_factor


class _Round(NamedTuple):
    """How a round's points were laid out. It is the request's memo."""

    length: Array  # of the probes
    length_factors: Vector  # for each parameter, to fit its bounds, period or whole numbers
    is_at_start: Array | bool  # false if the centre had to make room for the probes
    repeats_probes: Array  # whether two of the noise measurements repeat the first pair of probes


class _Pairs(NamedTuple):
    """What a round's pairs of probes found, with an entry for each direction."""

    succeeded: Array  # If not, the two differences say nothing.
    first_differences: Array  # y₊ − y₋
    second_differences: Array  # |y₊ + y₋ − 2y₀|, and 0 where the pair failed


def count_rounds(budget: int | None) -> int:
    """How many rounds a budget of measurements can afford. There is always one."""
    if budget is None:
        return MOST_ROUNDS
    affordable = budget // (BUDGET_PER_CALIBRATION * ROUND_COST)
    return min(max(affordable, 1), MOST_ROUNDS)


def typical_size(domain: Domain, x: Vector) -> Array:
    """One length over which the parameters may plausibly move.

    It is the root mean square of `x`, or 1 if the user gave scales, which `x` is already divided
    by. It is never more than the widest pair of bounds allows.
    """

    def square(part: DomainPart, x: Array) -> Array:
        if part.period is None:
            return x**2
        # Where an angle starts says nothing of how far it may go.
        one_radian = part.period / (2 * jnp.pi)
        return jnp.where(jnp.isinf(part.period), x, one_radian) ** 2

    root_mean_square = jnp.sqrt(total(domain.map(square, x)) / float(domain.n))

    if domain.scale is None:
        size = jnp.where(root_mean_square > SMALLEST_TELLING_START, root_mean_square, 1)
    else:
        size = jnp.ones_like(root_mean_square)

    if domain.box is None:
        return size
    widest = jnp.max(domain.box.upper - domain.box.lower)
    return jnp.where(widest > 0, jnp.minimum(size, widest), size)


def ask(
    scheme: Scheme, domain: Domain, x: Vector, survey: Survey, key: Array
) -> Request | LeafRequest:
    """One round's points: every probe along +d, every one along −d, and the noise measurements."""
    length = survey.probe_length(typical_size(domain, x))
    repeats_probes = survey.probe_factor < 1
    if isinstance(x, tuple):
        return _ask_by_leaf(scheme, domain, x, length, repeats_probes, key)

    centre, length_factors = _fit_to_domain(domain, x, length)
    directions = jax.random.normal(key, (DIRECTIONS, x.size), x.dtype)
    # The noise is measured at 0, +d and −d for the first direction d, or three times at 0.
    repeated_direction = jnp.where(repeats_probes, directions[0], 0)
    noise_directions = repeated_direction * jnp.array([[0], [1], [-1]], x.dtype)
    all_directions = jnp.concatenate([directions, -directions, noise_directions])

    moves = clip_to_quarter_period(length * length_factors * all_directions, domain.period)
    return Request(
        table=moves,
        expand=lambda move: (centre + move)[None],
        points_per_row=1,
        centre=centre,
        memo=_Round(
            length=length,
            length_factors=length_factors,
            is_at_start=_is_at_start(domain, centre, x),
            repeats_probes=repeats_probes,
        ),
    )


def _ask_by_leaf(
    scheme: Scheme, domain: Domain, x: Leaves, length: Array, repeats_probes: Array, key: Array
) -> LeafRequest:
    """The same for a large model. A scheme of low rank is surveyed along its own directions."""
    surveying = Gaussian(DIRECTIONS)
    if isinstance(scheme, LowRank):
        surveying = dataclasses.replace(scheme, directions=DIRECTIONS)  # type: ignore[assignment]
    directions = surveying.over_leaves(x, key)
    rows = jnp.array([*range(DIRECTIONS)] * 2 + [0] * NOISE_MEASUREMENTS)
    noise_signs = [0, repeats_probes * 1, repeats_probes * -1]
    signs = jnp.array([1] * DIRECTIONS + [-1] * DIRECTIONS + noise_signs, domain.dtype)

    parts = [part for part, _ in domain.parts(x)]
    fitted = [_fit_to_domain(part, leaf, length) for part, leaf in domain.parts(x)]
    centre, length_factors = zip(*fitted, strict=True)

    def point(index: Array) -> tuple[Array | Factored, ...]:
        leaves = []
        direction = directions.direction(rows[index])
        for part, (middle, factors), towards in zip(parts, fitted, direction, strict=True):
            is_fitted = part.box is not None or part.period is not None or part.whole
            way = signs[index] * length * (factors if is_fitted else 1)
            if isinstance(towards, tuple):
                leaves.append(shifted(middle, way, towards))
            else:
                leaves.append(middle + clip_to_quarter_period(way * towards, part.period))
        return tuple(leaves)

    return LeafRequest(
        point=point,
        rows=ROUND_COST,
        points_per_row=1,
        centre=centre,
        memo=_Round(
            length=length,
            length_factors=length_factors,
            is_at_start=_is_at_start(domain, centre, x),
            repeats_probes=repeats_probes,
        ),
    )


def _is_at_start(domain: Domain, centre: Vector, x: Vector) -> Array | bool:
    """Only bounds can move the centre away from `x`."""
    return domain.box is None or total(jax.tree.map(jnp.not_equal, centre, x)) == 0


def _fit_to_domain(domain: DomainPart, x: Array, length: Array) -> tuple[Array, Array]:
    """A centre with room for probes of this length, and a factor on it for each parameter."""
    reach = GAUSSIAN_REACH * length
    placement = Placement(length_factors=jnp.ones_like(x))
    if domain.box is not None:
        # The centre moves away from a near bound, and the probes keep their whole length.
        placement = fit_in_box(domain.box, x, reach, least_share=1.0)
    if domain.period is not None:
        placement = fit_in_period(placement, domain.period, reach)

    factors = placement.length_factors
    assert factors is not None
    long_enough_for_integers = jnp.maximum(factors, 1 / length)
    return placement.centre(x), jnp.where(domain.whole, long_enough_for_integers, factors)


def tell(
    domain: Domain, survey: Survey, request: Request | LeafRequest, observed: Observed
) -> tuple[Survey, Array]:
    """Add a round's values to the survey. Also return the loss at the centre."""
    layout: _Round = request.memo
    probe_values, noise_values = jnp.split(observed.values, [2 * DIRECTIONS])

    centre_value = _centre_value(noise_values, layout.repeats_probes)
    deviations = _noise_deviations(probe_values, noise_values, centre_value, layout.repeats_probes)
    pairs = _compare_pairs(probe_values, centre_value, domain.dtype)

    survey = _add_noise(survey, deviations.astype(domain.dtype))
    level = jnp.where(layout.is_at_start, centre_value + observed.offset, jnp.nan)
    survey = _add_level(survey, level.astype(domain.dtype), domain.epsilon)
    survey = _add_derivatives(survey, pairs, _mean_length(layout))
    noise = _noise_level(survey, centre_value, domain.epsilon)
    survey = _adapt_length(survey, pairs, noise)
    return survey, centre_value + observed.offset


def _centre_value(noise_values: Array, repeats_probes: Array) -> Array:
    """y₀: the median of the measurements at the centre that did not fail, or NaN if all did."""
    is_first = jnp.arange(NOISE_MEASUREMENTS) == 0
    is_at_centre = ~repeats_probes | is_first
    usable = jnp.isfinite(noise_values) & is_at_centre
    return jnp.nanmedian(jnp.where(usable, noise_values, jnp.nan))


def _noise_deviations(
    probe_values: Array, noise_values: Array, centre_value: Array, repeats_probes: Array
) -> Array:
    """Three deviations of about the noise's size, of which one is 0 by construction.

    They are those of the centre's values from their median. If two probes were repeated instead,
    they are 0 and each probe's change over √2, since a difference has twice the variance.
    """
    about_centre = noise_values - centre_value
    first_pair = probe_values[::DIRECTIONS]
    changes = noise_values[1:] - first_pair
    between_repeats = jnp.pad(changes, (1, 0)) / 2**0.5
    return jnp.where(repeats_probes, between_repeats, about_centre)


def _compare_pairs(probe_values: Array, centre_value: Array, dtype: DTypeLike) -> _Pairs:
    """Take each direction's first and second difference."""
    rises = probe_values.reshape(2, DIRECTIONS) - centre_value
    rise_at_plus, rise_at_minus = rises.astype(dtype)
    second_differences = rise_at_plus + rise_at_minus
    succeeded = jnp.isfinite(second_differences)
    return _Pairs(
        succeeded=succeeded,
        first_differences=rise_at_plus - rise_at_minus,
        second_differences=jnp.where(succeeded, jnp.abs(second_differences), 0),
    )


def _mean_length(layout: _Round) -> Array:
    """The probes' length as fitted: its root mean square over the parameters that can move."""
    squares = jax.tree.map(jnp.square, layout.length_factors)
    movable = jnp.maximum(total(jax.tree.map(jnp.sign, squares)), 1)
    return layout.length * jnp.sqrt(total(squares) / movable)


def _add_noise(survey: Survey, deviations: Array) -> Survey:
    """Add a round's deviations. One of them is 0 by construction, and is no degree of freedom."""
    is_finite = jnp.isfinite(deviations)
    degrees_of_freedom = jnp.maximum(is_finite.sum(dtype=deviations.dtype) - 1, 0)
    return survey._replace(
        noise_squares=survey.noise_squares + jnp.sum(deviations**2, where=is_finite),
        noise_count=survey.noise_count + degrees_of_freedom,
    )


def _add_level(survey: Survey, level: Array, epsilon: Array | float) -> Survey:
    """Add a round's loss at the start, which is NaN if it was not measured."""
    old = survey.levels
    rounding = ROUNDING_STEPS_AS_NOISE * jnp.max(epsilon) * jnp.abs(level)
    change = jnp.maximum(jnp.abs(level - old.last) - rounding.astype(level.dtype), 0)
    new = Levels(
        rounds=old.rounds + 1,
        last=level,
        squared_changes=old.squared_changes + jnp.where(old.rounds > 0, change**2, 0),
    )
    return survey._replace(levels=keep_if(jnp.isfinite(new.squared_changes + level), new, old))


def _add_derivatives(survey: Survey, pairs: _Pairs, length: Array) -> Survey:
    """Add the slopes and curvatures that probes of this length found."""
    slopes = jnp.where(pairs.succeeded, pairs.first_differences / (2 * length), 0)
    curvatures = pairs.second_differences / length**2
    # Longer probes are less noisy, so they weigh more. If the only noise is that of the rounds'
    # batches, short ones are as good, and every batch must count.
    only_batches_differ = (survey.noise_squares == 0) & (survey.levels.variance > 0)
    round_weight = jnp.where(only_batches_differ, 1, survey.probe_factor**2)
    weights = jnp.where(pairs.succeeded, round_weight, 0)
    return survey._replace(
        survey_weight=survey.survey_weight + weights.sum(),
        slope_squares=survey.slope_squares + jnp.nansum(weights * slopes**2),
        curvature_sum=survey.curvature_sum + jnp.nansum(weights * curvatures),
        curvature_squares=survey.curvature_squares + jnp.nansum(weights * curvatures**2),
    )


def _noise_level(survey: Survey, centre_value: Array, epsilon: Array | float) -> Array:
    """A measurement's standard deviation, plus its rounding at the relative step `epsilon`."""
    deviation = jnp.sqrt(survey.noise_squares / jnp.maximum(survey.noise_count, 1))
    rounding = ROUNDING_STEPS_AS_NOISE * jnp.max(epsilon) * jnp.abs(centre_value)
    return deviation + jnp.nan_to_num(rounding).astype(deviation.dtype)


def _adapt_length(survey: Survey, pairs: _Pairs, noise: Array) -> Survey:
    """Move the probes' length towards second differences that stand well above the noise."""
    successes = pairs.succeeded.sum(dtype=noise.dtype)
    wanted_sum = TARGET_SIGNAL_TO_NOISE * noise * successes
    # Second differences grow with the square of the length.
    change = jnp.sqrt(wanted_sum / pairs.second_differences.sum())
    # With neither noise nor curvature that is 0/0, and longer probes may yet find something.
    change = jnp.nan_to_num(change, nan=FASTEST_LENGTHENING)
    change = jnp.clip(change, FASTEST_SHORTENING, FASTEST_LENGTHENING)
    # If every pair failed, the probes may have left the region where the loss is valid.
    change = jnp.where(pairs.succeeded.any(), change, FASTEST_SHORTENING)

    factor = jnp.clip(survey.probe_factor * change, LEAST_PROBE_FACTOR, LARGEST_PROBE_FACTOR)
    return survey._replace(probe_factor=factor)
