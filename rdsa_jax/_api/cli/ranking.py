"""Which method's answers are better, and whether the difference is more than chance."""

from typing import NamedTuple

import numpy as np
from scipy import stats

_RESAMPLES = 400


class Standing(NamedTuple):
    """A method's median score above the best method's, with a 95% interval."""

    excess: float
    low: float
    high: float


def median(scores: np.ndarray) -> float:
    """Over runs, of the mean over seeds. It is always one run's score, as in the plot."""
    return float(np.quantile(scores.mean(axis=1), 0.5, method="nearest"))


def rank(scores: dict[str, np.ndarray]) -> dict[str, Standing]:
    """Scores are shaped (runs, seeds). Resampling both takes in both kinds of luck."""
    order = sorted(scores, key=lambda name: median(scores[name]))
    rng, (runs, seeds) = np.random.default_rng(0), scores[order[0]].shape
    weights = rng.multinomial(seeds, np.full(seeds, 1 / seeds), _RESAMPLES).T / seeds

    def resampled(name: str) -> np.ndarray:
        means = np.nan_to_num(scores[name], posinf=1e300) @ weights
        return np.median(np.take_along_axis(means, rng.integers(runs, size=means.shape), 0), 0)

    best, standings = resampled(order[0]), {order[0]: Standing(0, 0, 0)}
    # Student's t allows for few runs, where resampled quantiles would be too narrow.
    width = stats.t.ppf(0.975, runs - 1) if runs > 1 else np.inf
    for name in order[1:]:
        with np.errstate(all="ignore"):
            excess = median(scores[name]) - median(scores[order[0]])
            margin = width * np.std(resampled(name) - best)
        standings[name] = Standing(excess, excess - margin, excess + margin)
    return standings


def describe(standings: dict[str, Standing], maximize: bool = False) -> str:
    best, *others = standings
    side = "below" if maximize else "above"
    lines = [f"Best: {best}. The others' medians lie {side} its median by (95% interval):"]
    for name in others:
        excess, low, high = standings[name]
        tie = "" if low > 0 or np.isinf(excess) else f"  cannot be told apart from {best}"
        lines.append(f"  {name:<15}{excess:>10.3g}  ({low:.3g} to {high:.3g}){tie}")
    return "\n".join(lines)
