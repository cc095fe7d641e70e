"""The public constructors of methods. Each returns an Optax transformation."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np
import optax
from jax.typing import ArrayLike

from rdsa_jax._adapters.optax import as_transformation, bare_method_in
from rdsa_jax._adapters.refusals import SEARCH_NEEDS_A_RUN
from rdsa_jax._core.algorithm import Algorithm
from rdsa_jax._core.checks import (
    as_flag,
    check_gain,
    check_name,
    check_number,
    is_traced,
    whole_number,
)
from rdsa_jax._core.method import BareMethod
from rdsa_jax._door.fidelity import fidelity_key
from rdsa_jax._door.mask import Mask
from rdsa_jax._schemes.base import Scheme, check_scheme
from rdsa_jax._schemes.low_rank import FIRST_ORDER_ONLY
from rdsa_jax._solvers.approximation.algorithm import Approximation
from rdsa_jax._solvers.approximation.gains import Gain
from rdsa_jax._solvers.approximation.natural import NaturalGradient
from rdsa_jax._solvers.approximation.newton import Projection
from rdsa_jax._solvers.approximation.stencil import Stencil
from rdsa_jax._solvers.approximation.warm_start import WarmStart
from rdsa_jax._solvers.auto.shape import NARROWEST
from rdsa_jax._solvers.default import Default
from rdsa_jax._solvers.search import schedule
from rdsa_jax._solvers.search.algorithm import GlobalSearch

Transformation: TypeAlias = optax.GradientTransformationExtraArgs


def auto(*, mask: Any = None, width: int | None = None) -> Transformation:
    """The default method, with nothing to tune. It finds the minimum of the mean.

    On a loss with a basin it is a Newton method in a learned basis, and gives `result.x_stderr`.
    On a network or a policy it makes many cheap moves. It chooses by itself, drops symmetric
    outliers and steers around failed measurements. Where the loss is quadratic or flat, probes
    may grow far beyond the start's size: if it is valid only in a region, give `bounds`.

    Args:
        mask: As in `estimate_gradient`.
        width: How many points of one run you can measure at once. A step then measures up to
            that many. By default it measures about 2·N + 2, and at most 36. The least is 4.

    >>> loss = lambda x: (x[0] - 1) ** 2 + 100 * (x[0] + x[1]) ** 2
    >>> rdsa.minimize(loss, [0, 0], budget=400, method=rdsa.auto()).x.round(2).tolist()
    [1.0, -1.0]
    """
    return _finish(Default(_read_width(width, NARROWEST)), mask)


def global_search(width: int | None = None) -> Transformation:
    """Find the best of many minima in a box, with nothing to tune.

    Many local runs explore the box side by side. Fresh measurements pick the best minimum, and
    `auto` goes on from there. `result.message` says how many of the runs reached that minimum.
    `result.x_stderr` says how well it is located, and not whether a better one exists.

    Give it to `minimize` or `AskTell`. There may be up to 100 parameters, each with finite bounds
    or a period, and no constraints. With a budget below 300 + 200·N it warns, and only runs `auto`.

    Args:
        width: How many points of one search you can measure at once. A step then measures up to
            that many, as far as the budget leaves enough steps. The least is 16.

    >>> def ripples(x):
    ...     return jnp.sum((x - 1) ** 2 + 20 * jnp.sin(jnp.pi * (x - 1)) ** 2)
    >>> search = rdsa.global_search()
    >>> rdsa.minimize(ripples, [-3, 4], 4000, bounds=(-5, 5), method=search).x.round(2).tolist()
    [1.0, 1.0]
    """
    return _finish(GlobalSearch(_read_width(width, schedule.NARROWEST)), mask=None)


def _read_width(width: Any, narrowest: int) -> int | None:
    if width is None:
        return None
    width = whole_number("width", width)
    if width < narrowest:
        raise ValueError(
            f"width={width} is below the smallest step, which measures {narrowest} points. "
            "Leave width out: a step's points can be measured one after another."
        )
    return width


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
    return _finish(_approximation(Stencil(scheme), delta, delta_per), mask)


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
    algorithm = _approximation(
        Stencil(scheme, True, as_flag("diagonal", diagonal)), delta, delta_per
    )
    return _finish(_curved(algorithm, hessian_weight, initial_hessian, damping, projection), mask)


def first_order(
    scheme: Scheme,
    learning_rate: Gain | None = None,
    delta: Gain | None = None,
    *,
    delta_per: str = "step",
    mask: Any = None,
    one_measurement: bool = False,
) -> Transformation:
    """Gradient descent on `estimate_gradient`: x ← x − learning_rate · g.

    A gain that is left out is calibrated in the first few steps, within the budget, and reported
    in `result.gains`. Reference: Prashanth et al., arXiv:1808.02871, Algorithm 1.

    With `one_measurement`, g = f(x + δd)·d / δ from a single call (Spall, 1997). It takes a random
    scheme, or `hadamard()` one row a step (Bhatnagar, Fu, Marcus and Wang, 2003), and both gains.
    Its noise grows with |f| / δ, so subtract the loss's rough level from it.

    >>> method = rdsa.first_order(rdsa.bernoulli(), learning_rate=0.1, delta=0.1)  # SPSA
    >>> result = rdsa.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 0], budget=400, method=method)
    >>> result.x.round(2).tolist()
    [3.0, 3.0]
    """
    stencil = Stencil(scheme, one_measurement=as_flag("one_measurement", one_measurement))
    algorithm = _approximation(stencil, delta, delta_per)
    if one_measurement:
        if not (scheme.sampled or scheme.has_cycle):
            raise ValueError("one_measurement needs a random scheme, or rdsa.hadamard().")
        if learning_rate is None or delta is None or delta_per != "step":
            raise ValueError("one_measurement needs a learning_rate, and a delta for each step.")
    return _finish(_descending(algorithm, learning_rate), mask)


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
    feedback: bool = False,
) -> Transformation:
    """Newton's method on `estimate_newton_direction`: x ← x − learning_rate · Υ(H̄)⁻¹g.

    A gain that is left out is calibrated as in `first_order`; `damping` is calibrated along with
    `learning_rate`. Reference: Prashanth et al., arXiv:1808.02871, Algorithm 2, with its Hessian
    corrected.

    Args:
        warm_start: A `first_order(...)` method to run first. Schedules then restart from 0.
        warm_share: The share of the budget that the warm start gets. The default is 0.2.
        warm_steps: Its length in steps instead, for loops that have no budget.
        feedback: Estimate only the error of H̄, and weigh estimates by their inverse variance
            (Spall, 2009). With random directions and little noise, H̄ converges far faster.

    >>> loss = lambda x: (x[0] - 1) ** 2 + 100 * (x[0] + x[1]) ** 2
    >>> method = rdsa.second_order(rdsa.permutation_pairs(), learning_rate=0.5, delta=0.5)
    >>> rdsa.minimize(loss, [0, 0], budget=200, method=method).x.round(2).tolist()
    [1.0, -1.0]
    """
    base = _approximation(Stencil(scheme, True, as_flag("diagonal", diagonal)), delta, delta_per)
    curved = _curved(base, hessian_weight, initial_hessian, damping, projection)
    curved = dataclasses.replace(curved, feedback=as_flag("feedback", feedback))
    algorithm = _descending(curved, learning_rate)
    return _finish(_warmed(algorithm, warm_start, warm_share, warm_steps), mask)


def natural_gradient(
    scheme: Scheme,
    fidelity: Any,
    learning_rate: Gain | None = None,
    delta: Gain | None = None,
    *,
    regularization: float = 0.1,
    mask: Any = None,
) -> Transformation:
    """Quantum natural SPSA: x ← x − learning_rate · G⁻¹g, with G the Fubini–Study metric.

    G is −½ the Hessian of the fidelity, estimated along the scheme's directions and averaged with
    feedback. It is returned as `result.hess`. A gain that is left out is calibrated. Reference:
    Gacon, Zoufal, Carleo and Woerner, Quantum 5, 567 (2021).

    Args:
        fidelity: `fidelity(x, y)` or `fidelity(x, y, key)`, the squared overlap of two states, as
            a JAX function or in `rdsa.host`. A step calls it as often as `second_order` would the
            loss: 4 times with `bernoulli()`. `budget` and `nfev` count only calls of the loss.
        regularization: Each eigenvalue λ of G becomes sqrt(λ² + regularization²).

    >>> fidelity = lambda x, y: jnp.prod(jnp.cos((x - y) / 2) ** 2)
    >>> method = rdsa.natural_gradient(rdsa.bernoulli(), fidelity, learning_rate=0.05, delta=0.05)
    >>> result = rdsa.minimize(lambda x: jnp.cos(x).sum(), [2.0, 4.0], budget=600, method=method)
    >>> bool(jnp.abs(result.x - jnp.pi).max() < 0.05), jnp.diag(result.hess).round(2).tolist()
    (True, [0.25, 0.25])
    """
    is_random = fidelity_key(fidelity) is not None
    check_number("regularization", regularization)
    plain = _descending(_approximation(Stencil(scheme), delta, "step"), learning_rate)
    fields: dict[str, Any] = vars(plain) | {"damping": regularization}
    return _finish(NaturalGradient(**fields, fidelity=fidelity, fidelity_is_random=is_random), mask)


def _approximation(stencil: Stencil, delta: Gain | None, delta_per: str) -> Approximation:
    check_scheme(stencil.scheme)
    if stencil.second_order and stencil.scheme.needs_leaves:
        raise ValueError(FIRST_ORDER_ONLY)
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
    method = bare_method_in(warm)
    if method is None or method.mask is not None or not method.algorithm.offers.descent:
        raise TypeError(
            f"warm_start must be a method such as rdsa.first_order(...), not {warm!r:.80}. A mask "
            "goes on second_order alone."
        )
    if method.algorithm.offers.explores:
        raise ValueError(SEARCH_NEEDS_A_RUN)
    if isinstance(method.algorithm, Approximation) and method.algorithm.stencil.scheme.needs_leaves:
        raise ValueError(FIRST_ORDER_ONLY)
    if steps is not None:
        if share is not None:
            raise ValueError("Pass either warm_share or warm_steps, not both.")
        steps = whole_number("warm_steps", steps, least=0)
    elif share is not None and (is_traced(share) or not 0 <= share < 1):
        raise ValueError(f"warm_share must be a static number from 0 up to 1, but is {share}.")
    return WarmStart(method.algorithm, main, 0.2 if share is None else share, steps)


def _finish(algorithm: Algorithm, mask: Any) -> Transformation:
    return as_transformation(BareMethod(algorithm, mask=None if mask is None else Mask(mask)))
