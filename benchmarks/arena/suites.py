"""Every suite by name, and the stored gaps of the peers."""

import csv
import functools
from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarks.arena import public, sampled, synthetic
from benchmarks.arena.problem import Problem

SUITES: dict[str, Callable[[], Iterable[Problem]]] = {
    "means": sampled.means,
    "simopt": functools.partial(public.simopt, common_seeds=False),
    "simopt-common": functools.partial(public.simopt, common_seeds=True),
    "walls": sampled.walls,
    "circuits": sampled.circuits,
    "bbob": public.bbob,
    "more-wild-small": functools.partial(public.more_wild, relative=False),
    "more-wild-large": functools.partial(public.more_wild, relative=True),
    "smooth": synthetic.smooth,
    "smooth-2": synthetic.held_out_smooth,
    "rough": synthetic.rough,
    "rough-2": synthetic.held_out_rough,
}


@functools.cache
def load(suite: str) -> list[Problem]:
    return list(SUITES[suite]())


@functools.cache
def peer_gaps() -> dict[str, dict[str, float]]:
    """For each problem, the median gap of each peer that was run on it."""
    with Path(__file__).with_name("peers.csv").open() as file:
        rows = {row.pop("problem"): row for row in csv.DictReader(file)}
    return {name: {p: float(gap) for p, gap in row.items() if gap} for name, row in rows.items()}
