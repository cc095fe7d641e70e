"""Going on under other settings: a new leg, which each run joins from where it had got to.

A *leg* is the part of a run since its budget or `stop` last changed. All runs step together, but
a `Stop` may have ended some sooner than others. So a leg begins at the step of the run that has
spent least, and each other run *joins* it once the leg has spent as much as that run was ahead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rdsa_jax._core.method import method_state, with_method_state
from rdsa_jax._door.stop import Stop
from rdsa_jax._run.extras import earlier_with_room_for, extras_in, with_room_for
from rdsa_jax._run.plan import Leg, Plan, Settings
from rdsa_jax._run.program import RunState
from rdsa_jax._run.session import Earlier, Session

Build = Callable[[Settings], Session]  # makes a session that stands at its leg's first step
# It stops nothing, but gives each run a step count of its own.
NO_CONDITION = Stop()


def next_leg(
    old: Session,
    build: Build,
    settings: Settings,
    *,
    same_stop: bool,
    restart: bool = False,
    reached: Earlier | None = None,
    set_aside: tuple[int, int] = (0, 0),
) -> Session:
    """Return a session that goes on from `old`.

    Args:
        same_stop: The runs that have stopped stay so, and the others keep their evidence.
        restart: The algorithm starts from a fresh state.
        reached: What to count as done, if that is more than `old` knows of.
        set_aside: Steps and measurements that the leg must leave unused.
    """
    old_state = old.run_state()
    if reached is None:
        reached = old.reached()
    goes_on = old.running() if same_stop else np.ones_like(reached.settled)
    hindmost = np.argmin(np.where(goes_on, reached.nfev, np.inf))
    measurements_ahead = np.where(goes_on, reached.nfev - reached.nfev[hindmost], 0)

    unused_steps, unused_measurements = set_aside
    leg = Leg(
        first_step=int(reached.nit[hindmost]) + unused_steps,
        spent=int(reached.nfev[hindmost]) + unused_measurements,
        planned_budget=old.program.planned_budget,
    )
    stop = settings.stop
    if stop is None and (measurements_ahead.any() or not goes_on.all()):
        stop = NO_CONDITION
    session = build(settings._replace(leg=leg, stop=stop))

    fresh_state = session.run_state()
    joins_at = _step_after_spending(session.program, measurements_ahead)
    run_state = _carried_over(old_state, fresh_state, joins_at, same_stop, restart)
    extras = extras_in(old_state)
    with session.precision():
        session.restore(leg.first_step, with_room_for(extras, run_state))

    will_move = session.running() & (joins_at < session.program.iterations)
    earlier = reached._replace(joins_at=joins_at, settled=reached.settled & ~will_move)
    session.earlier = earlier_with_room_for(extras, earlier)
    session.kept = old.kept
    session.form = old.form
    session.names = old.names
    return session


def _carried_over(
    old: RunState, fresh: RunState, joins_at: Any, same_stop: bool, restart: bool
) -> RunState:
    """The state at the start of a leg. Its history and its remeasurement always begin afresh."""
    watch = fresh.watch
    if watch is not None:
        if same_stop and old.watch is not None:
            watch = old.watch
        watch = watch._replace(stopped_at=joins_at)

    state = old.state
    if restart:
        state = with_method_state(state, algorithm_state=method_state(fresh.state).algorithm_state)

    return RunState(
        params=old.params,
        state=state,
        past_params=fresh.past_params,
        past_values=fresh.past_values,
        remeasured=fresh.remeasured,
        watch=watch,
    )


def _step_after_spending(plan: Plan, measurements: np.ndarray) -> np.ndarray:
    """The first step by which the leg has spent so many measurements, or else its `iterations`."""
    steps = np.full(measurements.shape, plan.first_step)
    for stage, start, stop in plan.pieces(plan.first_step, plan.iterations):
        left = measurements - plan.spent(start)
        cost = plan.stages[stage].cost
        steps_to_spend_it = -(-left // cost)  # rounded up
        steps += np.clip(steps_to_spend_it, 0, stop - start)
    return steps.astype("int32")
