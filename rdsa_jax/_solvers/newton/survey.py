"""The first blocks go along the axes, and correct a size that the start has suggested wrongly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.statistics import SURE, blend

INWARDS = 8.0  # how many times shorter a probe gets while both its ends lie on a plateau
PLATEAU = 0.3  # the share of its rise that such a probe keeps; a parabola keeps 1/64
OUTWARDS = 4.0  # how many times longer one gets while it feels nothing
TRIES = 16  # blocks after which the survey ends in any case


class Survey(NamedTuple):
    blocks: Array
    noise: Array  # a value's variance
    first: Array  # each axis's rises on the + and − side, before it was shortened
    shortened: Array  # how many times
    open: Array  # whether its length is still in question


def survey(old: Survey, y: Array, grow: Array, shrink: Array) -> tuple[Survey, Array, Array]:
    """Also return factors for the axes that may `grow` or `shrink`, and the block to go on with."""
    n, blocks = old.open.size, old.blocks + 1
    centres, sides = y[2 * n :], y[: 2 * n].reshape(2, n)
    level = jnp.mean(centres, where=centres < jnp.inf)
    rises = jnp.where(sides < jnp.inf, sides - jnp.nan_to_num(level), jnp.inf)
    noise = blend(old.noise, jnp.nan_to_num(jnp.var(centres, ddof=1)), 1 / blocks)
    felt, lower, fresh = SURE * jnp.sqrt(noise), rises.min(axis=0), old.shortened == 0
    freedom = blocks * (len(centres) - 1)
    level_ends = (lower > felt * (1 + 1 / freedom)) & (2 * lower >= rises.max(axis=0))
    still_high = lower >= PLATEAU * old.first.min(axis=0)
    going = old.open & (blocks < TRIES)
    inwards = going & shrink & jnp.where(fresh, level_ends, still_high)
    unfelt = jnp.abs(rises).max(axis=0) <= felt * (1.5 + SURE / freedom)
    outwards = going.any() & grow & fresh & unfelt
    # One shortening that finds a parabola shows that the first length was sound.
    undone = old.open & (old.shortened == 1) & (lower < old.first.min(axis=0) / INWARDS)
    undone &= (old.first < jnp.inf).all(axis=0)
    factors = jnp.where(inwards, 1 / INWARDS, jnp.where(outwards, OUTWARDS, jnp.ones_like(lower)))
    first, still = jnp.where(fresh & inwards, rises, old.first), (inwards | outwards) & ~undone
    block = jnp.append(jnp.where(undone, old.first + level, sides), centres)
    new = Survey(blocks, noise, first, old.shortened + inwards, still)
    return new, jnp.where(undone, INWARDS, factors), block
