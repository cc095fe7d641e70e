"""How close `auto` and its peers get at equal budgets, with one set of defaults for all problems.

A score is the median over seeds of the gap: the excess loss at the answer, as a share of that at
the start. Peers come from the `bench` extra.
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import rdsa_jax as rdsa
from benchmarks import problems
from benchmarks.problems import Problem

SETS = {
    "smooth": (problems.smooth, 1e-12),
    "rough": (problems.rough, 1e-8),
    "held-out smooth": (problems.held_out_smooth, 1e-12),
    "held-out rough": (problems.held_out_rough, 1e-8),
}


def auto(problem: Problem, seeds: int) -> np.ndarray:
    run, rng = rdsa.AskTell(problem.x0, problem.budget, runs=seeds), np.random.default_rng(0)
    while not run.done:
        run.tell(problem.sample(run.ask(), rng))
    return run.result().x


def cma_es(problem: Problem, seed: int, population: int = 1) -> np.ndarray:
    import cma

    n, rng = len(problem.x0), np.random.default_rng(seed)
    size = population * (4 + int(3 * np.log(n)))
    scales = np.where(problem.x0 == 0, 1, np.abs(problem.x0))
    options = {"seed": seed + 1, "verbose": -9, "popsize": size, "CMA_stds": scales}
    strategy = cma.CMAEvolutionStrategy(problem.x0, 0.5, options)
    for _ in range(problem.budget // size):
        points = strategy.ask()
        strategy.tell(points, problem.sample(np.array(points), rng).tolist())
    return strategy.result.xfavorite


def qiskit_spsa(problem: Problem, seed: int) -> np.ndarray:
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    algorithm_globals.random_seed, rng = seed, np.random.default_rng(seed)
    spsa = SPSA(maxiter=(problem.budget - 51) // 2)  # It calibrates with 50, and ends with one.
    return spsa.minimize(lambda x: float(problem.sample(x, rng)), problem.x0).x


def noisyopt_spsa(problem: Problem, seed: int) -> np.ndarray:
    from noisyopt import minimizeSPSA

    np.random.seed(seed)
    rng, steps = np.random.default_rng(seed), (problem.budget - 1) // 2
    return minimizeSPSA(
        lambda x: problem.sample(x, rng), problem.x0.copy(), niter=steps, paired=False
    ).x


PEERS: dict[str, Callable[[Problem, int], np.ndarray]] = {
    "CMA-ES": cma_es,
    "CMA-ES, 4× population": lambda problem, seed: cma_es(problem, seed, 4),
    "Qiskit SPSA": qiskit_spsa,
    "noisyopt SPSA": noisyopt_spsa,
}
NAMES = ("auto", *PEERS)


def gaps(name: str, index: int, seeds: int) -> np.ndarray:
    """One problem's gaps, shaped (optimizers, seeds)."""
    make, floor = SETS[name]
    problem = make()[index]
    answers = [auto(problem, seeds)]
    with warnings.catch_warnings(action="ignore"):  # Peers overflow when they diverge.
        answers += [np.array([peer(problem, s) for s in range(seeds)]) for peer in PEERS.values()]
    return np.maximum(problem.gap(np.array(answers)), floor)


def geometric_mean(values: np.ndarray) -> np.ndarray:
    return np.exp(np.log(values).mean(axis=0))


def report(name: str, every: np.ndarray) -> None:
    medians = np.median(every, axis=-1)
    print(f"\n| {name}, {len(every)} problems | gap | ÷ `auto` | problems worse | runs worse |")
    print("|---|--:|--:|--:|--:|")
    means = geometric_mean(medians)
    for i, optimizer in enumerate(NAMES):
        worse = f"{(medians[:, i] > 1).sum()} | {(every[:, i] > 1).sum()} of {every[:, i].size}"
        print(f"| {optimizer} | {means[i]:.1e} | {means[i] / means[0]:.3g} | {worse} |")
    best = geometric_mean(medians[:, 1:].min(axis=1))
    print(f"| best peer on each problem | {best:.1e} | {best / means[0]:.3g} | | |\n")
    for problem, row in zip(SETS[name][0](), medians, strict=True):
        if row[0] > 2 * row[1:].min():
            winner = NAMES[int(row.argmin())]
            print(f"- {problem.name}: auto {row[0]:.1e}, {winner} {row.min():.1e}", flush=True)


def draw(results: dict[str, np.ndarray], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(10, 9), layout="constrained")
    for ax, (name, every) in zip(axes.flat, results.items(), strict=False):
        medians = np.median(every, axis=-1)
        families = np.array([problem.family for problem in SETS[name][0]()])
        for family, marker in zip(dict.fromkeys(families), "osD^vP*", strict=False):
            rows = medians[families == family]
            ax.loglog(rows[:, 1:3].min(axis=1), rows[:, 0], marker, alpha=0.75, label=family)
        limits = (SETS[name][1] / 3, 5)
        ax.plot(limits, limits, color="0.6", lw=1, zorder=0)
        ax.set(title=name, xlim=limits, ylim=limits, ylabel="gap of auto")
        ax.set_xlabel("gap of CMA-ES, at its better population")
        ax.legend(fontsize="small", loc="upper left")
    figure.suptitle("Each point is a problem. Below the line auto wins; above it CMA-ES does.")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=85)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--figure", type=Path, default=Path("docs/figures/quality.png"))
    options, results = parser.parse_args(), {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in options.sets:
            jobs = [pool.submit(gaps, name, i, options.seeds) for i in range(len(SETS[name][0]()))]
            results[name] = np.array([job.result() for job in jobs])
            report(name, results[name])
    draw(results, options.figure)


if __name__ == "__main__":
    main()
