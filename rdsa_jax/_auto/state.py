"""What `auto` carries from step to step. Its arrays are part of the checkpoint format."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.answer import Average
from rdsa_jax._auto.frame import Frame
from rdsa_jax._auto.signals import Sizes, Tails
from rdsa_jax._auto.tuning import Tuning
from rdsa_jax._estimate.lagrangian import Duals
from rdsa_jax._methods.transformation import Report


class AutoState(NamedTuple):
    auto_steps: Array
    origin: Array
    answer: Array
    centre: Array
    accepted_centre: Array
    accepted_level: Array
    backtracked: Array
    scouting: Array  # Each probe still moves one parameter.
    longest_move: Array
    last_distance: Array
    gain: Array
    yardstick: Array  # the values' recent range: the unit of `sizes` and of the frame's slopes
    bend_weight: Array
    misfit_weight: Array
    frame: Frame
    tails: Tails
    sizes: Sizes
    average: Average
    duals: Duals
    standard_error: Array  # Negative stands for unknown, so that the state holds no NaN.
    trusted_bend: Array  # likewise
    may_hide_a_valley: Array

    @classmethod
    def start(cls, tuning: Tuning, n: int, dtype: Any) -> "AutoState":
        zero, zeros, no = jnp.zeros((), dtype), jnp.zeros(n, dtype), jnp.array(False)
        scalars: list[Any] = [zero] * len(AutoState._fields)
        return AutoState(*scalars)._replace(
            **dict.fromkeys(("origin", "answer", "centre", "accepted_centre"), zeros),
            backtracked=no,
            scouting=~no,
            may_hide_a_valley=no,
            longest_move=zero + tuning.reach / 4,
            gain=zero + 1,
            frame=Frame.start(n, 0, dtype),
            tails=Tails(zero, zero, zero, no),
            sizes=Sizes(*[zero] * len(Sizes._fields)),
            average=Average(zero, zero, zero, zero, zeros, zeros),
            duals=Duals.start(0, dtype),
            standard_error=zeros - 1,
            trusted_bend=zero - 1,
        )

    def report(self) -> Report:
        # A valley would run along the parameters that can make up for each other.
        in_valley = self.may_hide_a_valley & (self.frame.coupling() > 1 / 3)
        error = jnp.where((self.standard_error < 0) | in_valley, jnp.nan, self.standard_error)
        spreads = jnp.sqrt(self.duals.level_variances / jnp.maximum(self.average.window, 1))
        constraints = (self.duals.mean_levels, spreads) if spreads.size else None
        return Report(self.frame.hessian(self.trusted_bend), error, constraints=constraints)

    def with_constraints(self, count: int) -> "AutoState":
        n, dtype = self.origin.size, self.origin.dtype
        return self._replace(frame=Frame.start(n, count, dtype), duals=Duals.start(count, dtype))
