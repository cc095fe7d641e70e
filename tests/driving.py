"""The default's `ask` and `tell`, compiled once for each shape and shared by every loss.

A new shape takes seconds to compile. Where the test allows, use four parameters, with 20 runs if
they are free and 100 if they have bounds.
"""

import numpy as np

import rdsa_jax as rdsa


def start(x0, budget, runs, bounds=None, **options):
    x0 = np.asarray(x0, float)
    if bounds is not None:  # A bound that is one number would be compiled apart from an array.
        bounds = tuple(np.broadcast_to(side, x0.shape).tolist() for side in bounds)
    return rdsa.AskTell(x0, budget, runs=runs, bounds=bounds, **options)


def drive(loss, x0, budget, runs=20, **options):
    """Run on `loss(points, rng)`, which acts along the last axis."""
    run, rng = start(x0, budget, runs, **options), np.random.default_rng(0)
    while not run.done:
        run.tell(loss(run.ask(), rng))
    return run.result()


def drive_problem(problem, runs=20):
    """Run on one of the benchmarks' problems."""
    common = problem.common_seeds
    run = start(problem.x0, problem.budget, runs, problem.bounds, common_random_numbers=common)
    while not run.done:
        points = run.ask().reshape(-1, len(problem.x0))
        values = problem.measure(points, run.seeds().ravel())
        run.tell(values.reshape(runs, -1))
    return run.result()


def bowl_at(centre, noise):
    return lambda x, rng: ((x - centre) ** 2).sum(-1) + rng.normal(0, noise, x.shape[:-1])
