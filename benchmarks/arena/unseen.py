"""Five families of sampled loss that no rule or constant of `auto` was designed on.

They are for reporting only: `zoo.problem(index, models=unseen.MODELS)`.
"""

import numpy as np
import scipy.optimize
from numpy.random import Generator
from scipy.special import hyp1f1, logsumexp, poch

from benchmarks.arena.zoo import Model, between


def pricing(n: int, rng: Generator) -> Model:
    """Lost revenue, where each visitor buys with a chance that falls with the price."""
    visitors, worth = int(between(rng, 5, 2000)), between(rng, 0.5, 2, n)

    def price(e: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(0.5 * e, -30, 30))

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        sold = rng.binomial(visitors, np.nan_to_num(np.exp(-price(e))))
        return -(price(e) * sold / visitors) @ worth

    return Model(sample, lambda e: -(price(e) * np.exp(-price(e))) @ worth)


def regulator(n: int, rng: Generator) -> Model:
    """Feedback gains of noisy plants, over a short run. A poor gain makes its plant unstable."""
    drift, effort = rng.uniform(0.6, 1.1, n), between(rng, 0.1, 1, n)
    steps, repeats = 8, int(between(rng, 1, 40))

    def cost(gain: np.ndarray) -> np.ndarray:
        variances = sum((steps - t) * (drift - gain) ** (2 * t) for t in range(steps))
        return np.sum((1 + effort * gain**2) * variances, axis=-1) / steps

    best = scipy.optimize.minimize(cost, drift / 2, tol=1e-12).x

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        gain, state, total = best + 0.3 * e, 0.0, np.zeros((repeats, *e.shape))
        for _ in range(steps):
            state = (drift - gain) * state + rng.standard_normal(total.shape)
            total += (1 + effort * gain**2) * state**2
        return total.mean(axis=0).sum(axis=-1) / steps

    return Model(sample, lambda e: cost(best + 0.3 * e))


def importance(n: int, rng: Generator) -> Model:
    """An importance sampler's second moment, whose noise is log-normal and grows off target."""
    draws, floor = int(between(rng, 2, 200)), between(rng, 0.01, 0.3)

    def variance(e: np.ndarray) -> np.ndarray:
        return floor + 0.5 * np.mean(e**2, axis=-1)

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        logs = variance(e) / 2 + variance(e) ** 0.5 * rng.standard_normal((draws, len(e)))
        return np.exp(logs).mean(axis=0)

    return Model(sample, lambda e: np.exp(variance(e)))


def depot(n: int, rng: Generator) -> Model:
    """The mean distance to a day's customers: a cone with a rounded tip."""
    spread, customers = between(rng, 0.1, 1.5), int(between(rng, 1, 50))

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        homes = spread * rng.standard_normal((customers, *e.shape))
        return np.linalg.norm(e - homes, axis=-1).mean(axis=0)

    def mean(e: np.ndarray) -> np.ndarray:
        squares = np.sum(e**2, axis=-1) / (2 * spread**2)
        return spread * 2**0.5 * poch(n / 2, 0.5) * hyp1f1(-0.5, n / 2, -squares)

    return Model(sample, mean)


def makespan(n: int, rng: Generator) -> Model:
    """The slowest of many paths, where help for one path is taken from the others."""
    paths, shares = rng.standard_normal((n, 4 * n)) / n**0.5, rng.dirichlet(np.full(4 * n, 2.0))
    paths -= (paths @ shares)[:, None]  # This puts the least mean at e = 0.
    jitter, days = between(rng, 0.3, 1.5), int(between(rng, 1, 60))

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        delays = jitter * (np.log(shares) + rng.gumbel(size=(days, len(e), len(shares))))
        return np.max(e @ paths + delays, axis=-1).mean(axis=0)

    return Model(sample, lambda e: jitter * logsumexp(e @ paths / jitter, b=shares, axis=-1))


MODELS = pricing, regulator, importance, depot, makespan
