"""The default algorithm, and what its steps cost."""

import dataclasses
import functools
from typing import Any, ClassVar

from rdsa_jax._auto.frame import MAX_DENSE
from rdsa_jax._auto.state import AutoState
from rdsa_jax._auto.step import cost, step
from rdsa_jax._auto.tuning import TUNING, Tuning
from rdsa_jax._methods.transformation import Stage

_FEW_DIRECTIONS = 8
_LEAST_STEPS = 6


@dataclasses.dataclass(frozen=True)
class Auto:
    tuning: Tuning = TUNING
    name: ClassVar[str] = "auto"
    random: ClassVar[bool] = True

    def init(self, n: int, dtype: Any) -> AutoState:
        return AutoState.start(self.tuning, n, dtype)

    def stages(self, n: int, budget: int | None) -> tuple[Stage, ...]:
        k = n if n <= MAX_DENSE else _FEW_DIRECTIONS
        while budget is not None and k > 2 and _LEAST_STEPS * cost(k) > budget:
            k = min(k - 1, _FEW_DIRECTIONS)
        steps = None if budget is None else budget // cost(k)
        return (Stage(steps, cost(k), functools.partial(step, self.tuning, k)),)
