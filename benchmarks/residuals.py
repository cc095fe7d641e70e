"""Fits from residuals, beside DFO-LS and the summed loss: python -m benchmarks.residuals"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rdsa_jax as rdsa
from benchmarks import fits
from benchmarks.arena.score import geometric_mean
from benchmarks.fits import Fit
from benchmarks.timing import Contender, describe_machine, race

BUDGETS = (10, 25, 100)  # times N + 1
# Zeros change no fit, and problems of one shape share a compiled program.
_PADDED = 65
# Each solver gives answers shaped (budgets, seeds, N), and error bars at the last budget or None.
Answers = tuple[np.ndarray, Any]


def ours(fit: Fit, budgets: list[int], seeds: int, summed: bool = False) -> Answers:
    """No step depends on the budget, so one run passes through the smaller budgets' answers."""
    run, rng = rdsa.AskTell(fit.x0, budgets[-1], runs=seeds, history=0), np.random.default_rng(0)
    answers: list[np.ndarray] = []
    spent = 0
    while not run.done:
        points = run.ask()
        spent += points.shape[1]
        while spent > budgets[len(answers)]:
            answers.append(run.result().x)
        rows = np.array([[fit.measure(x, rng) for x in own] for own in points])
        rows = np.pad(rows, ((0, 0), (0, 0), (0, max(_PADDED - rows.shape[-1], 0))))
        with np.errstate(all="ignore"):
            run.tell(np.sum(rows**2, axis=-1) if summed else rdsa.Measured(residuals=rows))
    result = run.result()
    return np.array(answers + [result.x] * (len(budgets) - len(answers))), result.x_stderr


def dfo_ls(fit: Fit, budgets: list[int], seeds: int, noisy: bool = False) -> Answers:
    """DFO-LS answers with its best measurement, so here too one run serves every budget."""
    import dfols

    def solve(seed: int) -> list[np.ndarray]:
        rng, points, losses = np.random.default_rng(seed), [], []

        def measure(x: np.ndarray) -> np.ndarray:
            points.append(x.copy())
            losses.append(np.sum((residuals := fit.measure(x, rng)) ** 2))
            return residuals

        np.random.seed(seed)  # Its restarts draw from NumPy's global generator.
        with warnings.catch_warnings(action="ignore"):
            dfols.solve(
                measure, fit.x0, maxfun=budgets[-1], objfun_has_noise=noisy, do_logging=False
            )
        return [points[np.nanargmin(losses[:budget])] for budget in budgets]

    return np.stack([solve(seed) for seed in range(seeds)], axis=1), None


SOLVERS: dict[str, Callable[..., Answers]] = {
    "residuals": ours,
    "summed": functools.partial(ours, summed=True),
    "dfo-ls": dfo_ls,
    "dfo-ls-noise": functools.partial(dfo_ls, noisy=True),
}


def score(title: str, suite: list[Fit], options: argparse.Namespace) -> None:
    for name in options.solvers:
        gaps, errors = [], []
        for fit in suite:
            budgets = [each * (fit.x0.size + 1) for each in options.budgets]
            answers, bars = SOLVERS[name](fit, budgets, options.seeds)
            gaps.append([[fit.gap(x) for x in row] for row in answers])
            if bars is not None and fit.best is not None:
                errors += list(np.abs((answers[-1] - fit.best) / bars).ravel())
            if options.each:
                print(f"    {fit.name}", *(f"{gap:.1e}" for gap in np.median(gaps[-1], axis=1)))
        means = [f"{geometric_mean(column):.1e}" for column in np.median(gaps, axis=2).T]
        line = f"{title}, {name}: {', '.join(means)}; {np.mean(np.array(gaps) > 1.2):.1%} lost"
        if given := [error for error in errors if not np.isnan(error)]:
            line += f"; bars for {len(given) / len(errors):.0%}, "
            line += f"{np.mean(np.less(given, 1.96)):.0%} cover, "
            line += f"{np.mean(np.greater(given, 5)):.1%} miss by five"
        print(line, flush=True)


def time_many_fits(count: int = 1000, budget: int = 100, some: int = 20) -> None:
    """A decay of three parameters, fitted to each of many curves of 20 points."""
    import dfols

    times, rng = np.linspace(0, 3, 20), np.random.default_rng(0)
    truths, x0 = rng.uniform([1, 0.5, 0], [3, 2, 1], (count, 3)), np.array([1.0, 1.0, 0.5])
    curves = truths[:, :1] * np.exp(-truths[:, 1:2] * times) + truths[:, 2:]

    def misfit(x: Any, key: Any, curve: Any) -> rdsa.Measured:
        noise = 0.01 * jax.random.normal(key, curve.shape)
        return rdsa.Measured(residuals=x[0] * jnp.exp(-x[1] * times) + x[2] + noise - curve)

    def fit_all(seed: int) -> Any:
        return rdsa.minimize(misfit, x0, budget, args=(rdsa.per_run(curves),), key=seed).x

    def plain(x: np.ndarray, curve: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(-x[1] * times) + x[2] + rng.normal(0, 0.01, curve.shape) - curve

    timing = race({"ours": Contender(fit_all, 1)}, rounds=5)["ours"]
    seconds, began = np.median(timing.nanoseconds) / 1e9, time.perf_counter()
    options = {"maxfun": budget, "objfun_has_noise": True, "do_logging": False}
    theirs = np.array([dfols.solve(plain, x0, argsf=(c,), **options).x for c in curves[:some]])
    their_seconds = (time.perf_counter() - began) * count / some
    errors = [np.median(np.abs(x - truths[: len(x)])) for x in (fit_all(0), theirs)]
    print(f"{count:,} fits of {budget} measurements each, {describe_machine()}")
    print(f"one call: {seconds:.2g} s, after {timing.compile_seconds:.2g} s to compile")
    print(f"DFO-LS, scaled from {some} fits: {their_seconds / seconds:.0f}× as long")
    print(f"median error: {errors[0]:.2g}, and {errors[1]:.2g} for DFO-LS")


def main() -> None:
    parts = ["more-wild", "generated", "time"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS, help="times N + 1")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--each", action="store_true", help="print every problem")
    options = parser.parse_args()
    options.budgets = sorted(options.budgets)
    suites = {"Moré–Wild": fits.more_wild()} if "more-wild" in options.parts else {}
    suites |= fits.generated() if "generated" in options.parts else {}
    if suites:
        print(f"Geometric mean of the median gaps, at {options.budgets} times N + 1 measurements")
    for title, suite in suites.items():
        score(title, sorted(suite, key=lambda fit: fit.x0.size), options)
    if "time" in options.parts:
        time_many_fits()


if __name__ == "__main__":
    main()
