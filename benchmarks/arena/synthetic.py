"""Closed-form losses with added noise, in NumPy."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from benchmarks.arena.problem import Problem, all_at_once

# A loss takes points along its last axis, and is zero at the optimum.
Loss = Callable[[np.ndarray], np.ndarray]
Noise = Callable[[np.ndarray, np.random.Generator], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Landscape:
    loss: Loss
    x0: np.ndarray
    optimum: np.ndarray


def with_noise(
    name: str, landscape: Landscape, noise: Noise, budget: int, floor: float = 1e-8
) -> Problem:
    """The noise acts on the loss as a share of its value at the start."""
    loss, x0, start = landscape.loss, landscape.x0, landscape.loss(landscape.x0)
    measure = all_at_once(lambda x, rng: start * noise(loss(x) / start, rng))
    return Problem(name, measure, x0, budget, loss, optimum=landscape.optimum, floor=floor)


def _summed(term: Loss, x0: np.ndarray, optimum: np.ndarray) -> Landscape:
    """Sum `term` of the offset from the optimum."""
    return Landscape(lambda x: term(x - optimum).sum(axis=-1), x0, optimum)


def landscapes(n: int) -> dict[str, Landscape]:
    rng = np.random.default_rng(n)
    rotation = np.linalg.qr(rng.standard_normal((n, n))).Q.T
    centre = rng.uniform(-1, 1, n)
    design = rng.standard_normal((6 * n, n)).T / np.sqrt(n)
    zeros, ones, ramp = np.zeros(n), np.ones(n), np.linspace(1, 3, n)
    tails, units = np.tril(np.ones((n, n))) / n, np.logspace(-2, 2, n)

    def stiff(e: np.ndarray) -> np.ndarray:
        return np.logspace(0, 3, n) * (e @ rotation) ** 2

    def valley(e: np.ndarray) -> np.ndarray:
        return 100 * (e[..., 1:] + 1 - (e[..., :-1] + 1) ** 2) ** 2 + e[..., :-1] ** 2

    def counts(e: np.ndarray) -> np.ndarray:
        return np.exp(centre @ design) * (np.expm1(e @ design) - e @ design)

    def gates(e: np.ndarray) -> np.ndarray:
        return 1 - np.cos(e) * np.cos(e - np.roll(e, 1, axis=-1))

    return {
        "quadratic": _summed(lambda e: e * (e @ tails), ones, -n / (n + 1) * ones),
        "fourth-order": _summed(lambda e: np.polyval([0.01, 0.1, 1, 0, 0], e @ tails), ones, zeros),
        "ellipsoid": _summed(stiff, zeros, centre),
        "rosenbrock": _summed(valley, zeros, ones),
        "poisson": _summed(counts, zeros, centre),
        "circuit": _summed(gates, 0.4 * centre, centre),
        "huber": _summed(lambda e: 1e4 * (np.hypot(e @ rotation, 1) - 1), zeros, 8 * centre),
        "mixed-units": _summed(
            lambda e: 1e-4 * np.log(np.cosh(e / units)), units, (2 + centre) * units
        ),
        "pinball": _summed(lambda e: np.maximum(-4 * e, e), zeros, ramp),
        "terraces": _summed(lambda e: np.round(5 * e) ** 2, zeros, ramp),
        "cusp": _summed(lambda e: stiff(e).sum(axis=-1, keepdims=True) ** 0.25, zeros, centre),
    }


def unseen_landscapes(n: int) -> dict[str, Landscape]:
    rng = np.random.default_rng(1000 + n)
    rotation = np.linalg.qr(rng.standard_normal((n, n))).Q
    centre, zeros = rng.uniform(0.5, 2, n), np.zeros(n)
    design, times = rng.standard_normal((n, 10 * n)) / np.sqrt(n), np.linspace(0, 3, 8 * n)
    chance, waves = 1 / (1 + np.exp(-centre @ design)), np.cos(np.outer(np.arange(n), times))

    def logistic(e: np.ndarray) -> np.ndarray:
        u, best = (e + centre) @ design, centre @ design
        return np.logaddexp(0, u) - np.logaddexp(0, best) - chance * (u - best)

    def curve_fit(e: np.ndarray) -> np.ndarray:
        return (np.tanh((e + centre) @ waves / n) - np.tanh(centre @ waves / n)) ** 2

    def well(e: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.mean((e @ rotation) ** 2 * np.linspace(0.2, 1, n), -1, keepdims=True))

    def ripples(e: np.ndarray) -> np.ndarray:
        return e**2 + 0.02 * (1 - np.cos(25 * e))

    return {
        "logistic": _summed(logistic, zeros, centre),
        "curve-fit": _summed(curve_fit, zeros, centre),
        "gaussian-well": _summed(well, zeros, centre),
        "powers": _summed(lambda e: np.abs(e @ rotation) ** np.linspace(2, 5, n), -centre, centre),
        "cigar": _summed(
            lambda e: (e @ rotation) ** 2 * np.where(np.arange(n), 1e4, 1), zeros, centre
        ),
        "far-start": _summed(lambda e: np.hypot(e, 30) - 30, zeros, 200 * centre),
        "absolute": _summed(lambda e: np.abs(e @ design), zeros, centre),
        "worst-case": _summed(lambda e: np.abs(e @ rotation).max(-1, keepdims=True), zeros, centre),
        "ripples": _summed(ripples, zeros, centre),
        "hinge": _summed(lambda e: np.maximum(e @ design, 0.1 * (e @ design) ** 2), zeros, centre),
    }


def gaussian(level: float) -> Noise:
    return lambda y, rng: y + level * rng.standard_normal(np.shape(y))


def _proportional(level: float) -> Noise:
    return lambda y, rng: y * np.exp(level * rng.standard_normal(np.shape(y)))


def _outliers(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    wild = (rng.random(np.shape(y)) < 0.1) * rng.standard_t(1.5, np.shape(y))
    return gaussian(1e-3)(y, rng) + wild


def _cross(
    source: Callable[[int], dict[str, Landscape]],
    families: str,
    dimensions: tuple[int, ...],
    noises: dict[str, Noise],
    per_dimension: tuple[int, ...],
    floor: float = 1e-8,
) -> list[Problem]:
    return [
        with_noise(
            f"{family}/n={n}/{noise}/budget={each * n}",
            source(n)[family],
            noises[noise],
            each * n,
            floor,
        )
        for n, family, noise, each in itertools.product(
            dimensions, families.split(), noises, per_dimension
        )
    ]


def smooth() -> list[Problem]:
    families = "fourth-order ellipsoid rosenbrock poisson circuit huber mixed-units"
    noises = {f"noise={level:g}": gaussian(level) for level in (1e-4, 1e-2)}
    return _cross(landscapes, families, (4, 12), noises, (100, 1000), 1e-12)


def rough() -> list[Problem]:
    noises = {
        "proportional-2%": _proportional(0.02),
        "proportional-70%": _proportional(0.7),
        "outliers": _outliers,
    }
    return _cross(
        landscapes, "ellipsoid rosenbrock poisson pinball terraces cusp", (6,), noises, (600,)
    )


def held_out_smooth() -> list[Problem]:
    families = "logistic curve-fit gaussian-well powers cigar far-start"
    noises = {f"noise={level:g}": gaussian(level) for level in (1e-3, 5e-2)}
    return _cross(unseen_landscapes, families, (2, 8, 20), noises, (300,), 1e-12)


def held_out_rough() -> list[Problem]:
    noises: dict[str, Noise] = {
        "cauchy": lambda y, rng: y + 3e-3 * rng.standard_cauchy(np.shape(y)),
        "counts": lambda y, rng: rng.poisson(np.clip(np.nan_to_num(200 * y), 0, 1e15) + 1) / 200,
        "gamma": lambda y, rng: y * rng.gamma(10, 0.1, np.shape(y)),
    }
    return _cross(
        unseen_landscapes, "logistic absolute worst-case ripples hinge", (3, 9), noises, (400,)
    )
