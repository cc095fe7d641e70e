"""Constraints read on a step's own probes: a sequential quadratic step on the Lagrangian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._measure.bounds import Box
from rdsa_jax._measure.region import bound_rows, multipliers
from rdsa_jax._measure.seam import Meter, Readings
from rdsa_jax._schemes.base import matmul


class Duals(NamedTuple):
    """One entry for each constraint, the known ones first."""

    prices: Array  # the Lagrange multipliers
    mean_levels: Array
    level_variances: Array  # of one step's level

    @classmethod
    def start(cls, count: int, dtype: Any) -> "Duals":
        return cls(*jnp.zeros((3, count), dtype))


def read_limits(
    meter: Meter, centre: Array, table: Array, readings: Readings, count: int
) -> tuple[Array | None, np.ndarray]:
    """Every constraint at every point of a step of ± pairs, and which are equalities."""
    parts, equal = [], np.zeros(0, bool)
    if meter.region is not None:
        points = jnp.vstack([centre + table, centre - table, *[centre] * len(readings.centres)])
        parts, equal = [jax.vmap(meter.region.values)(points)], meter.region.equal
    if readings.constraints is not None:
        parts.append(readings.constraints.astype(centre.dtype))
    if sum(part.shape[1] for part in parts) != count:
        raise ValueError(
            "Noisy constraints, returned in rdsa.Measured, need minimize or AskTell. In your own "
            "Optax loop, add a penalty to the loss."
        )
    return jnp.hstack(parts) if parts else None, np.pad(equal, (0, count - len(equal)))


def limit_slopes(limits: Array, finite: Array, count: int, centres: int = 3) -> Array:
    """Along the first `count` pairs: a row for each pair, a column for each constraint."""
    plus, minus = limits[:-centres].reshape(2, -1, limits.shape[1])[:, :count]
    whole = finite[:-centres].reshape(2, -1, 1)[:, :count].all(axis=0)
    return jnp.where(whole, (plus - minus) / 2, 0)


def walls_for(box: Box | None, x: Array, probes: Array) -> tuple[Array, Array] | None:
    if box is None:
        return None
    gaps, signs = bound_rows(box, x)
    return gaps, (probes * signs).T


def constrained_move(
    duals: Duals,
    move: Array,
    slopes: Array,
    centres: Array,
    equal: np.ndarray,
    walls: tuple[Array, Array] | None,
    stiffness: Array,
    gain: Array,
    weight: Array,
) -> tuple[Array, Duals]:
    """Bend a `move` that ignores the constraints, and update their prices.

    All is in the probes' coordinates: `slopes` has a row for each constraint, and `walls` are the
    bounds' values and rows. `centres` are the constraints measured at the probes' centre, `gain`
    the share of an error that a move corrects, and `weight` this step's share in the answer.
    """
    level, count = centres.mean(axis=0), len(equal)
    scatter = jnp.var(centres - centres[0], axis=0, ddof=1) / len(centres)
    variances = duals.level_variances + weight * (scatter - duals.level_variances)
    # Aim one standard error inside, so that a noisy constraint is more often met than not.
    aim = level + jnp.sqrt(variances * weight)
    # A constraint with a price counts as an equality until that price has drained away. Cutting
    # each step's noisy multiplier at zero instead would bias the answer inwards.
    rate = jnp.maximum(gain, weight)
    reserve = jnp.where(equal, 0, duals.prices / (rate * stiffness))
    values = jnp.where(equal | (duals.prices > 0) | (aim > 0), gain * aim, aim)
    rows, move = slopes, move + matmul(reserve, slopes)
    if walls is not None:
        values, rows = jnp.concatenate([values, walls[0]]), jnp.concatenate([rows, walls[1]])
        equal = np.pad(equal, (0, len(walls[0])))
    forces = multipliers(matmul(rows, rows.T), values + matmul(rows, move), equal)
    prices = jnp.where(equal[:count], duals.prices, 0) + rate * stiffness * forces[:count]
    levels = duals.mean_levels + weight * (level - duals.mean_levels)
    return move - matmul(forces, rows), Duals(prices, levels, variances)
