"""Scores `auto` on the suites, beside the peers: python -m benchmarks.arena.score"""

import argparse
import multiprocessing
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import rdsa_jax as rdsa
from benchmarks.arena import suites
from benchmarks.arena.problem import Problem


def run_auto(problem: Problem, runs: int, key: int = 0, **options: Any) -> rdsa.Result:
    options = {"bounds": problem.bounds, "common_random_numbers": problem.common_seeds} | options
    run = rdsa.AskTell(problem.x0, problem.budget, runs=runs, key=key, history=0, **options)
    while not run.done:
        points = run.ask().reshape(-1, len(problem.x0))
        run.tell(problem.measure(points, run.seeds().ravel()).reshape(runs, -1))
    return run.result()


def run_steps(problem: Problem, runs: int, key: int = 0, steps: int = 2**20, **options: Any) -> Any:
    """Like `run_auto`, but problems of one size share a program, whatever their budget and box."""
    n, spent = len(problem.x0), 0
    bounds = problem.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
    options |= {"bounds": bounds, "common_random_numbers": problem.common_seeds, "history": 0}
    run = rdsa.AskTell(problem.x0, 2**20, runs=runs, key=key, **options)
    for _ in range(steps):
        points = run.ask()
        if (spent := spent + points.shape[1]) > problem.budget:
            break
        run.tell(problem.measure(points.reshape(-1, n), run.seeds().ravel()).reshape(runs, -1))
    return run.result()


def cma_es(
    problem: Problem, seed: int, population: int = 1, size: int = 0, **options: Any
) -> np.ndarray:
    """σ is a quarter of a finite box, or else half of each parameter's size."""
    import cma

    rng, x0 = np.random.default_rng(seed), problem.x0
    sizes = np.where(x0 == 0, 1, np.abs(x0))
    if problem.bounds:
        width = problem.bounds[1] - problem.bounds[0]
        sizes, options["bounds"] = np.where(width < np.inf, width / 2, sizes), list(problem.bounds)
    size = size or population * (4 + int(3 * np.log(len(x0))))
    options |= {"seed": seed + 1, "verbose": -9, "verb_log": 0, "popsize": size, "CMA_stds": sizes}
    strategy = cma.CMAEvolutionStrategy(x0, 0.5, options)
    for _ in range(problem.budget // size):
        points = strategy.ask()
        values = problem.measure(np.array(points), rng.integers(2**31, size=size))
        strategy.tell(points, np.nan_to_num(values, nan=1e300, posinf=1e300).tolist())
    return strategy.result.xfavorite


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def _gaps(jobs: list[tuple[str, int]], seeds: int, key: int, peers: bool) -> list[dict[str, float]]:
    rows = []
    for suite, index in jobs:
        problem = suites.load(suite)[index]
        answers = {"auto": run_steps(problem, seeds, key).x}
        if peers and problem.name not in suites.peer_gaps():
            with warnings.catch_warnings(action="ignore"):
                for name, population in (("cma-es", 1), ("cma-es-4x", 4)):
                    answers[name] = [cma_es(problem, seed, population) for seed in range(seeds)]
        row = {name: float(np.median(list(map(problem.gap, xs)))) for name, xs in answers.items()}
        rows.append(row | suites.peer_gaps().get(problem.name, {}))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=suites.SUITES, default=list(suites.SUITES))
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("--key", type=int, default=0)
    parser.add_argument("--peers", action="store_true", help="run CMA-ES where no gap is stored")
    parser.add_argument("--each", action="store_true", help="print every problem")
    options = parser.parse_args()
    # Problems of one shape share a compiled program, so they go to one worker.
    shapes = defaultdict(list)
    for suite in options.suites:
        for index, problem in enumerate(suites.load(suite)):
            shapes[len(problem.x0), problem.common_seeds].append((suite, index))
    found: dict[tuple[str, int], dict[str, float]] = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        settings = options.seeds, options.key, options.peers
        futures = [pool.submit(_gaps, jobs, *settings) for jobs in shapes.values()]
        for jobs, future in zip(shapes.values(), futures, strict=True):
            found.update(zip(jobs, future.result(), strict=True))
    print("Geometric mean of the median gaps (problems that end worse than they start)")
    for suite in options.suites:
        rows = [found[suite, index] for index in range(len(suites.load(suite)))]
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        cells = (f"{k} {geometric_mean(v):.2g} ({np.sum(v > 1)})" for k, v in columns.items())
        print(f"{suite:16}", "; ".join(cells))
        if options.each:
            for problem, row in zip(suites.load(suite), rows, strict=True):
                print(f"    {problem.name} {row['auto']:.2g}")


if __name__ == "__main__":
    main()
