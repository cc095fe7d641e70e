"""Kinds of parameter: solvers move real numbers, which decode to what the user asked for."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.trees import PyTree
from rdsa_jax._domain.box import Box
from rdsa_jax._domain.region import nearest_whole

# Whole numbers above this are not all different in float32.
_LARGEST_FLOAT32_INTEGER = 2**23


def wrap(x: Any, lower: Any, upper: Any) -> Any:
    """A value within the range keeps every digit, and its slope."""
    xp = jnp if any(isinstance(part, jax.Array) for part in (x, lower, upper)) else np
    inside = (lower <= x) & (x <= upper)
    with np.errstate(invalid="ignore"):  # A start that is not finite is refused later.
        turned = xp.clip(lower + (x - lower) % (upper - lower), lower, upper)
    return xp.where(inside, x, turned).astype(
        x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float
    )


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
                return x if lower is None else wrap(jnp.asarray(x), lower, upper)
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
