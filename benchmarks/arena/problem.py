"""What an optimizer sees of a problem, and how its answer is scored."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

# From points (P, N) and seeds (P,) to values (P,).
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]
Sampler = Callable[[np.ndarray, np.random.Generator], Any]


@dataclasses.dataclass(frozen=True)
class Problem:
    name: str
    measure: Measure
    x0: np.ndarray
    budget: int
    excess: Callable[[np.ndarray], Any]  # the mean loss above its minimum, at one point
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    common_seeds: bool = False
    optimum: np.ndarray | None = None
    floor: float = 1e-8

    def gap(self, x: np.ndarray) -> float:
        """The excess at `x` as a share of that at the start, from `floor` to 1,000."""
        with np.errstate(all="ignore"):
            share = self.excess(x) / self.excess(self.x0) if np.isfinite(x).all() else np.inf
        return float(np.clip(np.nan_to_num(share, nan=np.inf), self.floor, 1e3))


def all_at_once(sample: Sampler) -> Measure:
    """For a sampler that takes stacked points. Equal seeds do not give equal noise."""

    def measure(points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return sample(points, np.random.default_rng(int(seeds[0])))

    return measure


def seed_by_seed(sample: Sampler) -> Measure:
    def measure(points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        generators = (np.random.default_rng(int(seed)) for seed in seeds)
        with np.errstate(all="ignore"):
            return np.array(list(map(sample, points, generators)), float)

    return measure
