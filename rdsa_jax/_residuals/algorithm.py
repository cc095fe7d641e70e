"""What takes the default's place when there are residuals, and what its steps cost."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from rdsa_jax._measure.seam import Meter
from rdsa_jax._methods.transformation import Stage
from rdsa_jax._residuals.opening import opening
from rdsa_jax._residuals.propose import count_known
from rdsa_jax._residuals.schedule import Shape
from rdsa_jax._residuals.state import FitState
from rdsa_jax._residuals.step import step

MAX_ELEMENTS = 2**24
MOVES_A_SWEEP = 6  # More moves would each know too little that is new.
CENTRES_IN_WIDTH = 1 / 8


def check_size(parameters: int, residuals: int) -> None:
    if (size := (residuals + parameters) * parameters) > MAX_ELEMENTS:
        raise ValueError(
            f"With M = {residuals:,} residuals and N = {parameters:,} parameters, (M + N)·N is "
            f"{size:,}, above the limit of {MAX_ELEMENTS:,}. Average the residuals in groups, or "
            "return their sum of squares as a plain value."
        )


@dataclasses.dataclass(frozen=True)
class Fit:
    plain: Any  # the default, as it would run on a plain value
    residuals: int
    common_random_numbers: bool
    name: ClassVar[str] = "auto"
    random: ClassVar[bool] = True

    def init(self, n: int, dtype: Any) -> FitState:
        return FitState.start(n, self.residuals, 0, dtype)

    def shape(self, n: int, width: int | None) -> Shape:
        centres = 1 + self.common_random_numbers
        if width is None:
            return Shape(math.ceil(n / MOVES_A_SWEEP), centres)
        pairs = (width - max(centres, int(CENTRES_IN_WIDTH * width))) // 2
        return Shape(pairs, width - 2 * pairs)

    def stages(self, n: int, budget: int | None) -> tuple[Stage, ...]:
        first, width = self.plain.stages(n, budget)[0], self.plain.width

        def plain_step(meter: Meter, x: Array) -> Any:
            state, known = self.plain.init(n, x.dtype), count_known(meter)
            state = state.with_constraints(known) if known else state
            return first.step(meter, x, state, jnp.zeros((), int))

        shape = self.shape(n, width)
        cost = 2 * shape.pairs + shape.centres
        steps = None if budget is None else max(budget - first.cost, 0) // cost
        return (
            Stage(int(first.steps != 0), first.cost, functools.partial(opening, plain_step)),
            Stage(steps, cost, functools.partial(step, shape)),
        )
