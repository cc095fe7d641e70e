"""From one step's values to slopes and bends, with failures and outliers dealt with.

Along a probe, the *slope* is (y₊ − y₋)/2 and the *bend* is y₊ + y₋ − 2y₀. The last few probes are
repeated at twice the length. On a parabola that doubles the slope; what is left is the *misfit*.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._auto.tuning import Tuning

CENTRES = 3
# Values are in units of their own recent range, so this is negligible, and its square is a float32.
TINY = 1e-18


class Tails(NamedTuple):
    """Fading counts of the steps that had an outlier."""

    high_centres: Array
    high_bends: Array
    lows: Array
    symmetric: Array  # Then dropping outliers cannot move the mean's minimum.

    @property
    def skewed(self) -> Array:
        return ~self.symmetric & (self.high_centres > 1)


class Sizes(NamedTuple):
    """Running sizes in the loss's units. Zero means not yet known."""

    deviation: Array  # the median of |y − y₀|
    core: Array  # the gap between two centres, without its tails
    centres: Array  # from here on, root mean squares
    slopes: Array
    bends: Array  # about their running mean
    misfits: Array
    surprises: Array  # of the slopes, against the last step's forecast
    inner_bend: Array  # signed means, the outer one divided by 4
    outer_bend: Array


class Pace(NamedTuple):
    step: Array  # counted from 1
    gain: Array  # the share of the distance to the minimum that a move covers
    window: Array  # the steps that the answer averages


class Signals(NamedTuple):
    centres: Array  # about their mean
    slopes: Array
    bends: Array
    two_sided_bends: Array  # without what one side alone adds, which may be a shock
    outer_bends: Array  # divided by 4
    misfits: Array
    checked: Array  # which misfits are real
    blocked: Array  # for each probe: 1 if it failed, ½ if only its double did
    ties: Array  # Equal values at different probes: the loss is discrete.
    lowest: Array  # of the inner and of the outer probes, over the centre


def rms(values: Array) -> Array:
    return jnp.sqrt(jnp.mean(values**2))


def smallest(values: Array, rank: int) -> Array:
    """The value with `rank` others below it. Counting beats sorting at this size."""
    below = jnp.sum(values[:, None] < values, axis=0, dtype=values.dtype)
    return jnp.max(jnp.where(below <= rank, values, -jnp.inf))


def read_signals(
    tuning: Tuning, y: Array, failed: Array, k: int, tails: Tails, sizes: Sizes, pace: Pace
) -> tuple[Signals, Tails, Sizes]:
    """`y` holds the + probes, the − probes and the centres. The first `k` probes are inner."""
    pairs, (a, b, c) = (len(y) - CENTRES) // 2, y[-CENTRES:]
    twice = pairs - k
    middle = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    below, above = middle - y[-CENTRES:].min(), y[-CENTRES:].max() - middle
    sides, lost = (y[:-CENTRES] - middle).reshape(2, -1), failed[:-CENTRES].reshape(2, -1)
    width = jnp.asarray(np.where(np.arange(pairs) < k, 1, 4), y.dtype)
    whole, ties = ~(lost[0] | lost[1]), jnp.any(y[1:-CENTRES] == y[: -CENTRES - 1])

    deviations = jnp.abs(sides / width).ravel()
    own = smallest(deviations, pairs)
    own = jnp.where(own > 0, own, 2 * deviations.mean())
    change = jnp.where(own > 0, jnp.clip(own / (sizes.deviation + TINY), 1 / 3, 3), 1)
    deviation = jnp.where(sizes.deviation > 0, sizes.deviation * change**0.75, own)
    gap = jnp.sqrt(below * above)
    # Two equal centres show that there is no noise, unless the loss has few values anyway.
    gap = jnp.where(gap > 0, gap, jnp.where(ties, below + above, 1 / tuning.crash))
    core = jnp.where(gap > 0, sizes.core**0.75 * gap**0.25, sizes.core)
    raw_bends = jnp.where(whole & (pace.step > 2), sides[0] + sides[1], 0)[:k]
    far, known = tuning.outlier * deviation, sizes.core > 0
    low = known & (below > tuning.outlier * jnp.maximum(sizes.core, above))
    high = known & (above > tuning.outlier * jnp.maximum(sizes.core, below))
    events = high, raw_bends.max() > far, jnp.where(ties, 0, low + 0.6 * (raw_bends.min() < -far))
    fade = pace.step / (pace.step + 1)
    highs, bent, lows = (fade * old + new for old, new in zip(tails, events, strict=False))
    doubt = jnp.where(tails.symmetric, 0.5, 1)  # Once believed, symmetry is not given up lightly.
    tails = Tails(
        highs, bent, lows, lows > doubt * (0.4 * (highs + bent) + 0.7 * doubt**2 + pace.step / 100)
    )

    # One-sided outliers are part of the mean, so their limit loosens until it lets them all in.
    loose = pace.step**0.25 * sizes.bends / (1.001 - pace.gain) ** 2
    limit = deviation + jnp.where(tails.symmetric, 0, jnp.where(tails.skewed, loose, jnp.inf))
    limit *= tuning.clip
    kept = whole & ~(tails.symmetric & (jnp.abs(sides).max(axis=0) > limit * width))
    reach = jnp.where(tails.symmetric, 2 * (jnp.minimum(below, above) + sizes.centres), limit)
    centres = jnp.clip(y[-CENTRES:] - middle, -reach, reach)
    plus, minus = jnp.clip(sides, -limit * width, limit * width) - centres.mean()

    count = kept.sum(dtype=y.dtype)
    usual = jnp.where(kept, (plus + minus) / width, 0).sum() / jnp.maximum(count, 1)
    usual = jnp.where(count > 0, usual, sizes.inner_bend) * width
    # With one side lost, the other and the usual bend still give the slope.
    one_sided = jnp.where(lost[0], usual / 2 - minus, plus - usual / 2)
    slopes = jnp.where(kept, (plus - minus) / 2, jnp.where(lost[0] ^ lost[1], one_sided, 0))
    bends = jnp.where(kept, plus + minus, usual)
    checked, lower = kept[k:] & kept[k - twice : k], jnp.minimum(plus, minus)
    signals = Signals(
        centres=centres - centres.mean(),
        slopes=slopes[:k],
        bends=bends[:k],
        two_sided_bends=jnp.minimum(bends, tuning.outlier * (jnp.abs(lower) + deviation))[:k],
        outer_bends=bends[k:] / 4,
        misfits=jnp.where(checked, slopes[k:] - 2 * slopes[k - twice : k], 0),
        checked=checked,
        blocked=jnp.where(whole[:k], jnp.pad(0.5 * ~whole[k:], (k - twice, 0)), 1).astype(y.dtype),
        ties=ties,
        lowest=jnp.stack([lower[:k].min(), lower[k:].min()]),
    )
    return signals, tails, sizes._replace(deviation=deviation, core=jnp.where(known, core, gap))
