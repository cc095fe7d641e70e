"""Kinds of parameter. Methods work on real numbers, which decode to what the user asked for."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._measure.bounds import Box
from rdsa_jax._measure.trees import PyTree

# Whole numbers above this are not all different in float32.
_LARGEST_FLOAT32_INTEGER = 2**23


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    start: Any
    lower: np.ndarray
    upper: np.ndarray
    coding: str  # "plain", "log" or "whole"


def _kind(start: Any, lower: Any, upper: Any, coding: str) -> Kind:
    lower = np.asarray(-np.inf if lower is None else lower, float)
    upper = np.asarray(np.inf if upper is None else upper, float)
    if not np.all(lower <= upper):
        raise ValueError(f"The order is (start, lower, upper), but {lower} is not below {upper}.")
    if isinstance(start, jax.core.Tracer) or dataclasses.is_dataclass(start):  # or per_run
        return Kind(start, lower, upper, coding)
    try:
        start = np.broadcast_arrays(np.asarray(start, float), lower, upper)[0].copy()
    except ValueError:
        raise ValueError("start, lower and upper must be numbers of matching shapes.") from None
    if not np.all((lower <= start) & (start <= upper)):
        raise ValueError(f"The order is (start, lower, upper), but {start} is not between them.")
    return Kind(start, lower, upper, coding)


def real(start: Any, lower: Any = None, upper: Any = None, *, log: bool = False) -> Kind:
    """A real parameter with its bounds, to stand in `x0`. Each of the three may be an array.

    With `log`, it is searched by factors rather than by differences, and `lower` must be positive.

    >>> loss = lambda p: jnp.log(p["rate"] / 3e-5) ** 2
    >>> found = rdsa.minimize(loss, {"rate": rdsa.real(1e-3, 1e-8, 1.0, log=True)}, budget=300)
    >>> print(f"{found.x['rate']:.1e}")
    3.0e-05
    """
    kind = _kind(start, lower, upper, "log" if log else "plain")
    if log and not np.all(kind.lower > 0):
        raise ValueError(f"With log=True, lower must be above 0, but is {lower}. Try 1e-12.")
    return kind


def integer(start: Any, lower: Any = None, upper: Any = None) -> Kind:
    """A whole-number parameter with its bounds, to stand in `x0`. Each may be an array.

    The objective only ever sees whole numbers for it, in an integer dtype, and so does the result.

    >>> int(rdsa.minimize(lambda k: (k - 6.8) ** 2, rdsa.integer(2, 1, 32), budget=300).x)
    7
    """
    kind = _kind(start, lower, upper, "whole")
    given = [kind.lower, kind.upper] + [kind.start] * isinstance(kind.start, np.ndarray)
    if any(np.any(part != np.round(part)) for part in given):
        raise ValueError(f"integer() takes whole numbers, not ({start}, {lower}, {upper}).")
    return kind


def is_kind(node: Any) -> bool:
    return isinstance(node, Kind)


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

    def encode_box(self, x0: PyTree, box: Box) -> Box:
        def side(sign: int, coding: str, bound: Any) -> Any:
            xp = jnp if isinstance(bound, jax.Array) else np
            if coding == "whole":  # The outermost integers get as much room as the others.
                return (sign * (xp.floor(sign * bound) + 0.49)).astype(bound.dtype)
            return xp.log(bound) if coding == "log" else bound

        lower = self.map(lambda *row: side(-1, *row), x0, box.lower)
        return Box(lower, self.map(lambda *row: side(1, *row), x0, box.upper))

    def decode(self, x0: PyTree, limits: Box | None, params: PyTree, round: bool = True) -> PyTree:
        def leaf(coding: str, x: Any, lower: Any, upper: Any) -> Any:
            if coding == "whole" and round:
                return jnp.floor(x + 0.5).astype(int)  # Rounding to even would merge k ± ½.
            if coding != "log":
                return x
            if not round:
                return jnp.exp(x)
            # exp(log(bound)) may be a rounding step outside.
            return jnp.exp(x) if lower is None else jnp.clip(jnp.exp(x), lower, upper)

        return params if self.trivial or limits is None else self.map(leaf, x0, params, *limits)
