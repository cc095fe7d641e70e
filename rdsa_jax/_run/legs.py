"""Going on under other settings: a new leg, which each run joins from where it had got to."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rdsa_jax._core.method import method_state, with_method_state
from rdsa_jax._door.stop import Stop
from rdsa_jax._run.plan import Leg, Plan, Settings
from rdsa_jax._run.session import Earlier, Session

Build = Callable[[Settings], Session]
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
    run_state, reached = old.run_state(), reached or old.reached()
    going = old.running() if same_stop else np.ones_like(reached.settled)
    # The leg starts with the run that has spent least.
    first = np.argmin(np.where(going, reached.nfev, np.inf))
    ahead = going * (reached.nfev - reached.nfev[first])
    step, spent = int(reached.nit[first]) + set_aside[0], int(reached.nfev[first]) + set_aside[1]
    stop = settings.stop or (NO_CONDITION if ahead.any() or not going.all() else None)
    session = build(settings._replace(leg=Leg(step, spent, old.program.planned_budget), stop=stop))

    fresh = session.run_state()
    joins_at: Any = _step_after_spending(session.program, ahead)
    watch = fresh.watch and ((same_stop and run_state.watch) or fresh.watch)._replace(
        stopped_at=joins_at
    )
    state = run_state.state
    if restart:
        state = with_method_state(state, algorithm_state=method_state(fresh.state).algorithm_state)
    of_the_leg = {
        name: getattr(fresh, name) for name in ("past_params", "past_values", "remeasured")
    }
    with session.precision():
        session.restore(step, run_state._replace(state=state, watch=watch, **of_the_leg))
    moves = session.running() & (joins_at < session.program.iterations)
    session.earlier = reached._replace(joins_at=joins_at, settled=reached.settled & ~moves)
    session.kept, session.form, session.names = old.kept, old.form, old.names
    return session


def _step_after_spending(plan: Plan, measurements: np.ndarray) -> np.ndarray:
    steps = np.full(measurements.shape, plan.first_step)
    for stage, start, stop in plan.pieces(plan.first_step, plan.iterations):
        left, cost = measurements - plan.spent(start), plan.stages[stage].cost
        steps += np.clip(-(-left // cost), 0, stop - start)
    return steps.astype("int32")
