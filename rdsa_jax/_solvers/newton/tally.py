"""From blocks to what a round knows about the loss.

A *block* measures the centre ± each of N orthogonal probes, and the centre itself a few times.
Along a probe, the *slope* is (y₊ − y₋)/2 and the *bend* is y₊ + y₋ − 2y₀. Vectors are in probes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._solvers.newton.tails import Cleaned, Tails
from rdsa_jax._solvers.statistics import LIKELY, SURE, TINY, blend, chi_square_bound

NEAR, FAR, AXES = range(3)  # Blocks have the usual probes, or doubled ones, or follow the axes.
CLEAR = 1.5  # the slope's energy over its noise at which the centre counts as moving
CUSHION = 8.0  # noise levels added to a bend before its log is taken, so that noise stays linear
BLOCKED = 0.5  # added to that log if a side failed, so that the probe shortens
OLD_BEND = 0.8  # the weight that past rounds keep in the bend, while the centre rests
MEMORY = 12.0  # the least degrees of freedom that past rounds keep in a variance
STALE = 8.0  # how far below them, times its own degrees, a round's variance may be by chance


class Sums(NamedTuple):
    """Over a round's near blocks."""

    blocks: Array
    slope_squares: Array
    bend: Array
    uneven: Array  # the variance of a block's bends
    shape_squares: Array
    noise: Array  # a slope's variance, as the centres show it
    level: Array
    level_squares: Array  # about the last round's level
    level_noise: Array
    lowest: Array  # of the centres
    blocked: Array  # blocks in which a probe failed and the centre did not
    flat: Array  # those whose values were all equal
    far_blocks: Array  # The far and axis blocks' sums are scaled to the usual length.
    far_bend: Array
    axis_blocks: Array


class Tally(NamedTuple):
    sums: Array  # `Sums` in one array, which a device updates with one launch
    vectors: Array  # the slope, the far slope, each axis's bend, and a probe that dips both ways
    shape: Array


class Estimate(NamedTuple):
    noise: Array
    scatter: Array  # a slope's variance at the probes
    doubt: Array  # that of the round's mean slope
    moving: Array  # from 0 where noise explains the slope, to 1
    bend: Array
    bend_error: Array
    bend_weight: Array
    level: Array
    level_error: Array
    freedom: Array  # the degrees of freedom behind `scatter`
    noise_freedom: Array
    typical: Array
    uneven: Array

    @property
    def caution(self) -> Array:
        """A factor on standard errors, which few measurements can understate by chance."""
        return 1 + SURE / jnp.maximum(self.freedom, 1)

    @property
    def size(self) -> Array:
        """Of the bend. A clearly negative one limits a move as a positive one does."""
        return jnp.where(self.bend < -SURE * self.bend_error, -self.bend, jnp.maximum(self.bend, 0))

    @property
    def least(self) -> Array:
        return jnp.maximum(self.size - self.bend_error, 0)

    @property
    def most(self) -> Array:
        return self.size + self.bend_error + TINY


def count_block(block: Cleaned, turn: Array, kind: Array, last: Estimate, pooled: Array) -> Tally:
    n, y, good = len(turn), block.rises, block.good
    middle, noise, centres = y[2 * n :].mean(), jnp.var(y[2 * n :], ddof=1) / 2, block.raw[2 * n :]
    # On a loss with few values, equal centres do not show that there is no noise.
    noise = jnp.where((noise == 0) & (block.grain < jnp.inf), block.grain**2 / 8, noise)
    plus, minus, whole = y[:n] - middle, y[n : 2 * n] - middle, good[:n] & good[n : 2 * n]
    slopes, bends, upper = (plus - minus) / 2, plus + minus, jnp.maximum(plus, minus)
    sigma = jnp.sqrt(last.caution * jnp.where(pooled, last.scatter, jnp.maximum(noise, last.noise)))
    logs = jnp.abs(bends + CUSHION * sigma) + 2 * sigma + jnp.abs(slopes) / CUSHION
    logs = jnp.log(logs + 1e-6 * jnp.abs(bends).mean() + TINY) + BLOCKED * ~whole
    logs, level, bend = logs - logs.mean(), block.level + centres.mean(), bends.mean()
    near, far, axes = kind == NEAR, (kind == FAR) & good.all(), (kind == AXES) & (level < jnp.inf)
    one = jnp.ones_like(bend)
    sums = Sums(
        *(one, jnp.sum(slopes**2), bend, jnp.sum((bends - bend) ** 2) / max(n - 1, 1)),
        *(jnp.sum(logs**2), noise, level, jnp.nan_to_num((level - last.level) ** 2, posinf=0)),
        level_noise=jnp.var(centres, ddof=1) / len(centres),
        lowest=block.level + centres.min(),
        blocked=good[2 * n :].all() & ~whole.all(),
        flat=good.all() & (block.grain == jnp.inf),
        far_blocks=one,
        far_bend=bend / 4,
        axis_blocks=one,
    )
    dips = (jnp.arange(n) == jnp.argmin(upper)) & (
        upper < -4 * SURE * jnp.where(block.exact, 0, sigma)
    )
    slope, dip = matmul(jnp.stack([slopes, dips]), turn)
    own = jnp.where(whole, block.raw[:n] + block.raw[n : 2 * n], 8 * last.most)
    wanted = jnp.stack([*[near] * (len(sums) - 3), far, far, axes])
    vectors = (near, slope), (far, slope / 2), (axes, own), (near, dip)
    return Tally(
        jnp.where(wanted, jnp.array(sums, y.dtype), 0),
        jnp.stack([jnp.where(counts, vector, 0) for counts, vector in vectors]),
        matmul(turn.T * (near * logs), turn),
    )


def pool_variance(
    old: Array, freedom: Array, new: Array, added: Array, skewed: Array
) -> tuple[Array, Array]:
    """With its degrees of freedom. A far smaller one ends the old, unless outliers explain it."""
    agrees = jnp.minimum((1 + STALE / added + STALE / added**2) * new / (old + TINY), 1) ** 2
    freedom = jnp.where(skewed, 1, agrees) * jnp.minimum(freedom, jnp.maximum(MEMORY, 1.5 * added))
    return (freedom * old + added * new) / (freedom + added), freedom + added


def estimate(
    mean: Sums, slope: Array, centres: int, last: Estimate, tails: Tails, common: bool
) -> Estimate:
    """From a round's means, whose `blocks` is their number."""
    n, energy, blocks = slope.size, jnp.mean(slope**2), mean.blocks
    # Noise may fall with the loss. The median deviation shows that, whatever the outliers do.
    calmer = (1 + (n * blocks) ** -0.5) * tails.typical / (last.typical + TINY)
    calmer = jnp.where(blocks > 1, jnp.minimum(calmer, 1), 1)
    olds = calmer**2 * jnp.stack([last.noise, last.scatter])
    olds = jnp.minimum(olds, jnp.where(tails.symmetric, 2 * tails.typical**2, jnp.inf))
    spare = jnp.maximum(blocks - 1, 1)
    between = jnp.maximum(mean.slope_squares / n - energy, 0) * blocks / spare
    news = jnp.stack([mean.noise, jnp.where(blocks > 1, between, mean.noise)])
    added = jnp.stack([blocks * (centres - 1), jnp.where(blocks > 1, n * spare, centres - 1)])
    freedoms = (0.5 if common else 1) * jnp.stack([last.noise_freedom, last.freedom])
    (noise, scatter), (own, freedom) = pool_variance(
        olds, freedoms, news, added, tails.high > 1 + tails.low
    )
    scatter = jnp.maximum(scatter, noise * own / (own + freedom)) + TINY
    by_chance = CLEAR * chi_square_bound(n, LIKELY) * (1 + SURE / freedom) * scatter / blocks
    moving = jnp.maximum(1 - by_chance / (energy + TINY), 0)
    weight = (blocks > 1) * (1 - moving) * OLD_BEND * last.bend_weight + blocks
    bend = jnp.where(weight > blocks, blend(last.bend, mean.bend, blocks / weight), mean.bend)
    spread = jnp.nan_to_num(mean.level_squares - (mean.level - last.level) ** 2, neginf=0)
    least = jnp.maximum(mean.level_noise, 2 * noise / centres)
    spread = jnp.maximum(spread * blocks / spare, least)
    # With common seeds a few blocks alone show the level's noise, too few to trust their mean.
    error = jnp.sqrt(spread / (1 if common else blocks)) * (1 + SURE / (spare if common else own))
    bends = bend, 2 * jnp.sqrt(scatter * (1 / n + 2 / centres) / weight), weight
    rest = mean.level, error, freedom, own, tails.typical, mean.uneven
    return Estimate(noise, scatter, scatter / blocks, moving, *bends, *rest)
