"""The three stages that explore the box, and what they hand to the local run.

Each of their steps also measures the answer so far, as its last point. No choice rests on that
measurement, so it gives an unbiased loss for the history, a `Stop` or an interrupted result.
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

# The lengths, in the unit cube, by which the local run takes its first probes. They are tuned.
BASIN_PER_WIDTH = 5.0  # times the width of the population that found the minimum
NARROWEST_BASIN = 0.003
WIDEST_BASIN = 0.25  # what the default takes in any box


class Exploration(NamedTuple):
    """Checkpoints store each leaf under its field's name."""

    has_begun: Array
    start: Array  # the user's, as parameters, since the cube would round it
    race: race.Race
    sweep: sweep.Sweep
    final_table: Array  # the mean loss of each finalist, in each step of the final
    last_loss: Array  # at the answer, when that last succeeded
    # These describe the final's winner.
    basin: Array  # lengths, in the unit cube, that stay near it
    runs_at_answer: Array  # 0 before the final
    beats_start: Array

    @classmethod
    def blank(cls, domain: Domain, schedule: Schedule) -> "Exploration":
        """Shaped for that schedule. The first step fills it in."""
        zeros = jnp.zeros(domain.n, domain.dtype)
        loss_dtype = jnp.result_type(float)  # Under x64, losses keep their digits at any `dtype`.
        scattered = jnp.zeros((schedule.race.plan.lanes, domain.n), domain.dtype)
        return cls(
            has_begun=jnp.array(False),
            start=zeros,
            race=race.begin(zeros, scattered, loss_dtype),
            sweep=sweep.Sweep.at(zeros, count=schedule.sweep.plan.points),
            final_table=jnp.full((schedule.final.steps, final.FINALISTS), jnp.inf, loss_dtype),
            last_loss=jnp.full((), jnp.inf, loss_dtype),
            basin=jnp.full_like(zeros, WIDEST_BASIN),
            runs_at_answer=jnp.int32(0),
            beats_start=jnp.array(False),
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
    return Request.at(jnp.concatenate([points, step.x[None]]), centre=step.x, memo=memo)


def tell(domain: Domain, step: Step, memo: Memo, observed: Observed) -> Outcome:
    cube = Cube.of(domain)
    state = memo.state
    losses = observed.values.astype(state.last_loss.dtype) + observed.offset
    losses = jnp.where(observed.succeeded, losses, jnp.inf)
    match step.stage.plan:
        case RaceShape():
            assert memo.draws is not None
            state, answer = _tell_race(state, cube, step, memo.draws, losses[:-1])
        case SweepShape():
            swept = sweep.tell(state.sweep, cube, step.number, losses[:-1])
            state, answer = state._replace(sweep=swept), cube.to_params(swept.point)
        case FinalShape():
            state, answer = _tell_final(state, cube, step, losses[:-1])
    last_loss = jnp.where(losses[-1] < jnp.inf, losses[-1], state.last_loss)
    return Outcome(
        update=answer - step.x,
        state=state._replace(last_loss=last_loss),
        value=last_loss,
        failures=observed.failures,
        usable=observed.succeeded.any(),
    )


def _begun(state: Exploration, cube: Cube, start: Array, draws: race.Draws) -> Exploration:
    begun = race.begin(cube.from_params(start), 1 - draws.scouts, state.last_loss.dtype)
    return state._replace(has_begun=jnp.array(True), start=start, race=begun)


def _tell_race(
    state: Exploration, cube: Cube, step: Step, draws: race.Draws, losses: Array
) -> tuple[Exploration, Array]:
    is_last = step.number == step.stage.steps - 1
    raced = race.tell(state.race, cube, draws, losses, is_last)
    leader = race.leader(raced, cube)
    answer = jnp.where(leader.levels < jnp.inf, cube.to_params(leader.points), step.x)
    return state._replace(race=raced, sweep=state.sweep._replace(point=leader.points)), answer


def _finalists(state: Exploration, cube: Cube) -> Array:
    """As parameters. Where the race has too few minima, its best stands in for the rest."""
    minima = state.race.minima
    points = jnp.where(minima.levels[:, None] < jnp.inf, minima.points, minima.points[0])
    found = cube.to_params(jnp.concatenate([points, state.sweep.point[None]]))
    return jnp.concatenate([found, state.start[None]])


def _tell_final(
    state: Exploration, cube: Cube, step: Step, losses: Array
) -> tuple[Exploration, Array]:
    table = final.noted(state.final_table, step.number, losses)
    best, beats_start = final.winner(table)
    finalists = _finalists(state, cube)
    answer = jnp.where(beats_start, finalists[best], state.start)

    minima = state.race.minima
    is_at_answer = cube.is_same_minimum(minima.points, cube.from_params(answer))
    is_at_answer &= minima.levels < jnp.inf
    # The sweep's point has the widths of the race's best, which is the first.
    widths = minima.widths[jnp.argmax(is_at_answer)]
    basin = jnp.clip(BASIN_PER_WIDTH * widths, NARROWEST_BASIN, WIDEST_BASIN)
    judged = state._replace(
        final_table=table,
        basin=jnp.where(beats_start | is_at_answer.any(), basin, WIDEST_BASIN),
        runs_at_answer=jnp.maximum(jnp.sum(minima.runs, dtype="int32", where=is_at_answer), 1),
        beats_start=beats_start,
    )
    return judged, answer
