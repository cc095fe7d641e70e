"""What the Newton engine carries from step to step, and what it is told of the problem.

The engine measures the loss at a centre ± each of N *probes*, and at the centre itself. That is a
*block*. A *round* is the blocks measured at one centre, and ends with a move. A vector "in probes"
holds coordinates in the basis of the probes, so `vector @ basis` is in the parameters' units.

Checkpoints store each leaf under its field's name. Counts are stored as floats.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton.answer import AnswerAverage
from rdsa_jax._solvers.newton.axis_curvature import AxisCurvature
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.round_sums import RoundTotals
from rdsa_jax._solvers.newton.shared_draws import SharedDraws
from rdsa_jax._solvers.newton.survey import AxisSurvey
from rdsa_jax._solvers.newton.tails import TailStatistics
from rdsa_jax._solvers.statistics import Incumbent

# The longest move, in probes. Both were found by tuning.
USUAL_TRUST_RADIUS = 2.0  # at the start, and while the centre rests
LEAST_TRUST_RADIUS = 0.3  # however short a retreat has made it


class NewtonContext(NamedTuple):
    """What the engine is told of the problem at each step."""

    space: Space  # each parameter's size, its bounds, and limits on its probes
    epsilon: Array | float  # the parameters' relative precision
    common_seeds: Array | bool  # whether a step's points share their random numbers, or a batch
    loss_offset: Array  # to add to this step's values, so that they compare with other steps'
    steer: Callable[..., Any] | None = None  # fits a move to the constraints: see `steering.py`
    noisy_constraints: bool = False  # whether some are measured, and so unknown beyond the probes

    @property
    def is_unconstrained(self) -> bool:
        """Whether the problem has no constraints other than bounds."""
        return self.steer is None


class NewtonState(NamedTuple):
    """All that the engine knows between two steps."""

    centre: Array  # where this round measures, in the parameters' units
    basis: Array  # N×N, with a probe in each row, in the parameters' units
    round_length: Array  # the blocks that this round should get, before rounding
    blocks_spent: Array  # in the whole run, since the survey
    survey: AxisSurvey  # the first blocks' check of each axis's length
    totals: RoundTotals  # sums over this round's blocks so far
    tails: TailStatistics  # the size of the noise, and its outliers
    shared_draws: SharedDraws  # the evidence that a step's points share a minibatch
    last_estimate: RoundEstimate  # from the last round that moved, rescaled to the present probes
    average: AnswerAverage  # of recent centres, which gives the answer
    axis_curvature: AxisCurvature  # each parameter's curvature when it moves alone
    incumbent: Incumbent  # the best point that the run has surely held
    incumbent_noise: Array  # the most that a value's standard deviation can be there; 0 if unknown
    last_centre: Array  # where the last move began, in the parameters' units
    last_slope: Array  # the slope there, along each probe, in the loss's units
    last_move: Array  # in probes
    aim_factor: Array  # on the curvature that the probes aim at; above 1 makes them longer
    trust_radius: Array  # the longest move, in probes
    retreats: Array  # how many rounds in a row have taken back part of a move
    stalls: Array  # a fading count of rounds in which the loss did not fall
    has_seen_signal: Array  # whether any round has told one point from another
    constraint_state: Any = None  # what `NewtonContext.steer` knows; None between steps

    @property
    def extents(self) -> Array:
        """How far a move of one probe can take each parameter."""
        return extents_of(self.basis)

    @property
    def in_long_round(self) -> Array:
        """Whether this round averages several blocks, as it does when noise hides the slope."""
        return self.round_length > 1

    def has_common_seeds(self, declared: bool) -> Array | bool:
        """Whether a step's points share a draw, as the user has `declared` or the run has found."""
        return declared or self.shared_draws.are_likely


def extents_of(basis: Array) -> Array:
    """How far a move of one probe can take each parameter: the norms of the basis's columns."""
    return jnp.sqrt(jnp.sum(basis**2, axis=0))


def start_newton(centre: Array, lengths: Array) -> NewtonState:
    """A run that has measured nothing, with probes of these `lengths` along the axes."""
    zero = jnp.zeros((), centre.dtype)
    zeros = jnp.zeros_like(centre)

    def scalar(value: float) -> Array:
        """The value in the parameters' dtype."""
        return jnp.full((), value, centre.dtype)

    unmeasured = scalar(jnp.inf)
    return NewtonState(
        centre=centre,
        basis=jnp.diag(lengths),
        round_length=scalar(1),
        blocks_spent=zero,
        survey=AxisSurvey.start(centre),
        totals=RoundTotals.start(centre),
        tails=TailStatistics.start(centre.dtype),
        shared_draws=SharedDraws.start(centre),
        last_estimate=RoundEstimate.zeros(centre.dtype)._replace(loss=unmeasured),
        average=AnswerAverage.start(centre),
        axis_curvature=AxisCurvature(ratio=zeros, precision=zeros),
        incumbent=Incumbent(point=centre, ceiling=unmeasured, start_loss=unmeasured),
        incumbent_noise=zero,
        last_centre=centre,
        last_slope=zeros,
        last_move=zeros,
        aim_factor=scalar(1),
        trust_radius=scalar(USUAL_TRUST_RADIUS),
        retreats=zero,
        stalls=zero,
        has_seen_signal=jnp.array(False),
    )
