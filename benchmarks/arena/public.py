"""The field's own test sets, loaded from the packages that ship them."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.arena.problem import Problem, all_at_once, seed_by_seed

# Each simulation's lowest known mean on the scoring seeds, and the number of those seeds.
SIMOPT_LOWEST = {
    "CNTNEWS-1": (-0.464, 4000),
    "DYNAMNEWS-1": (-170.0, 400),
    "IRONORECONT-1": (-246600.0, 200),
    "PARAMESTI-1": (4.63, 4000),
    "SAN-1": (18.05, 2000),
}


def bbob(dimensions: tuple[int, ...] = (3, 10), instance: int = 1) -> list[Problem]:
    """BBOB-noisy (Hansen, Finck, Ros and Auger, 2009), from `cma`."""
    from cma import bbobbenchmarks

    def problem(number: int, n: int) -> Problem:
        function, lowest = bbobbenchmarks.instantiate(number, iinstance=instance)

        def sample(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            np.random.seed(rng.integers(2**32))  # They draw from NumPy's global generator.
            return np.ravel(function(points.copy()))

        def excess(x: np.ndarray) -> float:
            return float(function._evalfull(x)[1]) - lowest

        return Problem(f"bbob/f{number}/n={n}", all_at_once(sample), np.zeros(n), 600 * n, excess)

    return [problem(number, n) for n in dimensions for number in range(101, 131)]


def more_wild(relative: bool) -> list[Problem]:
    """Moré and Wild's least squares (2009), from `optimagic`, with noise of 0.01 on each residual.

    Absolute noise comes with a small budget, and relative noise with a large one.
    """
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    def problem(name: str, spec: dict[str, Any]) -> Problem:
        x0, residuals = np.array(spec["start_x"], float), spec["fun"]

        def sample(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            exact = np.array([residuals(x) for x in points])
            errors = rng.normal(0, 0.01, exact.shape) * (exact if relative else 1)
            return ((exact + errors) ** 2).sum(axis=1)

        def excess(x: np.ndarray) -> float:
            return np.sum(residuals(x) ** 2) - spec["solution_criterion"]

        kind, budget = ("relative", 200) if relative else ("absolute", 25)
        budget *= len(x0) + 1
        name = f"more-wild/{name}/{kind}/budget={budget}"
        return Problem(name, all_at_once(sample), x0, budget, excess)

    return [problem(*item) for item in MORE_WILD_PROBLEMS.items() if len(item[1]["start_x"]) <= 12]


def simopt_model(name: str) -> tuple[Any, Callable[[Any, np.random.Generator], Any]]:
    """Return a SimOpt problem, and a function that simulates one replication at a point."""
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution
    from simopt.directory import problem_directory

    model = problem_directory[name]()

    def simulate(x: Any, rng: np.random.Generator) -> Any:
        solution = Solution(tuple(x), model)
        states = rng.integers(1, 2**31, (model.model.n_rngs, 6)).tolist()
        solution.attach_rngs([MRG32k3a(tuple(state)) for state in states], copy=False)
        model.simulate(solution)
        return solution

    return model, simulate


def simopt(common_seeds: bool) -> Iterator[Problem]:
    """SimOpt's simulations (Eckman, Henderson and Shashaani, 2023), from `simoptlib`."""
    for name, (lowest, count) in SIMOPT_LOWEST.items():
        yield _simulation(name, lowest, count, common_seeds)


def _simulation(name: str, lowest: float, count: int, common_seeds: bool) -> Problem:
    model, simulate = simopt_model(name)

    def sample(x: np.ndarray, rng: np.random.Generator) -> float:
        try:
            return -model.minmax[0] * simulate(x.tolist(), rng).objectives[0, 0]
        except ArithmeticError:  # A rate of zero, on a bound.
            return np.nan

    measure = seed_by_seed(sample)

    @functools.cache
    def excess(*x: float) -> float:
        return measure(np.tile(x, (count, 1)), np.arange(count)).mean() - lowest

    return Problem(
        f"simopt/{name}/{'common' if common_seeds else 'independent'}",
        measure,
        np.array(model.factors["initial_solution"], float),
        model.factors["budget"],
        lambda x: excess(*x),
        (np.array(model.lower_bounds, float), np.array(model.upper_bounds, float)),
        common_seeds,
        floor=1e-3,
    )
