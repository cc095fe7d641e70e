"""Kinds of parameter. Methods work on real numbers, which decode to what the user asked for."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._checks import is_traced
from rdsa_jax._measure.bounds import Box
from rdsa_jax._measure.matching import aligned, entry, is_pandas
from rdsa_jax._measure.region import nearest_whole
from rdsa_jax._measure.trees import PyTree
from rdsa_jax._problem.runs import PerRun

# Whole numbers above this are not all different in float32.
_LARGEST_FLOAT32_INTEGER = 2**23


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    start: Any
    lower: np.ndarray
    upper: np.ndarray
    coding: str  # "plain", "log", "whole" or "periodic"

    def wrapped(self, x: Any) -> Any:
        return _wrap(x, self.lower, self.upper) if self.coding == "periodic" else x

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


def _wrap(x: Any, lower: Any, upper: Any) -> Any:
    """A value within the range keeps every digit, and its slope."""
    xp = jnp if any(isinstance(part, jax.Array) for part in (x, lower, upper)) else np
    inside = (lower <= x) & (x <= upper)
    with np.errstate(invalid="ignore"):  # A start that is not finite is refused later.
        turned = xp.clip(lower + (x - lower) % (upper - lower), lower, upper)
    return xp.where(inside, x, turned).astype(
        x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float
    )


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


class Codec(NamedTuple):
    """The coding of each leaf of the parameters."""

    codings: tuple[str, ...]

    @property
    def trivial(self) -> bool:
        return set(self.codings) <= {"plain"}

    def map(self, function: Any, template: PyTree, *trees: PyTree) -> PyTree:
        """Call `function(coding, leaf, ...)`. A tree may have None for any leaf of `template`."""
        treedef: Any = jax.tree.structure(template)
        rows = zip(self.codings, *map(treedef.flatten_up_to, trees), strict=True)
        return jax.tree.unflatten(
            treedef, [None if row[1] is None else function(*row) for row in rows]
        )

    def encode(self, x0: PyTree) -> PyTree:
        def leaf(coding: str, x: Any) -> Any:
            xp = jnp if isinstance(x, jax.Array) else np
            narrow = coding == "whole" and xp is np and x.dtype != np.float64
            if narrow and np.abs(x).max() > _LARGEST_FLOAT32_INTEGER:
                raise ValueError("Integers above 2**23 need jax_enable_x64, or rdsa.host.")
            return xp.log(x) if coding == "log" else x

        return self.map(leaf, x0, x0)

    def encode_box(self, x0: PyTree, box: Box) -> Box | None:
        """The box that methods keep to. A periodic parameter moves freely, and is wrapped later."""

        def side(sign: int, coding: str, bound: Any) -> Any:
            xp = jnp if isinstance(bound, jax.Array) else np
            if coding == "whole":  # The outermost integers get as much room as the others.
                return (sign * (xp.floor(sign * bound) + 0.49)).astype(bound.dtype)
            if coding == "periodic":
                return np.array(sign * np.inf, bound.dtype)
            return xp.log(bound) if coding == "log" else bound

        lower = self.map(lambda *row: side(-1, *row), x0, box.lower)
        box = Box(lower, self.map(lambda *row: side(1, *row), x0, box.upper))
        if "periodic" in self.codings and not is_traced(box):
            return box if any(np.isfinite(side).any() for side in jax.tree.leaves(box)) else None
        return box

    def periods(self, x0: PyTree, limits: Box | None) -> PyTree:
        if limits is None or "periodic" not in self.codings:
            return None
        period = lambda coding, low, high: high - low if coding == "periodic" else np.inf  # noqa: E731
        return self.map(period, x0, *limits)

    def decode(self, x0: PyTree, limits: Box | None, params: PyTree, round: bool = True) -> PyTree:
        def leaf(coding: str, x: Any, lower: Any, upper: Any) -> Any:
            if coding == "periodic":
                return x if lower is None else _wrap(jnp.asarray(x), lower, upper)
            x = jnp.exp(x) if coding == "log" else x
            if coding == "plain" or not round:
                return x
            if coding == "whole":
                x = nearest_whole(x)
                lower, upper = (
                    (None, None) if lower is None else (jnp.ceil(lower), jnp.floor(upper))
                )
            # A rounding error may carry exp(log(bound)), or a large bound + 0.49, outside.
            x = jnp.clip(x, lower, upper)
            return x.astype(int) if coding == "whole" else x

        return params if self.trivial or limits is None else self.map(leaf, x0, params, *limits)
