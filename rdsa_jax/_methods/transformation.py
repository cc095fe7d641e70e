"""The one wrapper that turns an algorithm on flat vectors into an Optax transformation."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from rdsa_jax._checks import is_traced
from rdsa_jax._estimate.differences import warn_if_vanished
from rdsa_jax._estimate.visits import Visited
from rdsa_jax._measure.objective import read_keywords, refuse_functions
from rdsa_jax._measure.seam import Meter, Objective
from rdsa_jax._measure.trees import Layout, PyTree
from rdsa_jax._methods.eager import step_eagerly
from rdsa_jax._settings import is_tracing, with_usual_settings

_ALARM = 100
NEEDS_AUTO = (
    "Noisy constraints, returned in rdsa.Measured, need the method rdsa.auto(), run by minimize or "
    "AskTell. With another method, add a penalty to the loss."
)


class Outcome(NamedTuple):
    """What one step of an algorithm found. When not `usable`, the step is skipped."""

    update: Array
    state: Any
    value: Array
    failures: Array
    usable: Array
    delta_vanished: Array | bool = False
    extremes: tuple[Array, Array] | None = None  # of the step's values; the wrapper fills it in


class Stage(NamedTuple):
    """A stretch of steps of equal cost. `step(meter, x, state, count)` counts from 0."""

    steps: int | None  # None when there is no budget to end it
    cost: int
    step: Callable[[Meter, Array, Any, Array], Outcome]


class Report(NamedTuple):
    """What an algorithm's state says about the answer, in flat and scaled units."""

    hessian: Array | None = None
    standard_error: Array | None = None
    gains: dict[str, Any] | None = None
    constraints: tuple[Array, Array] | None = None  # their means, and those means' errors
    normals: Array | None = None  # the constraints' slopes, a row for each
    visited: Visited | None = None  # their values at whole numbers
    # From a meter, the rounded answer and the last value: its loss, and what counts for a target.
    loss_at: Callable[[Meter, Array, Array], tuple[Array, Array]] | None = None
    runaway: Array | None = None  # whether the run is flying off with no minimum in sight
    blind: Array | None = None  # whether it could not tell any point from its start


class Algorithm(Protocol):
    @property
    def random(self) -> bool: ...

    def init(self, n: int, dtype: Any) -> Any:
        """Return a NamedTuple of arrays that has a method `report() -> Report`."""

    def stages(self, n: int, budget: int | None) -> tuple[Stage, ...]: ...


class Description(NamedTuple):
    """What the run loop needs to know about a method, however deep in a chain it sits."""

    stages: tuple[tuple[int, int], ...]  # steps and cost
    layout: Layout
    clip: tuple[float, float] | None
    # Set by an algorithm with no settings. Checkpoints then know it by name, even once improved.
    name: str | None
    reports_metric: bool = False  # Its `Report.hessian` is then not the objective's.
    algorithm: Any = None  # the one that takes the steps: see `Objective.engine`


class Tally(NamedTuple):
    steps_taken: Array
    steps_skipped: Array
    skipped_in_a_row: Array
    failed_measurements: Array
    last_value: Array
    delta_vanished: Array
    # Far above the first values that differed from each other, and infinite until some have.
    alarm_level: Array
    steps_above_alarm: Array


class MethodState(NamedTuple):
    tally: Tally
    algorithm_state: Any


def skip_counts(before: Tally, moved: Array) -> dict[str, Array]:
    return {
        "steps_skipped": before.steps_skipped + ~moved,
        "skipped_in_a_row": jnp.where(moved, 0, before.skipped_in_a_row + 1),
    }


def keep_if(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def all_finite(tree: PyTree) -> Array:
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)])
    # XLA would write `finite.all()` out, and compile a copy of it into the update of every leaf.
    return finite[0] if len(finite) == 1 else jnp.sum(~finite, dtype="int32") == 0


# `Init` and `Update` compare by value, so a method built twice is compiled once.
@dataclasses.dataclass(frozen=True)
class Init:
    algorithm: Algorithm

    @with_usual_settings
    def __call__(self, params: PyTree) -> MethodState:
        refuse_functions(params)
        layout = Layout.of(params)
        state = self.algorithm.init(layout.size, layout.dtype)
        zero = jnp.zeros((), "int32")
        value = jnp.full((), jnp.inf, layout.dtype)
        tally = Tally(zero, zero, zero, zero, value, jnp.array(False), value, zero)
        # Leaves that share a buffer, with each other or with the user's arrays, cannot be donated.
        return jax.tree.map(_own_copy, MethodState(tally, state))


def _own_copy(leaf: Any) -> Array:
    return jnp.array(leaf, jnp.result_type(leaf))


@dataclasses.dataclass(frozen=True)
class Update:
    algorithm: Algorithm
    clip: tuple[float, float] | None  # for the iterate alone: probes may pass it

    @with_usual_settings
    def __call__(
        self, updates: PyTree, state: MethodState, params: PyTree = None, **keywords: Any
    ) -> tuple[PyTree, MethodState]:
        del updates
        objective, key = read_keywords(params, self.algorithm.random, **keywords)
        layout = Layout.of(params)
        algorithm = objective.engine(self.algorithm)
        stages = algorithm.stages(layout.size, objective.budget)
        if objective.describe is not None:
            costs = tuple((stage.steps or 0, stage.cost) for stage in stages)
            name = getattr(self.algorithm, "name", None)
            metric = hasattr(self.algorithm, "fidelity")
            objective.describe(Description(costs, layout, self.clip, name, metric, algorithm))
            return optax.tree.zeros_like(params), state

        if is_tracing() or is_traced((key, state, params)):
            return self.step(objective, key, state, params)
        stage = _stage_at(stages, int(state.tally.steps_taken))
        objective = dataclasses.replace(objective, stage=stage)
        updates, state = step_eagerly(self, objective, key, state, params)
        warn_if_vanished(state.tally.delta_vanished)
        return updates, state

    def step(
        self, objective: Objective, key: Array, state: MethodState, params: PyTree
    ) -> tuple[PyTree, MethodState]:
        layout = Layout.of(params)
        stages = objective.engine(self.algorithm).stages(layout.size, objective.budget)
        count = state.tally.steps_taken if objective.step is None else objective.step
        meter = Meter(objective, layout, jax.random.fold_in(key, count))
        x = meter.flatten(params)
        outcome = _step(stages, objective.stage, count, meter, x, state.algorithm_state)
        update = outcome.update
        if self.clip is not None:
            unit = 1 if meter.scale is None else meter.scale
            update = jnp.clip(x + update, self.clip[0] / unit, self.clip[1] / unit) - x
        usable = outcome.usable & all_finite(update)
        old = state.tally
        assert outcome.extremes is not None
        low, high = outcome.extremes
        # A step of one measurement can differ only from the step before.
        change = jnp.abs(jnp.nan_to_num(old.last_value - high, posinf=0, neginf=0))
        span = jnp.where(change > 1e-5 * jnp.abs(high), change, 0)
        span = jnp.where(high > low, high - low, span)
        alarm = jnp.where(span > 0, high + _ALARM * span, jnp.inf)
        tally = Tally(
            steps_taken=old.steps_taken + 1,
            **skip_counts(old, usable),
            failed_measurements=old.failed_measurements + outcome.failures,
            last_value=jnp.where(usable, outcome.value.astype(x.dtype), old.last_value),
            delta_vanished=jnp.asarray(outcome.delta_vanished),
            alarm_level=jnp.where(jnp.isinf(old.alarm_level), alarm, old.alarm_level),
            steps_above_alarm=jnp.where(low > old.alarm_level, old.steps_above_alarm + 1, 0),
        )
        return layout.unravel(jnp.where(usable, update, 0)), MethodState(tally, outcome.state)


def _starts(stages: tuple[Stage, ...]) -> list[int]:
    return [0, *itertools.accumulate(stage.steps or 0 for stage in stages[:-1])]


def _stage_at(stages: tuple[Stage, ...], count: Any) -> Any:
    return sum(count >= start for start in _starts(stages)[1:])


def _step(
    stages: tuple[Stage, ...], index: Any, count: Array, meter: Meter, x: Array, state: Any
) -> Outcome:
    def branch(stage: Stage, start: int) -> Callable[[], Outcome]:
        def run() -> Outcome:
            # A schedule computes in float64 only if its count is int64.
            outcome = stage.step(meter, x, state, (count - start).astype(int))
            assert meter.last_values is not None
            values, offset, noisy, _ = meter.last_values
            if noisy is not None and not hasattr(state, "duals"):
                raise ValueError(NEEDS_AUTO)
            low = jnp.min(jnp.where(jnp.isfinite(values), values, jnp.inf))
            high = jnp.max(jnp.where(jnp.isfinite(values), values, -jnp.inf))
            extremes = (low + offset).astype(x.dtype), (high + offset).astype(x.dtype)
            return outcome._replace(value=outcome.value.astype(x.dtype), extremes=extremes)

        return run

    branches = list(map(branch, stages, _starts(stages)))
    if index is None:
        index = _stage_at(stages, count)
    return jax.lax.switch(index, branches) if is_traced(index) else branches[int(index)]()


def is_bare_estimate(method: Any) -> bool:
    """Whether `method` gives a gradient or Newton direction rather than a step against it."""
    update = getattr(method, "update", None)
    return isinstance(update, Update) and not getattr(update.algorithm, "descend", True)


def as_transformation(
    algorithm: Algorithm, clip: tuple[float, float] | None = None
) -> optax.GradientTransformationExtraArgs:
    return optax.GradientTransformationExtraArgs(Init(algorithm), Update(algorithm, clip))
