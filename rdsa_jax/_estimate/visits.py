"""Noisy constraints at whole numbers, where what was measured overrules the linear model.

Probes of integers cannot shrink, so the model of a curved constraint never becomes exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._measure.region import PRECISION, allowance
from rdsa_jax._measure.seam import Meter
from rdsa_jax._schemes.base import divided, matmul

# A level counts as broken beyond this many standard errors. Rounding steers clear sooner.
BROKEN, SUSPECT = 3, 2
_KEPT = 48  # points
_ALIKE = 6  # the most that differ only in real parameters, and would crowd out other integers
_NEARBY = 3.0  # in probes, how far a measured point may be to become the answer
_WARY = 3  # times the misfit seen, as rounding picks the moves that the model overrates most
_CREDIT = 0.5  # the share of a fall along the normals that is believed, as they may be too steep
_SLOPE_DOUBT = 1 / 8  # the variance of a normal along a probe, over that of one measurement


class Visits(NamedTuple):
    """The measured points nearest the centre. It stays empty if no parameter is an integer."""

    places: Array  # a row for each point
    counts: Array
    means: Array  # a row of levels for each point
    variances: Array  # of one measurement of each level
    spacing: Array  # the probes' extents, in which distances are counted
    unmet: Array  # No whole numbers near the answer are known to meet the constraints.

    @classmethod
    def start(cls, n: int, count: int, dtype: Any) -> "Visits":
        kept = _KEPT if n and count else 0
        shapes = (kept, n), (kept,), (kept, count), (count,)
        places, counts, means, variances = (jnp.zeros(shape, dtype) for shape in shapes)
        spacing = jnp.ones(n if kept else 0, dtype)
        return cls(places, counts, means, variances, spacing, jnp.array(False))

    def distances(self, point: Array) -> Array:
        """Squared, and infinite for an empty row."""
        squares = jnp.sum(((self.places - point) / self.spacing) ** 2, axis=1)
        return jnp.where(self.counts > 0, squares, jnp.inf)

    def share_integers(self, meter: Meter, point: Array) -> Array:
        return jnp.all((self.places == point) | ~meter.whole, axis=1) & (self.counts > 0)

    def nearest_alike(self, meter: Meter, point: Array) -> Array:
        """Marks the nearest row with the integers of `point`, if there is one."""
        alike = self.share_integers(meter, point)
        nearest = jnp.argmin(jnp.where(alike, self.distances(point), jnp.inf))
        return alike & (jnp.arange(len(alike)) == nearest)


class Linear(NamedTuple):
    """The model of the levels. Its anchors and normals are columns."""

    levels: Array
    errors: Array
    anchor: Array
    normals: Array

    def at(self, point: Array) -> Array:
        return self.levels + jnp.sum((point[:, None] - self.anchor) * self.normals, axis=0)


class Visited(NamedTuple):
    """What a run has measured around its answer, for the result."""

    visits: Visits
    model: Linear
    answer: Array  # with real parameters unfolded, as the visits have them


def record(
    meter: Meter, visits: Visits, centre: Array, answer: Array, points: Array, rows: Array
) -> Visits:
    """Add rows of the loss and the levels. A new point takes the place of the farthest.

    The `answer`'s own row stays, as it may be the only one that meets the constraints.
    """
    spare = ~visits.nearest_alike(meter, answer)

    def add(old: Visits, measurement: tuple[Array, Array]) -> tuple[Visits, None]:
        point, row = measurement
        same = jnp.all(old.places == point, axis=1) & (old.counts > 0)
        alike = old.share_integers(meter, point)
        rivals = spare & (alike | (alike.sum() < _ALIKE))
        farthest = jnp.argmax(jnp.where(rivals, old.distances(centre), -1))
        slot = jnp.where(same.any(), jnp.argmax(same), farthest)
        count, mean = same.any() * old.counts[slot] + 1, same.any() * old.means[slot]
        written = (jnp.arange(len(same)) == slot) & jnp.isfinite(row).all()
        return old._replace(
            places=jnp.where(written[:, None], point, old.places),
            counts=jnp.where(written, count, old.counts),
            means=jnp.where(written[:, None], mean + (row[1:] - mean) / count, old.means),
        ), None

    return jax.lax.scan(add, visits, (points, rows))[0]


def levels_by_visits(
    meter: Meter, visits: Visits, model: Linear, point: Array
) -> tuple[Array, Array]:
    """The levels at `point`, and their errors."""
    misfits = visits.means - jax.vmap(model.at)(visits.places)
    noise = visits.variances / jnp.maximum(visits.counts, 1)[:, None]
    distances = visits.distances(point)
    same = visits.share_integers(meter, point)

    # Without a measurement, the model may be more hopeful than it surely is next door.
    near = jax.lax.top_k(-distances, min(2 * point.size, _KEPT))[1]
    hopeful = misfits - BROKEN * jnp.sqrt(noise + model.errors**2)
    margin = jnp.max(hopeful[near], axis=0, where=visits.counts[near, None] > 0, initial=0)
    margin *= _WARY

    own = jnp.argmax(visits.nearest_alike(meter, point))
    gap, noise = misfits[own] - margin, noise[own]
    reach = jnp.sum(((point[:, None] - model.anchor) / visits.spacing[:, None]) ** 2, axis=0)
    doubt = model.errors**2 + _SLOPE_DOUBT * visits.variances * reach + margin**2
    agree = gap**2 < BROKEN**2 * (noise + model.errors**2)
    share = jnp.where(agree, divided(doubt, doubt + noise), 1)
    # Real parameters carry it here by the normals, whose fault the other such points show.
    worse = hopeful - misfits[own] - BROKEN * jnp.sqrt(noise)
    part = jnp.sqrt(divided(distances[own], jnp.where(same, distances, 0)))
    drift = jnp.max(worse * part[:, None], axis=0, where=same[:, None], initial=0)
    change = matmul(point - visits.places[own], model.normals)
    carried = visits.means[own] + jnp.where(change < 0, _CREDIT * change, change)
    return (
        jnp.where(same.any(), carried + drift - (1 - share) * gap, model.at(point) + margin),
        jnp.where(same.any(), jnp.sqrt(share * noise), model.errors),
    )


def nearest_met(
    meter: Meter, visits: Visits, model: Linear, noisy: Any, answer: Array
) -> tuple[Array, Array]:
    """`answer` with the nearest integers that meet the `noisy` constraints, and whether any do."""

    def excess(point: Array) -> Array:
        levels, errors = levels_by_visits(meter, visits, model, point)
        slack = allowance(model.normals.T, point, meter.epsilon, 0)
        # Among many points that were measured once, some look met by luck.
        levels += SUSPECT * jnp.maximum(errors - model.errors, 0)
        return jnp.where(noisy, levels - SUSPECT * jnp.minimum(errors, model.errors) - slack, 0)

    nearest = meter.rounded(answer)
    clear = meter.whole & noisy[:, None] & (abs(model.normals) > SUSPECT * model.errors).T
    mended, _ = mend(meter, answer, nearest, excess(nearest), clear * model.normals.T)
    choices = jnp.vstack([nearest, mended, jnp.where(meter.whole, visits.places, answer)])
    met = jnp.all(jax.vmap(excess)(choices) <= 0, axis=1)
    met &= jnp.pad(visits.distances(answer), (2, 0)) <= _NEARBY**2
    best = jnp.argmin(jnp.where(met, jnp.sum((choices - answer) ** 2, axis=1), jnp.inf))
    return choices[best], met.any()


def mend(
    meter: Meter, answer: Array, nearest: Array, excess: Array, normals: Array
) -> tuple[Array, Array]:
    """Take the move that mends the most for the distance that it adds, until none is left."""
    steepest = jnp.abs(normals).max(axis=1)
    # A constraint that no integer moves is not rounding's to mend.
    excess = jnp.where(steepest > 0, excess / steepest, 0)
    normals /= jnp.where(steepest > 0, steepest, 1)[:, None]
    steps = jnp.array([[-1], [1]], nearest.dtype)
    ends = nearest + steps
    inside = True if meter.box is None else ends == jnp.clip(ends, *meter.box)
    added = jnp.maximum((ends - answer) ** 2 - (nearest - answer) ** 2, PRECISION)

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, excess, _ = state
        after = excess[:, None, None] + normals[:, None] * steps
        gains = (jnp.maximum(excess, 0)[:, None, None] - jnp.maximum(after, 0)).sum(axis=0)
        worth = jnp.where(inside & (point == nearest), gains / added, 0)
        side, index = jnp.unravel_index(jnp.argmax(worth), worth.shape)
        helps = worth[side, index] > 0
        step = jnp.where(helps, steps[side, 0], 0)
        return point.at[index].add(step), excess + step * normals[:, index], helps

    point, excess, _ = jax.lax.while_loop(lambda s: s[2], move, (nearest, excess, jnp.array(True)))
    return point, jnp.all(excess <= 0)
