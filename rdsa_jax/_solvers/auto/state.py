"""What `auto` carries from step to step. Checkpoints store each leaf under its field's name.

It has two engines: a Newton method for a loss with a basin, and SPSA for networks. They work on
*unfolded* points, which the domain's `Fold` maps smoothly into the bounds. A parameter's *size* is
the distance over which it is expected to matter. The state holds no NaN, so that wrappers such as
`optax.apply_if_finite` and `jax_debug_nans` let it pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.leaves import Vector
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.auto.shape import StepShape
from rdsa_jax._solvers.auto.slices import PendingBlock
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.constraints.visits import Visits
from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.newton.answer import AnswerAverage
from rdsa_jax._solvers.newton.axis_curvature import AxisCurvature
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.state import NewtonState, start_newton

NETWORK_VISITS = 8  # the centres with different integers that the network engine remembers


class BarEvidence(NamedTuple):
    """What `report` needs to work out error bars: the Newton engine as it gave its last answer.

    That answer counts a round that is under way, so the engine's own state would not do.
    """

    is_current: Array  # False until that engine answers, and while the other one does
    average: AnswerAverage  # Its point is the unfolded answer, before any integer was rounded.
    axis_curvature: AxisCurvature
    estimate: RoundEstimate
    extents: Array  # how far one probe moves each parameter
    # Those of a checkpoint that held the bars themselves, for use until the evidence is current.
    inherited_errors: Array  # 0 where there is none

    @classmethod
    def none(cls, like: NewtonState) -> "BarEvidence":
        return cls(
            is_current=jnp.array(False),
            average=like.average,
            axis_curvature=like.axis_curvature,
            estimate=like.last_estimate,
            extents=like.extents,
            inherited_errors=jnp.zeros_like(like.centre),
        )

    def renewed(self, newton: NewtonState, unfolded_answer: Array) -> "BarEvidence":
        return self._replace(
            is_current=jnp.array(True),
            average=newton.average._replace(point=unfolded_answer),
            axis_curvature=newton.axis_curvature,
            estimate=newton.last_estimate,
            extents=newton.extents,
        )

    def withdrawn(self) -> "BarEvidence":
        return self._replace(
            is_current=jnp.array(False), inherited_errors=jnp.zeros_like(self.inherited_errors)
        )


class Findings(NamedTuple):
    """What the steps note for the result. The vectors are scalars where nothing reads them."""

    unfolded_answer: Array  # the Newton engine's
    measured_centre: Array  # the last step's, with integers rounded; kept only under constraints
    fold_slope: Array  # how far each parameter moves with its unfolded twin, at the answer
    mean_distance: Array  # a running mean of the answer's distance from the origin, in sizes
    runaway: Array  # whether the run is flying off, with no minimum in sight
    blind: Array  # whether it has not yet told any point from another


class StartEvidence(NamedTuple):
    """How the Newton engine's minimum compares with the run's start: see `departure.py`."""

    can_hold: Array  # whether the start is an answer to fall back on
    is_beaten: Array  # whether the loss has ever been surely below the start's
    check_is_due: Array  # whether the next block checks back
    checks: Array  # the blocks that have done so
    descent: Array  # their mean of half the start's loss less the minimum's, in the unit of loss

    @classmethod
    def none(cls, dtype: DTypeLike) -> "StartEvidence":
        zero = jnp.zeros((), dtype)
        false = jnp.array(False)
        return cls(can_hold=false, is_beaten=false, check_is_due=false, checks=zero, descent=zero)


class AutoState(NamedTuple):
    steps: Array  # since the engines last began; at 0, the next step begins them
    origin: Vector  # the run's start, from which the parameters' sizes are read
    answer: Vector  # as it was last given, within the bounds
    loss_unit: Array  # Losses are divided by it, to keep their squares in range. 0 if unknown.
    has_outgrown_unit: Array  # whether the loss fell so far below it that the engines begin again
    false_starts: Array  # first steps from which the engines could not go on
    failed_starts: Array  # how many of the last of those, in a row, measured nothing at all
    weights_size: Array  # the start's root mean square if it looks like weights, and else 0
    newton_in_charge: Array  # which engine takes the next step, if there are two
    smoothness: Array  # the share of the network engine's recent steps that saw a smooth loss
    newton: NewtonState | None  # None for very many parameters
    network: NetworkState | None  # None for a few
    pending: PendingBlock | None  # the Newton engine's block, if it takes several steps
    constraints: ConstraintState
    findings: Findings
    bar_evidence: BarEvidence | None  # None without a Newton engine
    start_evidence: StartEvidence | None  # likewise

    @classmethod
    def blank(cls, shape: StepShape, domain: Domain, start: Vector) -> "AutoState":
        """Shaped for that `start`. The first step fills it in, as only that knows the bounds."""
        zero = jnp.zeros((), domain.dtype)
        zeros = jax.tree.map(jnp.zeros_like, start)
        newton = start_newton(zeros, jnp.ones_like(zeros)) if shape.has_newton else None
        return cls(
            steps=zero,
            origin=zeros,
            answer=zeros,
            loss_unit=zero,
            has_outgrown_unit=jnp.array(False),
            false_starts=zero,
            failed_starts=zero,
            weights_size=zero,
            newton_in_charge=jnp.array(False),
            smoothness=zero,
            newton=newton,
            network=NetworkState.start(zeros) if shape.has_network else None,
            pending=_blank_block(shape, domain) if shape.slices > 1 else None,
            constraints=_blank_constraints(shape, domain),
            findings=Findings(
                unfolded_answer=zeros if shape.has_newton else zero,
                measured_centre=zeros if domain.constraints else zero,
                fold_slope=jnp.ones_like(zeros if shape.has_newton else zero),
                mean_distance=zero,
                runaway=jnp.array(False),
                blind=jnp.array(True),
            ),
            bar_evidence=None if newton is None else BarEvidence.none(newton),
            start_evidence=None if newton is None else StartEvidence.none(domain.dtype),
        )


def _blank_block(shape: StepShape, domain: Domain) -> PendingBlock:
    return PendingBlock(
        signs=jnp.ones((1, 2, domain.n), domain.dtype),
        rows=jnp.zeros((shape.slices, shape.cost, 1 + domain.constraints), domain.dtype),
        offset=jnp.zeros((), domain.dtype),
        filled=jnp.zeros((), domain.dtype),
    )


def _blank_constraints(shape: StepShape, domain: Domain) -> ConstraintState:
    if shape.has_newton:
        return ConstraintState.start(domain.n, domain.constraints, domain.dtype)
    # The network engine stores no normals, which would take as much memory as the model each.
    without_normals = ConstraintState.start(0, domain.constraints, domain.dtype)
    if not domain.constraints:
        return without_normals
    visits = Visits.start(domain.n, domain.constraints, domain.dtype, slots=NETWORK_VISITS)
    return without_normals._replace(visits=visits)
