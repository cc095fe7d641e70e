"""`global_search` beside IPOP-CMA-ES and differential evolution, on losses with many minima.

Indices below 60 were used in design, so reports start at 1,020. With `--boxed` it runs beside
`auto` on the zoo's problems that have a box, and one minimum.
"""

import argparse
import dataclasses
import functools
import warnings
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import scipy.optimize

import rdsa_jax as rdsa
from benchmarks.arena import rugged, zoo
from benchmarks.arena.problem import Problem
from benchmarks.arena.score import geometric_mean, run_auto, run_steps

SUITES: dict[str, Callable[..., Problem]] = {
    "rugged": rugged.problem,
    "bbob": functools.partial(rugged.problem, families=rugged.BBOB),
}
COUNTS = {"rugged": 36, "bbob": 60}  # two problems of each family and size
# The best basin counts as found below this gap. Few other minima come so low.
FOUND = 0.003
STALL_GENERATIONS = 10
JUDGING = 20  # fresh measurements of each of IPOP's means
Answers = np.ndarray  # a row for each seed


def search(problem: Problem, seeds: int) -> Answers:
    return run_auto(problem, seeds, method=rdsa.global_search()).x


def auto(problem: Problem, seeds: int) -> Answers:
    return run_steps(problem, seeds).x


def ipop_cma_es(problem: Problem, seed: int) -> np.ndarray:
    """`cma`, begun again at random with twice the population whenever it stalls.

    Its own tolerances seldom fire under noise. So a run also ends once the median of ten
    generations is no lower than that of the ten before, and fresh measurements pick the answer.
    """
    import cma

    assert problem.bounds is not None
    rng, (lower, upper) = np.random.default_rng(seed), problem.bounds

    def measure(points: np.ndarray) -> np.ndarray:
        return problem.measure(lower + (upper - lower) * points, rng.integers(2**31, size=1))

    start = (problem.x0 - lower) / (upper - lower)
    population, left, means = 4 + int(3 * np.log(len(start))), problem.budget, []
    while left >= population + JUDGING:
        left -= JUDGING
        options = {"bounds": [0, 1], "popsize": population, "seed": int(rng.integers(1, 2**31))}
        strategy = cma.CMAEvolutionStrategy(start, 0.25, options | {"verbose": -9, "verb_log": 0})
        medians: list[float] = []
        while left >= population and not _has_stalled(medians) and not strategy.stop():
            points = strategy.ask()
            values = measure(np.array(points))
            strategy.tell(points, values.tolist())
            medians.append(np.median(values))
            left -= population
        means.append(strategy.result.xfavorite)
        start, population = rng.uniform(size=len(start)), 2 * population
    judged = measure(np.repeat(means, JUDGING, axis=0)).reshape(-1, JUDGING).mean(axis=1)
    return lower + (upper - lower) * means[judged.argmin()]


def _has_stalled(medians: list[float]) -> bool:
    if len(medians) < 2 * STALL_GENERATIONS:
        return False
    earlier, later = np.reshape(medians[-2 * STALL_GENERATIONS :], (2, -1))
    return bool(np.median(later) >= np.median(earlier))


def differential_evolution(problem: Problem, seed: int) -> np.ndarray:
    """SciPy's defaults, with no early stop and no polishing, as noise would mislead both."""
    assert problem.bounds is not None
    rng = np.random.default_rng(seed)
    population = 15 * len(problem.x0)
    return scipy.optimize.differential_evolution(
        lambda points: problem.measure(points.T, rng.integers(2**31, size=1)),
        scipy.optimize.Bounds(*problem.bounds),
        maxiter=problem.budget // population - 1,
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
        x0=problem.x0,
        rng=rng,
    ).x


def seed_by_seed(peer: Callable[[Problem, int], np.ndarray]) -> Callable[[Problem, int], Answers]:
    return lambda problem, seeds: np.array([peer(problem, seed) for seed in range(seeds)])


OPTIMIZERS = {
    "global_search": search,
    "ipop-cma-es": seed_by_seed(ipop_cma_es),
    "differential-evolution": seed_by_seed(differential_evolution),
    "auto": auto,
}


def gaps_of(optimizer: str, problems: list[Problem], seeds: int) -> np.ndarray:
    """A row for each problem, and a column for each seed."""
    with warnings.catch_warnings(action="ignore"):
        return np.array([list(map(p.gap, OPTIMIZERS[optimizer](p, seeds))) for p in problems])


def with_budget(problems: list[Problem], times: float) -> list[Problem]:
    return [dataclasses.replace(p, budget=int(times * p.budget)) for p in problems]


def score(gaps: np.ndarray | list[np.ndarray]) -> float:
    return geometric_mean(np.median(gaps, axis=1))


def by_family(problems: list[Problem], gaps: np.ndarray) -> str:
    families = defaultdict(list)
    for problem, row in zip(problems, gaps, strict=True):
        families[problem.name.split("/")[1]].append(row)
    return ", ".join(f"{name} {score(rows):.2g}" for name, rows in families.items())


def compare(options: argparse.Namespace) -> None:
    print("| suite | budget | optimizer | gap | best basin |\n|---|--:|---|--:|--:|")
    for suite in options.suites:
        indices = range(options.first, options.first + (options.count or COUNTS[suite]))
        usual = [SUITES[suite](index, sizes=tuple(options.sizes)) for index in indices]
        for times in options.budgets:
            problems = with_budget(usual, times)
            for optimizer in options.optimizers:
                gaps = gaps_of(optimizer, problems, options.seeds)
                cells = f"{optimizer} | {score(gaps):.2g} | {np.mean(gaps < FOUND):.0%}"
                print(f"| {suite} | {times:g}× | {cells} |", flush=True)
                if options.each:
                    print("   ", by_family(problems, gaps), flush=True)


def compare_in_one_basin(options: argparse.Namespace) -> None:
    """Only on budgets that are large enough for a search."""
    problems = map(zoo.problem, range(options.first, options.first + (options.count or 300)))
    boxed = [p for p in problems if p.bounds and p.budget >= 1000 * len(p.x0)]
    print(f"{len(boxed)} problems")
    for optimizer, times in ("global_search", 1), ("auto", 0.2), ("auto", 1):
        gaps = gaps_of(optimizer, with_budget(boxed, times), options.seeds)
        print(f"{optimizer} with {times:g}× the budget: {score(gaps):.2g}", flush=True)
        if options.each:
            print("   ", by_family(boxed, gaps), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--budgets", nargs="+", type=float, default=[0.25, 1, 4], help="× 2,000·N")
    parser.add_argument("--sizes", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--first", type=int, default=1020)
    parser.add_argument("--count", type=int)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--each", action="store_true", help="print every family")
    parser.add_argument("--boxed", action="store_true")
    options = parser.parse_args()
    if options.boxed:
        compare_in_one_basin(options)
    else:
        compare(options)


if __name__ == "__main__":
    main()
