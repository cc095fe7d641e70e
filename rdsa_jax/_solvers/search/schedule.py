"""How a search divides its budget among its stages, and each stage's share into steps.

The constants are tuned. N is the number of parameters.
"""

from typing import NamedTuple

from rdsa_jax._core.algorithm import Stage
from rdsa_jax._solvers.auto.shape import usual_shape
from rdsa_jax._solvers.search.final import FINALISTS
from rdsa_jax._solvers.search.sweep import STEPS_PER_AXIS, ZOOM

MAX_PARAMETERS = 100  # Every run learns an N×N matrix.
NARROWEST = 16  # the points in a step of the smallest race

# Shares of the budget. The race gets the rest.
LOCAL_SHARE = 0.28
SWEEP_SHARE = 0.06
FINAL_SHARE = 0.025

# The race's steps under the usual budget. With fewer, its runs do not converge. With more, the wide
# run's population is too small to see through ripples.
RACE_STEPS = 40
RACE_STEPS_PER_PARAMETER = 18
USUAL_BUDGET_PER_PARAMETER = 2000
STEPS_POWER = 0.35  # Its steps grow as this power of the budget, and its width as the rest.
LEAST_STEPS_SHARE = 0.5  # of those steps, which it keeps however large the user's width is
USUAL_WIDTH = 1024  # the most points in a step, unless the user gives a width

WIDE_SHARE = 0.5  # of a step's points, for the wide run
SMALL_PAIRS = 3  # in a small run's population, until there are the most lanes
MOST_LANES = 64

# The least and the most of each.
SWEEP_POINTS = 8, 256  # in a step
FINAL_STEPS = 6, 24  # Their scatter shows the noise.
LEAST_LOCAL_STEPS = 30  # which the local run keeps however large the user's width is


class RaceShape(NamedTuple):
    """What one step of the race measures."""

    wide_pairs: int
    lanes: int
    small_pairs: int  # in each lane, which also has one point for its scout

    @property
    def points(self) -> int:
        return 2 * self.wide_pairs + self.lanes * (2 * self.small_pairs + 1)


class SweepShape(NamedTuple):
    points: int


class FinalShape(NamedTuple):
    repeats: int  # of each finalist

    @property
    def points(self) -> int:
        return self.repeats * FINALISTS


class Schedule(NamedTuple):
    race: Stage
    sweep: Stage
    final: Stage
    local_budget: int
    local_width: int | None


def least_budget(n: int) -> int:
    """With less, no run of the race would get anywhere."""
    return 300 + 200 * n


def schedule(n: int, budget: int, width: int | None) -> Schedule:
    # Each step also measures the answer so far, once.
    most_points = (width or USUAL_WIDTH) - 1
    sweep = _sweep(n, int(SWEEP_SHARE * budget), most_points)
    final = _final(int(FINAL_SHARE * budget), most_points)
    left = budget - _total(sweep) - _total(final)
    race = _race(n, budget, left - int(LOCAL_SHARE * budget), width)
    left -= _total(race)
    return Schedule(
        race=race,
        sweep=sweep,
        final=final,
        local_budget=left,
        local_width=_local_width(n, left, width),
    )


def _race(n: int, whole_budget: int, budget: int, width: int | None) -> Stage:
    """`budget` is the race's own part of the whole."""
    usual_steps = RACE_STEPS + RACE_STEPS_PER_PARAMETER * n
    times_usual = whole_budget / (USUAL_BUDGET_PER_PARAMETER * n)
    wanted_steps = usual_steps * times_usual**STEPS_POWER
    if width is None:
        cost = min(budget / wanted_steps, USUAL_WIDTH)
    else:
        cost = min(budget / (LEAST_STEPS_SHARE * wanted_steps), width)
    shape = _race_shape(points=max(int(cost), NARROWEST) - 1)
    return _stage(budget // (shape.points + 1), shape)


def _race_shape(points: int) -> RaceShape:
    for_lanes = round((1 - WIDE_SHARE) * points)
    lanes = _clipped(round(for_lanes / (2 * SMALL_PAIRS + 1)), 1, MOST_LANES)
    small_pairs = max((for_lanes // lanes - 1) // 2, SMALL_PAIRS)
    wide_pairs = (points - lanes * (2 * small_pairs + 1)) // 2
    return RaceShape(wide_pairs=wide_pairs, lanes=lanes, small_pairs=small_pairs)


def _sweep(n: int, budget: int, most_points: int) -> Stage:
    steps = STEPS_PER_AXIS * n
    points = min(_clipped(budget // steps - 1, *SWEEP_POINTS), most_points)
    return _stage(steps, SweepShape(points=points - points % ZOOM))


def _final(budget: int, most_points: int) -> Stage:
    steps = _clipped(budget // (FINALISTS + 1), *FINAL_STEPS)
    points = min(budget // steps - 1, most_points)
    return _stage(steps, FinalShape(repeats=max(points // FINALISTS, 1)))


def _local_width(n: int, budget: int, width: int | None) -> int | None:
    if width is None:
        return None
    return min(width, max(budget // LEAST_LOCAL_STEPS, usual_shape(n, None).cost))


def _stage(steps: int, shape: RaceShape | SweepShape | FinalShape) -> Stage:
    return Stage(steps=steps, cost=shape.points + 1, plan=shape)


def _total(stage: Stage) -> int:
    return stage.steps * stage.cost


def _clipped(value: int, least: int, most: int) -> int:
    return min(max(value, least), most)
