"""Giving up on a start at which every measurement fails.

The runs are *reviewed* at even intervals from the start of a leg. If no measurement of any run has
succeeded by a review, the call ends there. A call that resumes it goes on to the next review, since
the cause may have been mended.
"""

import math

import jax
import numpy as np

from rdsa_jax._core.method import is_method_state
from rdsa_jax._run.program import Program
from rdsa_jax._run.session import Session

# An interval has at least so many measurements. An objective that fails nine times in ten, at
# random, fails them all in one run of 38,000.
_LEAST_MEASUREMENTS = 100
_LEAST_STEPS = 10  # and so many steps, in which the method may shorten its probes


def has_failed_start(session: Session) -> bool:
    """Whether the session stands at a review, with nothing but failures."""
    program = session.program
    if not program.first_step < session.step < program.iterations or session.in_mid_step:
        return False
    is_at_review = (session.step - program.first_step) % _interval(program) == 0
    return is_at_review and _is_stuck(session)


def next_review(session: Session) -> int:
    """The step that a stretch must not pass. It is the last one if no review is needed."""
    program = session.program
    if session.step >= program.iterations or not _is_stuck(session):
        return program.end
    interval = _interval(program)
    since_review = (session.step - program.first_step) % interval
    return session.step - since_review + interval


def _interval(program: Program) -> int:
    cost = program.cost_at(program.first_step)
    return max(_LEAST_STEPS, math.ceil(_LEAST_MEASUREMENTS / cost))


def _is_stuck(session: Session) -> bool:
    # A method that plans by the budget changes its probes until the end, and is left to do so.
    if session.program.offers.plans_by_budget:
        return False
    return _has_only_failed(session) and not _has_finite_box(session)


def _has_finite_box(session: Session) -> bool:
    """In one, the method can look elsewhere."""
    box = session.inputs.shared.box
    return box is not None and all(np.isfinite(side).all() for side in jax.tree.leaves(box))


def _has_only_failed(session: Session) -> bool:
    """It reads the position, since `run_state()` would have a large model copied."""
    nodes = jax.tree.leaves(session.position[1], is_leaf=is_method_state)
    measured = session.program.spent(session.step)
    for tally in (node.tally for node in nodes if is_method_state(node)):
        if not getattr(tally.last_value, "is_fully_addressable", True):
            return False  # Other processes hold some of the runs.
        if (
            np.isfinite(tally.last_value).any()
            or np.asarray(tally.failed_measurements).min() < measured
        ):
            return False
    return True
