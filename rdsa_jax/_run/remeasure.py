"""Fresh measurements of the answer, after the method's last step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.leaves import LARGE
from rdsa_jax._core.method import Asked, StepContext
from rdsa_jax._core.request import Batch, Evaluator, LeafRequest, Observed, Request


class Remeasured(NamedTuple):
    """A run keeps these in one array, along its last axis."""

    mean: Array
    error: Array  # the standard error of that mean
    failures: Array
    constraint_means: Array  # of the noisy ones
    constraint_errors: Array

    @staticmethod
    def blank(noisy_constraints: int, dtype: DTypeLike) -> Array:
        return jnp.zeros(3 + 2 * noisy_constraints, dtype)

    @classmethod
    def unpack(cls, packed: Any) -> "Remeasured":
        count = (packed.shape[-1] - 3) // 2
        return cls(
            mean=packed[..., 0],
            error=packed[..., 1],
            failures=packed[..., 2],
            constraint_means=packed[..., 3 : 3 + count],
            constraint_errors=packed[..., 3 + count :],
        )

    def pack(self) -> Array:
        of_the_loss = jnp.stack([self.mean, self.error, self.failures])
        return jnp.concatenate([of_the_loss, self.constraint_means, self.constraint_errors])


def ask(context: StepContext, count: int) -> Asked:
    """The parameters exactly as they are, `count` times, each with a key of its own."""
    as_given = dataclasses.replace(
        context.domain, scale=None, known=None, common_random_numbers=False
    )
    domain = as_given.flat(context.params)
    request: Request | LeafRequest
    if domain.n >= LARGE:
        leaves = domain.leaves(context.params)
        request = LeafRequest(point=lambda _: leaves, rows=count, points_per_row=1, centre=leaves)
    else:
        x = domain.flatten(context.params)
        request = Request(
            table=jnp.zeros(count), expand=lambda _: x[None], points_per_row=1, centre=x
        )
    step_key = jax.random.fold_in(context.key, context.step)
    return Asked(batch=domain.batch(request, step_key), memo=None)


def one_by_one(evaluator_at: Callable[[Array], Evaluator], batch: Batch, single: Batch) -> Observed:
    """Measure each point of `batch` with the evaluator for its index.

    `single` is the same batch with one point.
    """

    def measure(index: Array) -> Observed:
        with_its_key = dataclasses.replace(single, key_of=lambda _: batch.key_of(index))
        found = evaluator_at(index.astype("int32"))(with_its_key)
        found = found._replace(values=found.values + found.offset, offset=jnp.zeros(1))
        return jax.tree.map(lambda rows: rows[0], found)

    return jax.lax.map(measure, batch.indices())._replace(offset=0.0)


def tell(observed: Observed, residual_fit: bool) -> Remeasured:
    losses = observed.values
    if observed.residuals is not None and residual_fit:
        losses = unbiased_losses(losses, observed.residuals)
    rows = losses[:, None]
    if observed.constraints is not None:
        rows = jnp.hstack([rows, observed.constraints])
    finite = jnp.isfinite(rows)
    means = jnp.mean(rows, axis=0, where=finite)
    errors = jnp.std(rows, axis=0, where=finite, ddof=1) / jnp.sqrt(finite.sum(axis=0))
    return Remeasured(
        mean=means[0] + observed.offset,
        error=errors[0],
        failures=observed.failures,
        constraint_means=means[1:],
        constraint_errors=errors[1:],
    )


def unbiased_losses(values: Array, residuals: Array) -> Array:
    """One figure for each measurement. Their mean estimates ‖E r‖², and their scatter its error.

    These are the jackknife's pseudo-values of the mean product of two different measurements.
    A failed measurement gets NaN, and a single one keeps its sum of squares.
    """
    good = jnp.isfinite(values)
    count, residuals = good.sum(), jnp.where(good[:, None], residuals, 0)
    others = (residuals.sum(axis=0) - residuals) / jnp.maximum(count - 1, 1)
    products = jnp.sum(residuals * others, axis=1)
    mean = products.sum() / jnp.maximum(count, 1)
    losses = mean + 2 * (count - 1) / jnp.maximum(count - 2, 1) * (products - mean)
    # Two measurements have one product, so their sums of squares must tell its scatter.
    losses = jnp.where(count == 2, mean + values - jnp.mean(values, where=good), losses)
    return jnp.where(good & (count > 1), losses, values)
