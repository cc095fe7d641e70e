"""A scheme from the user's own matrix or random draws."""

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from rdsa_jax._schemes.base import Scheme
from rdsa_jax._schemes.drawn import drawn_scheme
from rdsa_jax._schemes.fitted import fitted_scheme


def custom_scheme(
    directions: ArrayLike | Callable[[Array, int], Array],
    *,
    moments: tuple[float, float] | None = None,
) -> Scheme:
    """Your own directions, for first and second order.

    With a matrix, the gradient is the least-squares fit of the slopes dᵀg, which needs rank N. The
    Hessian is that of the curvatures dᵀHd, so the products dᵢdⱼ need rank N(N+1)/2. Both are exact
    on a quadratic. With `diagonal=True`, the squares dᵢ² need rank N.

    With a function, the estimates are those of `uniform` and `gaussian`, for your moments. Draws
    of nearly one size, such as ±1, get a second direction at second order, as in `bernoulli`. A
    sample is checked against the moments before the first measurement.

    Args:
        directions: A P×N matrix with a direction in each row, in `ravel_pytree` order. Or a JAX
            function `draw(key, n)` that returns such a matrix of independent entries with mean 0.
        moments: For a function: the second and fourth moments of an entry, E[d²] and E[d⁴].

    >>> loss = lambda x: x[0] ** 2 + x[0] * x[1] + 2 * x[1] ** 2
    >>> triangle = rdsa.custom_scheme([[1, 0], [-0.5, 0.9], [-0.5, -0.9]])
    >>> rdsa.hessian(loss, [0.0, 0.0], triangle, delta=1.0).round(3).tolist()
    [[2.0, 1.0], [1.0, 4.0]]
    >>> draw = lambda key, n: jax.random.laplace(key, (4, n))
    >>> rdsa.custom_scheme(draw, moments=(2.0, 24.0)).matrix(3, key=0).shape
    (4, 3)
    """
    if callable(directions):
        return drawn_scheme(directions, moments)
    if moments is not None:
        raise ValueError(
            "moments describe a function that draws directions. A matrix is fitted by least "
            "squares, so leave them out."
        )
    return fitted_scheme(directions)
