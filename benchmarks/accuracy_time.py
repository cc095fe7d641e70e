"""Wall time to a given accuracy on the paper's noisy quadratic, at N = 10.

Each optimizer gets the least budget, in doublings, at which its median gap is within the target.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rdsa_jax as rdsa
from benchmarks import plain
from benchmarks.arena.problem import Problem, all_at_once
from benchmarks.arena.score import cma_es
from benchmarks.evolution import strategy_runner
from benchmarks.throughput import UPPER, N, noise_free, quadratic
from benchmarks.timing import describe_machine

TARGET, BUDGETS, POPULATION = 3e-3, [250 * 2**k for k in range(8)], 40
START, LOWEST = np.ones(N, "float32"), noise_free(np.full(N, -N / (N + 1)), None)
Runner = Callable[[int], Any]


def excess(x: Any) -> float:
    return float(noise_free(x, None) - LOWEST)


def auto(budget: int, runs: int) -> Runner:
    return lambda seed: rdsa.minimize(quadratic, START, budget, runs=runs, key=seed).x


def evosax(budget: int, runs: int) -> Runner:
    return strategy_runner("CMA_ES", quadratic, jnp.array(START), POPULATION, budget, runs)


def cma(budget: int, runs: int) -> Runner:
    measure = all_at_once(lambda x, rng: plain.numpy_quadratic(x, UPPER, rng))
    problem = Problem("quadratic", measure, START.astype(float), budget, excess)
    return lambda seed: [cma_es(problem, seed + run, POPULATION // 10) for run in range(runs)]


def median_gap(answers: Any) -> float:
    return float(np.median([excess(x) for x in np.asarray(answers)])) / excess(START)


def seconds(runner: Runner, seed: int) -> float:
    began = time.perf_counter()
    jax.block_until_ready(runner(seed))
    return time.perf_counter() - began


def main() -> None:
    print(f"{describe_machine()}; seconds to a median gap of {TARGET:g}\n")
    print("| optimizer | budget | 1 run: total (compiling) | 1,000 runs: total (compiling) |")
    print("|---|--:|--:|--:|")
    for name, make in {"`auto`": auto, "evosax `CMA_ES`": evosax, "`cma`": cma}.items():
        budget = next((b for b in BUDGETS if median_gap(make(b, 9)(0)) <= TARGET), None)
        if budget is None:
            print(f"| {name} | not within {BUDGETS[-1]:,} | | |")
            continue
        cells = []
        for runs in (1, 1000):
            jax.clear_caches()
            if make is cma and runs > 1:
                cells.append(f"{seconds(make(budget, 10), 0) * runs / 10:.0f}, from 10 runs")
                continue
            runner = make(budget, runs)
            first, again = seconds(runner, 0), seconds(runner, 1)
            cells.append(f"{first:.2f} ({max(first - again, 0):.2f})")
        print(f"| {name} | {budget:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
