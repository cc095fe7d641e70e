"""The compiled side of `Stop`: one run's evidence that it may end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._door.result import Status
from rdsa_jax._door.stop import StepLimit, Stop

_SHORTEST_BLOCK = 16
# A run looks again and again, so each look asks for more than the usual evidence.
_STANDARD_ERRORS = 4


class Watch(NamedTuple):
    verdict: Array  # the status that stopped the run, or RUNNING
    stopped_at: Array  # The run's next step. After a resume, it may wait there for the others.
    # Over the latest block of 16 steps, and over one that doubles in length:
    counts: Array
    means: Array
    squares: Array

    @classmethod
    def start(cls, stop: Stop, step: int, dtype: Any) -> "Watch":
        over = isinstance(stop, StepLimit) and stop.steps <= step
        verdict = Status.STOPPED_BY_CALLBACK if over else Status.RUNNING
        return cls(jnp.int32(verdict.value), jnp.int32(step), *jnp.zeros((3, 2), dtype))

    @property
    def running(self) -> Array:
        return self.verdict == Status.RUNNING.value

    def after(self, stop: Stop, steps: Array, value: Array, precise: Any, fit: Array) -> "Watch":
        """`steps` have been taken. The last one counts only if it is `fit`: usable and feasible."""
        counts = self.counts + fit
        change = jnp.where(fit, value - self.means, 0)
        means = self.means + change / jnp.maximum(counts, 1)
        squares = self.squares + jnp.where(fit, change * (value - means), 0)
        ends = jnp.stack([steps % _SHORTEST_BLOCK == 0, steps & (steps - 1) == 0])
        verdict = jnp.where(precise, Status.PRECISE_ENOUGH.value, self.verdict)
        if stop.fun is not None:
            bound = means + _STANDARD_ERRORS * jnp.sqrt(squares / (counts * (counts - 1)))
            reached = jnp.any(ends & (counts >= _SHORTEST_BLOCK) & (bound <= stop.fun))
            verdict = jnp.where(reached, Status.TARGET_REACHED.value, verdict)
        if isinstance(stop, StepLimit):
            verdict = jnp.where(steps >= stop.steps, Status.STOPPED_BY_CALLBACK.value, verdict)
        blocks = (jnp.where(ends, 0, part) for part in (counts, means, squares))
        return Watch(verdict.astype("int32"), steps.astype("int32"), *blocks)
