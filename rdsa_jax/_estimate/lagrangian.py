"""Constraints read on a step's own probes: a sequential quadratic step on the Lagrangian.

A constraint's *level* is its value, and its *normal* is its slopes in the probes' coordinates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._measure.region import multipliers
from rdsa_jax._measure.seam import Meter, Readings
from rdsa_jax._schemes.base import matmul

# How many probes a constraint's linear model may be trusted for, when it sets a price.
_TRUSTED_PROBES = 3


def _lengths(normals: Array) -> Array:
    return jnp.sqrt(jnp.sum(normals**2, axis=0))


def _divided(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, jnp.inf)


class Duals(NamedTuple):
    """One entry for each constraint, the known ones first."""

    prices: Array  # the Lagrange multipliers
    mean_levels: Array
    level_variances: Array  # of one step's level

    @classmethod
    def start(cls, count: int, dtype: Any) -> "Duals":
        return cls(*jnp.zeros((3, count), dtype))

    def noise(self) -> Array:
        """What the constraints add to the noise of one slope of the Lagrangian."""
        return _lengths(self.prices * jnp.sqrt(1.5 * self.level_variances))

    def broken(self, window: Array) -> Array:
        """Which mean levels are above zero by more than a standard error."""
        return self.mean_levels > jnp.sqrt(self.level_variances / jnp.maximum(window, 1))

    def augmentation(self, normals: Array, twice: int) -> Array:
        """A parabola across each active constraint, at the probes and at the last `twice` doubled.

        Across its constraints a Lagrangian may be flat or concave, which would ruin the probes.
        """
        along = jnp.concatenate([normals, 2 * normals[-twice:]])
        return matmul(along**2, _divided(jnp.abs(self.prices), _lengths(normals))) / 8

    def shoves(self, normals: Array, gain: Array) -> Array:
        """The variance, in probes, that active constraints' noise adds to a move."""
        variances = _divided(gain**2 * self.level_variances, _lengths(normals) ** 2)
        return jnp.where(self.prices > 0, jnp.minimum(variances, 1), 0).sum()


class Limits(NamedTuple):
    """Every constraint at every point of a step of ± pairs, with a column for each constraint."""

    probes: Array
    centres: Array
    equal: np.ndarray
    measured: np.ndarray

    @property
    def values(self) -> Array:
        return jnp.concatenate([self.probes, self.centres])

    def normals(self, finite: Array, count: int) -> Array:
        """Along the first `count` pairs. `finite` tells which points were measured."""
        plus, minus = self.probes.reshape(2, -1, len(self.equal))[:, :count]
        whole = finite[: len(self.probes)].reshape(2, -1, 1)[:, :count].all(axis=0)
        return jnp.where(whole, (plus - minus) / 2, 0)

    def averaged(self, fresh: Array, old: Array, duals: Duals, gain: Array, step: Array) -> Array:
        """Average a measured constraint's normal, so that its noise does not steer the move."""
        steep, blur = _lengths(old), jnp.sqrt(3 * duals.level_variances * step)
        own_gain = jnp.where(blur > 0, _divided(steep, steep + blur), 1)
        memory = (1 - jnp.minimum(gain, own_gain)) * (1 - 1 / step)
        return jnp.where(self.measured, fresh + memory * (old - fresh), fresh)

    def stranded(self) -> Array:
        """Whether a constraint is broken and level at all points, as a certain failure is."""
        least, most = self.values.min(axis=0), self.values.max(axis=0)
        return jnp.any(self.measured & (least > 0) & (least == most))


def read_limits(
    meter: Meter, centre: Array, table: Array, readings: Readings, count: int
) -> Limits | None:
    parts, equal, centres = [], np.zeros(0, bool), len(readings.centres)
    if meter.region is not None:
        points = jnp.vstack([centre + table, centre - table, *[centre] * centres])
        parts, equal = [jax.vmap(meter.region.values)(points)], meter.region.equal
    if readings.constraints is not None:
        parts.append(readings.constraints.astype(centre.dtype))
    if sum(part.shape[1] for part in parts) != count:
        raise ValueError(
            "Noisy constraints, returned in rdsa.Measured, need minimize or AskTell. In your own "
            "Optax loop, add a penalty to the loss."
        )
    if not parts:
        return None
    values, measured = jnp.hstack(parts), np.arange(count) >= len(equal)
    return Limits(
        values[:-centres], values[-centres:], np.pad(equal, (0, measured.sum())), measured
    )


class Surroundings(NamedTuple):
    """The linear model that a move must keep to."""

    normals: Array
    levels: Array  # a row for each measurement of the centre
    head_start: Array  # what the levels change by before the move begins
    equal: np.ndarray
    walls: tuple[Array, Array] | None  # the bounds' levels, and a row of slopes for each
    steepness: Array  # of the loss alone


def constrained_move(
    duals: Duals, move: Array, near: Surroundings, stiffness: Array, gain: Array, window: Array
) -> tuple[Array, Duals, Array]:
    """Bend a `move` that ignores the constraints. Also return new prices, and the walls' forces.

    `gain` is the share of an error that a move corrects, and `window` the steps in the answer.
    """
    weight = 1 / (window + 1)
    level, equal, count = near.levels.mean(axis=0), near.equal, len(near.equal)
    scatter = jnp.var(near.levels - near.levels[0], axis=0, ddof=1) / len(near.levels)
    # Three equal values of a rare event do not show that it has no noise.
    variances = duals.level_variances
    variances += jnp.minimum(weight, 0.25) * (scatter - variances)
    # Aim one standard error inside, so that a noisy constraint is more often met than not.
    aim = level + jnp.sqrt(variances * weight)
    # A constraint with a price counts as an equality until that price has drained away. Cutting
    # each step's noisy multiplier at zero instead would bias the answer inwards.
    rate = jnp.maximum(gain, weight)
    reserve = jnp.where(equal, 0, duals.prices / (rate * stiffness))
    values = jnp.where(equal | (duals.prices > 0) | (aim > 0), gain * aim, aim) + near.head_start
    rows, move = near.normals.T, move + matmul(near.normals, reserve)
    if near.walls is not None:
        gaps, slopes = near.walls
        values, rows = jnp.concatenate([values, gaps]), jnp.concatenate([rows, slopes])
        equal = np.pad(equal, (0, len(gaps)))
    forces = multipliers(matmul(rows, rows.T), values + matmul(rows, move), equal)
    prices = jnp.where(near.equal, duals.prices, 0) + rate * stiffness * forces[:count]
    # At a minimum, price × normal balances the loss's slope. Far more comes from a faint normal.
    steep = jnp.maximum(_lengths(near.normals), jnp.abs(level) / _TRUSTED_PROBES)
    most = _divided(_TRUSTED_PROBES * near.steepness, steep)
    # The centre that was measured is already in the answer, with the last step's weight.
    levels = duals.mean_levels + (level - duals.mean_levels) / jnp.maximum(window, 1)
    new = Duals(jnp.clip(prices, -most, most), levels, variances)
    return move - matmul(forces, rows), new, forces[count:]
