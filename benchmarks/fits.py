"""Least-squares problems: Moré and Wild's, and generated models that no design has seen."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import least_squares

Model = Callable[[np.ndarray], np.ndarray]
Made = tuple[Model, np.ndarray, np.ndarray]  # the model, the true parameters and the start


@dataclasses.dataclass(frozen=True)
class Fit:
    name: str
    residuals: Model  # their means
    spreads: Model  # of their noise, from their means
    x0: np.ndarray
    lowest: float
    best: np.ndarray | None = None

    def measure(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(all="ignore"):
            means = self.residuals(x)
            return means + self.spreads(means) * rng.normal(size=means.shape)

    def gap(self, x: np.ndarray) -> float:
        """The excess of ‖E r‖² at `x` as a share of that at the start, from 1e-8 to 1,000."""
        with np.errstate(all="ignore"):
            end, start = (np.sum(self.residuals(at) ** 2) - self.lowest for at in (x, self.x0))
        return float(np.clip(np.nan_to_num(end / start, nan=np.inf), 1e-8, 1e3))


def more_wild() -> list[Fit]:
    """Moré and Wild (2009), from `optimagic`, with noise of 0.01 on each residual."""
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    spreads = lambda means: np.full_like(means, 0.01)  # noqa: E731
    return [
        Fit(
            name, spec["fun"], spreads, np.array(spec["start_x"], float), spec["solution_criterion"]
        )
        for name, spec in MORE_WILD_PROBLEMS.items()
        if len(spec["start_x"]) <= 12
    ]


def sensors(n: int, rng: np.random.Generator) -> Made:
    """Positions in the plane, from six distances each to beacons and to other sensors."""
    beacons, truth = rng.uniform(-10, 10, (8, 2)), rng.uniform(-8, 8, n)
    own = np.arange(n // 2).repeat(6)
    other = (own + rng.integers(1, n // 2, own.size)) % (n // 2) + 8
    other = np.where(np.arange(own.size) % 2, other, (own + np.arange(own.size) // 2) % 8)

    def distances(x: np.ndarray) -> np.ndarray:
        places = np.vstack([beacons, x.reshape(-1, 2)])
        return np.linalg.norm(places[own + 8] - places[other], axis=1)

    return distances, truth, truth + rng.normal(size=n)


def rod(n: int, rng: np.random.Generator) -> Made:
    """A rod's conductivities, from its temperatures under three loads."""
    loads, truth = rng.uniform(0, 2, (n, 3)), np.exp(0.4 * rng.normal(size=n))
    differences = np.eye(n) - np.eye(n, k=-1)

    def temperatures(x: np.ndarray) -> np.ndarray:
        matrix = differences.T @ (x[:, None] * differences) + 0.3 * np.eye(n)
        return np.linalg.solve(matrix, loads).ravel()

    return temperatures, truth, np.ones(n)


def roads(n: int, rng: np.random.Generator) -> Made:
    """The demand on each route, from the travel times on congested links."""
    uses, truth = rng.random((3 * n, n)) < min(0.5, 4 / n), rng.uniform(200, 900, n)
    capacity = uses @ truth * rng.uniform(0.6, 1.2, 3 * n) + 100
    return lambda x: 1 + 0.15 * (uses @ x / capacity) ** 4, truth, truth * rng.uniform(0.5, 1.5, n)


def shares(n: int, rng: np.random.Generator) -> Made:
    """The tastes of a logit model, from market shares. The goods' traits are correlated."""
    traits = rng.normal(size=(n // 2, 6, n)) + 2 * rng.normal(size=(n // 2, 6, 1))

    def market(x: np.ndarray) -> np.ndarray:
        appeal = np.exp(traits @ x / n**0.5)
        return (appeal / (1 + appeal.sum(axis=1, keepdims=True))).ravel()

    return market, 0.7 * rng.normal(size=n), np.zeros(n)


def enzymes(n: int, rng: np.random.Generator) -> Made:
    """Michaelis–Menten constants in very different units, from mixtures' rates."""
    units = 10 ** rng.uniform(-3, 3, n // 2)
    truth = np.concatenate([rng.uniform(1, 5, n // 2), units])
    doses = units * 10 ** rng.uniform(-1, 1, (3 * n, n // 2))
    present = np.tile(np.eye(n // 2), (6, 1)) + (rng.random(doses.shape) < 2 / n)

    def rates(x: np.ndarray) -> np.ndarray:
        return np.sum(present * x[: n // 2] * doses / (x[n // 2 :] + doses), axis=1)

    return rates, truth, truth * 2 ** rng.uniform(-1, 1, n)


def generated(sizes: tuple[int, ...] = (6, 20, 50)) -> dict[str, list[Fit]]:
    """Each model with 3·N residuals, under three kinds of relative noise."""
    suites: dict[str, list[Fit]] = {}
    for n in sizes:
        for index, family in enumerate((sensors, rod, roads, shares, enzymes)):
            for suite, fit in _variants(family, n, np.random.default_rng([n, index])):
                suites.setdefault(suite, []).append(fit)
    return suites


def _variants(
    family: Callable[..., Made], n: int, rng: np.random.Generator
) -> Iterator[tuple[str, Fit]]:
    (model, truth, x0), name = family(n, rng), f"{family.__name__}/n={n}"
    exact = model(truth)
    rough = exact + 0.1 * np.std(model(x0) - exact) * rng.normal(size=exact.size)
    fitting, missing = (lambda x: model(x) - exact), (lambda x: model(x) - rough)
    solved = least_squares(missing, truth, x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=1e-14)
    rest = x0, 2 * solved.cost, solved.x
    yield "exact data, 5% of each residual", Fit(name, fitting, lambda r: 0.05 * r, x0, 0)
    yield "rough data, 5% of each residual", Fit(name, missing, lambda r: 0.05 * r, *rest)
    yield "rough data, 1% of each output", Fit(name, missing, lambda r: (r + rough) / 100, *rest)
