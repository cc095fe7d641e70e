"""The error bars of `auto`, continuing a run, and many parameters."""

import argparse
import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import rdsa_jax as rdsa
from benchmarks.arena import sampled, synthetic
from benchmarks.arena.problem import Problem
from benchmarks.arena.score import geometric_mean, run_auto


def setting(family: str, n: int, noise: float, budget: int) -> Problem:
    landscape, name = synthetic.landscapes(n)[family], f"{family}/n={n}/{noise:g}/budget={budget}"
    return synthetic.with_noise(name, landscape, synthetic.gaussian(noise), budget)


def coverage(problem: Problem, runs: int) -> tuple[float, float, float, float]:
    """The shares of runs with error bars, of intervals that cover, and of runs with a Hessian.

    The last figure is the share of those Hessians that are within 25% of the truth.
    """
    result = run_auto(problem, runs)
    given, hessians = np.isfinite(result.x_stderr), result.hess
    covered = np.abs(result.x - problem.optimum) <= 1.96 * result.x_stderr
    hessians, truth = hessians[np.isfinite(hessians).all(axis=(1, 2))], _hessian(problem)
    close = np.linalg.norm(hessians - truth, axis=(1, 2)) <= 0.25 * np.linalg.norm(truth)
    share = lambda flags: float(flags.mean()) if flags.size else np.nan  # noqa: E731
    return given.all(axis=1).mean(), share(covered[given]), len(hessians) / runs, share(close)


def _hessian(problem: Problem) -> np.ndarray:
    steps, f, x = 1e-3 * np.eye(len(problem.x0)), problem.excess, problem.optimum
    mixed = lambda a, b: f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b)  # noqa: E731
    return np.array([[mixed(a, b) for a in steps] for b in steps]) / 4e-6


def large_problem_gap(n: int, budget: int) -> float:
    """Curvatures from 1 to 10, and noise of 0.01% of the starting loss."""
    stiffness = jnp.logspace(0, 1, n) / jnp.logspace(0, 1, n).sum()

    def excess(x: jax.Array) -> jax.Array:
        return stiffness @ (x - 1) ** 2

    def loss(x: jax.Array, key: jax.Array) -> jax.Array:
        return excess(x) + 1e-4 * jax.random.normal(key)

    return float(excess(rdsa.minimize(loss, jnp.zeros(n), budget).x))


def continued_over_whole(problem: Problem, runs: int) -> float:
    """The gap after four budgets of 2,500, over that after one of 10,000."""
    result = None
    for budget in (2_500, 5_000, 7_500, 10_000):
        result = run_auto(dataclasses.replace(problem, budget=budget), runs, resume=result)
    assert result is not None
    whole = run_auto(dataclasses.replace(problem, budget=10_000), runs)
    continued, at_once = (np.median([problem.gap(x) for x in r.x]) for r in (result, whole))
    return float(continued / at_once)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    grid = itertools.product(
        (4, 12), (100, 1000), (1e-4, 1e-2), ("quadratic", "fourth-order", "poisson")
    )
    settings = [setting(family, n, noise, each * n) for n, each, noise, family in grid]
    print("| problem | bars given | cover | Hessian given | within 25% |\n|---|--:|--:|--:|--:|")
    for problem in (*settings, *sampled.means()):
        cells = " | ".join(f"{share:.1%}" for share in coverage(problem, runs))
        print(f"| {problem.name} | {cells} |", flush=True)
    ratios = [continued_over_whole(problem, 15) for problem in sampled.means((10_000,))]
    print(f"\nFour budgets of 2,500 over one of 10,000: {geometric_mean(ratios):.2f}")
    print("\n| N | budget | gap |\n|--:|--:|--:|")
    for n, budget in ((100, 2000), (100, 20_000), (1000, 20_000)):
        print(f"| {n:,} | {budget:,} | {large_problem_gap(n, budget):.2g} |", flush=True)


if __name__ == "__main__":
    main()
