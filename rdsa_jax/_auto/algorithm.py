"""The default algorithm, and what its steps cost."""

import dataclasses
import functools
from typing import Any, ClassVar

from rdsa_jax._auto.state import AutoState, Shape
from rdsa_jax._auto.step import lone_step, step
from rdsa_jax._methods.transformation import Stage

MAX_DENSE = 100  # parameters, above which a learned basis costs more than it gives
PAIRS = 16  # in a step by default: more would make a network's moves too dear
NARROWEST = 4  # one pair, and two centres to show the noise


def centres(pairs: int) -> int:
    """About an eighth of the points."""
    return max(2, -(-pairs // 4))


def most_pairs(points: int) -> int:
    pairs = (points - 2) // 2
    while 2 * pairs + centres(pairs) > points:
        pairs -= max(1, (2 * pairs + centres(pairs) - points) // 3)
    return pairs


def shape(n: int, width: int | None) -> Shape:
    """A step is a slice of a block, or as many whole blocks as fit."""
    most = PAIRS if width is None else most_pairs(width)
    if n > MAX_DENSE:
        return Shape(most, centres(most), 1, 1, rounds=False, many=True)
    slices = -(-n // most)
    pairs = -(-n // slices)
    blocks = (width or 0) // (2 * n + centres(n))
    return Shape(pairs, centres(pairs), slices, max(blocks, 1), rounds=True, many=n > PAIRS)


@dataclasses.dataclass(frozen=True)
class Auto:
    width: int | None = None
    name: ClassVar[str] = "auto"
    random: ClassVar[bool] = True

    def init(self, n: int, dtype: Any) -> AutoState:
        return AutoState.start(shape(n, self.width), n, dtype)

    def stages(self, n: int, budget: int | None) -> tuple[Stage, ...]:
        form, take = shape(n, self.width), step
        if budget is not None and budget < form.cost:
            form = form._replace(blocks=1)
        if budget is not None and budget < form.cost:
            pairs = min(most_pairs(max(budget, NARROWEST)), PAIRS)
            take = lone_step if form.rounds else step
            form = Shape(pairs, centres(pairs), 1, 1, rounds=False, many=True)
        steps = None if budget is None else budget // form.cost
        return (Stage(steps, form.cost, functools.partial(take, form)),)
