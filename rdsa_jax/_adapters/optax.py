"""An algorithm as an Optax transformation: `update` asks, calls `value_fn` once, and tells."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from rdsa_jax._adapters.eager import step_eagerly
from rdsa_jax._adapters.keywords import UpdateCall, check_params, read_keywords
from rdsa_jax._adapters.refusals import SEARCH_NEEDS_A_RUN, needs_gradient_function
from rdsa_jax._core.algorithm import Stage, stage_index, warn_if_vanished
from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.jax_settings import is_tracing, with_usual_settings
from rdsa_jax._core.method import BareMethod, MethodState
from rdsa_jax._core.tally import Tally
from rdsa_jax._core.trees import PyTree, with_own_buffers
from rdsa_jax._domain.domain import TreeDomain
from rdsa_jax._door.mask import refuse_functions


@dataclasses.dataclass(frozen=True)
class Link:
    """Passed as `value_fn` through a user's chain, to reach the rdsa method inside it.

    That method's `update` then returns `take_step(method, state, params)`.
    """

    take_step: Callable[[BareMethod, MethodState, PyTree], tuple[PyTree, MethodState]]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        raise needs_gradient_function("A link that calls value_fn")


# `Init` and `Update` compare by value, so a method built twice is compiled once.
@dataclasses.dataclass(frozen=True)
class Init:
    method: BareMethod

    @with_usual_settings
    def __call__(self, params: PyTree) -> MethodState:
        if type(params).__name__ == "_ParamsPlaceholder":
            return self._outline()
        refuse_functions(params)
        return with_own_buffers(self.method.init(TreeDomain(), params))

    def _outline(self) -> MethodState:
        """A prefix of any state, which tells `optax.tree.map_params` that no part is a parameter.

        Where the structure may depend on the parameters, one leaf stands for the algorithm's state.
        """
        if not self.method.algorithm.offers.self_contained:
            with contextlib.suppress(ValueError):  # Its scheme may be made for another size.
                return BareMethod(self.method.algorithm).init(TreeDomain(), jnp.zeros(1))
        return MethodState(tally=Tally.start("float32"), algorithm_state=0)


@dataclasses.dataclass(frozen=True)
class Update:
    method: BareMethod

    @with_usual_settings
    def __call__(
        self, updates: PyTree, state: MethodState, params: PyTree = None, **keywords: Any
    ) -> tuple[PyTree, MethodState]:
        del updates  # There is no gradient to transform: this link estimates it.
        if self.method.algorithm.offers.explores:
            raise ValueError(SEARCH_NEEDS_A_RUN)
        check_params(params)
        if isinstance(link := keywords.get("value_fn"), Link):
            return link.take_step(self.method, state, params)

        free = self.method.free_leaves(params)
        call = read_keywords(params, self.method.algorithm.offers.needs_key, free, **keywords)
        if is_tracing() or is_traced((call.key, state, params)):
            return self._step_traced(call, state, params)
        stage = self._stage(call, params, int(state.tally.steps_taken))
        updates, state = step_eagerly(self.method, call, stage, state, params)
        warn_if_vanished(state.tally.delta_vanished)
        return updates, state

    def _stages(self, call: UpdateCall, params: PyTree) -> tuple[Stage, ...]:
        return self.method.describe(TreeDomain(), params, call.budget).stages

    def _stage(self, call: UpdateCall, params: PyTree, step: int | Array) -> Any:
        return stage_index(self._stages(call, params), step)

    def _step_traced(
        self, call: UpdateCall, state: MethodState, params: PyTree
    ) -> tuple[PyTree, MethodState]:
        """In the user's own loop, only the state knows the stage."""

        def step_in(stage: int) -> tuple[PyTree, MethodState]:
            return self.method.step(call.context(stage, state, params), state, call.evaluate)

        stage = self._stage(call, params, state.tally.steps_taken)
        if not is_traced(stage):
            return step_in(int(stage))
        count = len(self._stages(call, params))
        return jax.lax.switch(stage, [functools.partial(step_in, each) for each in range(count)])


def as_transformation(method: BareMethod) -> optax.GradientTransformationExtraArgs:
    return optax.GradientTransformationExtraArgs(Init(method), Update(method))


def bare_method_in(transformation: Any) -> BareMethod | None:
    """The method that `as_transformation` was given, or None for any other transformation."""
    init = getattr(transformation, "init", None)
    update = getattr(transformation, "update", None)
    if isinstance(init, Init) and isinstance(update, Update):
        return update.method
    return None
