"""Whether the error bars of `auto` cover the optimum, and how it does with many parameters."""

import jax
import jax.numpy as jnp
import numpy as np

import rdsa_jax as rdsa
from benchmarks import problems


def coverage(family: str, n: int, noise: float, budget: int, runs: int) -> tuple[float, float]:
    """Return the share of runs with error bars, and the share of their 95% intervals that cover."""
    landscape = problems.landscapes(n)[family]
    problem = problems.Problem(family, "", budget, landscape, problems.gaussian(noise))
    run, rng = rdsa.AskTell(problem.x0, budget, runs=runs, history=0), np.random.default_rng(0)
    while not run.done:
        run.tell(problem.sample(run.ask(), rng))
    result = run.result()
    given = np.isfinite(result.x_stderr).all(axis=1)
    covered = np.abs(result.x - landscape.optimum) <= 1.96 * result.x_stderr
    return given.mean(), covered[given].mean() if given.any() else np.nan


def large_problem_gap(n: int, budget: int) -> float:
    """Curvatures from 1 to 10, and noise of 0.01% of the starting loss."""
    stiffness = jnp.logspace(0, 1, n) / jnp.logspace(0, 1, n).sum()

    def excess(x: jax.Array) -> jax.Array:
        return stiffness @ (x - 1) ** 2

    def loss(x: jax.Array, key: jax.Array) -> jax.Array:
        return excess(x) + 1e-4 * jax.random.normal(key)

    return float(excess(rdsa.minimize(loss, jnp.zeros(n), budget).x))


def main() -> None:
    families = ("quadratic", "fourth-order", "poisson")
    print("Coverage of nominal 95% intervals over 500 runs (share of runs that give one)\n")
    print(f"| N | noise | budget | {' | '.join(families)} |\n|--:|--:|--:" + "|--:" * 3 + "|")
    for n in (4, 12):
        for noise in (1e-4, 1e-2):
            for budget in (100 * n, 1000 * n):
                found = (coverage(family, n, noise, budget, 500) for family in families)
                cells = (
                    f"{hit:.1%} ({given:.0%})" if given else "none given" for given, hit in found
                )
                print(f"| {n} | {noise:g} | {budget:,} | {' | '.join(cells)} |", flush=True)
    print("\n| N | budget | gap |\n|--:|--:|--:|")
    for n, budget in (
        (100, 2000),
        (100, 20_000),
        (1000, 20_000),
        (100_000, 20_000),
        (100_000, 200_000),
    ):
        print(f"| {n:,} | {budget:,} | {large_problem_gap(n, budget):.2g} |", flush=True)


if __name__ == "__main__":
    main()
