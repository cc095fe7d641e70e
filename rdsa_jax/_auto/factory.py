"""The public constructor of the default method."""

from typing import Any

from rdsa_jax._auto.algorithm import Auto
from rdsa_jax._methods.factories import Transformation, finish


def auto(*, mask: Any = None) -> Transformation:
    """The default method, with nothing to tune: a Newton method in a learned basis.

    It finds the minimum of the mean. It adapts its probes' length to noise and bias, their shape
    to the curvature, and its steps to its progress. It drops symmetric outliers, steers around
    failed measurements, and reports `result.x_stderr`. Up to N = 100 a step costs about 2.5·N + 3
    measurements. Above that, or on a very small budget, it probes at most 8 random directions a
    step. `mask` is as in `estimate_gradient`.

    Where the loss is quadratic or flat, probes may grow far beyond the start's size. If the
    objective is valid only in a region, give `bounds`.

    >>> loss = lambda x: (x[0] - 1) ** 2 + 100 * (x[0] + x[1]) ** 2
    >>> rdsa.minimize(loss, [0, 0], budget=400, method=rdsa.auto()).x.round(2).tolist()
    [1.0, -1.0]
    """
    return finish(Auto(), mask)
