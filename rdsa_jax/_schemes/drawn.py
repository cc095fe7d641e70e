"""Random directions from the user's function, whose two moments fix the estimators.

Wrong moments would bias every estimate without a sign, so a sample is checked against them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.checks import is_traced
from rdsa_jax._schemes.dense import Bernoulli, Dense

Draw = Callable[[Array, int], Array]

SAMPLE_SIZE = 2**18  # entries, which give a Gaussian's second moment to 0.3%
CLEARLY = 6  # standard errors, which right draws do not reach by chance
ROUNDING = 0.02  # the relative error of a moment that was written with two digits
COLUMNS_COMPARED = 32  # for correlation, as all pairs would cost N²
LEAST_ROWS = 200  # times the squared kurtosis, for a mean over rows to be nearly normal
# The Hessian's diagonal divides by m₄ − m₂². Below this m₄/m₂², rounded moments would spoil it.
LEAST_KURTOSIS = 1.1
# In standard deviations of d². By Cantelli's inequality, under 1% of any draws lie further out.
REACH_DEVIATIONS = 10


@dataclasses.dataclass(frozen=True)
class Drawn(Dense):
    draw: Draw = dataclasses.field(hash=False)  # A callable object may have no hash.
    second_moment: float
    fourth_moment: float
    random = True
    sampled = True

    @property
    def moments(self) -> tuple[float, float]:
        return self.second_moment, self.fourth_moment

    @property
    def reach(self) -> float:
        """Exact for signs, and 3.9 for a Gaussian. Next to a bound, larger entries are clipped."""
        m2, m4 = self.moments
        deviation_of_squares = math.sqrt(max(m4 - m2**2, 0))
        square_of_sparse_signs = m4 / m2
        return math.sqrt(max(m2 + REACH_DEVIATIONS * deviation_of_squares, square_of_sparse_signs))

    @property
    def unit(self) -> float:
        return self.entry_size

    def count(self, n: int) -> int:
        return _examine(self, n).directions

    def check_size(self, n: int) -> None:
        _examine(self, n)

    def check_hessian(self, n: int, diagonal: bool) -> None:
        super().check_hessian(n, diagonal)
        if not self.needs_second_direction and _examine(self, n).sizes_are_tied:
            raise ValueError(
                "A Hessian needs draws with independent entries, but the sizes of a row's entries "
                "depend on each other, as on a sphere. Use these draws at first order, or use "
                "rdsa.sphere() or rdsa.q_gaussian(q)."
            )

    def table(self, n: int, key: Array, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.draw(key, n)).astype(dtype)


class DrawnSigns(Drawn):
    """Entries of nearly one size. As in 2SPSA, a Hessian needs a second direction."""

    needs_second_direction: ClassVar[bool] = True

    def hessian(self, table: Array, curvatures: Array, n: int, diagonal: bool) -> Array:
        signs = Bernoulli(directions=len(curvatures))
        return signs.hessian(table, curvatures, n, diagonal) / self.second_moment**2


class _Findings(NamedTuple):
    directions: int  # P
    sizes_are_tied: bool  # whether the squares of a row's entries are clearly dependent


@functools.lru_cache(maxsize=64)
def _examine(scheme: Drawn, n: int) -> _Findings:
    """Refuse draws that are clearly not as described."""
    sample = _sample(scheme.draw, n)
    if not np.isfinite(sample).all():
        raise ValueError("The draws of custom_scheme hold NaN or infinity. Draw finite entries.")
    if (sample == sample[0]).all():
        raise ValueError(
            "The draws of custom_scheme are the same for every key. Draw them from the key with "
            "jax.random. For fixed directions, pass the matrix itself."
        )
    rows = sample.reshape(-1, sample.shape[-1])
    _check_moments(rows, *scheme.moments)

    kurtosis = scheme.fourth_moment / scheme.second_moment**2
    has_enough_rows = len(rows) >= LEAST_ROWS * kurtosis**2
    if has_enough_rows:
        _check_columns(rows[:, :COLUMNS_COMPARED], *scheme.moments)
    return _Findings(directions=sample.shape[1], sizes_are_tied=_sizes_are_tied(rows))


def _sample(draw: Draw, n: int) -> np.ndarray:
    """Many draws, stacked. They are made at once, even while the caller is being traced."""
    with jax.core.eval_context():
        key = jax.random.key(0)
        try:
            shape = jax.eval_shape(lambda key: jnp.asarray(draw(key, n)), key).shape
        except TypeError as error:
            raise TypeError(
                f"custom_scheme needs a JAX function draw(key, n), but calling it failed: {error}"
            ) from error
        if len(shape) != 2 or shape[0] == 0 or shape[1] != n:
            raise ValueError(
                f"draw(key, {n}) must return a matrix of width {n}, with a row for each direction, "
                f"but its shape is {shape}. For one direction, draw the shape (1, n)."
            )
        draws = max(SAMPLE_SIZE // math.prod(shape), 2)
        columns = max(SAMPLE_SIZE // shape[0], 1)  # Of a large model, these are enough.

        def draw_one(key: Array) -> Array:
            return jnp.asarray(draw(key, n))[:, :columns]

        try:
            sample = jax.lax.map(draw_one, jax.random.split(key, draws))
        except jax.errors.UnexpectedTracerError:
            raise TypeError(
                "The draws of custom_scheme cannot depend on a traced value, because their moments "
                "are checked. Build what they read with NumPy, or outside jit and vmap."
            ) from None
    if jnp.iscomplexobj(sample):
        raise TypeError("The draws of custom_scheme are complex. Draw real entries.")
    return np.asarray(sample, "float64")


def _check_moments(rows: np.ndarray, m2: float, m4: float) -> None:
    def is_off(values: np.ndarray, expected: float, slack: float) -> bool:
        standard_error = values.std() / math.sqrt(values.size)
        return abs(values.mean() - expected) > CLEARLY * standard_error + slack

    if is_off(rows, expected=0, slack=0):
        raise ValueError(
            f"The draws of custom_scheme must have mean 0, but their mean is {rows.mean():.3g}. "
            "Subtract it, and give the moments of what is left."
        )
    squares = rows**2
    fourth_powers = squares**2
    if is_off(squares, m2, slack=ROUNDING * m2) or is_off(fourth_powers, m4, slack=ROUNDING * m4):
        raise ValueError(
            f"custom_scheme was given moments=({m2:.4g}, {m4:.4g}), but its draws have about "
            f"({squares.mean():.3g}, {fourth_powers.mean():.3g}). Give E[d²] and E[d⁴] of an entry."
        )


def _check_columns(rows: np.ndarray, m2: float, m4: float) -> None:
    """The gradient is unbiased only if E[ddᵀ] = m₂·I."""
    products = rows.T @ rows / len(rows)
    errors = np.abs(products - m2 * np.eye(len(products)))
    largest_standard_error = math.sqrt(m4 / len(rows))
    if errors.max() > CLEARLY * largest_standard_error + ROUNDING * m2:
        i, j = np.unravel_index(errors.argmax(), errors.shape)
        raise ValueError(
            "The draws of custom_scheme must have independent entries with the same moments, but "
            f"d[{i}]·d[{j}] has the mean {products[i, j]:.3g} instead of {m2 * (i == j):.3g}. For "
            "parameters in different units, pass scale= to minimize."
        )


def _sizes_are_tied(rows: np.ndarray) -> bool:
    """With independent entries, a row's squared length varies N times as much as one square."""
    if len(rows) < LEAST_ROWS:
        return False
    squares = rows**2
    deviations = squares - squares.mean()
    cross_products = deviations.sum(axis=1) ** 2 - (deviations**2).sum(axis=1)
    standard_error = cross_products.std() / math.sqrt(len(rows))
    allowance = ROUNDING * rows.shape[1] * squares.var()
    return bool(abs(cross_products.mean()) > CLEARLY * standard_error + allowance)


def drawn_scheme(draw: Draw, moments: Any) -> Drawn:
    m2, m4 = _as_moments(moments)
    kind = DrawnSigns if m4 < LEAST_KURTOSIS * m2**2 else Drawn
    return kind(draw=draw, second_moment=m2, fourth_moment=m4)


def _as_moments(moments: Any) -> tuple[float, float]:
    if is_traced(moments):
        raise TypeError("moments cannot be traced, because they are checked. Pass Python numbers.")
    try:
        m2, m4 = map(float, moments)
    except (TypeError, ValueError):
        raise ValueError(
            "A function that draws directions needs moments=(E[d²], E[d⁴]), such as (1.0, 3.0) "
            f"for standard normal entries, not {moments!r}."
        ) from None
    if not (m2 > 0 and (1 - ROUNDING) * m2**2 <= m4 < math.inf):
        raise ValueError(
            f"No draws have moments={moments!r}. They must be finite, with E[d²] > 0 and "
            "E[d⁴] ≥ E[d²]²."
        )
    return m2, m4
