"""What a solver implements. It never calls the objective: it asks for points, and is told.

    state = init(domain, start)
    repeat:
        request = ask(domain, state, step)
        observed = ...  # a driver has an evaluator measure the request
        outcome = tell(domain, state, step, request, observed)
        state = outcome.state
    findings = report(domain, state)

All four are pure functions. Vectors are in the domain's scaled units. They are flat, unless the
algorithm `works_by_leaf`.
"""

from __future__ import annotations

import abc
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.request import LeafRequest, Observed, Request

if TYPE_CHECKING:
    from rdsa_jax._domain.domain import Domain

BROKEN = 3  # standard errors above 0 at which a noisy constraint counts as broken
DELTA_VANISHED = (
    "delta is too small to change a parameter in its dtype, so that parameter's gradient is lost. "
    "Raise delta, give large parameters a scale, or use a wider dtype."
)


@dataclasses.dataclass(frozen=True)
class Offers:
    """What an algorithm can do, and what it needs. Drivers ask this, and never what it is.

    Attributes:
        descent: Its update is a move downhill, rather than a bare gradient or Newton direction.
        error_bars: Its report has standard errors, so a `Stop` can watch them.
        noisy_constraints: It keeps to constraints that the objective returns.
        residual_fit: Given residuals r it minimizes ‖E r‖², where others minimize E ‖r‖².
        explores: It searches the whole box, in stages that only a run with a budget can lay out.
        metric: Its report's `hessian` is a metric, whose sign does not follow the objective's.
        needs_key: It draws random numbers.
        calibrates: The gains that it chooses in a first stage, as the user left them out.
        plans_by_budget: Its gains or stages depend on the budget. A resumed run keeps its plan.
        self_contained: It holds no function or array of the user's, so a trace is never stale.
        checkpoint_name: Checkpoints know it by this, even once its rules have improved. Without
            one, they know it by its moves on a fixed loss.
    """

    descent: bool = True
    error_bars: bool = False
    noisy_constraints: bool = False
    residual_fit: bool = False
    explores: bool = False
    metric: bool = False
    needs_key: bool = True
    calibrates: tuple[str, ...] = ()
    plans_by_budget: bool = True
    self_contained: bool = False
    checkpoint_name: str | None = None


class Stage(NamedTuple):
    """A stretch of steps of equal cost, so that it compiles without a branch."""

    steps: int  # 0 in a last stage that no budget ends
    cost: int  # measurements in each step
    is_setup: bool = False  # Calibration or a warm start: a budget must reach beyond it.
    plan: Any = None  # Whatever `ask` and `tell` need to know of the stage. It holds no array.


class Step(NamedTuple):
    """Where a run stands when it asks."""

    x: Vector  # The parameters. Projection or an Optax chain may have moved them since `tell`.
    key: Array  # for the solver's own draws, new at each step
    number: Array  # counted from 0 in each stage
    stage: Stage


class Outcome(NamedTuple):
    """What `tell` concludes."""

    update: Vector  # to add to `Step.x`
    state: Any
    value: Array  # a rough figure for the loss
    failures: Array  # how many measurements failed
    usable: Array  # If not, the update is skipped. The state is kept either way.
    delta_vanished: Array | bool = False  # whether a probe was lost to rounding


class RunCounts(NamedTuple):
    """The local runs of a global search."""

    at_answer: Array  # those that ended at the answer's minimum
    in_all: Array
    is_final: Array  # False while it is still exploring


class Report(NamedTuple):
    """What a state says about the answer. None stands for what an algorithm does not offer.

    Constraints are listed with the known ones first.

    Attributes:
        hessian: A matrix, or a diagonal. NaN where it cannot be trusted.
        standard_error: Of each parameter. NaN where it cannot be trusted.
        gains: Those that were calibrated, as keywords for the method's constructor.
        constraints: Their means at the answer, and the standard errors of those means.
        measured_constraints: Their means where they were last measured, if a model has carried
            those to the answer.
        normals: The constraints' gradients, a row for each.
        constraints_at: As `constraints`, at other whole numbers than the answer's, where the
            normals would not do. It takes the answer and the rounded point.
        loss_at: The loss at a rounded point, and a bound on it that may count towards a target.
            It takes that point and the last step's value.
        runaway: Whether the run is flying off with no minimum in sight.
        blind: Whether it could not tell any point from its start.
        unsettled: Whether a fit is surely still on its way to the minimum.
        run_counts: How many of a search's runs agree with its answer.
    """

    hessian: Array | None = None
    standard_error: Vector | None = None
    gains: dict[str, Any] | None = None
    constraints: tuple[Array, Array] | None = None
    measured_constraints: Array | None = None
    normals: Array | None = None
    constraints_at: Callable[[Array, Array], tuple[Array, Array]] | None = None
    loss_at: Callable[[Array, Array], tuple[Array, Array]] | None = None
    runaway: Array | None = None
    blind: Array | None = None
    unsettled: Array | None = None
    run_counts: RunCounts | None = None


class Algorithm(abc.ABC):
    """A solver. Subclasses are frozen dataclasses, so that equal ones share compiled programs."""

    @property
    @abc.abstractmethod
    def offers(self) -> Offers: ...

    @abc.abstractmethod
    def stages(self, domain: Domain, budget: int | None) -> tuple[Stage, ...]:
        """What its steps will cost. A user's own loop may have no budget."""

    @abc.abstractmethod
    def init(self, domain: Domain, start: Vector) -> Any:
        """A pytree of arrays. Optax's `init` is given no bounds, so read those in `ask`."""

    @abc.abstractmethod
    def ask(self, domain: Domain, state: Any, step: Step) -> Request | LeafRequest:
        """Where to measure: exactly `step.stage.cost` points."""

    @abc.abstractmethod
    def tell(
        self, domain: Domain, state: Any, step: Step, request: Any, observed: Observed
    ) -> Outcome:
        """Take in what was found at the points that `ask` gave for the same state and step."""

    @abc.abstractmethod
    def report(self, domain: Domain, state: Any) -> Report: ...

    def init_within(self, domain: Domain, start: Vector, budget: int | None) -> Any:
        """As `init`, for an algorithm whose state has a shape that depends on the budget."""
        return self.init(domain, start)

    def works_by_leaf(self, domain: Domain) -> bool:
        """Whether its vectors are `Leaves` in this domain, and its requests `LeafRequest`s."""
        return False

    def check_residuals(self, parameters: int, residuals: int) -> None:  # noqa: B027
        """Refuse a fit that is too large."""


def first_steps(stages: Sequence[Stage]) -> list[int]:
    """The step at which each stage begins."""
    return [0, *itertools.accumulate(stage.steps for stage in stages[:-1])]


def stage_index(stages: Sequence[Stage], step: Any) -> Any:
    """The stage that `step`, which may be traced, belongs to."""
    return sum(step >= first for first in first_steps(stages)[1:])


def warn_if_vanished(delta_vanished: Array | bool) -> None:
    if not is_traced(delta_vanished) and delta_vanished:
        warnings.warn(DELTA_VANISHED, RuntimeWarning, stacklevel=3)
