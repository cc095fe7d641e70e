"""Endless sampled losses with known optima: `problem(i)` is a new one for every integer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, gammaincc, gammainccinv, ndtr

from benchmarks.arena.problem import Problem, all_at_once


class Model(NamedTuple):
    """A loss of the offset `e` from its optimum, which lies along the last axis."""

    sample: Callable[[np.ndarray, Generator], np.ndarray]
    mean: Callable[[np.ndarray], np.ndarray]


def between(rng: Generator, low: float, high: float, size: Any = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def regression(n: int, rng: Generator) -> Model:
    """Logistic, count or waiting-time regression on minibatches."""
    rows = rng.uniform(-1, 1, (400, n)) * (3 / n) ** 0.5
    true, batch, kind = rows @ rng.standard_normal(n), int(between(rng, 4, 200)), rng.integers(3)
    expected = expit(true) if kind == 0 else np.exp(true)

    def loss(score: np.ndarray, label: np.ndarray) -> np.ndarray:
        if kind == 2:
            return np.mean(score + label * np.exp(-score), axis=-1)
        return np.mean((np.exp(score) if kind else np.logaddexp(0, score)) - label * score, axis=-1)

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        chosen = rng.integers(len(rows), size=(len(e), batch))
        draw = (lambda p: rng.random(p.shape) < p, rng.poisson, rng.exponential)[kind]
        return loss(
            true[chosen] + np.take_along_axis(e @ rows.T, chosen, 1), draw(expected[chosen])
        )

    return Model(sample, lambda e: loss(true + e @ rows.T, expected))


def stock(n: int, rng: Generator) -> Model:
    """Newsvendors with gamma demand."""
    shape, price, days = between(rng, 0.7, 8, n), rng.uniform(0.1, 0.7, n), int(between(rng, 1, 30))
    best, unit = gammainccinv(shape, price), shape**0.5

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        x = best + unit * e
        return (
            ((price * x - np.minimum(x, rng.gamma(shape, size=(days, *x.shape)))) / unit)
            .mean(0)
            .sum(-1)
        )

    def mean(e: np.ndarray) -> np.ndarray:
        x = best + unit * e
        above = np.maximum(x, 0)
        sold = shape * (1 - gammaincc(shape + 1, above)) + x * gammaincc(shape, above)
        return np.sum((price * x - sold) / unit, axis=-1)

    return Model(sample, mean)


def tracking(n: int, rng: Generator) -> Model:
    """The squared distance to a target that is skewed or heavy-tailed."""
    shape, spread = between(rng, 0.1, 3), between(rng, 0.1, 2)

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        return np.sum((e - spread * (rng.gamma(shape, size=e.shape) - shape) / shape**0.5) ** 2, -1)

    return Model(sample, lambda e: np.sum(e**2, axis=-1))


def shocks(n: int, rng: Generator) -> Model:
    """A rare event, whose cost is least somewhere else."""
    chance, weight, away = (
        between(rng, 0.02, 0.2),
        between(rng, 0.2, 1),
        0.6 * rng.standard_normal(n),
    )
    usual = lambda e: np.sum((e + weight * away) ** 2, axis=-1)  # noqa: E731
    rare = lambda e: weight * np.sum((e - away) ** 2, axis=-1)  # noqa: E731

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        return rng.normal(usual(e), 0.1) + (rng.random(len(e)) < chance) * rare(e) / chance

    return Model(sample, lambda e: usual(e) + rare(e))


def trials(n: int, rng: Generator) -> Model:
    """The share of failures in a few trials, with a plateau all around."""
    count, best, skew = int(between(rng, 1, 300)), rng.uniform(0.5, 0.99), rng.uniform(0.1, 0.7, n)

    def mean(e: np.ndarray) -> np.ndarray:
        return 1 - best * np.exp(
            -0.7 * np.mean(np.minimum(np.expm1(skew * e) / skew, 30) ** 2, axis=-1)
        )

    return Model(lambda e, rng: rng.binomial(count, np.nan_to_num(mean(e), nan=1)) / count, mean)


def breakdowns(n: int, rng: Generator) -> Model:
    """Effort costs in proportion, and each breakdown that it fails to prevent costs a lump."""
    lump = between(rng, 0.02, 3)

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        return np.sum(e + lump * rng.poisson(np.exp(np.minimum(-e, 30)) / lump), axis=-1)

    return Model(sample, lambda e: np.sum(e + np.exp(np.minimum(-e, 30)), axis=-1))


def queues(n: int, rng: Generator) -> Model:
    """Capacity against waiting, which is noisiest near overload and fails beyond it."""
    slack, samples = between(rng, 2.5, 6, n), between(rng, 3, 300)
    wait = lambda e: slack**2 / np.where(e > -slack, slack + e, np.nan)  # noqa: E731

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        return np.sum(e + wait(e) * rng.gamma(samples, 1 / samples, e.shape), axis=-1)

    return Model(sample, lambda e: np.sum(e + wait(e), axis=-1))


def tolerances(n: int, rng: Generator) -> Model:
    """Parts that are too small are scrapped, and every part costs its material."""
    margin, parts = rng.uniform(1, 2.2, n), int(between(rng, 5, 500))
    price = np.exp(-(margin**2) / 2) / (2 * np.pi) ** 0.5
    scrap = lambda e: ndtr(-margin - 0.5 * e)  # noqa: E731
    material = lambda e: price * np.abs(0.5 * e + margin)  # noqa: E731

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        return np.sum(material(e) + rng.binomial(parts, np.nan_to_num(scrap(e))) / parts, axis=-1)

    return Model(sample, lambda e: np.sum(material(e) + scrap(e), axis=-1))


def calibration(n: int, rng: Generator) -> Model:
    """The squared misfit of a simulated curve, whose scatter grows with its height."""
    design, scatter = rng.standard_normal((n, 3 * n + 2)) * 0.5 / n**0.5, between(rng, 0.003, 0.3)
    data = 1 + scatter**2  # This puts the least mean at e = 0.

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        curve = np.exp(e @ design)
        return np.sum((curve * (1 + scatter * rng.standard_normal(curve.shape)) - data) ** 2, -1)

    return Model(sample, lambda e: data * np.sum(np.expm1(e @ design) ** 2, axis=-1))


def instrument(n: int, rng: Generator) -> Model:
    """A peak's height, read with noise and now and then a glitch."""
    noise, glitches = between(rng, 0.001, 0.1), rng.uniform(0, 0.1)

    def mean(e: np.ndarray) -> np.ndarray:
        return -1 / (1 + np.mean(e**2 * (1 + 0.5 * np.tanh(e)), axis=-1))

    def sample(e: np.ndarray, rng: Generator) -> np.ndarray:
        glitch = (rng.random(len(e)) < glitches) * rng.standard_t(2, len(e))
        return rng.normal(mean(e), noise) + glitch

    return Model(sample, mean)


MODELS = (
    regression, stock, tracking, shocks, trials,
    breakdowns, queues, tolerances, calibration, instrument,
)  # fmt: skip


def problem(
    index: int,
    models: tuple[Callable[[int, Generator], Model], ...] = MODELS,
    sizes: tuple[int, ...] = (1, 2, 4, 8, 16),
) -> Problem:
    """A model in random coordinates, units and offset, from a random start, perhaps in a box."""
    rng, make = np.random.default_rng(index), models[index % len(models)]
    n, per_parameter = int(rng.choice(sizes)), int(rng.choice([100, 1000]))
    model, style = make(n, rng), rng.choice(["zero", "guess", "box"])
    mixing = np.eye(n)
    if rng.random() < 0.5:
        mixing = between(rng, 0.3, 3, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n))).Q
    away = rng.choice([-1, 1], n) * rng.uniform(0.5, 1.5, n) @ np.linalg.inv(mixing)
    bounds, width = None, np.linalg.norm(np.linalg.inv(mixing), axis=0)
    if style == "zero":  # Nothing tells the scale, but it is within a factor of 5 of 1.
        units, optimum = between(rng, 0.2, 5, n), -away
    else:
        units, optimum = between(rng, 1e-3, 1e3, n), between(rng, 1, 20, n) * width
    if style == "box":
        below, above = between(rng, 0.3, 8, (2, n)) * width
        bounds = (
            units * (optimum + np.minimum(away, 0) - below),
            units * (optimum + np.maximum(away, 0) + above),
        )
    size, level = between(rng, 1e-3, 1e3), 10 * rng.standard_normal()
    offset = lambda x: (x / units - optimum) @ mixing  # noqa: E731

    def measure(points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return size * (
                level + model.sample(offset(points), np.random.default_rng(int(seeds[0])))
            )

    def excess(x: np.ndarray) -> float:
        return float(model.mean(offset(x)) - model.mean(np.zeros(n)))

    name = f"zoo/{make.__name__}/{index}/n={n}/{style}/budget={per_parameter * (n + 1)}"
    x0 = units * (optimum + away)
    return Problem(
        name,
        measure,
        x0,
        per_parameter * (n + 1),
        excess,
        bounds,
        optimum=units * optimum,
        floor=1e-6,
    )


def with_common_seeds(problem: Problem) -> Problem:
    """The same problem, measured point by point so that equal seeds give equal draws."""

    def measure(points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [
                problem.measure(x[None], np.array([seed]))
                for x, seed in zip(points, seeds, strict=True)
            ]
        )

    return dataclasses.replace(
        problem, name=f"{problem.name}/common", measure=measure, common_seeds=True
    )


def weak(index: int) -> Problem:
    """Many nearly tuned values in a wide box, with noise three times the whole possible gain."""
    rng, n = np.random.default_rng(index), (10, 30, 60)[index % 3]
    x0, room = np.full(n, 100.0), between(rng, 40, 100)
    optimum, curvatures = x0 + 10 * rng.standard_normal(n), between(rng, 0.5, 2, n)
    excess = lambda x: (x - optimum) ** 2 @ curvatures / ((x0 - optimum) ** 2 @ curvatures)  # noqa: E731
    measure = lambda x, seeds: np.random.default_rng(int(seeds[0])).normal(excess(x), 3)  # noqa: E731
    bounds = x0 - room, x0 + room
    return Problem(f"weak/{index}/n={n}", measure, x0, 20_000, excess, bounds, optimum=optimum)


def faint(index: int) -> Problem:
    """Nearly tuned values, whose whole gain is 0.3 to 30 standard errors of the budget's mean.

    Odd indices measure one win or loss, and even ones have Gaussian noise.
    """
    rng, n = np.random.default_rng(index), (2, 4, 8, 16, 30)[index % 5]
    budget, spread = int(rng.choice([300, 1000])) * n, between(rng, 2, 20)
    x0, room = np.full(n, 100.0), spread * between(rng, 3, 10)
    optimum, curvatures = x0 + spread * rng.standard_normal(n), between(rng, 0.5, 2, n)
    gain = between(rng, 0.3, 30) / budget**0.5  # in standard deviations of one measurement
    per_square = gain / ((x0 - optimum) ** 2 @ curvatures)
    rise = lambda x: per_square * (x - optimum) ** 2 @ curvatures  # noqa: E731
    lost_wins = lambda x: -0.5 * np.expm1(-rise(x))  # noqa: E731

    def sample(x: np.ndarray, rng: Generator) -> np.ndarray:
        if index % 2:
            return 1.0 * (rng.random(len(x)) < 0.5 + lost_wins(x))
        return rng.normal(rise(x))

    kind, excess = ("games", lost_wins) if index % 2 else ("gaussian", rise)
    style, bounds = ("box", (x0 - room, x0 + room)) if rng.random() < 2 / 3 else ("free", None)
    name = f"faint/{kind}/{index}/n={n}/{style}/budget={budget}"
    return Problem(name, all_at_once(sample), x0, budget, excess, bounds, optimum=optimum)


def least_squares(index: int) -> Problem:
    """Stiff sums of squares with little noise, given as one number."""
    rng, n = np.random.default_rng(index), (32, 25, 48)[index // 8 % 3]
    design = rng.standard_normal((3 * n, n)) * np.logspace(0, rng.uniform(0.5, 1.2), n) / n**0.5
    optimum, noise = rng.standard_normal(n), (1e-4, 1e-2)[index // 4 % 2]

    def excess(x: np.ndarray) -> np.ndarray:
        u = (x - optimum) @ design.T
        residuals = np.tanh(u / 4), u, np.expm1(u / 8), u + 0.5 * np.sin(u)
        return np.sum(residuals[index % 4] ** 2, axis=-1)

    measure = all_at_once(lambda x, rng: rng.normal(excess(x), noise))
    x0, name = (optimum + 0.7 * rng.standard_normal(n)) * (index % 3 > 0), f"squares/{index}/n={n}"
    return Problem(name, measure, x0, 200 * n, excess, optimum=optimum, floor=1e-12)


def peak(index: int) -> Problem:
    """A resonance, from its flank. In one parameter it is far narrower than the start is large."""
    rng, n = np.random.default_rng(index), 2 + index % 3
    widths, optimum = np.append(between(rng, 1e-5, 0.1), np.ones(n - 1)), rng.uniform(2, 5, n)

    def excess(x: np.ndarray) -> np.ndarray:
        squares = np.sum(((x - optimum) / widths) ** 2, axis=-1)
        return squares / (1 + squares) if index % 2 else -np.expm1(-squares)

    measure = lambda x, seeds: np.random.default_rng(int(seeds[0])).normal(excess(x), 0.01)  # noqa: E731
    x0 = optimum + widths * rng.choice([-1, 1], n) / n**0.5
    return Problem(f"peak/{index}/n={n}", measure, x0, 500 * n, excess, optimum=optimum, floor=1e-6)
