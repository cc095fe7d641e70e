"""The first stage: many local runs side by side, each replaced as soon as it has lost.

One *wide* run has a large population, whose ranks follow a trend beneath ripples. Many *small* runs
try the basins to which no trend leads. Each of those holds a *lane*. When it ends, its minimum is
noted, and the lane starts again from the best of the random points that its *scout* has measured.

The *leader* is the lowest of the runs and the noted minima. All constants here are tuned.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.trees import keep_if
from rdsa_jax._solvers.search.cube import Cube
from rdsa_jax._solvers.search.minima import Minima
from rdsa_jax._solvers.search.schedule import RaceShape
from rdsa_jax._solvers.search.strategy import Strategy, advance, ranks_of
from rdsa_jax._solvers.statistics import blend

# Step sizes at which runs begin, in the unit cube.
WIDE_STEP_SIZE = 0.3
SMALL_STEP_SIZES = 0.015, 0.15  # Each draws its own from this range, as basins differ in width.
FIRST_STEP_SIZE = 0.05  # of the run from the user's start

# Above this step size, the wide run's points are spread enough to count as scouts'.
SCOUTING_STEP_SIZE = 0.15

LEVEL_RATE = 0.4  # the weight of the last step in a run's level and spread
CONVERGED = 1e-4  # The step size at which a run ends. With more, close minima would be confused.

# A run has stalled after so many steps without a new lowest level.
PATIENCE = 12
PATIENCE_PER_PARAMETER = 1.5
WIDE_PATIENCE = 3  # times as many for the wide run, which is dear to begin again

# In a bowl, the bottom lies about N/4 spreads below a run's level. A small run is beaten if it
# would not lead after falling by this many. With fewer, runs in valleys end too soon.
HOPED_FALL = 1.0
HOPED_FALL_PER_PARAMETER = 0.8
LEAST_STEPS = 4  # before which its level and spread say too little


class Run(NamedTuple):
    strategy: Strategy
    centre: Array  # The strategy's mean, averaged over the idle steps, in which noise moves it.
    level: Array  # a running mean of its populations' median losses. Infinite before the first.
    spread: Array  # likewise, of their interquartile ranges
    lowest_level: Array
    idle_steps: Array  # since its level was at its lowest
    steps: Array

    @classmethod
    def at(cls, mean: Array, step_size: Array, loss_dtype: DTypeLike) -> "Run":
        unknown = jnp.full((), jnp.inf, loss_dtype)
        return cls(
            strategy=Strategy.at(mean, step_size),
            centre=mean,
            level=unknown,
            spread=jnp.zeros_like(unknown),
            lowest_level=unknown,
            idle_steps=jnp.int32(0),
            steps=jnp.int32(0),
        )


Stacked = TypeVar("Stacked", Run, Strategy)


class Scouts(NamedTuple):
    """For each lane, the best random point since its run began."""

    points: Array
    losses: Array

    def or_better(self, new: "Scouts") -> "Scouts":
        return jax.vmap(keep_if)(new.losses <= self.losses, new, self)


class Race(NamedTuple):
    runs: Run  # stacked, with the wide run first and then one for each lane
    scouts: Scouts
    minima: Minima
    runs_ended: Array


class Draws(NamedTuple):
    """A step's random numbers."""

    wide: Array  # a standard normal row for each of its pairs
    small: Array  # the same for each lane
    scouts: Array  # a point of the cube for each lane
    chances: Array  # a uniform number for each lane, from which a new run takes its step size

    @classmethod
    def of(cls, shape: RaceShape, key: Array, n: int, dtype: DTypeLike) -> "Draws":
        normal_key, uniform_key = jax.random.split(key)
        pairs = shape.wide_pairs + shape.lanes * shape.small_pairs
        normal = jax.random.normal(normal_key, (pairs, n), dtype)
        uniform = jax.random.uniform(uniform_key, (shape.lanes, n + 1), dtype)
        return cls(
            wide=normal[: shape.wide_pairs],
            small=normal[shape.wide_pairs :].reshape(shape.lanes, shape.small_pairs, n),
            scouts=uniform[:, :n],
            chances=uniform[:, n],
        )


def begin(start: Array, scattered: Array, loss_dtype: DTypeLike) -> Race:
    """The wide run begins in the middle, one lane at `start`, and the others `scattered`."""
    lanes, n = scattered.shape
    means = jnp.concatenate([jnp.full_like(start, 0.5)[None], start[None], scattered[1:]])
    step_sizes = [FIRST_STEP_SIZE] + [max(SMALL_STEP_SIZES)] * (lanes - 1)
    return Race(
        runs=_runs_at(means, jnp.array(step_sizes, start.dtype), loss_dtype),
        scouts=Scouts(points=scattered, losses=jnp.full(lanes, jnp.inf, loss_dtype)),
        minima=Minima.none(n, start.dtype, loss_dtype),
        runs_ended=jnp.int32(0),
    )


def points(race: Race, draws: Draws) -> Array:
    """The wide run's population, then each small run's, and then the scouts'."""
    wide, small = _wide_and_small(race.runs.strategy)
    populations = jax.vmap(Strategy.population)(small, draws.small)
    return jnp.concatenate(
        [wide.population(draws.wide), jax.lax.collapse(populations, 0, 2), draws.scouts]
    )


def tell(race: Race, cube: Cube, draws: Draws, losses: Array, is_last: Array) -> Race:
    """Take in the `losses` at the `points`. A failure is infinite. The last step ends every run."""
    lanes = len(draws.scouts)
    wide_points = 2 * len(draws.wide)
    wide, small = _wide_and_small(race.runs)
    wide = _stepped(wide, draws.wide, losses[:wide_points])
    small = jax.vmap(_stepped)(small, draws.small, losses[wide_points:-lanes].reshape(lanes, -1))
    runs = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), wide, small)

    scouts = race.scouts.or_better(_scouted_by_wide_run(race, cube, draws, losses[:wide_points]))
    # These come last, so that a lane moves on at random while everything fails.
    scouts = scouts.or_better(Scouts(points=draws.scouts, losses=losses[-lanes:]))

    standing = _standing(runs, cube)
    leading = race.minima.joined_with(standing).lowest()
    is_at_leader = leading.holds(cube, standing)
    ends = _has_ended(runs, leading, is_at_leader) | is_last
    ended = standing._replace(levels=jnp.where(ends, standing.levels, jnp.inf))
    return Race(
        runs=jax.vmap(keep_if)(ends, _successors(scouts, draws), runs),
        scouts=scouts._replace(losses=jnp.where(ends[1:], jnp.inf, scouts.losses)),
        minima=race.minima.joined_with(ended).best_distinct(cube),
        runs_ended=race.runs_ended + jnp.sum(ends, dtype="int32"),
    )


def leader(race: Race, cube: Cube) -> Minima:
    return race.minima.joined_with(_standing(race.runs, cube)).lowest()


def _wide_and_small(stacked: Stacked) -> tuple[Stacked, Stacked]:
    return jax.tree.map(lambda x: x[0], stacked), jax.tree.map(lambda x: x[1:], stacked)


def _scouted_by_wide_run(race: Race, cube: Cube, draws: Draws, losses: Array) -> Scouts:
    """Each lane's best of its share of that population.

    With few parameters, a lone low point there is often in a basin that the wide run will not take.
    """
    wide, _ = _wide_and_small(race.runs.strategy)
    lanes, n = draws.scouts.shape
    dealt = len(losses) - len(losses) % lanes
    shares = wide.population(draws.wide)[:dealt].reshape(-1, lanes, n)
    losses = losses[:dealt].reshape(-1, lanes)
    is_best = jnp.arange(len(losses))[:, None] == jnp.argmin(losses, axis=0)
    return Scouts(
        points=cube.folded(jnp.sum(shares, axis=0, where=is_best[..., None])),
        losses=jnp.where(wide.step_size > SCOUTING_STEP_SIZE, losses.min(axis=0), jnp.inf),
    )


def _standing(runs: Run, cube: Cube) -> Minima:
    """Where each run would end now."""
    return Minima(
        points=cube.folded(runs.centre),
        widths=runs.strategy.widths,
        levels=runs.level,
        spreads=runs.spread,
        runs=jnp.ones_like(runs.steps),
    )


def _stepped(run: Run, draws: Array, losses: Array) -> Run:
    ranks = ranks_of(losses)
    strategy = advance(run.strategy, draws, ranks)

    lower_quartile, median, upper_quartile = _quartiles(losses, ranks)
    is_first = run.level == jnp.inf
    level = _running_mean(run.level, median, is_first)
    idle_steps = jnp.where(level < run.lowest_level, 0, run.idle_steps + 1)
    return Run(
        strategy=strategy,
        centre=blend(run.centre, strategy.mean, 1 / (1 + idle_steps.astype(draws.dtype))),
        level=level,
        spread=_running_mean(run.spread, upper_quartile - lower_quartile, is_first),
        lowest_level=jnp.minimum(level, run.lowest_level),
        idle_steps=idle_steps,
        steps=run.steps + 1,
    )


def _quartiles(losses: Array, ranks: Array) -> Array:
    """The three of those that succeeded. They are infinite if none did."""
    shares = jnp.array([[0.25], [0.5], [0.75]], ranks.dtype)
    is_below = ranks < shares * jnp.sum(losses < jnp.inf, dtype=ranks.dtype)
    highest = jnp.max(losses, where=losses < jnp.inf, initial=-jnp.inf)
    quartiles = jnp.min(jnp.where(is_below, jnp.inf, losses), axis=1)
    return jnp.where(highest > -jnp.inf, jnp.minimum(quartiles, highest), jnp.inf)


def _running_mean(old: Array, new: Array, is_first: Array) -> Array:
    mean = jnp.where(is_first, new, blend(old, new, LEVEL_RATE))
    return jnp.where(jnp.isfinite(mean), mean, old)


def _has_ended(runs: Run, leading: Minima, is_at_leader: Array) -> Array:
    n = len(leading.points)
    is_wide = jnp.arange(len(runs.level)) == 0
    patience = (PATIENCE + PATIENCE_PER_PARAMETER * n) * jnp.where(is_wide, WIDE_PATIENCE, 1)
    has_stalled = runs.idle_steps > patience
    has_converged = runs.strategy.step_size < CONVERGED

    hoped_level = runs.level - (HOPED_FALL + HOPED_FALL_PER_PARAMETER * n) * runs.spread
    is_beaten = hoped_level > leading.levels
    follows_leader = is_at_leader & (runs.level > leading.levels)
    # The wide run's level stays high until it has narrowed, so it is never judged by that.
    has_lost = (is_beaten | follows_leader) & ~is_wide & (runs.steps >= LEAST_STEPS)
    return has_stalled | has_converged | has_lost


def _successors(scouts: Scouts, draws: Draws) -> Run:
    """The run that would replace each one. The wide run's begins at a random point."""
    smallest, largest = SMALL_STEP_SIZES
    small_step_sizes = smallest * (largest / smallest) ** draws.chances
    return _runs_at(
        means=jnp.concatenate([draws.scouts[:1], scouts.points]),
        small_step_sizes=small_step_sizes,
        loss_dtype=scouts.losses.dtype,
    )


def _runs_at(means: Array, small_step_sizes: Array, loss_dtype: DTypeLike) -> Run:
    wide_step_size = jnp.full(1, WIDE_STEP_SIZE, means.dtype)
    step_sizes = jnp.concatenate([wide_step_size, small_step_sizes])
    return jax.vmap(functools.partial(Run.at, loss_dtype=loss_dtype))(means, step_sizes)
