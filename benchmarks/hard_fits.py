"""Generated curve fits against the Cramér–Rao bound: python -m benchmarks.hard_fits"""

import argparse
from typing import NamedTuple

import numpy as np

import rdsa_jax as rdsa
from benchmarks import curves
from benchmarks.curves import CurveFit

FIRST_FRESH_INDEX = 1000  # Those below were used in design.


class Scores(NamedTuple):
    """A row for each problem."""

    kinds: np.ndarray
    ratios: np.ndarray  # of the excess to its Cramér–Rao bound
    summed_ratios: np.ndarray  # the same for the default on the sum of squares, or NaN


def solve(fits: list[CurveFit], budget: int, summed: bool = False) -> rdsa.Result:
    """Fit problems of one size and one box, as the runs of one call."""
    starts = np.array([fit.start for fit in fits])
    bounds = fits[0].bounds if fits[0].bounded else None
    run = rdsa.AskTell(rdsa.per_run(starts), budget, bounds=bounds, history=0)
    rng = np.random.default_rng(0)
    while not run.done:
        asked = zip(fits, run.ask(), strict=True)
        rows = np.array([[fit.measure(x, rng) for x in points] for fit, points in asked])
        run.tell(np.sum(rows**2, axis=-1) if summed else rdsa.Measured(residuals=rows))
    return run.result()


def excesses(fits: list[CurveFit], result: rdsa.Result) -> np.ndarray:
    return np.array([fit.excess(x) for fit, x in zip(fits, result.x, strict=True)])


def score(fits: list[CurveFit], budget: int, summed: bool) -> tuple[Scores, np.ndarray]:
    """The scores, and every parameter's error in units of its bar."""
    least = np.array([fit.least_excess(budget) for fit in fits])
    result = solve(fits, budget)
    of_sum = excesses(fits, solve(fits, budget, summed=True)) if summed else np.nan
    scores = Scores(
        kinds=np.array([fit.kind for fit in fits]),
        ratios=excesses(fits, result) / least,
        summed_ratios=of_sum / least,
    )
    bests = [fit.best_near(x) for fit, x in zip(fits, result.x.astype(float), strict=True)]
    errors = np.abs(result.x - bests) / result.x_stderr
    return scores, errors.ravel()


def show(scores: Scores, errors: np.ndarray) -> None:
    print(f"Excess over the Cramér–Rao bound, in {scores.ratios.size} fits")
    groups = {kind: scores.ratios[scores.kinds == kind] for kind in curves.KINDS}
    for name, ratios in (groups | {"all": scores.ratios}).items():
        print(f"  {name}: median {np.median(ratios):.3g}×, {np.mean(ratios > 100):.0%} over 100×")
    if not np.isnan(scores.summed_ratios).all():
        behind = np.mean(scores.ratios > 2 * scores.summed_ratios)
        print(f"{behind:.0%} end over twice as far off as the default on their sum")
    given = errors[~np.isnan(errors)]
    print(
        f"Bars for {given.size / errors.size:.0%}, {np.mean(given < 1.96):.0%} cover, "
        f"{np.mean(given > 5):.1%} miss by five"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_FRESH_INDEX, help="index")
    parser.add_argument(
        "--count", type=int, default=70, help="of each size, with and without a box"
    )
    parser.add_argument("--parameters", nargs="+", type=int, choices=(3, 4), default=[3, 4])
    parser.add_argument("--budget", type=int, default=900)
    parser.add_argument("--summed", action="store_true", help="also fit the sum of squares")
    options = parser.parse_args()

    indices = range(options.first, options.first + options.count)
    parts, errors = [], []
    with np.errstate(all="ignore"):
        for parameters in options.parameters:
            for bounded in (False, True):
                fits = [curves.generate(index, parameters, bounded) for index in indices]
                part, part_errors = score(fits, options.budget, options.summed)
                parts.append(part)
                errors.append(part_errors)
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    show(Scores(*columns), np.concatenate(errors))


if __name__ == "__main__":
    main()
