"""Constraints read on a step's own probes: a sequential quadratic step on the Lagrangian.

A constraint's *level* is its value, and its *normal* is its slopes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import multipliers, ridge
from rdsa_jax._solvers.constraints.visits import Linear, Visits

_TRUSTED_PROBES = 3  # how far a constraint's linear model holds, when it sets a price
INSIDE = 1.5  # standard errors by which an answer aims inside, so that 93% of them are feasible
_FADE = 0.7  # the blocks that the mean levels forget for each new one
_SURE = 3.0  # standard errors that show a level to have changed
_SMALL = 0.1  # in probes, a change in a level that curvature explains
_LEAST_NEWS = 0.3  # the least weight of fresh normals, which turn as the centre moves
_EVEN = 0.1  # Probes that share a normal more evenly than this cannot show the bend along it.
_RIDGE = 0.2  # the share of a probe that rounding must leave for it to show a slope


def _lengths(normals: Array) -> Array:
    return jnp.sqrt(jnp.sum(normals**2, axis=0))


class Duals(NamedTuple):
    """One entry for each constraint, the known ones first."""

    prices: Array  # the Lagrange multipliers
    mean_levels: Array
    level_variances: Array

    @classmethod
    def start(cls, count: int, dtype: Any) -> "Duals":
        return cls(*jnp.zeros((3, count), dtype))


class Sums(NamedTuple):
    """Over the blocks since the last move."""

    blocks: Array
    steepness: Array  # the length of the loss's own slopes
    normals: Array
    levels: Array
    squares: Array  # of the blocks' levels, about the mean levels
    noise: Array  # a block's level's variance, as its centres show it


class Limits(NamedTuple):
    """What a run knows of its constraints. Normals are columns, in the parameters' units."""

    duals: Duals  # with the variance of one block's level
    normals: Array
    anchor: Array  # the mean of the centres, where the mean levels hold
    errors: Array  # of the mean levels
    window: Array  # the blocks behind each of those
    unrest: Array  # the variance of the levels from move to move that noise does not explain
    sums: Sums
    visits: Visits
    amendment: Array  # what the visits add to the levels at the answer
    leeway: Array  # how much further inside a network's moves aim, to make up for curvature

    @classmethod
    def start(cls, n: int, count: int, dtype: Any) -> "Limits":
        row, normals = jnp.zeros(count, dtype), jnp.zeros((n, count), dtype)
        sums = Sums(jnp.zeros((), dtype), jnp.zeros((), dtype), normals, row, row, row)
        duals, visits = Duals.start(count, dtype), Visits.start(n, count, dtype)
        return cls(duals, normals, normals, row, row, row, sums, visits, row, row)

    @property
    def linear(self) -> Linear:
        """With errors from noise alone, as a misfit must not excuse a violation."""
        noise = jnp.sqrt(divided(self.duals.level_variances, self.window))
        errors = jnp.where(self.window > 0, noise, self.errors)
        return Linear(self.duals.mean_levels, errors, self.anchor, self.normals)

    def levels_at(self, point: Array) -> Array:
        """By the normals, but only as far as noise moves an answer."""
        shift = jnp.sum((point[:, None] - self.anchor) * self.normals, axis=0)
        shift = jnp.clip(shift, -_SURE * self.errors, _SURE**2 * self.errors)
        return self.duals.mean_levels + shift + self.amendment


class Steered(NamedTuple):
    move: Array
    tilt: Array  # of the slopes, by new prices
    lift: Array  # of the level, likewise
    shove: Array  # the variance, in probes, that the constraints' noise adds to the move
    limits: Limits


def read_rows(domain: Domain, request: Request, observed: Observed) -> Array:
    """A row for each point: the loss, then every constraint."""
    parts = [observed.values[:, None]]
    if domain.region is not None:
        parts.append(jax.vmap(domain.region.values)(request.points()))
    if observed.constraints is not None:
        parts.append(observed.constraints)
    return jnp.hstack([part.astype(observed.values.dtype) for part in parts])


def first_evidence(limits: Limits, centres: Array) -> Limits:
    """Until a block is whole, these rows at the centre are all that is known of the levels."""
    unknown, good = (limits.window == 0) & (limits.sums.blocks == 0), centres[:, :1] < jnp.inf
    mean = jnp.mean(centres[:, 1:], axis=0, where=good)
    error = jnp.std(centres[:, 1:], axis=0, where=good) / (len(centres) - 1) ** 0.5
    unknown &= good.any()
    duals = limits.duals._replace(mean_levels=jnp.where(unknown, mean, limits.duals.mean_levels))
    return limits._replace(duals=duals, errors=jnp.where(unknown, error, limits.errors))


def measured(domain: Domain, limits: Limits) -> np.ndarray:
    """Which constraints are measured, not known."""
    return np.arange(limits.errors.size) >= (
        0 if domain.region is None else len(domain.region.equal)
    )


def equalities(domain: Domain, count: int) -> np.ndarray:
    """Which of `count` constraints are equalities. Only a known one can be."""
    known = np.zeros(0, bool) if domain.region is None else domain.region.equal
    return np.pad(known, (0, count - len(known)))


def has_rounding(domain: Domain, limits: Limits) -> bool:
    """Whether some constraint is measured at rounded points."""
    return bool(domain.whole.any() and measured(domain, limits).any())


def read_block(limits: Limits, loss: Array, levels: Array, pairs: int) -> Sums:
    """One block's sums, with normals along its probes. Failed points count for nothing."""
    good = jnp.isfinite(levels).all(axis=1, keepdims=True)
    plus, minus, centres = jnp.split(levels, [pairs, 2 * pairs])
    centres = jnp.where(good[2 * pairs :], centres, limits.duals.mean_levels)
    level, noise = centres.mean(axis=0), jnp.var(centres - centres[0], 0, ddof=1) / len(centres)
    normals = jnp.where(good[:pairs] & good[pairs : 2 * pairs], (plus - minus) / 2, 0)
    squares = (level - limits.duals.mean_levels) ** 2
    slopes = jnp.nan_to_num((loss[:pairs] - loss[pairs : 2 * pairs]) / 2, posinf=0, neginf=0)
    return Sums(jnp.ones((), levels.dtype), _lengths(slopes), normals, level, squares, noise)


def _fit_normals(domain: Domain, old: Array, slopes: Array, probes: Array, slips: Array) -> Array:
    """The least change to the `old` normals that explains `slopes` along the probes as rounded.

    To undo the rounding with the old normals would feed their errors back, which can diverge.
    """
    n, extents = len(probes), _lengths(probes)
    taken = probes + (slips[:n] - slips[n : 2 * n]) / 2
    # However thin the probes are in some direction, an integer shows no slope below one unit.
    units = np.diag(domain.whole).astype(probes.dtype)
    q, r = jnp.linalg.qr(jnp.vstack([taken, _RIDGE * probes, _RIDGE * units]) / extents)
    change = jax.scipy.linalg.solve_triangular(r, matmul(q[:n].T, slopes - matmul(taken, old)))
    return old + change / extents[:, None]


def _rises(y: Array, along: Array, prices: Array) -> Array:
    """For each probe, parabolas across the constraints that have a price. `y` is the Lagrangian.

    It may be flat there, or concave as for a product, and probes would then grow without end.
    """
    n, shares = len(along), divided(along**2, _lengths(along) ** 2)
    bends = y[:n] + y[n : 2 * n] - 2 * y[2 * n :].mean()
    # A line through the bends against the probes' shares of a normal gives the bend along it.
    gaps = shares - 1 / n
    line = matmul(bends, gaps) / (jnp.sum(gaps**2, axis=0) + _EVEN / n)
    hollow = jnp.nan_to_num(jnp.maximum(-bends.mean() - line * (1 - 1 / n), 0), posinf=0)
    return matmul(shares, jnp.abs(prices) * _lengths(along) / 8 + (prices != 0) * hollow / 2)


def price_block(domain: Domain, limits: Limits, rows: Array, probes: Array, slips: Array) -> Any:
    """A block of N probes, which rounding moved by `slips`: its Lagrangian values, and its sums.

    A constraint that is broken and equal at all points, as a certain failure is, fails the block.
    """
    n, prices, noisy = len(probes), limits.duals.prices, measured(domain, limits)
    levels = rows[:, 1:]
    y = rows[:, 0] + matmul(levels, prices)
    rises = _rises(y, matmul(probes, limits.normals), prices)
    y += jnp.pad(jnp.tile(rises, 2), (0, len(rows) - 2 * n))
    stranded = noisy & (levels.min(axis=0) > 0) & (levels.min(axis=0) == levels.max(axis=0))
    stranded &= jnp.any(limits.duals.mean_levels < levels[0])
    found = read_block(limits, rows[:, 0], levels, n)
    extents = _lengths(probes)
    normals = jnp.linalg.solve(probes / extents, found.normals) / extents[:, None]
    if has_rounding(domain, limits):
        fitted = _fit_normals(domain, limits.normals, found.normals, probes, slips)
        normals = jnp.where(noisy, fitted, normals)
        level = found.levels - noisy * matmul(slips[-1], limits.normals)
        found = found._replace(levels=level, squares=(level - limits.duals.mean_levels) ** 2)
    y = jnp.where(stranded.any() & (limits.window > 0).any(), jnp.inf, y)
    return y, found._replace(normals=normals)


def learn(limits: Limits, along: Array) -> tuple[Limits, Array]:
    """Take in the sums, whose normals in probes are `along`. Also return their levels."""
    old, sums = limits.duals, limits.sums
    blocks = jnp.maximum(sums.blocks, 1)
    level = sums.levels / blocks
    change = level - old.mean_levels
    between = (sums.squares - blocks * change**2) / jnp.maximum(blocks - 1, 1)
    noise = jnp.where((blocks > 1) & (between > 1e-4 * change**2), between, 0)
    noise = jnp.maximum(noise, sums.noise / blocks)
    # A few equal values of a rare event do not show that it has no noise.
    noise += (old.level_variances > 0) * (old.level_variances - noise) * 8 / (8 + blocks)
    steep = jnp.sum((along / blocks) ** 2, axis=0)
    news = jnp.maximum(divided(steep, steep + _SURE**2 * len(along) * noise / blocks), _LEAST_NEWS)
    normals = limits.normals + news * (sums.normals / blocks - limits.normals)
    by_chance = _SURE**2 * noise * (1 / blocks + 1 / jnp.maximum(limits.window, 1))
    window = limits.window * divided(limits.window, limits.window + _FADE * blocks)
    window = blocks + window * jnp.minimum(divided(by_chance, change**2), 1) ** 4
    # Without noise, a level still shifts from move to move with the constraint's curvature.
    excess = jnp.maximum(change**2 - by_chance, 0)
    unrest = jnp.where(excess < _SMALL**2 * steep, jnp.maximum(excess, limits.unrest / 4), 0)
    duals = Duals(old.prices, old.mean_levels + blocks / window * change, noise)
    errors = jnp.sqrt(noise / window + unrest)
    limits = limits._replace(duals=duals, normals=normals, errors=errors)
    return limits._replace(window=window, unrest=unrest), level


def meet(
    domain: Domain,
    limits: Limits,
    move: Array,
    along: Array,
    level: Array,
    bend: Array,
    share: float = 1,
) -> Steered:
    """Bend a `move` down the Lagrangian to make up this `share` of a violation, and price it."""
    old, noisy, equal = limits.duals, measured(domain, limits), equalities(domain, level.size)
    free = move + matmul(along, old.prices) / bend
    aim = share * (level + INSIDE * jnp.sqrt(old.level_variances / limits.window) * noisy)
    excess = aim + matmul(free, along)
    # Without noise, what the solver leaves would keep a measured constraint just broken.
    excess += 2 * ridge(level.dtype) * excess * noisy
    forces = multipliers(matmul(along.T, along), excess, equal)
    # At a minimum, price × normal balances the loss's slope. Far more comes from a faint normal.
    steep = jnp.maximum(_lengths(along), jnp.abs(level) / _TRUSTED_PROBES)
    blocks = jnp.maximum(limits.sums.blocks, 1)
    most = divided(_TRUSTED_PROBES * limits.sums.steepness / blocks, steep)
    prices, noise = jnp.clip(bend * forces, -most, most), old.level_variances
    noise /= blocks
    shoves = divided(noise, _lengths(along) ** 2 + noise)
    return Steered(
        free - matmul(along, forces),
        matmul(along, prices - old.prices),
        matmul(level, prices - old.prices),
        jnp.max(jnp.where((forces != 0) | (aim > 0), shoves, 0)),
        limits._replace(duals=old._replace(prices=prices)),
    )


def least_levels(domain: Domain, limits: Limits, centres: Array) -> Array:
    """Levels that a move must make up, whatever the model says, given rows at the rounded centre.

    Normals that are too steep put the unrounded centre on a constraint while every measured
    point breaks it. So until one is met, the move is from what was measured.
    """
    levels = jnp.nanmean(jnp.where(centres[:, :1] < jnp.inf, centres[:, 1:], jnp.nan), axis=0)
    return jnp.where(
        limits.visits.unmet & measured(domain, limits) & (levels > 0), levels, -jnp.inf
    )


def steer(
    domain: Domain,
    centre: Array,
    least: Any,
    limits: Limits,
    move: Array,
    frame: Array,
    bend: Array,
) -> Steered:
    """`meet`, at the end of a round whose move is in the probes of `frame`."""
    limits, level = learn(limits, matmul(frame, limits.sums.normals))
    weight = jnp.maximum(limits.sums.blocks, 1) / limits.window
    limits = limits._replace(anchor=limits.anchor + weight * (centre[:, None] - limits.anchor))
    level = jnp.maximum(level, least)
    return meet(domain, limits, move, matmul(frame, limits.normals), level, bend)
