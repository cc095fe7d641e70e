"""The three stages that explore the box, and what they hand to the local run.

Each of their steps also measures the *candidate*, the point that led before it, which then becomes
the answer. That measurement played no part in choosing it, so it gives an unbiased loss for the
history, a `Stop` or an interrupted result.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome, Step
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.search import final, race, sweep
from rdsa_jax._solvers.search.cube import Cube
from rdsa_jax._solvers.search.schedule import FinalShape, RaceShape, Schedule, SweepShape
from rdsa_jax._solvers.statistics import SURE

# The lengths, in the unit cube, by which the local run takes its first probes. They are tuned.
BASIN_PER_WIDTH = 5.0  # times the width of the population that found the minimum
NARROWEST_BASIN = 0.003
WIDEST_BASIN = 0.25  # what the default takes in any box


class Contest(NamedTuple):
    """How often the race's candidate was lower than a random point, and how often higher."""

    wins: Array
    defeats: Array

    def after(self, of_candidate: Array, of_random_point: Array) -> "Contest":
        return Contest(
            wins=self.wins + (of_candidate < of_random_point),
            defeats=self.defeats + (of_candidate > of_random_point),
        )

    @property
    def shows_signal(self) -> Array:
        """A sign test."""
        error = jnp.sqrt((self.wins + self.defeats).astype(float))
        return self.wins - self.defeats > SURE * error


class Winner(NamedTuple):
    """What the local run and the result need to know of the final's winner."""

    basin: Array  # lengths, in the unit cube, that stay near it
    runs: Array  # of the race, that ended there
    saw_signal: Array  # whether the exploration could surely tell any two points apart


class Exploration(NamedTuple):
    """Checkpoints store each leaf under its field's name."""

    has_begun: Array
    has_ended: Array
    start: Array  # the user's, as parameters, since the cube would round it
    candidate: Array  # as parameters
    last_loss: Array  # at the answer
    race: race.Race
    contest: Contest
    sweep: sweep.Sweep
    final_table: Array  # all of the final's losses
    winner: Winner

    @classmethod
    def blank(cls, domain: Domain, schedule: Schedule) -> "Exploration":
        """Shaped for that schedule. The first step fills it in."""
        zeros = jnp.zeros(domain.n, domain.dtype)
        loss_dtype = jnp.result_type(float)  # Under x64, losses keep their digits at any `dtype`.
        scattered = jnp.zeros((schedule.race.plan.lanes, domain.n), domain.dtype)
        table_shape = schedule.final.steps, schedule.final.plan.repeats, final.FINALISTS
        return cls(
            has_begun=jnp.array(False),
            has_ended=jnp.array(False),
            start=zeros,
            candidate=zeros,
            last_loss=jnp.full((), jnp.inf, loss_dtype),
            race=race.begin(zeros, scattered, loss_dtype),
            contest=Contest(wins=jnp.int32(0), defeats=jnp.int32(0)),
            sweep=sweep.Sweep.at(zeros, count=schedule.sweep.plan.points),
            final_table=jnp.full(table_shape, jnp.inf, loss_dtype),
            winner=Winner(
                basin=jnp.full_like(zeros, WIDEST_BASIN),
                runs=jnp.int32(0),
                saw_signal=jnp.array(False),
            ),
        )


class Memo(NamedTuple):
    """What `ask` hands to `tell`."""

    state: Exploration  # begun
    draws: race.Draws | None  # in the race


def ask(domain: Domain, state: Exploration, step: Step) -> Request:
    cube = Cube.of(domain)
    draws = None
    match step.stage.plan:
        case RaceShape() as shape:
            draws = race.Draws.of(shape, step.key, domain.n, domain.dtype)
            state = keep_if(state.has_begun, state, _begun(state, cube, step.x, draws))
            points = cube.to_params(race.points(state.race, draws))
        case SweepShape():
            points = cube.to_params(sweep.points(state.sweep, step.number))
        case FinalShape() as shape:
            points = jnp.tile(_finalists(state, cube), (shape.repeats, 1))
    memo = Memo(state=state, draws=draws)
    points = jnp.concatenate([points, state.candidate[None]])
    return Request.at(points, centre=step.x, memo=memo)


def tell(domain: Domain, step: Step, memo: Memo, observed: Observed) -> Outcome:
    cube = Cube.of(domain)
    state = memo.state
    losses = observed.values.astype(state.last_loss.dtype) + observed.offset
    losses = jnp.where(observed.succeeded, losses, jnp.inf)
    losses, candidates_loss = losses[:-1], losses[-1]
    is_last = step.number == step.stage.steps - 1
    match step.stage.plan:
        case RaceShape():
            assert memo.draws is not None
            state = _tell_race(state, cube, memo.draws, losses, is_last)
            # The race's last point is a scout's.
            state = state._replace(contest=state.contest.after(candidates_loss, losses[-1]))
        case SweepShape():
            swept = sweep.tell(state.sweep, cube, step.number, losses)
            state = state._replace(sweep=swept, candidate=cube.to_params(swept.point))
        case FinalShape():
            # The last step only confirms the winner, so that its loss too is free of the choice.
            judged = _tell_final(state, cube, step.number, losses)
            state = keep_if(is_last, state, judged)._replace(has_ended=is_last)

    succeeded = candidates_loss < jnp.inf
    last_loss = jnp.where(succeeded, candidates_loss, state.last_loss)
    return Outcome(
        update=jnp.where(succeeded | state.has_ended, memo.state.candidate - step.x, 0),
        state=state._replace(last_loss=last_loss),
        value=last_loss,
        failures=observed.failures,
        usable=observed.succeeded.any(),
    )


def _begun(state: Exploration, cube: Cube, start: Array, draws: race.Draws) -> Exploration:
    scattered = 1 - draws.scouts  # random too, but not the points that this step's scouts measure
    begun = race.begin(cube.from_params(start), scattered, state.last_loss.dtype)
    return state._replace(has_begun=jnp.array(True), start=start, candidate=start, race=begun)


def _tell_race(
    state: Exploration, cube: Cube, draws: race.Draws, losses: Array, is_last: Array
) -> Exploration:
    raced = race.tell(state.race, cube, draws, losses, is_last)
    leader = race.leader(raced, cube)
    return state._replace(
        race=raced,
        sweep=state.sweep._replace(point=leader.points),
        candidate=jnp.where(leader.levels < jnp.inf, cube.to_params(leader.points), state.start),
    )


def _finalists(state: Exploration, cube: Cube) -> Array:
    """As parameters. Where the race has too few minima, they are listed again."""
    minima = state.race.minima
    count = jnp.maximum(jnp.sum(minima.levels < jnp.inf), 1)
    points = minima.points[jnp.arange(len(minima.levels)) % count]
    found = cube.to_params(jnp.concatenate([points, state.sweep.point[None]]))
    return jnp.concatenate([found, state.start[None]])


def _tell_final(state: Exploration, cube: Cube, number: Array, losses: Array) -> Exploration:
    table = final.noted(state.final_table, number, losses)
    finalists = _finalists(state, cube)
    verdict = final.judge(table, finalists)
    # If the race saw only noise, its minima are random points, and the start is a better guess.
    saw_signal = state.contest.shows_signal | verdict.is_surely_lower
    leaves_start = verdict.is_lower & saw_signal
    candidate = jnp.where(leaves_start, finalists[verdict.best], state.start)

    nearest, is_near = state.race.minima.nearest(cube, cube.from_params(candidate))
    # The sweep may have moved the winner to a new minimum, which is likely as wide.
    basin = jnp.clip(BASIN_PER_WIDTH * nearest.widths, NARROWEST_BASIN, WIDEST_BASIN)
    winner = Winner(
        basin=jnp.where(leaves_start | is_near, basin, WIDEST_BASIN),
        runs=jnp.where(is_near, nearest.runs, 0),
        saw_signal=saw_signal,
    )
    return state._replace(final_table=table, candidate=candidate, winner=winner)
