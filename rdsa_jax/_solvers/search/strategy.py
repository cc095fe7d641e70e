"""One local run: an evolution strategy that learns from the ranks of its population alone.

It is the matrix adaptation strategy, MA-ES (Beyer and Sendhoff, "Simplify your covariance matrix
adaptation evolution strategy", 2017). That follows CMA-ES closely, and factorizes no matrix.

    draw z from N(0, I), and measure mean ± step_size · shape · z
    move the mean towards the better half
    lengthen the shape along the better z, and shorten it along the worse
    lengthen the step size while successive moves agree, and shorten it while they cancel
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import rankdata

from rdsa_jax._core.linalg import divided, matmul

WIDEST = 0.5  # A population that is wider than this, in the unit cube, is as good as uniform.
FASTEST_SHAPE_RATE = 0.3  # With much more, one step's worse half could collapse the shape.
MOST_EXCESS = 2  # of the path's mean square over 1, so that the step size cannot leap
_MOST_COUNTED = 256  # Up to this population, counting smaller values is faster than sorting.


class Strategy(NamedTuple):
    mean: Array  # in the unit cube, and not folded, as that would mirror the shape and the path
    step_size: Array
    shape: Array  # a square root of the population's covariance, over the step size
    path: Array  # a fading sum of the moves, in units of z

    @classmethod
    def at(cls, mean: Array, step_size: Array) -> "Strategy":
        return cls(
            mean=mean,
            step_size=step_size,
            shape=jnp.eye(len(mean), dtype=mean.dtype),
            path=jnp.zeros_like(mean),
        )

    @property
    def widths(self) -> Array:
        """The population's standard deviation in each parameter."""
        return self.step_size[..., None] * jnp.sqrt(jnp.sum(self.shape**2, axis=-1))

    def population(self, draws: Array) -> Array:
        """Two points for each row of `draws`: first all those ahead, and then their mirrors."""
        moves = self.step_size * matmul(draws, self.shape.T)
        return self.mean + jnp.concatenate([moves, -moves])


class Rates(NamedTuple):
    """The shares of the state that one step replaces. They are those of the paper."""

    path: float
    rank_one: float  # of the shape, by the path
    rank_mu: float  # of the shape, by the population

    @classmethod
    def of(cls, n: int, population: int) -> "Rates":
        weights = [math.log((population + 1) / 2 / rank) for rank in range(1, population // 2 + 1)]
        parents = sum(weights) ** 2 / sum(weight**2 for weight in weights)  # in effect
        rank_mu = 2 * (parents - 2 + 1 / parents) / ((n + 2) ** 2 + parents)
        return cls(
            path=(parents + 2) / (n + parents + 5),
            rank_one=2 / ((n + 1.3) ** 2 + parents),
            rank_mu=min(rank_mu, FASTEST_SHAPE_RATE),
        )


def ranks_of(losses: Array) -> Array:
    """From 1 for the lowest. Equal losses share the mean of their ranks."""
    if len(losses) > _MOST_COUNTED:
        return rankdata(losses).astype(losses.dtype)
    votes = (losses[:, None] < losses).astype(losses.dtype) - (losses[:, None] > losses)
    return (len(losses) + 1 + votes.sum(axis=0)) / 2


def advance(strategy: Strategy, draws: Array, ranks: Array) -> Strategy:
    """Learn from the `ranks` of `strategy.population(draws)`."""
    pairs, n = draws.shape
    rates = Rates.of(n, population=2 * pairs)
    utility = jnp.log((pairs + 0.5) / ranks).astype(draws.dtype).reshape(2, pairs)
    better = _shares(jnp.maximum(utility, 0))
    worse = _shares(jnp.maximum(-utility, 0))

    pull = better[0] - better[1]
    move = matmul(pull, draws)
    # Scaled so that it is standard normal where the ranks are random.
    unit_move = divided(move, jnp.linalg.norm(pull))
    path = (1 - rates.path) * strategy.path + math.sqrt(rates.path * (2 - rates.path)) * unit_move

    identity = jnp.eye(n, dtype=draws.dtype)
    stretch = (better - worse).sum(axis=0)
    by_path = jnp.outer(path, path) - identity
    by_population = matmul(draws.T * stretch, draws)
    change = (rates.rank_one * by_path + rates.rank_mu * by_population) / 2
    excess = jnp.minimum(jnp.mean(path**2) - 1, MOST_EXCESS)
    growth = jnp.exp(rates.path / 2 * excess)

    advanced = Strategy(
        mean=strategy.mean + strategy.step_size * matmul(strategy.shape, move),
        step_size=strategy.step_size * growth,
        shape=strategy.shape + matmul(strategy.shape, change),
        path=path,
    )
    # Dividing the shape by its size keeps that from drifting out of the dtype's range.
    size = jnp.sqrt(jnp.sum(advanced.shape**2) / n)
    return advanced._replace(
        step_size=jnp.minimum(advanced.step_size * size, WIDEST), shape=advanced.shape / size
    )


def _shares(weights: Array) -> Array:
    return divided(weights, weights.sum())
