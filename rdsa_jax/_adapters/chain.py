"""A user's Optax chain as a method. This is the only code that replays a step.

A chain can only be called whole, and may build its rdsa link anew at every call, as
`inject_hyperparams` does. So each question runs the chain's `update`, with a `Link` for its
objective. A step is pure, so the pass that asks and the pass that tells see the same points.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import optax
from jax import Array

from rdsa_jax._adapters.optax import Link, bare_method_in
from rdsa_jax._core.jax_settings import current_trace
from rdsa_jax._core.method import (
    Asked,
    BareMethod,
    Description,
    Method,
    MethodState,
    StepContext,
    method_state,
    with_method_state,
)
from rdsa_jax._core.request import Evaluator, Observed
from rdsa_jax._core.trees import PyTree
from rdsa_jax._domain.domain import TreeDomain

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Chain(Method):
    transformation: optax.GradientTransformation

    def describe(self, domain: TreeDomain, params: PyTree, budget: int | None) -> Description:
        def question(method: BareMethod, _: MethodState, inner_params: PyTree) -> Description:
            return method.describe(domain, inner_params, budget)

        state = self.transformation.init(params)
        method_state(state)  # It refuses a chain with no rdsa link, or with two.
        return self._put_to_link(question, state, params, jax.random.key(0))

    def init(self, domain: TreeDomain, params: PyTree) -> optax.OptState:
        state = self.transformation.init(params)
        if domain.known is None and not domain.noisy_constraints and not domain.residuals:
            return state
        # Optax's `init` is not told of constraints or residuals, so it has left no room for them.
        method = self._put_to_link(lambda method, *_: method, state, params, jax.random.key(0))
        offers = method.algorithm.offers
        if not (offers.noisy_constraints or offers.residual_fit):
            return state
        fresh = method.init(domain, params)
        return with_method_state(state, algorithm_state=fresh.algorithm_state)

    def ask(self, context: StepContext, state: optax.OptState) -> Asked:
        outside = current_trace()

        def question(method: BareMethod, inner_state: MethodState, inner_params: PyTree) -> Asked:
            if current_trace() != outside:
                raise ValueError(
                    "The method measures inside a conditional, so its points cannot be handed "
                    "out. Put wrappers such as apply_if_finite or MultiSteps after the rdsa part "
                    "of a chain, not around it."
                )
            return method.ask(context._replace(params=inner_params), inner_state)

        return self._put_to_link(question, state, context.params, context.key)

    def tell(
        self, context: StepContext, state: optax.OptState, asked: Asked, observed: Observed
    ) -> tuple[PyTree, optax.OptState]:
        return self.step(context, state, lambda batch: observed)

    def step(
        self, context: StepContext, state: optax.OptState, evaluate: Evaluator
    ) -> tuple[PyTree, optax.OptState]:
        """In one pass, which also serves a chain that measures inside a conditional."""

        def take_step(method: BareMethod, inner_state: MethodState, inner_params: PyTree) -> Any:
            return method.step(context._replace(params=inner_params), inner_state, evaluate)

        return self._update(Link(take_step), state, context.params, context.key)

    def _put_to_link(
        self,
        question: Callable[[BareMethod, MethodState, PyTree], T],
        state: optax.OptState,
        params: PyTree,
        key: Array,
    ) -> T:
        """The rdsa link's answer to a question. What the rest of the chain does is dropped."""
        answers: list[T] = []

        def answer(method: BareMethod, inner_state: MethodState, inner_params: PyTree) -> Any:
            answers.append(question(method, inner_state, inner_params))
            return optax.tree.zeros_like(inner_params), inner_state

        self._update(Link(answer), state, params, key)
        return answers[0]

    def _update(self, link: Link, state: optax.OptState, params: PyTree, key: Array) -> Any:
        update = optax.with_extra_args_support(self.transformation).update
        no_gradient = optax.tree.zeros_like(params)
        return update(no_gradient, state, params, value_fn=link, key=key)


def as_method(transformation: Any) -> Method:
    """What the drivers step, for the user's `method=`."""
    if not isinstance(transformation, optax.GradientTransformation):
        raise TypeError(
            f"method must be an Optax transformation, not {transformation!r:.80}. Use rdsa.auto(), "
            "rdsa.first_order(scheme), rdsa.second_order(scheme) or rdsa.paper.method(name)."
        )
    bare = bare_method_in(transformation)
    if bare is None:
        return Chain(transformation)
    if not bare.algorithm.offers.descent:
        raise ValueError(
            "An estimate on its own points uphill. Chain it with an optimizer, as in "
            "optax.chain(estimate, optax.sgd(0.1)), or use rdsa.first_order or rdsa.second_order."
        )
    return bare
