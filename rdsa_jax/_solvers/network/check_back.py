"""Going back to measure the start, when the network engine seems to have done worse than that.

Probes that are too long smooth a loss into one with another minimum, and on small minibatches
normalized moves are a random walk. Either can take the run far above its start, in steps that are
each too small to notice. The start's own step cannot show that, as its batch may have been lucky.

    if a check is due, and the mean loss is above the start's:
        spend a few steps at the start, and learn nothing else from them
        if the mean loss is still clearly above:  begin again there, with shorter probes for good
        otherwise:                                go on from the answer, and check again later
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.trees import keep_if
from rdsa_jax._solvers.network.state import (
    FIRST_PROBE_LENGTH,
    LOSS_WINDOW,
    NetworkState,
    StartRecord,
)
from rdsa_jax._solvers.statistics import SURE

STEPS_PER_CHECK = 2  # With the first step, that gives the start's level an error.
CHECK_SPACING = 2  # Each check waits for this many times the steps of the last.
CLEAR_RISE = 2.0  # standard errors; empirical. A false alarm slows the rest of the run.
SHORTENING = 3  # of the probes, and so of the moves, at each new beginning; empirical


def checked(
    before: NetworkState, stepped: NetworkState, level: Array, start: Vector
) -> NetworkState:
    """The state after a step from `before`, which is `stepped` unless a check is under way.

    `level` is that step's loss at its centre, and `start` is the run's first centre.
    """
    is_checking = before.at_start.checks_left > 0
    is_at_start = is_checking | (before.steps == 0)
    record = keep_if(is_at_start, _with_level(before.at_start, level), before.at_start)
    state = keep_if(is_checking, before, stepped)

    is_due = state.is_warmed_up() & (state.steps >= record.due_at) & ~is_checking
    knows_start = record.steps > 0  # A run from an older checkpoint does not.
    begins = is_due & knows_start & _has_risen(state, record)
    checks_left = jnp.where(begins, STEPS_PER_CHECK, jnp.maximum(record.checks_left - 1, 0))
    due_at = jnp.where(begins, CHECK_SPACING * state.steps, record.due_at)
    record = record._replace(checks_left=checks_left, due_at=due_at)

    ends = is_checking & (checks_left == 0)
    resumed = keep_if(ends, state.answer, state.centre)
    centre = keep_if(begins, start, resumed)
    going_on = state._replace(centre=centre, at_start=record)
    begins_again = ends & _is_clearly_above(going_on)
    return keep_if(begins_again, _begun_again(going_on, start), going_on)


def _with_level(record: StartRecord, level: Array) -> StartRecord:
    """Welford's update of the mean and the sum of squared deviations."""
    steps = record.steps + 1
    mean = record.level + (level - record.level) / steps
    squares = record.squares + (level - record.level) * (level - mean)
    return record._replace(steps=steps, level=mean, squares=squares)


def _has_risen(state: NetworkState, record: StartRecord) -> Array:
    """A rise that the noise within a step hides is no sign of probes that are too long."""
    return state.loss - record.level > SURE * jnp.sqrt(state.noise_variance)


def _is_clearly_above(state: NetworkState) -> Array:
    record = state.at_start
    variance_at_start = record.squares / jnp.maximum(record.steps - 1, 1) / record.steps
    variance_now = state.loss_variance / jnp.clip(state.steps, 1, LOSS_WINDOW)
    error = jnp.sqrt(variance_at_start + variance_now)
    return _has_risen(state, record) & (state.loss - record.level > CLEAR_RISE * error)


def _begun_again(state: NetworkState, start: Vector) -> NetworkState:
    longest = state.probe_length / SHORTENING
    return NetworkState.start(start)._replace(
        probe_length=jnp.minimum(longest, FIRST_PROBE_LENGTH),
        longest_probe=longest,
        at_start=state.at_start._replace(due_at=jnp.zeros_like(state.steps)),
        seen_signal=state.seen_signal,
    )
