"""The running average H̄ of the steps' Hessian estimates H.

    H̄ ← (1 − b)·H̄ + b·H

The weight b is the user's own if there is one. With Spall's *feedback*, in which a step estimates
only the error of H̄, it follows that estimate's inverse variance. Otherwise it makes a plain mean.
A diagonal Hessian is held as a vector.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rdsa_jax._solvers.approximation.differences import Derivatives
from rdsa_jax._solvers.approximation.feedback import Weighing, largest_stable_weight
from rdsa_jax._solvers.approximation.gains import Gain, gain_at
from rdsa_jax._solvers.approximation.stencil import Stencil


class HessianAverage(NamedTuple):
    """The state of the average."""

    hessian: Array  # H̄
    estimates: Array  # how many have gone into it
    weighing: Weighing | None  # the state of the inverse-variance weights, with feedback


@dataclasses.dataclass(frozen=True)
class Averaging:
    """The rule by which estimates are averaged.

    Attributes:
        stencil: How the estimates are made, which fixes their shape and their scatter.
        initial_hessian: H̄ at the start: a multiple of the identity, a diagonal or a matrix.
        weight: The user's b, as a number or a schedule of the count.
        feedback: Whether the estimates use feedback.
    """

    stencil: Stencil
    initial_hessian: ArrayLike | None = None
    weight: Gain | None = None
    feedback: bool = False

    def start(self, n: int, dtype: DTypeLike) -> HessianAverage:
        """The average for `n` parameters, before any estimate."""
        return HessianAverage(
            hessian=self._first_hessian(n, dtype),
            estimates=jnp.zeros((), "int32"),
            weighing=Weighing.start(dtype) if self.feedback else None,
        )

    def add(self, average: HessianAverage, derivatives: Derivatives) -> HessianAverage:
        """Average in one step's Hessian estimate."""
        estimate = derivatives.hessian
        assert estimate is not None
        count = average.estimates.astype(int)  # Only an int64 gives a schedule float64.

        weighing = average.weighing
        if self.weight is not None:
            gain = self.weight
        elif self.feedback:
            gain, weighing = self._inverse_variance_weight(average, estimate)
        else:
            gain = self._plain_mean_weight(count)

        weight = gain_at(gain, count, estimate.dtype)
        if derivatives.exact_fit_weight is not None:  # Beyond it, H̄ would overshoot.
            weight = jnp.minimum(weight, derivatives.exact_fit_weight)
        return HessianAverage(
            hessian=(1 - weight) * average.hessian + weight * estimate,
            estimates=optax.safe_increment(average.estimates),
            weighing=weighing,
        )

    def _plain_mean_weight(self, count: Array) -> Array:
        """One over the number of estimates. A Hessian that the user gave counts as one."""
        not_yet_counted = 1 if self.initial_hessian is None else 2
        return 1 / (count + not_yet_counted)

    def _inverse_variance_weight(
        self, average: HessianAverage, estimate: Array
    ) -> tuple[Array, Weighing]:
        """This estimate's weight, and the state from which the next one's will follow."""
        assert average.weighing is not None
        limit = largest_stable_weight(self.stencil, n=len(estimate))
        weight = jnp.minimum(average.weighing.next_weight, limit)
        as_used = average.weighing._replace(next_weight=weight)
        correction = estimate - average.hessian
        return weight, as_used.after(correction, limit)

    def _first_hessian(self, n: int, dtype: DTypeLike) -> Array:
        """`initial_hessian`, or zero, in the estimates' shape: N×N, or a diagonal."""
        given = jnp.asarray(0 if self.initial_hessian is None else self.initial_hessian, dtype)
        if given.shape not in ((), (n,), (n, n)):
            raise ValueError(
                f"initial_hessian must be a number, a diagonal of length {n} or a {n}×{n} matrix, "
                f"but has shape {given.shape}."
            )
        if given.ndim == 2:
            return given if self.stencil.full_hessian else jnp.diag(given)
        diagonal = jnp.broadcast_to(given, (n,))
        return jnp.diag(diagonal) if self.stencil.full_hessian else diagonal
