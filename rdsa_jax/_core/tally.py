"""What every run counts, whatever its algorithm: steps, failures and signs of divergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.algorithm import Outcome
from rdsa_jax._core.request import Observed

# How far above its first values a loss counts as diverged, in multiples of their range.
_ALARM_RANGES = 100
_ROUNDING = 1e-5  # a relative change between two steps' values that is not yet a real one


class Tally(NamedTuple):
    steps_taken: Array
    steps_skipped: Array  # those that changed nothing, because of NaN or infinity
    skipped_in_a_row: Array
    failed_measurements: Array
    last_value: Array  # of the last usable step, and infinite before it
    delta_vanished: Array  # whether the last step lost a probe to rounding
    # Far above the first values that differed from each other, and infinite until some have.
    alarm_level: Array
    steps_above_alarm: Array  # in a row
    # The extras' means in the last step that measured anything. None if the run keeps none.
    last_extras: dict[str, Array] | None = None

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Tally":
        zero = jnp.zeros((), "int32")
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(
            steps_taken=zero,
            steps_skipped=zero,
            skipped_in_a_row=zero,
            failed_measurements=zero,
            last_value=unknown,
            delta_vanished=jnp.array(False),
            alarm_level=unknown,
            steps_above_alarm=zero,
        )

    def after(self, outcome: Outcome, observed: Observed) -> "Tally":
        dtype = self.last_value.dtype
        lowest, highest = _extremes(observed, dtype)
        counted = self._replace(
            steps_taken=self.steps_taken + 1,
            failed_measurements=self.failed_measurements + outcome.failures,
            last_value=jnp.where(outcome.usable, outcome.value.astype(dtype), self.last_value),
            delta_vanished=jnp.asarray(outcome.delta_vanished),
            alarm_level=self._alarm_level(lowest, highest),
            steps_above_alarm=jnp.where(lowest > self.alarm_level, self.steps_above_alarm + 1, 0),
        )
        return counted.with_extras(observed).with_skips(before=self, moved=outcome.usable)

    def with_extras(self, observed: Observed) -> "Tally":
        """Take the extras' means over the measurements that did not fail, if there are any."""
        if self.last_extras is None or observed.extras is None:
            return self
        succeeded = observed.succeeded
        means = {}
        for name, before in self.last_extras.items():
            rows = observed.extras[name].astype(before.dtype)
            counts = succeeded.reshape(-1, *[1] * before.ndim)
            mean = jnp.where(counts, rows, 0).sum(axis=0) / succeeded.sum(dtype=before.dtype)
            means[name] = jnp.where(succeeded.any(), mean, before)
        return self._replace(last_extras=means)

    def with_skips(self, before: "Tally", moved: Array) -> "Tally":
        """Count the step since `before` as skipped, unless it `moved`."""
        return self._replace(
            steps_skipped=before.steps_skipped + ~moved,
            skipped_in_a_row=jnp.where(moved, 0, before.skipped_in_a_row + 1),
        )

    def _alarm_level(self, lowest: Array, highest: Array) -> Array:
        # A step of one measurement can differ only from the step before.
        change = jnp.abs(jnp.nan_to_num(self.last_value - highest, posinf=0, neginf=0))
        across_steps = jnp.where(change > _ROUNDING * jnp.abs(highest), change, 0)
        value_range = jnp.where(highest > lowest, highest - lowest, across_steps)
        level = jnp.where(value_range > 0, highest + _ALARM_RANGES * value_range, jnp.inf)
        return jnp.where(jnp.isinf(self.alarm_level), level, self.alarm_level)


def _extremes(observed: Observed, dtype: DTypeLike) -> tuple[Array, Array]:
    """The lowest and the highest of the finite losses."""
    finite = jnp.isfinite(observed.values)
    lowest = jnp.min(jnp.where(finite, observed.values, jnp.inf))
    highest = jnp.max(jnp.where(finite, observed.values, -jnp.inf))
    return (lowest + observed.offset).astype(dtype), (highest + observed.offset).astype(dtype)
