"""An algorithm on flat vectors, lifted to the user's pytree. Every way in steps through this."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from rdsa_jax._core.algorithm import Algorithm, Stage, Step, first_steps
from rdsa_jax._core.leaves import Vector, pinned_to
from rdsa_jax._core.request import (
    Batch,
    Evaluator,
    FidelityEvaluator,
    Observed,
    direction_key,
)
from rdsa_jax._core.tally import Tally
from rdsa_jax._core.trees import Layout, PyTree, all_finite, merge

if TYPE_CHECKING:
    from rdsa_jax._domain.domain import Domain, DomainPart, TreeDomain

NEEDS_AUTO = (
    "Noisy constraints, returned in rdsa.Measured, need the method rdsa.auto(), run by minimize or "
    "AskTell. With another method, add a penalty to the loss."
)
_NEEDS_A_RUN = (
    "Noisy constraints, returned in rdsa.Measured, need minimize or AskTell. In your own Optax "
    "loop, add a penalty to the loss."
)
# Values for an algorithm's fields, by name. An algorithm within it has a dict of its own.
Gains = dict[str, Any]


class MethodState(NamedTuple):
    tally: Tally
    algorithm_state: Any


class StepContext(NamedTuple):
    """What a driver knows when a step begins."""

    domain: TreeDomain
    params: PyTree
    key: Array  # the run's, which is the same at every step
    budget: int | None
    step: Array  # counted from the run's first
    stage: int  # the index of that step's stage
    evaluate_fidelity: FidelityEvaluator


class Asked(NamedTuple):
    """A step that waits for its values."""

    batch: Batch
    memo: Any  # for the method's `tell`


class Description(NamedTuple):
    """What a driver needs in order to plan a run."""

    algorithm: Algorithm
    stages: tuple[Stage, ...]
    layout: Layout  # of the parameters that the algorithm moves
    clip: tuple[float, float] | None


class Method(abc.ABC):
    """What the drivers step: one algorithm on its own, or a user's Optax chain around one.

    A state is any pytree that holds one `MethodState`. Updates are in scaled units.
    """

    @abc.abstractmethod
    def describe(self, domain: TreeDomain, params: PyTree, budget: int | None) -> Description: ...

    @abc.abstractmethod
    def init(self, domain: TreeDomain, params: PyTree, budget: int | None = None) -> Any: ...

    @abc.abstractmethod
    def ask(self, context: StepContext, state: Any) -> Asked: ...

    @abc.abstractmethod
    def tell(
        self, context: StepContext, state: Any, asked: Asked, observed: Observed
    ) -> tuple[PyTree, Any]:
        """Return the updates of the parameters, and the new state."""

    def step(self, context: StepContext, state: Any, evaluate: Evaluator) -> tuple[PyTree, Any]:
        asked = self.ask(context, state)
        return self.tell(context, state, asked, evaluate(asked.batch))

    def with_gains(self, gains: Gains | None) -> Method:
        """This method with other gains, which may be traced. Only a bare one is given any."""
        assert gains is None
        return self


@dataclasses.dataclass(frozen=True)
class BareMethod(Method):
    """One algorithm, with no chain around it.

    Attributes:
        clip: Limits for the iterate alone. Probes may pass them.
        mask: Returns the parameters with None in place of each frozen leaf.
    """

    algorithm: Algorithm
    clip: tuple[float, float] | None = None
    mask: Callable[[PyTree], PyTree] | None = None

    def with_gains(self, gains: Gains | None) -> BareMethod:
        if gains is None:
            return self
        return dataclasses.replace(self, algorithm=_with_fields(self.algorithm, gains))

    def free_leaves(self, params: PyTree) -> PyTree:
        return params if self.mask is None else self.mask(params)

    def describe(self, domain: TreeDomain, params: PyTree, budget: int | None) -> Description:
        flat = domain.flat(params, self.free_leaves(params))
        stages = self.algorithm.stages(flat, budget)
        return Description(self.algorithm, stages, flat.layout, self.clip)

    def init(self, domain: TreeDomain, params: PyTree, budget: int | None = None) -> MethodState:
        free = self.free_leaves(params)
        flat = domain.flat(params, free)
        return MethodState(
            tally=Tally.start(flat.dtype),
            algorithm_state=self.algorithm.init_within(flat, self._vector(flat, free), budget),
        )

    def ask(self, context: StepContext, state: MethodState) -> Asked:
        free = self.free_leaves(context.params)
        domain = context.domain.flat(context.params, free)
        stages = self.algorithm.stages(domain, context.budget)
        step_key = jax.random.fold_in(context.key, context.step)
        number = context.step - first_steps(stages)[context.stage]
        step = Step(
            x=self._vector(domain, free),
            key=direction_key(step_key),
            number=number.astype(int),  # A schedule computes in float64 only from an int64.
            stage=stages[context.stage],
        )
        request = self.algorithm.ask(domain, state.algorithm_state, step)
        return Asked(batch=domain.batch(request, step_key), memo=(domain, step))

    def tell(
        self, context: StepContext, state: MethodState, asked: Asked, observed: Observed
    ) -> tuple[PyTree, MethodState]:
        domain, step = asked.memo
        request = asked.batch.request
        self._check_constraints(domain, observed)
        observed = observed.as_losses(context.domain.maximize)
        if (wanted := request.fidelities) is not None:
            batch = domain.batch(wanted.request, wanted.key)
            found = context.evaluate_fidelity(wanted.fidelity, batch)
            observed = observed._replace(fidelities=found)

        outcome = self.algorithm.tell(domain, state.algorithm_state, step, request, observed)

        update = self._clipped(domain, step.x, outcome.update)
        outcome = outcome._replace(usable=outcome.usable & all_finite(update))
        update = jax.tree.map(lambda part: jnp.where(outcome.usable, part, 0), update)
        updates = domain.layout.unravel(update)
        updates = jax.tree.map(pinned_to, updates, self.free_leaves(context.params))
        if self.mask is not None:
            updates = merge(updates, optax.tree.zeros_like(context.params))
        return updates, MethodState(state.tally.after(outcome, observed), outcome.state)

    def _vector(self, domain: Domain, free: PyTree) -> Vector:
        return domain.leaves(free) if self.algorithm.works_by_leaf(domain) else domain.flatten(free)

    def _check_constraints(self, domain: Domain, observed: Observed) -> None:
        if observed.constraints is None:
            return
        if not self.algorithm.offers.noisy_constraints:
            raise ValueError(NEEDS_AUTO)
        if not domain.noisy_constraints:  # Optax's `init` could not make room for them.
            raise ValueError(_NEEDS_A_RUN)

    def _clipped(self, domain: Domain, x: Vector, update: Vector) -> Vector:
        if self.clip is None:
            return update
        lower, upper = self.clip

        def clipped(part: DomainPart, x: Array, update: Array) -> Array:
            scale = 1 if part.scale is None else part.scale
            return jnp.clip(x + update, lower / scale, upper / scale) - x

        return domain.map(clipped, x, update)


def _with_fields(algorithm: Any, gains: Gains) -> Algorithm:
    fields = {
        name: _with_fields(getattr(algorithm, name), gain) if isinstance(gain, dict) else gain
        for name, gain in gains.items()
    }
    return dataclasses.replace(algorithm, **fields)


def is_method_state(node: Any) -> bool:
    return isinstance(node, MethodState)


def method_state(state: Any) -> MethodState:
    """The one `MethodState` in a state, however deep in a chain it sits."""
    found = list(filter(is_method_state, jax.tree.leaves(state, is_leaf=is_method_state)))
    if len(found) != 1:
        raise ValueError(
            f"method must measure the objective exactly once a step, but it has {len(found)} rdsa "
            "parts. Use optax.chain(rdsa.estimate_gradient(scheme, delta), optimizer)."
        )
    return found[0]


def with_method_state(state: Any, **parts: Any) -> Any:
    """Replace parts of the `MethodState` in a state."""

    def replace(node: Any) -> Any:
        return node._replace(**parts) if is_method_state(node) else node

    return jax.tree.map(replace, state, is_leaf=is_method_state)
