"""Spall's feedback (2009): using the Hessian average H̄ to make the next estimate less noisy.

A Hessian estimated from a few random directions scatters in proportion to the Hessian itself, even
without noise. With feedback, the directions estimate only the error of H̄:

    errors      = measured curvatures − the curvatures that H̄ predicts
    correction  = the usual Hessian estimate, applied to those errors
    H̄           ← H̄ + weight · correction

The scatter then shrinks as H̄ improves. Each correction is weighted by its inverse variance, which
is judged from the sizes of recent corrections. A diagonal Hessian is held as a vector.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.linalg import matmul
from rdsa_jax._solvers.approximation.stencil import Directions, Stencil

# The newest correction's largest share in the running mean of their squared sizes (tuned).
LARGEST_SHARE_OF_NEWEST = 0.25
# The most by which one rise in variance may divide the weight (tuned). An early correction may be
# tiny by chance, and must not silence all later ones.
LARGEST_VARIANCE_RATIO = 5
TINY = 1e-30  # keeps 0/0 away


class CorrectedHessian(NamedTuple):
    """One step's estimate with feedback."""

    hessian: Array  # H̄ + correction
    # At this weight, H̄ would fit the step's curvatures exactly. More would overshoot.
    exact_fit_weight: Array


def estimate_with_feedback(
    stencil: Stencil, directions: Directions, curvatures: Array, average: Array
) -> CorrectedHessian:
    """Correct the Hessian `average` by the `curvatures` measured along random `directions`."""
    errors = curvatures - _predicted_curvatures(average, directions)
    correction = stencil.hessian(directions, errors, n=len(average))
    overshoot = _overshoot(errors, _predicted_curvatures(correction, directions))
    # `fmax` ignores the NaN that comes of errors that are all zero.
    exact_fit_weight = 1 / jnp.fmax(overshoot, 1)
    return CorrectedHessian(hessian=average + correction, exact_fit_weight=exact_fit_weight)


def _predicted_curvatures(hessian: Array, directions: Directions) -> Array:
    """What a quadratic with this Hessian would show along each direction: dᵀHd, or 2SPSA's dᵀHe."""
    left = directions.first
    right = directions.first if directions.second is None else directions.second
    left_times_hessian = left * hessian if hessian.ndim == 1 else matmul(left, hessian)
    return jnp.sum(left_times_hessian * right, axis=1)


def _overshoot(errors: Array, changes: Array) -> Array:
    """How many times over the `changes` in predicted curvature make up for the `errors`.

    It is the least-squares slope, errorsᵀchanges / errorsᵀerrors.
    """
    # Scaled to at most 1, so that the products cannot overflow.
    scaled_errors = errors / (jnp.abs(errors).max() + TINY)
    return jnp.sum(scaled_errors * changes) / jnp.sum(scaled_errors * errors)


class Weighing(NamedTuple):
    """The state of the inverse-variance weights.

    Under steady noise a correction's variance goes as 1/δ⁴ with the probe length δ, which gives
    Spall's optimal weights. Without noise it falls with the average's own error, so the weight
    stays up and that error falls geometrically.
    """

    next_weight: Array  # what the next correction gets, unless a limit is lower
    correction_size: Array  # a running root mean square of their entries, and 0 before the first

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Weighing":
        return cls(next_weight=jnp.ones((), dtype), correction_size=jnp.zeros((), dtype))

    def after(self, correction: Array, weight_limit: float) -> "Weighing":
        """The state once `correction` has been averaged in with the weight `next_weight`.

        In an inverse-variance mean, if the variance changes by the ratio r, the weight w is
        followed by (w/r) / (1 + w/r). With r = 1 that is the plain mean's 1, 1/2, 1/3, …
        """
        old_size = self.correction_size
        has_history = old_size > 0
        newest_size = _root_mean_square(correction)

        # The running variance moves this share of the way to the newest correction's.
        share = min(weight_limit, LARGEST_SHARE_OF_NEWEST)
        relative_change = (newest_size / old_size) ** 2 - 1
        variance_ratio = jnp.where(has_history, 1 + share * relative_change, 1)
        new_size = jnp.where(has_history, old_size * jnp.sqrt(variance_ratio), newest_size)

        odds = self.next_weight / jnp.minimum(variance_ratio, LARGEST_VARIANCE_RATIO)
        return Weighing(next_weight=odds / (1 + odds), correction_size=new_size)


def _root_mean_square(entries: Array) -> Array:
    """Computed relative to the largest entry, so that the squares cannot overflow."""
    largest = jnp.abs(entries).max()
    relative = entries / jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(jnp.mean(relative**2))


def largest_stable_weight(stencil: Stencil, n: int) -> float:
    """The limit on a correction's weight, with `n` parameters.

    One random direction tells about as much as one entry of the Hessian. So a step can renew only
    the share directions / entries of the average. A fixed scheme measures every entry.
    """
    if not stencil.scheme.sampled:
        return 1.0
    distinct_entries = n * (n + 1) / 2 if stencil.full_hessian else n
    return min(1.0, stencil.scheme.count(n) / distinct_entries)
