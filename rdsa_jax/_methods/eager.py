"""`update` outside `jit`, as one compiled program rather than hundreds of small ones."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._measure.host import request_for
from rdsa_jax._measure.measured import Measured
from rdsa_jax._measure.seam import Batch, Meter, Objective, Observed
from rdsa_jax._measure.traced import TracedMeasure
from rdsa_jax._measure.trees import Layout, PyTree
from rdsa_jax._methods.recipes import Recipe

_run = jax.jit(Recipe.__call__)
_UNTRACEABLE = (NotImplementedError, jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def step_eagerly(update: Any, objective: Objective, key: Array, state: Any, params: PyTree) -> Any:
    """Return `update.step(objective, key, state, params)`."""
    # Weakly typed parameters would be compiled for again after their first update.
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    step: Callable[..., Any] = functools.partial(update.step, objective)
    traced = isinstance(objective.measure, TracedMeasure)
    try:
        # An algorithm with a name reads nothing from outside, so its long trace can be kept.
        if getattr(update.algorithm, "name", None):
            bare = dataclasses.replace(objective, measure=None, box=None, embed=Objective.embed)  # type: ignore[arg-type]
            if traced:
                loss = _loss_as_recipe(objective, params, key)
                step = functools.partial(_with_loss, update, bare, objective.box, loss)
            else:
                step = functools.partial(_on_host, update, bare, objective)
        elif traced:
            step = functools.partial(_run, Recipe.of(step, key, state, params))
    except _UNTRACEABLE:
        pass  # A schedule that branches in Python, or a callback, runs an operation at a time.
    return step(key, state, params)


def _loss_as_recipe(objective: Objective, params: PyTree, key: Array) -> Recipe:
    measure: Any = objective.measure
    measure.trace(objective.embed(params), key)  # It names what is wrong with an objective.
    return Recipe.of(lambda free, key: measure.parts(objective.embed(free), key), params, key)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_loss(update: Any, bare: Objective, box: Any, loss: Recipe, *operands: Any) -> Any:
    def fun(params: PyTree, key: Array) -> Measured:
        row, *residuals = loss(params, key)
        return Measured(row[0], row[1:], residuals=residuals or None)

    return update.step(dataclasses.replace(bare, measure=TracedMeasure(fun), box=box), *operands)


def _on_host(
    update: Any, bare: Objective, objective: Objective, key: Array, state: Any, params: PyTree
) -> Any:
    """Measure between two programs, so that the objective's exceptions arrive as they are."""
    points, step_key = _record(update, bare, objective.box, key, state, params)
    meter = Meter(dataclasses.replace(objective, maximize=False), Layout.of(params), step_key)
    meter.read(points, lambda point: point[None], 1, points[0], 0)
    return _replay(update, bare, objective.box, meter.last_values, key, state, params)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _record(update: Any, bare: Objective, box: Any, key: Array, state: Any, params: PyTree) -> Any:
    points = []

    def record(batch: Batch) -> Observed:
        request_for(batch)  # It refuses a step that is too large.
        points.append(batch.points())
        return Observed(jnp.zeros(batch.size, batch.centre.dtype))

    update.step(dataclasses.replace(bare, measure=record, box=box), key, state, params)
    return points[0], jax.random.fold_in(key, state.tally.steps_taken)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _replay(update: Any, bare: Objective, box: Any, found: Observed, *operands: Any) -> Any:
    return update.step(dataclasses.replace(bare, measure=lambda _: found, box=box), *operands)
