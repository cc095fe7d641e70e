"""Problems whose noise comes from sampling, or that have walls. Points lie along the last axis."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.random import Generator
from scipy.special import expit

from benchmarks.arena.problem import Problem, Sampler, all_at_once

Loss = Callable[[np.ndarray], Any]


class Model(NamedTuple):
    sample: Sampler
    mean: Loss
    optimum: np.ndarray


def logistic() -> Model:
    """Logistic regression on minibatches of 32."""
    weights = np.array([1, -0.5, 0.3, 2])
    features = np.random.default_rng(0).standard_normal((20_000, 4))
    chances = expit(features @ weights)

    def entropy(scores: np.ndarray, labels: np.ndarray) -> Any:
        return np.mean(np.logaddexp(0, scores) - labels * scores, axis=-1)

    def sample(x: np.ndarray, rng: Generator) -> Any:
        rows = rng.integers(len(features), size=(len(x), 32))
        labels = rng.random(rows.shape) < chances[rows]
        return entropy(np.einsum("pbn,pn->pb", features[rows], x), labels)

    return Model(sample, lambda x: entropy(features @ x, chances), weights)


def newsvendor() -> Model:
    """Three products with exponential demand, bought at 0.3 and sold at 1."""
    demand, price = np.array([1.0, 2.0, 4.0]), 0.3

    def sample(x: np.ndarray, rng: Generator) -> Any:
        return (price * x - np.minimum(x, rng.exponential(demand, x.shape))).sum(axis=-1)

    def mean(x: np.ndarray) -> Any:
        return np.sum(price * x - np.minimum(x, 0) + demand * np.expm1(-np.maximum(x, 0) / demand))

    return Model(sample, mean, demand * np.log(1 / price))


def rare_loss() -> Model:
    """One measurement in 20 has a shock, and the shocks make up half of the mean."""
    centres = np.array([[3.0, 1.0, 2.0], [1.0, 2.0, 0.0]])

    def sample(x: np.ndarray, rng: Generator) -> Any:
        usual, shock = ((x - centres[:, None]) ** 2).sum(axis=-1)
        return rng.normal(usual, 0.3) + 20 * shock * (rng.random(len(x)) < 0.05)

    return Model(sample, lambda x: np.sum((x - centres) ** 2), centres.mean(axis=0))


def portfolio() -> Model:
    """Exponential utility, over 8 scenarios of normal returns."""
    drift, root = np.array([0.3, 0.2, 0.4, 0.1]), 0.6 * np.eye(4) + 0.05

    def sample(x: np.ndarray, rng: Generator) -> Any:
        returns = drift + rng.standard_normal((8, *x.shape)) @ root
        return np.exp(-(returns * x).sum(axis=-1)).mean(axis=0)

    covariance = root @ root
    best = np.linalg.solve(covariance, drift)
    return Model(sample, lambda x: np.exp(x @ covariance @ x / 2 - drift @ x), best)


def pass_or_fail() -> Model:
    """Each measurement is 0 or 1, and the chance of a 1 levels off far from the optimum."""
    best = np.array([1.0, -1.0, 0.5])

    def chance(x: np.ndarray) -> Any:
        return 1 - 0.8 * np.exp(-(np.expm1((x - best) / 2) ** 2).sum(axis=-1))

    return Model(lambda x, rng: 1.0 * (rng.random(len(x)) < chance(x)), chance, best)


MODELS = (logistic, newsvendor, rare_loss, portfolio, pass_or_fail)


def mean_problem(make: Callable[[], Model], budget: int) -> Problem:
    sample, mean, best = make()
    name, lowest = f"means/{make.__name__}/budget={budget}", mean(best)
    return Problem(
        name, all_at_once(sample), 0 * best, budget, lambda x: mean(x) - lowest, optimum=best
    )


def means(budgets: tuple[int, ...] = (4_000, 64_000)) -> list[Problem]:
    return [mean_problem(make, budget) for make in MODELS for budget in budgets]


_SPINS = np.array([[1 - 2 * (state >> qubit & 1) for qubit in range(4)] for state in range(16)])
# The energy of each outcome, measured along Z and along X.
_ENERGIES = -np.array([(_SPINS * np.roll(_SPINS, 1, axis=1)).sum(axis=1), _SPINS.sum(axis=1)])
_CZ_CHAIN = (-1) ** ((_SPINS[:, 1:] < 0) & (_SPINS[:, :-1] < 0)).sum(axis=1)
_TO_X_BASIS = scipy.linalg.hadamard(16) / 4


def _outcome_chances(angles: np.ndarray) -> np.ndarray:
    """Three layers of RY gates on 4 qubits. The shape is (points, 2 bases, 16 outcomes)."""
    state = np.tile(np.eye(16)[0], (len(angles), 1))
    for gate, half in enumerate(angles.T[..., None] / 2):
        state = state * _CZ_CHAIN if gate % 4 == 0 else state
        zero, one, cos, sin = state[:, :8], state[:, 8:], np.cos(half), np.sin(half)
        state = np.stack([cos * zero - sin * one, sin * zero + cos * one], -1).reshape(-1, 16)
    return np.stack([state, state @ _TO_X_BASIS], axis=1) ** 2


def circuits(starts: range = range(4)) -> Iterator[Problem]:
    """The energy of a 4-qubit Ising ring in a transverse field, with shot noise."""

    def energy(x: np.ndarray) -> Any:
        return np.sum(_outcome_chances(x[None]) * _ENERGIES)

    def with_shots(shots: int) -> Sampler:
        def sample(x: np.ndarray, rng: Generator) -> Any:
            chances = _outcome_chances(x)
            counts = rng.multinomial(shots, chances / chances.sum(axis=-1, keepdims=True))
            return (counts * _ENERGIES).sum(axis=(1, 2)) / shots

        return sample

    lowest = scipy.optimize.minimize(energy, np.linspace(0, 1, 12)).fun
    for start in starts:
        x0 = np.random.default_rng(start).uniform(-np.pi, np.pi, 12) * (start > 0)
        for shots, budget in ((100, 4_000), (1_000, 1_000)):
            name = f"circuits/ising/start={start}/shots={shots}"
            yield Problem(
                name, all_at_once(with_shots(shots)), x0, budget, lambda x: energy(x) - lowest
            )


def _bowl(centre: Any, unit: Any = 1) -> Loss:
    return lambda x: (((x - centre) / unit) ** 2).sum(axis=-1)


def walls() -> Iterator[Problem]:
    """Crash penalties, rounding, and a box as the only hint of scale."""

    def problem(name: str, loss: Loss, x0: np.ndarray, noise: float = 0.01, **rest: Any) -> Problem:
        measure = all_at_once(lambda x, rng: loss(x) + rng.normal(0, noise, len(x)))
        return Problem(f"walls/{name}", measure, x0, 2_000, loss, **rest)

    def crashing(works: Loss, lowest: float, penalty: float) -> Loss:
        return lambda x: np.where(works(x), _bowl(1)(x) - lowest, penalty)

    ones = np.ones(4)
    for penalty in (1e10, np.inf, np.nan):
        on_wall = crashing(lambda x: x.sum(axis=-1) <= 2, 1, penalty)
        yield problem(f"optimum-on-wall/{penalty:g}", on_wall, -ones)
        near_wall = crashing(lambda x: x.max(axis=-1) < 1.1, 0, penalty)
        yield problem(f"optimum-near-wall/{penalty:g}", near_wall, -ones)
    whole = _bowl(np.array([12, 40, 7, 3]))
    for start in (0, 1):
        name = f"rounded/start={start}"
        yield problem(name, lambda x: whole(x.round()), start * ones, 1, floor=1e-4)
    lower, upper = box = np.array([0, 0, -1.0]), np.array([1e-3, 1e4, 1])
    for share in (0, 0.5):
        loss, x0 = _bowl(np.array([8e-4, 3e3, 0.4]), upper - lower), lower + share * (upper - lower)
        yield problem(f"box-only/start={share}", loss, x0, bounds=box)
    yield problem("box-only/wide", _bowl(3e3, 1e4), 0 * ones, bounds=(-1e4 * ones, 1e4 * ones))
