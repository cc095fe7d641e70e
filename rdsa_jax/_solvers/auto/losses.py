"""A step's losses, brought to a size that float32 can square whatever the objective's units.

    stored loss = (loss − the step's lowest) / unit

The unit is the typical spread of the first step's losses. A *row* holds one point's loss, and then
its constraints. The rows come in this order: the probes' plus ends, their minus ends, the centres.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.request import Observed
from rdsa_jax._solvers.statistics import geometric_mean

# A loss above the dtype's maximum to this power counts as failed: sums of its squares must fit.
OVERFLOW_POWER = 0.4


class ScaledRows(NamedTuple):
    rows: Array  # A failed point's loss is infinite.
    offset: Array  # the step's lowest loss in units, which makes steps comparable
    unit: Array

    @property
    def losses(self) -> Array:
        return self.rows[:, 0]


def scale_rows(rows: Array, offset: Array | float, unit: Array, dtype: DTypeLike) -> ScaledRows:
    """The true losses are `offset` plus the first column. A `unit` of 0 is found from them."""
    losses = rows[:, 0]
    succeeded = jnp.isfinite(rows).all(axis=1)
    lowest = jnp.min(losses, where=succeeded, initial=jnp.inf)
    lowest = jnp.nan_to_num(lowest, posinf=0)

    spread = geometric_mean(losses - lowest, succeeded)
    magnitude = jnp.abs(lowest + offset)  # if all losses are equal
    for fallback in spread, magnitude, 1:
        unit = jnp.where(unit > 0, unit, fallback)

    largest = float(jnp.finfo(losses.dtype).max) ** OVERFLOW_POWER
    usable = succeeded & (jnp.abs(losses / unit) < largest)
    scaled = jnp.where(usable, (losses - lowest) / unit, jnp.inf)
    return ScaledRows(
        rows=jnp.column_stack([scaled, rows[:, 1:]]).astype(dtype),
        offset=((offset + lowest) / unit).astype(dtype),
        unit=unit.astype(dtype),
    )


def step_loss(observed: Observed, measured: ScaledRows, centres: int) -> Array:
    """The mean true loss at a step's last so many points, or its lowest if those all failed."""
    succeeded = measured.losses[-centres:] < jnp.inf
    centre_loss = jnp.mean(observed.values[-centres:], where=succeeded) + observed.offset
    lowest_loss = measured.offset * measured.unit
    return jnp.where(jnp.isfinite(centre_loss), centre_loss, lowest_loss)


def with_true_losses(rows: Array, offset: Array, unit: Array) -> Array:
    """Undo the scaling, for rows along any leading axes."""
    return rows.at[..., 0].set((rows[..., 0] + offset) * unit)


def failures_as_infinity(losses: Array) -> Array:
    """NaN compares false, so it becomes infinite too."""
    return jnp.where(losses < jnp.inf, losses, jnp.inf)
