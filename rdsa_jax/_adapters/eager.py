"""`update` outside `jit`, as one compiled program rather than hundreds of small ones."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from rdsa_jax._adapters.keywords import UpdateCall
from rdsa_jax._adapters.recipes import Recipe
from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.method import BareMethod, MethodState, StepContext
from rdsa_jax._core.request import Observed, written_request
from rdsa_jax._core.trees import PyTree, merge, select
from rdsa_jax._domain.box import Box
from rdsa_jax._domain.domain import TreeDomain
from rdsa_jax._door.fidelity import half_infidelity
from rdsa_jax._door.jax_objective import JaxObjective
from rdsa_jax._door.measured import Measured
from rdsa_jax._evaluate.seeds import check_fits_on_host
from rdsa_jax._evaluate.vectorized import Vectorized

Stepped = tuple[PyTree, MethodState]
_follow = jax.jit(Recipe.__call__)
_UNTRACEABLE = (NotImplementedError, jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def step_eagerly(
    method: BareMethod, call: UpdateCall, stage: int, state: MethodState, params: PyTree
) -> Stepped:
    """Return `method.step`, compiled as far as the method and the objective allow."""
    free = method.free_leaves(params)
    # Weakly typed parameters would be compiled for again after their first update.
    free = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), free)
    box = None if call.domain.box is None else Box(*(select(free, b) for b in call.domain.box))
    domain = dataclasses.replace(call.domain, box=box, embed=lambda part: merge(part, params))
    unmasked = dataclasses.replace(method, mask=None)
    updates, state = _step(unmasked, call._replace(domain=domain), stage, state, free)
    if method.mask is not None:
        updates = merge(updates, optax.tree.zeros_like(params))
    return updates, state


def _step(
    method: BareMethod, call: UpdateCall, stage: int, state: MethodState, params: PyTree
) -> Stepped:
    def plain_step(key: Array, state: MethodState, params: PyTree) -> Stepped:
        context = call._replace(key=key).context(stage, state, params)
        return method.step(context, state, call.evaluate)

    self_contained = method.algorithm.offers.self_contained
    if call.objective is None:
        if self_contained:
            return _step_on_host(_Fixed.of(method, call, stage), call, state, params)
        return plain_step(call.key, state, params)

    try:
        # A self-contained algorithm's long trace is kept, and only the loss is traced anew.
        if self_contained:
            recipe = _loss_as_recipe(call.objective, call, params)
        else:
            recipe = Recipe.of(plain_step, call.key, state, params)
    except _UNTRACEABLE:
        # A schedule that branches in Python, or a callback, runs an operation at a time.
        return plain_step(call.key, state, params)
    if not self_contained:
        return _follow(recipe, call.key, state, params)
    operands = _Operands(call.domain.box, call.key, state, params)
    return _step_with_loss(_Fixed.of(method, call, stage), operands, recipe)


class _Operands(NamedTuple):
    """The arguments of a compiled step."""

    box: Box | None
    key: Array
    state: MethodState
    params: PyTree


class _Fixed(NamedTuple):
    """What is compiled into it."""

    method: BareMethod
    domain: TreeDomain
    budget: int | None
    stage: int

    @classmethod
    def of(cls, method: BareMethod, call: UpdateCall, stage: int) -> "_Fixed":
        domain = TreeDomain(
            common_random_numbers=call.domain.common_random_numbers, maximize=call.domain.maximize
        )
        return cls(method, domain, call.budget, stage)

    def context(self, operands: _Operands) -> StepContext:
        return StepContext(
            domain=dataclasses.replace(self.domain, box=operands.box),
            params=operands.params,
            key=operands.key,
            budget=self.budget,
            step=operands.state.tally.steps_taken,
            stage=self.stage,
            evaluate_fidelity=half_infidelity,
        )


def _loss_as_recipe(objective: JaxObjective, call: UpdateCall, params: PyTree) -> Recipe:
    embed = call.domain.embed
    objective.trace(embed(params), call.key)  # It names what is wrong with an objective.
    return Recipe.of(lambda free, key: objective.parts(embed(free), key), params, call.key)


@functools.partial(jax.jit, static_argnums=0)
def _step_with_loss(fixed: _Fixed, operands: _Operands, loss: Recipe) -> Stepped:
    def fun(params: PyTree, key: Array) -> Measured:
        row, *residuals = loss(params, key)
        return Measured(row[0], row[1:], residuals=residuals or None)

    evaluate = Vectorized(JaxObjective(fun))
    return fixed.method.step(fixed.context(operands), operands.state, evaluate)


def _step_on_host(fixed: _Fixed, call: UpdateCall, state: MethodState, params: PyTree) -> Stepped:
    """Measure between two programs, so that the objective's exceptions arrive as they are."""
    operands = _Operands(call.domain.box, call.key, state, params)
    points = _ask(fixed, operands)
    step_key = jax.random.fold_in(call.key, state.tally.steps_taken)
    batch = call.domain.flat(params).batch(written_request(points), step_key)
    return _tell(fixed, operands, call.evaluate(batch))


@functools.partial(jax.jit, static_argnums=0)
def _ask(fixed: _Fixed, operands: _Operands) -> Vector:
    request = fixed.method.ask(fixed.context(operands), operands.state).batch.request
    check_fits_on_host(request)
    return request.points()


@functools.partial(jax.jit, static_argnums=0)
def _tell(fixed: _Fixed, operands: _Operands, observed: Observed) -> Stepped:
    context = fixed.context(operands)
    asked = fixed.method.ask(context, operands.state)
    return fixed.method.tell(context, operands.state, asked, observed)
