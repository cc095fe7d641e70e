"""A generator of curve fits, each with the least excess that its noise allows.

An index gives one problem: a curve, its noise, a start, and perhaps one complication. Every
problem has the same number of residuals, so that many can be fitted as the runs of one call.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

POINTS = 35  # on each curve. One more residual holds a penalty, or 0.
BOX = 20.0  # A bounded problem's parameters are scaled to lie between 0 and this.
OUTLIER_RATE, OUTLIER_SIZE = 0.02, 10.0
FAILURE_RATE = 0.15
SAME_LOSS = 1e-5  # variances of the noise, within which two minima are equally good
KINDS = ("plain", "counts", "weight", "penalty", "tiny start", "outliers", "failures")


class Curve(NamedTuple):
    formula: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the parameters and the inputs
    typical: tuple[float, ...]  # parameters
    inputs: tuple[float, float]  # the first and the last


# Those with a capital letter have the formulas of NIST's StRD, but not its data.
CURVES = {
    "decay": Curve(lambda b, t: b[0] * np.exp(-b[1] * t) + b[2], (5, 0.6, 1), (0, 10)),
    "saturation": Curve(lambda b, t: b[0] * t / (b[1] + t) + b[2], (8, 2, 1), (0, 12)),
    "hill": Curve(lambda b, t: b[0] / (1 + (b[1] / t) ** b[2]), (10, 3, 2), (0.2, 12)),
    "power": Curve(lambda b, t: b[0] * t ** b[1] + b[2], (2, 0.6, 3), (0.1, 10)),
    "Chwirut": Curve(
        lambda b, t: np.exp(-b[0] * t) / (b[1] + b[2] * t), (0.2, 0.006, 0.01), (0.5, 6)
    ),
    "Rat42": Curve(lambda b, t: b[0] / (1 + np.exp(b[1] - b[2] * t)), (70, 2.6, 0.07), (5, 90)),
    "Eckerle4": Curve(
        lambda b, t: b[0] / b[1] * np.exp(-(((t - b[2]) / b[1]) ** 2) / 2), (6, 2, 5), (0, 12)
    ),
    "two decays": Curve(
        lambda b, t: b[0] * np.exp(-b[1] * t) + b[2] * np.exp(-b[3] * t), (5, 2.5, 3, 0.2), (0, 8)
    ),
    "dose": Curve(
        lambda b, t: b[3] + b[0] / (1 + np.exp((t - b[1]) / b[2])), (8, 5, 1, 2), (0, 12)
    ),
    "MGH09": Curve(
        lambda b, t: b[0] * (t**2 + b[1] * t) / (t**2 + b[2] * t + b[3]),
        (0.2, 0.6, 0.15, 0.15),
        (0.05, 3),
    ),
    "Rat43": Curve(
        lambda b, t: b[0] / (1 + np.exp(b[1] - b[2] * t)) ** (1 / b[3]),
        (700, 5, 0.75, 1.3),
        (1, 15),
    ),
}


@dataclasses.dataclass(frozen=True)
class CurveFit:
    """Its residuals are weights·(curve − data), and then the penalty."""

    name: str
    kind: str
    bounded: bool
    units: np.ndarray  # of the parameters
    data: np.ndarray
    weights: np.ndarray
    penalty_weight: float
    penalty_target: float  # for the product of the first two parameters
    noise: float  # the standard deviation of each residual, on average for counts
    start: np.ndarray
    best: np.ndarray

    @property
    def bounds(self) -> tuple[float, float]:
        return (0.0, BOX) if self.bounded else (-np.inf, np.inf)

    def curve(self, x: np.ndarray) -> np.ndarray:
        return _evaluate(self.name, self.units * x)

    def mean_residuals(self, x: np.ndarray) -> np.ndarray:
        penalty = self.penalty_weight * (x[0] * x[1] - self.penalty_target)
        return np.append(self.weights * (self.curve(x) - self.data), penalty)

    @property
    def count_size(self) -> float:
        """What one count adds to the curve."""
        return self.noise**2 / np.abs(self.data).mean()

    def measure(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        residuals = self.mean_residuals(x)
        if self.kind == "failures" and rng.random() < FAILURE_RATE:
            return residuals * np.nan
        if self.kind == "counts":
            rates = np.clip(np.nan_to_num(self.curve(x) / self.count_size), 0, 1e15)
            errors = self.count_size * (rng.poisson(rates) - rates)
        else:
            errors = self.noise * rng.normal(size=POINTS)
        if self.kind == "outliers" and rng.random() < OUTLIER_RATE:
            errors *= OUTLIER_SIZE
        residuals[:POINTS] += errors
        return residuals

    def excess(self, x: np.ndarray) -> float:
        """Of ‖E r‖² over its minimum."""
        at_x, at_best = (np.sum(self.mean_residuals(at) ** 2) for at in (x, self.best))
        return float(np.nan_to_num(at_x - at_best, nan=np.inf))

    def best_near(self, x: np.ndarray) -> np.ndarray:
        """`best`, or an equally good minimum that is nearer, as when two decays change places."""
        nearest = self.best_reached_from(x)
        return self.best if nearest is None else nearest

    def best_reached_from(self, start: np.ndarray) -> np.ndarray | None:
        """Where SciPy's fit of the mean residuals ends, if that is as good as `best`."""
        try:
            end = self.solve_exactly(np.clip(start, *self.bounds)).x
        except ValueError:  # The curve overflowed on the way.
            return None
        return end if abs(self.excess(end)) < SAME_LOSS * self.noise**2 else None

    def least_excess(self, budget: int) -> float:
        """The Cramér–Rao bound on the mean excess: N·σ²/budget under equal noise."""
        variances = np.full(POINTS, self.noise**2)
        if self.kind == "counts":
            variances = self.count_size * np.abs(self.curve(self.best))
        if self.kind == "outliers":
            variances *= 1 + OUTLIER_RATE * (OUTLIER_SIZE**2 - 1)
        if self.kind == "failures":
            variances /= 1 - FAILURE_RATE
        tangents, _ = np.linalg.qr(self.solve_exactly(self.best).jac)
        leverages = np.sum(tangents[:POINTS] ** 2, axis=1)
        return float(leverages @ variances / budget)

    def solve_exactly(self, start: np.ndarray) -> OptimizeResult:
        """SciPy's fit of the mean residuals."""
        tolerances = {"xtol": 1e-13, "ftol": 1e-13, "gtol": 1e-13}
        return least_squares(
            self.mean_residuals, start, bounds=self.bounds, max_nfev=100, **tolerances
        )


_INPUTS = {name: np.linspace(*curve.inputs, POINTS) for name, curve in CURVES.items()}


def _evaluate(name: str, parameters: np.ndarray) -> np.ndarray:
    return CURVES[name].formula(parameters, _INPUTS[name])


def generate(index: int, parameters: int, bounded: bool) -> CurveFit:
    """A problem that SciPy solves from its start without noise, so that a local method can."""
    rng = np.random.default_rng([index, parameters, bounded])
    names = [name for name, curve in CURVES.items() if len(curve.typical) == parameters]
    kind = KINDS[index % len(KINDS)]
    while True:
        fit = _draw(rng, str(rng.choice(names)), kind, bounded)
        fit = dataclasses.replace(fit, best=fit.solve_exactly(fit.best).x)
        if fit.best_reached_from(fit.start) is not None:
            return fit


def _draw(rng: np.random.Generator, name: str, kind: str, bounded: bool) -> CurveFit:
    """A problem whose `best` is still the parameters that made its data."""
    typical = np.array(CURVES[name].typical)
    size = typical.size
    truth = typical * np.exp(0.2 * rng.normal(size=size))
    curve = _evaluate(name, truth)
    # The box is 2 to 15 times as wide as the truth is large.
    units = truth * np.exp(rng.uniform(np.log(2), np.log(15), size)) / BOX
    units = units if bounded else np.ones(size)
    truth = truth / units

    start = truth * np.exp(0.7 * rng.normal(size=size))
    if kind == "tiny start":
        start[rng.integers(size)] *= 1e-8
    weights = np.ones(POINTS)
    if kind == "weight":
        weights[rng.integers(POINTS)] = 10 ** rng.uniform(1, 4)
    penalty_weight = curve.std() * 10 ** rng.uniform(1, 3.5) / (truth[0] * truth[1])
    return CurveFit(
        name=name,
        kind=kind,
        bounded=bounded,
        units=units,
        data=curve + curve.std() * rng.uniform(0, 0.1) * rng.normal(size=POINTS),
        weights=weights,
        penalty_weight=penalty_weight if kind == "penalty" else 0.0,
        penalty_target=truth[0] * truth[1],
        noise=curve.std() * 10 ** rng.uniform(-2, 0.2),
        start=np.minimum(start, 0.95 * BOX) if bounded else start,
        best=truth,
    )
