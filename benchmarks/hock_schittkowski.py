"""Ten problems of Hock and Schittkowski (1981), and a portfolio. Constraints are at most 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Constrained(NamedTuple):
    loss: Callable[[Any], Any]
    limits: Callable[[Any], Any]
    x0: list[float]
    lowest: float
    lower: Any = -np.inf
    upper: Any = np.inf


# fmt: off
PROBLEMS = {
    "HS10": Constrained(
        lambda x: x[0] - x[1],
        lambda x: [3 * x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 - 1], [-10, 10], -1),
    "HS11": Constrained(
        lambda x: (x[0] - 5) ** 2 + x[1] ** 2 - 25,
        lambda x: [x[0] ** 2 - x[1]], [4.9, 0.1], -8.498464223),
    "HS12": Constrained(
        lambda x: x[0] ** 2 / 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1],
        lambda x: [4 * x[0] ** 2 + x[1] ** 2 - 25], [0, 0], -30),
    "HS21": Constrained(
        lambda x: x[0] ** 2 / 100 + x[1] ** 2 - 100,
        lambda x: [10 - 10 * x[0] + x[1]], [2, -1], -99.96, [2, -50], 50),
    "HS22": Constrained(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        lambda x: [x[0] + x[1] - 2, x[0] ** 2 - x[1]], [2, 2], 1.0),
    "HS29": Constrained(
        lambda x: -x[0] * x[1] * x[2],
        lambda x: [x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2 - 48], [1, 1, 1], -16 * 2**0.5),
    "HS35": Constrained(
        lambda x: 9 - np.dot([8, 6, 4], x) + np.dot([2, 2, 1], x**2) + 2 * x[0] * (x[1] + x[2]),
        lambda x: [x[0] + x[1] + 2 * x[2] - 3], [0.5, 0.5, 0.5], 1 / 9, 0),
    "HS43": Constrained(
        lambda x: np.dot([1, 1, 2, 1], x**2) + np.dot([-5, -5, -21, 7], x),
        lambda x: np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]) @ x**2
        + np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]) @ x - np.array([8, 10, 5]),
        [0, 0, 0, 0], -44),
    "HS65": Constrained(
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        lambda x: [x @ x - 48], [-4.5, 4.5, 0], 0.9535288567, [-4.5, -4.5, -5], [4.5, 4.5, 5]),
    "HS76": Constrained(
        lambda x: np.dot([1, 0.5, 1, 0.5], x**2) + x[2] * (x[3] - x[0])
        + np.dot([-1, -3, 1, -1], x),
        lambda x: np.array([[1, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]]) @ x
        - np.array([5, 4, -1.5]),
        [0.5, 0.5, 0.5, 0.5], -4.681818181, 0),
}
# fmt: on

# Minimizing Σ risk·x² − gain·x on the simplex gives x = max(gain − price, 0) / (2·risk).
_RISKS, _WEIGHTS = np.linspace(1, 3, 6), np.array([0.4, 0.3, 0.2, 0.1, 0, 0])
_GAINS = 2 * _RISKS * _WEIGHTS + np.array([1, 1, 1, 1, 0.7, 0.3])
PORTFOLIO = Constrained(
    lambda x: _RISKS @ x**2 - _GAINS @ x,
    lambda x: [x.sum() - 1, 1 - x.sum()],
    [1 / 6] * 6,
    _RISKS @ _WEIGHTS**2 - _GAINS @ _WEIGHTS,
    0,
    1,
)
