"""Constraints and whole numbers, beside cma, SciPy's COBYQA and SimOpt's own solvers."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import rdsa_jax as rdsa
from benchmarks.arena.problem import Problem, seed_by_seed
from benchmarks.arena.public import simopt_model
from benchmarks.arena.score import cma_es, geometric_mean
from benchmarks.hock_schittkowski import PORTFOLIO, PROBLEMS, Constrained

NOISE, BUDGET, FLOOR = 0.01, 2000, 1e-5


class Case(NamedTuple):
    sample: Callable[[np.ndarray, np.random.Generator], np.ndarray]  # the loss, then constraints
    mean: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    budget: int
    known: Any = None


def closed_form(problem: Constrained, known: Any = None) -> Case:
    def mean(x: np.ndarray) -> np.ndarray:
        return np.array([problem.loss(x), *problem.limits(x)], float)

    def sample(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        exact = mean(x)
        return exact + rng.normal(0, NOISE, exact.shape) * (
            np.arange(len(exact)) == 0 if known else 1
        )

    x0 = np.array(problem.x0, float)
    return Case(sample, mean, x0, (0 * x0 + problem.lower, 0 * x0 + problem.upper), BUDGET, known)


def simulated(name: str, whole: Any = False, count: int = 2000) -> Case:
    model, simulate = simopt_model(name)

    def sample(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        found = simulate([round(v) if w else float(v) for v, w in np.broadcast(x, whole)], rng)
        limits = found.stoch_constraints[0] if model.n_stochastic_constraints else []
        return np.array([-model.minmax[0] * found.objectives[0, 0], *limits])

    def mean(x: np.ndarray) -> np.ndarray:
        return np.mean([sample(x, np.random.default_rng(seed)) for seed in range(count)], axis=0)

    bounds = np.array(model.lower_bounds, float), np.array(model.upper_bounds, float)
    return Case(
        sample,
        mean,
        np.array(model.factors["initial_solution"], float),
        bounds,
        model.factors["budget"],
    )


def auto(case: Case, seeds: int) -> Any:
    def measure(x: np.ndarray, rng: np.random.Generator) -> rdsa.Measured:
        value, *limits = case.sample(x, rng)
        return rdsa.Measured(value, [] if case.known else limits)

    options = {"runs": seeds, "bounds": case.bounds, "constraints": case.known}
    return rdsa.minimize(rdsa.host(measure), case.x0, case.budget, **options).x


def _paired(case: Case, seed: int) -> tuple[Any, Any]:
    """The loss and the constraints, with one measurement for the two calls at a point."""
    rng, last = np.random.default_rng(seed), {}

    def both(x: Any) -> np.ndarray:
        if (key := np.asarray(x, float).tobytes()) not in last:
            last[key] = case.sample(np.asarray(x, float), rng)
        return last[key]

    return lambda x: both(x)[0], lambda x: both(x)[1:]


def cma_lagrangian(case: Case, seeds: int) -> Any:
    import cma

    def run(seed: int) -> np.ndarray:
        fitness = cma.ConstrainedFitnessAL(*_paired(case, seed), logging=0)
        sizes = np.where(case.x0 == 0, 1, np.abs(case.x0))
        options = {"seed": seed + 1, "verbose": -9, "bounds": list(case.bounds), "CMA_stds": sizes}
        strategy = cma.CMAEvolutionStrategy(case.x0, 0.5, options)
        for _ in range(case.budget // strategy.popsize):
            points = strategy.ask()
            strategy.tell(points, [fitness(x) for x in points])
            fitness.update(strategy)
        return strategy.result.xfavorite

    return [run(seed) for seed in range(seeds)]


def cobyqa(case: Case, seeds: int) -> Any:
    def run(seed: int) -> np.ndarray:
        loss, limits = _paired(case, seed)
        return scipy.optimize.minimize(
            loss,
            case.x0,
            method="COBYQA",
            bounds=scipy.optimize.Bounds(*case.bounds),
            constraints=case.known or scipy.optimize.NonlinearConstraint(limits, -np.inf, 0),
            options={"maxfev": case.budget},
        ).x

    return [run(seed) for seed in range(seeds)]


def simopt_solver(solver: str, problem: str, seeds: int) -> Any:
    from simopt.experiment_base import ProblemSolver

    experiment = ProblemSolver(solver, problem, create_pickle=False)
    experiment.run(seeds, n_jobs=1)
    return [np.array(path[-1], float) for path in experiment.all_recommended_xs]


def constraints(seeds: int, alone: bool) -> None:
    simplex = scipy.optimize.LinearConstraint(np.ones(6), 1, 1)
    groups = {
        "portfolio": [(closed_form(PORTFOLIO, simplex), PORTFOLIO.lowest)],
        "Hock–Schittkowski": [(closed_form(each), each.lowest) for each in PROBLEMS.values()],
    }
    peers = {"auto": auto} | ({} if alone else {"cma": cma_lagrangian, "COBYQA": cobyqa})
    print("Geometric means of the median |loss − least| and violation, each at least 1e-5")
    for group, cases in groups.items():
        for name, optimizer in peers.items():
            rows = [
                np.median([_score(case, x, low) for x in optimizer(case, seeds)], 0)
                for case, low in cases
            ]
            gap, violation = map(geometric_mean, np.maximum(rows, FLOOR).T)
            print(f"| {group} | {name} | {gap:.2g} | {violation:.2g} |", flush=True)
    print("\nMedian loss and violation")
    for problem in ("SAN-2", "FACSIZE-1"):
        case = simulated(problem)
        own = {"FCSA": lambda _, count, problem=problem: simopt_solver("FCSA", problem, count)}
        for name, optimizer in (peers if alone else peers | own).items():
            loss, violation = np.median([_score(case, x, 0) for x in optimizer(case, seeds)], 0)
            print(f"| {problem} | {name} | {loss:.4g} | {violation:.2g} |", flush=True)


def _score(case: Case, x: np.ndarray, lowest: float) -> tuple[float, float]:
    loss, *limits = case.mean(np.asarray(x))
    return abs(loss - lowest), max(0, *limits)


def integers(seeds: int, alone: bool) -> None:
    print("\nMedian loss")
    for name, whole in {
        "DUALSOURCING-1": [True] * 2,
        "IRONORE-1": [False, True, False, False],
    }.items():
        case = simulated(name, whole, count=200)
        measure = seed_by_seed(lambda x, rng, case=case: case.sample(x, rng)[0])  # type: ignore[misc]
        x0 = [(rdsa.integer if w else rdsa.real)(x, 0) for x, w in zip(case.x0, whole, strict=True)]
        ours = rdsa.host(lambda x, seed, f=measure: f(np.stack(x, axis=1), seed), batched=True)
        problem = Problem(name, measure, case.x0, case.budget, case.mean, case.bounds)
        options: Any = {"integer_variables": np.flatnonzero(whole).tolist()}
        answers: Any = {"auto": np.stack(rdsa.minimize(ours, x0, case.budget, runs=seeds).x, 1)}
        if not alone:
            answers["cma"] = [cma_es(problem, seed, **options) for seed in range(seeds)]
            answers["random search"] = simopt_solver("RNDSRCH", name, seeds)
        for optimizer, points in answers.items():
            loss = np.median([case.mean(x)[0] for x in points])
            print(f"| {name} | {optimizer} | {loss:.6g} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("constraints", "integers"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        part = constraints if options.part == "constraints" else integers
        part(options.seeds, options.alone)


if __name__ == "__main__":
    main()
