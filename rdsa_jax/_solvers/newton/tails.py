"""One block's values, made safe: failures become a wall, and outliers are clipped or dropped."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._solvers.statistics import (
    CRASH,
    SURE,
    TINY,
    blend,
    blend_geometric,
    geometric_mean,
    least_magnitude,
    median,
)

OUTLIER = 9.0  # typical deviations that make a value a sign of a heavy tail
DROP = 4.0  # those beyond which it is dropped, once outliers are known to lie on both sides
CLIP = 6.0  # those at which it is clipped until their side is known
BALANCE = 0.35  # the least ratio of the two sides' outliers that counts as symmetric


class Tails(NamedTuple):
    typical: Array  # the median of the values' distances from the model
    core: Array  # the gap between two centres, without its tails
    high: Array  # fading counts of outliers
    low: Array
    spread: Array  # the root mean square of those distances, outliers included
    symmetric: Array  # Then dropping outliers cannot move the mean's minimum.
    flaky: Array  # One point has both failed and not, so failures come by chance and mark no wall.


class Cleaned(NamedTuple):
    level: Array  # infinite if every centre failed
    rises: Array  # over the level, of the + probes, the − probes and the centres
    raw: Array  # those before clipping
    good: Array
    exact: Array  # No two centres have ever differed.
    grain: Array  # the loss's least step if it has few values, 0 if many, and infinite if one
    tails: Tails  # what this block alone shows


def middle_level(y: Array, n: int, bend: Array, flaky: Array) -> Array:
    """The centres' median. The probes add a vote, so that two centres can outvote a glitch."""
    centres, middles = y[2 * n :], y[:n] / 2 + y[n : 2 * n] / 2
    votes = jnp.append(centres, median(middles, middles < jnp.inf) - bend / 2)
    level = median(votes, jnp.arange(len(votes)) < len(centres) + 1 - len(centres) % 2)
    stand_in = flaky & (centres.min() == jnp.inf) & (middles.min() < jnp.inf)
    level = jnp.where((centres < jnp.inf).all(), level, centres.min())
    return jnp.where(stand_in, votes[-1], level)


def clean(tails: Tails, y: Array, n: int, bend: Array, pooled: Array, spent: Array) -> Cleaned:
    """In a `pooled` round the slopes are mostly noise, so a far value is an outlier."""
    probes, is_probe = slice(2 * n), np.arange(len(y)) < 2 * n
    flaky = tails.flaky | ((y[2 * n :].min() < jnp.inf) & (y[2 * n :].max() == jnp.inf))
    level = middle_level(y, n, bend, flaky)
    y = jnp.where((y < jnp.inf) & (level < jnp.inf), y - level, jnp.inf)
    good = y < CRASH * jnp.where(
        tails.typical > 0, tails.typical + jnp.abs(bend), geometric_mean(y)
    )
    y = jnp.where(good, y, 0)
    ties = jnp.any(good[1:] & is_probe[:-1] & (y[1:] == y[:-1]))
    rise = median(jnp.append(y[probes], bend / 2), jnp.append(good[probes], True))
    raw = jnp.where(good, y - rise * is_probe, 0)
    deviation = median(jnp.abs(raw[probes]), raw[probes] != 0)
    most = jnp.where(tails.typical > 0, OUTLIER * tails.typical, jnp.inf)
    typical = blend_geometric(
        tails.typical, jnp.minimum(deviation, most), jnp.where(pooled, 0.3, 0.7)
    )
    core = jnp.where(tails.core > 0, tails.core, jnp.inf)
    scale = jnp.where(is_probe, typical, jnp.clip(2 * core, typical / 8, typical)) + TINY
    # One-sided outliers are part of the mean, so their limit grows until it lets them all in.
    skewed = tails.high > SURE / 2 + jnp.minimum(2 * tails.low, SURE)
    limit = jnp.where(skewed, 2 * (1 + spent) ** 0.25 * (typical + tails.spread), CLIP * scale)
    kept = jnp.where((pooled | ~is_probe) & ~ties, jnp.clip(raw, -limit, limit), raw)
    dropped = raw / (1 + jnp.minimum(jnp.abs(raw) / (DROP * scale), 1e4) ** 4)
    kept = jnp.where(tails.symmetric, dropped, kept)
    # A failed side mirrors the other, except that the loss may not fall towards a wall.
    others = kept[probes].reshape(2, n)[::-1].ravel()
    wall = jnp.append(jnp.where(flaky, -others, jnp.abs(others)), kept[2 * n :])
    rises = rise * is_probe + jnp.where(good, kept, wall)

    # An outlier strikes one side of a probe, whereas an uneven bend shifts both.
    pairs, centres = raw[:n] + raw[n : 2 * n], y[2 * n :]
    pairs *= 2 * jnp.abs(raw[:n] - raw[n : 2 * n]) > jnp.abs(pairs)
    far, wild = OUTLIER * typical, OUTLIER * jnp.minimum(typical, SURE * core)
    high = jnp.append(pairs > far, centres > wild)
    low = jnp.append(pairs + ~pooled * jnp.maximum(2 * rise, 0) < -far, centres < -wild)
    high, low = jnp.sum(jnp.stack([high, low]) & ~ties & (spent > 1), axis=1, dtype=y.dtype)
    gap, spread = geometric_mean(jnp.diff(centres)), jnp.sqrt(jnp.mean(raw**2))
    found = Tails(deviation, gap, high, low, spread, tails.symmetric, flaky)
    grain = jnp.where(jnp.any(good[probes] & (y[probes] == 0)), least_magnitude(y), 0)
    raw = jnp.where(good & ~tails.symmetric, y, rises)
    return Cleaned(level, rises, raw, good | flaky, tails.core + gap == 0, grain, found)


def learn_tails(old: Tails, found: Tails, near: Array, pool: Array, spent: Array) -> Tails:
    """Take in those blocks of a step that are `near`."""
    blocks = near.sum(dtype=pool.dtype)
    rate, fade = jnp.minimum(blocks / pool, 1), (spent + 1) / (spent + 1 + blocks)
    typical = blend_geometric(old.typical, geometric_mean(found.typical, near), 0.7 * rate)
    core = blend_geometric(old.core, geometric_mean(found.core, near), rate / 4)
    high = fade * old.high + jnp.sum(found.high, where=near)
    low = fade * old.low + jnp.sum(found.low, where=near)
    squares = jnp.sum(found.spread**2, where=near) / jnp.maximum(blocks, 1)
    spread = jnp.sqrt(blend(old.spread**2, squares, jnp.where(pool > 1, rate / 2, 1)))
    doubt = jnp.where(old.symmetric, 0.5, 1)  # Once believed, symmetry is not given up lightly.
    symmetric = low > doubt * (BALANCE * high + 0.7 * doubt**2 + spent / 100)
    symmetric &= high > doubt * BALANCE * low - 1
    return Tails(typical, core, high, low, spread, symmetric, found.flaky.any())
