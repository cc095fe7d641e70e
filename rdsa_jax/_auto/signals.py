"""From one step's raw values to slopes and bends that resist outliers and bias.

Along a probe, the *slope* is (y₊ − y₋)/2 and the *bend* is y₊ + y₋ − 2y₀. A few directions are
probed again at three times the length. On a quadratic that triples the slope; what is left over is
the *misfit*. Nothing here squares a value of the loss, which could overflow or underflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.tuning import Tuning
from rdsa_jax._measure.seam import Readings

OUTER = 3.0
CENTRES = 3


class Sizes(NamedTuple):
    """Running robust sizes. Zero means not yet known."""

    centre_noise: Array
    slope_size: Array
    bend_spread: Array
    misfit_size: Array

    def after_growth(self, growth: Array, gain: Array) -> "Sizes":
        """Slopes grow with the probes only as far as they are signal, which the gain reflects."""
        return self._replace(
            slope_size=self.slope_size * growth**gain, bend_spread=self.bend_spread * growth**2
        )


class Signals(NamedTuple):
    sizes: Sizes
    level: Array  # the loss at the centre
    valid: Array
    slopes: Array
    bends: Array  # magnitudes
    mean_slope: Array
    mean_bend: Array
    convexity: Array  # the mean signed bend
    noise: Array  # of one measurement at the centre
    slope_noise: Array
    # For the directions that were probed twice:
    outer_valid: Array
    misfits: Array
    inner_bends: Array
    outer_bends: Array


def tiny(x: Array) -> float:
    return 1e3 * float(jnp.finfo(x.dtype).tiny)


def median(values: Array, valid: Array) -> Array:
    """The median of the valid values, or zero. Counting ranks beats a sort at this size."""
    order, count = jnp.arange(len(values)), valid.sum()
    earlier = jnp.where(values[:, None] == values, order[:, None] > order, values[:, None] > values)
    rank = jnp.sum(earlier & valid, axis=1)
    middle = (rank == count // 2).astype(values.dtype) + (rank == (count - 1) // 2)
    return jnp.sum(jnp.where(valid & (middle > 0), values * (middle / 2), 0))


def mean(values: Array, valid: Array) -> Array:
    return jnp.sum(jnp.where(valid, values, 0)) / jnp.maximum(valid.sum(dtype=values.dtype), 1)


def _follow(size: Array, values: Array, valid: Array, rate: Array) -> Array:
    """Move `size` towards the typical magnitude of `values`. None pulls by more than a factor e."""
    values = jnp.abs(values)
    # Ties pull only weakly, or a loss that is 0 or 1 would seem to have no noise.
    pulls = jnp.where(values > 0, jnp.clip(jnp.log(values / size), -1, 1), -0.15)
    first = median(values, valid & (values > 0))
    # A size that began at rounding level would otherwise clip everything for dozens of steps.
    least = jnp.where(valid.any(), jnp.min(jnp.where(valid, values, jnp.inf)), 0)
    followed = jnp.maximum(size * jnp.exp(rate * mean(pulls, valid)), least / 100)
    return jnp.where(size > 0, followed, first)


def read_signals(
    tuning: Tuning,
    readings: Readings,
    count: int,
    old: Sizes,
    last_level: Array | None,
    pace: Array,
    age: Array,
    on_axes: Array,
) -> Signals:
    """`last_level` is given when the centres share their noise, and so cannot reveal it."""
    dtype, centres = pace.dtype, readings.centres
    seen = jnp.isfinite(centres)
    middle = jnp.where(seen.any(), median(centres, seen), jnp.nan)
    # A Huber mean: as safe as the median, and less biased for skewed or binary noise.
    reach = tuning.centre_clip * old.centre_noise
    middle += mean(jnp.clip(centres - middle, -reach, reach), seen)
    level = (middle + readings.offset).astype(dtype)
    plus, minus = (readings.probes - middle).astype(dtype)
    finite = jnp.isfinite(plus + minus)
    slopes, outer_slopes = jnp.split(jnp.where(finite, (plus - minus) / 2, 0), [count])
    bends, outer_bends = jnp.split(jnp.where(finite, plus + minus, 0), [count])
    twice = len(outer_slopes)
    valid, outer_valid = finite[:count], finite[count:] & finite[count - twice : count]

    slowed = tuning.slowest_rate + (1 - tuning.slowest_rate) * pace
    warm_up = 2 / (age + 2)
    noise_rate = jnp.maximum(tuning.noise_rate * slowed, warm_up)
    spread_rate = jnp.maximum(tuning.spread_rate * slowed, warm_up)
    gaps = centres - jnp.roll(centres, 1) if last_level is None else (level - last_level)[None]
    gaps = gaps.astype(dtype) / 0.9  # For normal noise, the size then settles at one deviation.
    centre_noise = _follow(old.centre_noise, gaps, jnp.isfinite(gaps), noise_rate)
    rounding = (jnp.finfo(centres.dtype).eps * jnp.abs(middle)).astype(dtype)
    noise = jnp.fmax(centre_noise if last_level is None else old.slope_size, rounding)

    def clipped(values: Array, limit: Array) -> Array:
        # On the axes at the start, parameters may rightly differ by orders of magnitude.
        return jnp.where(on_axes, values, jnp.clip(values, -limit, limit))

    median_bend = median(jnp.abs(bends), valid)
    excess = jnp.abs(bends) - median_bend
    bend_spread = _follow(old.bend_spread, excess, valid, spread_rate)
    usual_excess = bend_spread + noise + median_bend / 1000 + tiny(noise)
    # An outlier shows equally in a pair's bend and slope, so an odd bend discredits the slope.
    trust = jnp.where(on_axes, 1, 1 / (1 + (excess / usual_excess / tuning.distrust) ** 2))

    misfits = jnp.where(outer_valid, outer_slopes - OUTER * slopes[-twice:], 0)
    misfit_size = _follow(old.misfit_size, misfits, outer_valid, noise_rate)
    # Richardson extrapolation on a random few directions cancels the cubic bias on average.
    limit = tuning.misfit_clip * misfit_size
    cubic = jnp.clip(misfits, -limit, limit) * (count / twice / (OUTER**3 - OUTER))
    slopes -= jnp.pad(cubic, (count - twice, 0))
    slope_size = _follow(old.slope_size, slopes, valid, spread_rate)
    slopes = jnp.where(
        valid, trust * clipped(slopes, tuning.slope_clip * (slope_size + noise / 5)), 0
    )
    magnitudes = median_bend + clipped(excess, tuning.bend_clip * usual_excess)
    return Signals(
        sizes=Sizes(centre_noise, slope_size, bend_spread, misfit_size),
        level=level,
        valid=valid,
        slopes=slopes,
        bends=magnitudes,
        mean_slope=1.2 * mean(jnp.abs(slopes), valid),
        mean_bend=mean(magnitudes, valid),
        convexity=mean(jnp.sign(bends) * magnitudes, valid),
        noise=noise,
        slope_noise=jnp.hypot(0.8 * noise, tuning.misfit_as_noise * misfit_size),
        outer_valid=outer_valid,
        misfits=misfits,
        inner_bends=bends[-twice:],
        outer_bends=outer_bends,
    )
