"""`real` and `integer`, with which the user declares a parameter's kind and bounds."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.checks import is_traced
from rdsa_jax._domain.codec import wrap
from rdsa_jax._door.matching import aligned, entry, is_pandas
from rdsa_jax._door.runs import PerRun


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    start: Any
    lower: np.ndarray
    upper: np.ndarray
    coding: str  # "plain", "log", "whole" or "periodic"

    def wrapped(self, x: Any) -> Any:
        return wrap(x, self.lower, self.upper) if self.coding == "periodic" else x

    def within(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Its own bounds, tightened by those that were given apart."""
        traced = is_traced((lower, upper))
        if self.coding == "periodic":
            if not traced and (np.any(lower > self.lower) or np.any(upper < self.upper)):
                raise ValueError(
                    "bounds cuts into the range of a periodic parameter. Give it None there, or "
                    "leave out periodic=True. To fix it, use mask."
                )
            return self.lower, self.upper
        xp = jnp if traced else np
        lower, upper = xp.maximum(self.lower, lower), xp.minimum(self.upper, upper)
        if (
            self.coding == "whole"
            and not traced
            and np.any((np.ceil(lower) > upper) & (lower <= upper))
        ):
            raise ValueError(f"No whole number lies between the bounds {lower} and {upper}.")
        return lower, upper


PLAIN = Kind(None, np.array(-np.inf), np.array(np.inf), "plain")


def _side(name: str, given: Any, axes: Any, default: float) -> np.ndarray:
    if isinstance(given, Mapping):
        if not axes:
            raise TypeError(
                f"{name} is a dict, but the start has no labels. Start from a Series, or give each "
                "entry of a dict its own rdsa.real or rdsa.integer."
            )
        return np.array([_side(name, entry(name, given, k), (), default) for k in axes[-1]])
    return np.asarray(default if given is None else aligned(name, given, axes), float)


def _kind(start: Any, lower: Any, upper: Any, coding: str) -> Kind:
    given = start.value if isinstance(start, PerRun) else start
    axes = given.axes[isinstance(start, PerRun) :] if is_pandas(given) else []
    axes = axes or next((side.axes for side in (lower, upper) if is_pandas(side)), [])
    lower, upper = _side("lower", lower, axes, -np.inf), _side("upper", upper, axes, np.inf)
    if not np.all(lower <= upper):
        raise ValueError(f"The order is (start, lower, upper), but {lower} is not below {upper}.")
    if isinstance(start, jax.core.Tracer | PerRun):
        return Kind(start, lower, upper, coding)
    try:
        values = np.broadcast_arrays(np.asarray(start, float), lower, upper)[0].copy()
    except ValueError:
        raise ValueError("start, lower and upper must be numbers of matching shapes.") from None
    if coding != "periodic" and not np.all((lower <= values) & (values <= upper)):
        raise ValueError(f"The order is (start, lower, upper), but {values} is not between them.")
    if is_pandas(start) and start.shape == values.shape:
        values = start.astype(float)
    return Kind(values, lower, upper, coding)


def real(
    start: Any, lower: Any = None, upper: Any = None, *, log: bool = False, periodic: bool = False
) -> Kind:
    """A real parameter with its bounds, to stand in `x0`. Each of the three may be an array.

    With `log`, it is searched by factors rather than by differences, and `lower` must be positive.
    With `periodic`, the two bounds are the same point, as for an angle, and the search crosses it.

    >>> loss = lambda p: jnp.log(p["rate"] / 3e-5) ** 2
    >>> found = rdsa.minimize(loss, {"rate": rdsa.real(1e-3, 1e-8, 1.0, log=True)}, budget=300)
    >>> print(f"{found.x['rate']:.1e}")
    3.0e-05
    >>> phase = rdsa.real(2.5, -np.pi, np.pi, periodic=True)
    >>> print(f"{rdsa.minimize(lambda x: -jnp.cos(x + 3), phase, budget=300).x:.2f}")
    -3.00
    """
    if log and periodic:
        raise ValueError("A parameter cannot have both log=True and periodic=True. Choose one.")
    kind = _kind(start, lower, upper, "log" if log else "periodic" if periodic else "plain")
    if log and not np.all(kind.lower > 0):
        raise ValueError(f"With log=True, lower must be above 0, but is {lower}. Try 1e-12.")
    if periodic and not (
        np.isfinite([kind.lower.min(), kind.upper.max()]).all() and np.all(kind.lower < kind.upper)
    ):
        raise ValueError(
            f"With periodic=True, the period is upper − lower, which must be finite and above 0, "
            f"but the bounds are {lower} and {upper}. For an angle, give -np.pi and np.pi."
        )
    return kind


def integer(start: Any, lower: Any = None, upper: Any = None) -> Kind:
    """A whole-number parameter with its bounds, to stand in `x0`. Each may be an array.

    The objective only ever sees whole numbers for it, in an integer dtype, and so does the result.

    >>> int(rdsa.minimize(lambda k: (k - 6.8) ** 2, rdsa.integer(2, 1, 32), budget=300).x)
    7
    """
    kind = _kind(start, lower, upper, "whole")
    given = [kind.lower, kind.upper] + [kind.start] * (
        not isinstance(start, jax.core.Tracer | PerRun)
    )
    if any(np.any(part != np.round(part)) for part in given):
        raise ValueError(f"integer() takes whole numbers, not ({start}, {lower}, {upper}).")
    return kind
