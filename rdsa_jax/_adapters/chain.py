"""A user's Optax chain as a method. This is the only code that replays a step.

A chain can only be called whole, and may build its rdsa link anew at every call, as
`inject_hyperparams` does. So each question runs the chain's `update`, with a `Link` for its
objective. A step is pure, so the pass that asks and the pass that tells see the same points.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from rdsa_jax._adapters.keywords import MissingObjectiveError
from rdsa_jax._adapters.optax import Link, bare_method_in
from rdsa_jax._adapters.refusals import (
    KEYWORDS_DROPPED,
    refuse_differentiating_links,
    refuse_missing_keyword,
)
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
from rdsa_jax._core.trees import PyTree, merge, select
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
        refuse_differentiating_links(state)
        return self._put_to_link(question, state, params, jax.random.key(0))

    def init(self, domain: TreeDomain, params: PyTree, budget: int | None = None) -> optax.OptState:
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
        """The rdsa link's step, and then the whole chain's, which is given that step's value."""
        outside = current_trace()

        def take_step(method: BareMethod, inner_state: MethodState, inner_params: PyTree) -> Any:
            return method.step(context._replace(params=inner_params), inner_state, evaluate)

        def stop_at_link(method: BareMethod, inner_state: MethodState, inner_params: PyTree) -> Any:
            if current_trace() != outside:  # Nothing that is computed here could leave.
                raise _LinkReached(method, stepped=None)
            raise _LinkReached(method, stepped=take_step(method, inner_state, inner_params))

        def update(link: Link, value: Array | None) -> Any:
            return self._update(link, state, context.params, context.key, value)

        try:
            update(Link(stop_at_link), _unknown_value(state))
        except _LinkReached as reached:
            method, stepped = reached.method, reached.stepped

        if stepped is None:  # It measures inside a conditional, so its value comes too late.
            updates, new_state = update(Link(take_step), None)
        else:
            updates, new_state = update(Link(lambda *_: stepped), stepped[1].tally.last_value)
        return _without_frozen_leaves(method, updates, context.params), new_state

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

        self._update(Link(answer), state, params, key, _unknown_value(state))
        return answers[0]

    def _update(
        self, link: Link, state: optax.OptState, params: PyTree, key: Array, value: Array | None
    ) -> Any:
        update = optax.with_extra_args_support(self.transformation).update
        no_gradient = optax.tree.zeros_like(params)
        keywords = {} if value is None else {"value": value}
        try:
            return update(no_gradient, state, params, value_fn=link, key=key, **keywords)
        except MissingObjectiveError:
            raise ValueError(KEYWORDS_DROPPED) from None
        except TypeError as error:
            if keywords and "unexpected keyword argument 'value'" in str(error):
                # A link of the user's own names just the keywords that it knows.
                return self._update(link, state, params, key, value=None)
            refuse_missing_keyword(error)
            raise


class _LinkReached(Exception):
    """Ends a pass at the rdsa link, so that the links after it run only once a step."""

    def __init__(self, method: BareMethod, stepped: tuple[PyTree, MethodState] | None) -> None:
        self.method = method
        self.stepped = stepped


def _unknown_value(state: optax.OptState) -> Array:
    """Stands for the value in a pass that comes before the measurements."""
    return jnp.full_like(method_state(state).tally.last_value, jnp.nan)


def _without_frozen_leaves(method: BareMethod, updates: PyTree, params: PyTree) -> PyTree:
    """Later links do not know of the mask, and weight decay would move every leaf."""
    if method.mask is None:
        return updates
    return merge(select(method.free_leaves(params), updates), optax.tree.zeros_like(updates))


def as_method(transformation: Any) -> Method:
    """What the drivers step, for the user's `method=`."""
    if isinstance(transformation, optax.MultiSteps):
        raise TypeError(KEYWORDS_DROPPED)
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
