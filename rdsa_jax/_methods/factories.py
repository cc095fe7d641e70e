"""The public constructors of first- and second-order methods."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np
import optax
from jax.typing import ArrayLike

from rdsa_jax._checks import check_gain, check_name, check_number, is_traced, whole_number
from rdsa_jax._estimate.differences import Stencil
from rdsa_jax._methods.approximation import Approximation, Projection
from rdsa_jax._methods.gains import Gain
from rdsa_jax._methods.mask import with_mask
from rdsa_jax._methods.transformation import Algorithm, Update, as_transformation, is_bare_estimate
from rdsa_jax._methods.warm_start import WarmStart
from rdsa_jax._schemes.base import Scheme, check_scheme

Transformation: TypeAlias = optax.GradientTransformationExtraArgs


def estimate_gradient(
    scheme: Scheme, delta: Gain, *, delta_per: str = "step", mask: Any = None
) -> Transformation:
    """Estimate the gradient from measurements, as the first link of an Optax chain.

    With slopes s = (f(x + δd) − f(x − δd)) / 2δ, it is the mean of s·d / E[d²] over the scheme's
    directions d. A step with a NaN or infinite measurement gives zeros.

    Args:
        scheme: The directions, such as `rdsa.permutation()`.
        delta: The probe length δ: a number, or a schedule of the step count.
        delta_per: "step", or "direction" to advance the schedule with each direction as the paper
            does. With P directions, direction m of step n then gets `delta((n + 1) * P + m)`.
        mask: Which leaves to optimize: booleans in a prefix of the parameters' tree, or a function
            that returns them. Frozen leaves cost no measurement.

    >>> loss = lambda x: jnp.sum(x**2)
    >>> tx = optax.chain(rdsa.estimate_gradient(rdsa.permutation(), delta=0.5), optax.sgd(0.25))
    >>> x = jnp.array([1.0, -2.0])
    >>> updates, state = tx.update(None, tx.init(x), x, value_fn=loss, key=0)
    >>> optax.apply_updates(x, updates).tolist()
    [0.5, -1.0]
    """
    check_gain("delta", delta)
    return finish(_approximation(Stencil(scheme), delta, delta_per), mask)


def estimate_newton_direction(
    scheme: Scheme,
    delta: Gain,
    *,
    delta_per: str = "step",
    diagonal: bool = False,
    hessian_weight: Gain | None = None,
    initial_hessian: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    projection: Projection | None = None,
    mask: Any = None,
) -> Transformation:
    """Estimate the Newton direction Υ(H̄)⁻¹g, as the first link of an Optax chain.

    H̄ ← (1 − b)·H̄ + b·H averages the Hessian estimates, and Υ makes it positive definite.
    `scheme`, `delta`, `delta_per` and `mask` are as in `estimate_gradient`.

    Args:
        diagonal: Keep only the Hessian's diagonal (the Jacobi variant), so that state and solve
            are O(N). A full Hessian is limited to N = 1,000.
        hessian_weight: b, a number or a schedule of the number of Hessians averaged so far. The
            default is a plain mean, in which `initial_hessian` counts as one estimate.
        initial_hessian: H̄ at the start: a multiple of the identity, a diagonal or a matrix.
        damping: At step n = 1, 2, …, Υ replaces each eigenvalue λ by sqrt(λ² + damping²/n). The
            default is the paper's 1e-3.
        projection: Your own Υ, as `projection(hessian, count)`. A diagonal Hessian is a vector.

    >>> loss = lambda x: x[0] ** 2 + x[0] * x[1] + 5 * x[1] ** 2
    >>> tx = rdsa.estimate_newton_direction(rdsa.permutation_pairs(), delta=1.0)
    >>> x = jnp.array([1.0, -2.0])
    >>> direction, state = tx.update(None, tx.init(x), x, value_fn=loss)
    >>> direction.round(3).tolist()
    [1.0, -2.0]
    """
    check_gain("delta", delta)
    algorithm = _approximation(Stencil(scheme, True, _flag(diagonal)), delta, delta_per)
    return finish(_curved(algorithm, hessian_weight, initial_hessian, damping, projection), mask)


def first_order(
    scheme: Scheme,
    learning_rate: Gain | None = None,
    delta: Gain | None = None,
    *,
    delta_per: str = "step",
    mask: Any = None,
) -> Transformation:
    """Gradient descent on `estimate_gradient`: x ← x − learning_rate · g.

    A gain that is left out is calibrated in the first few steps, within the budget, and reported
    in `result.gains`. Reference: Prashanth et al., arXiv:1808.02871, Algorithm 1.

    >>> method = rdsa.first_order(rdsa.bernoulli(), learning_rate=0.1, delta=0.1)  # SPSA
    >>> result = rdsa.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 0], budget=400, method=method)
    >>> result.x.round(2).tolist()
    [3.0, 3.0]
    """
    algorithm = _approximation(Stencil(scheme), delta, delta_per)
    return finish(_descending(algorithm, learning_rate), mask)


def second_order(
    scheme: Scheme,
    learning_rate: Gain | None = None,
    delta: Gain | None = None,
    *,
    delta_per: str = "step",
    diagonal: bool = False,
    hessian_weight: Gain | None = None,
    initial_hessian: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    projection: Projection | None = None,
    warm_start: Transformation | None = None,
    warm_share: float | None = None,
    warm_steps: int | None = None,
    mask: Any = None,
) -> Transformation:
    """Newton's method on `estimate_newton_direction`: x ← x − learning_rate · Υ(H̄)⁻¹g.

    A gain that is left out is calibrated as in `first_order`; `damping` is calibrated along with
    `learning_rate`. Reference: Prashanth et al., arXiv:1808.02871, Algorithm 2, with its Hessian
    corrected.

    Args:
        warm_start: A `first_order(...)` method to run first. Schedules then restart from 0.
        warm_share: The share of the budget that the warm start gets. The default is 0.2.
        warm_steps: Its length in steps instead, for loops that have no budget.

    >>> loss = lambda x: (x[0] - 1) ** 2 + 100 * (x[0] + x[1]) ** 2
    >>> method = rdsa.second_order(rdsa.permutation_pairs(), learning_rate=0.5, delta=0.5)
    >>> rdsa.minimize(loss, [0, 0], budget=200, method=method).x.round(2).tolist()
    [1.0, -1.0]
    """
    base = _approximation(Stencil(scheme, True, _flag(diagonal)), delta, delta_per)
    curved = _curved(base, hessian_weight, initial_hessian, damping, projection)
    algorithm = _descending(curved, learning_rate)
    return finish(_warmed(algorithm, warm_start, warm_share, warm_steps), mask)


def _flag(diagonal: bool) -> bool:
    if is_traced(diagonal):
        raise TypeError("diagonal fixes the state's shape, so pass a Python boolean.")
    return bool(diagonal)


def _approximation(stencil: Stencil, delta: Gain | None, delta_per: str) -> Approximation:
    check_scheme(stencil.scheme)
    check_name("delta_per", delta_per, ("step", "direction"))
    if delta is not None:
        check_gain("delta", delta)
    elif delta_per == "direction":
        raise ValueError("delta_per='direction' advances a schedule. Pass one as delta=.")
    return Approximation(stencil, delta, delta_per == "direction")


def _descending(algorithm: Approximation, learning_rate: Gain | None) -> Approximation:
    if learning_rate is not None:
        check_gain("learning_rate", learning_rate, allow_zero=True)
    return dataclasses.replace(algorithm, descend=True, learning_rate=learning_rate)


def _curved(
    algorithm: Approximation,
    weight: Gain | None,
    initial: ArrayLike | None,
    damping: ArrayLike | None,
    projection: Projection | None,
) -> Approximation:
    if weight is not None:
        check_gain("hessian_weight", weight, allow_zero=True)
        if not callable(weight) and not is_traced(weight) and np.greater(weight, 1):
            raise ValueError(f"hessian_weight must be between 0 and 1, but is {weight}.")
    if initial is not None and not is_traced(initial) and not np.isfinite(initial).all():
        raise ValueError("initial_hessian holds NaN or infinity. Give finite values.")
    if damping is not None:
        check_number("damping", damping)
    if projection is not None and (damping is not None or not callable(projection)):
        raise ValueError(
            "projection must be a function of (hessian, count), and it replaces damping. Under "
            "inject_hyperparams, pass static_args='projection'."
        )
    return dataclasses.replace(
        algorithm,
        hessian_weight=weight,
        initial_hessian=initial,
        damping=damping,
        projection=projection,
    )


def _warmed(
    main: Algorithm, warm: Transformation | None, share: float | None, steps: int | None
) -> Algorithm:
    if warm is None:
        if share is not None or steps is not None:
            raise ValueError("warm_share and warm_steps need warm_start=rdsa.first_order(...).")
        return main
    update = getattr(warm, "update", None)
    if not isinstance(update, Update) or is_bare_estimate(warm):
        raise TypeError(
            f"warm_start must be a method such as rdsa.first_order(...), not {warm!r:.80}. A mask "
            "goes on second_order alone."
        )
    if steps is not None:
        if share is not None:
            raise ValueError("Pass either warm_share or warm_steps, not both.")
        steps = whole_number("warm_steps", steps, least=0)
    elif share is not None and (is_traced(share) or not 0 <= share < 1):
        raise ValueError(f"warm_share must be a static number from 0 up to 1, but is {share}.")
    return WarmStart(update.algorithm, main, 0.2 if share is None else share, steps)


def finish(algorithm: Algorithm, mask: Any) -> Transformation:
    return with_mask(as_transformation(algorithm), mask, algorithm.random)
