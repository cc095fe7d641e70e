"""The public constructor of the default method."""

from typing import Any

from rdsa_jax._auto.algorithm import NARROWEST, Auto
from rdsa_jax._checks import whole_number
from rdsa_jax._methods.factories import Transformation, finish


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
    if width is not None:
        width = whole_number("width", width)
        if width < NARROWEST:
            raise ValueError(
                f"width={width} is below the smallest step, which measures {NARROWEST} points. "
                "Leave width out: a step's points can be measured one after another."
            )
    return finish(Auto(width), mask)
