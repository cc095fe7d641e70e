"""Noisy constraints at whole numbers, where what was measured overrules the linear model.

Probes of integers cannot shrink, so the model of a curved constraint never becomes exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import BROKEN
from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain

SUSPECT = 2  # standard errors at which rounding steers clear, before a constraint counts as broken
_KEPT = 48  # points
_ALIKE = 6  # the most that differ only in real parameters, and would crowd out other integers
_WARY = 3  # times the misfit seen, as rounding picks the moves that the model overrates most
_CREDIT = 0.5  # the share of a fall along the normals that is believed, as they may be too steep
_SLOPE_DOUBT = 1 / 8  # the variance of a normal along a probe, over that of one measurement


class Visits(NamedTuple):
    """The measured points nearest the centre. It stays empty if no parameter is an integer."""

    places: Array  # a row for each point
    counts: Array
    losses: Array  # the mean at each point
    means: Array  # a row of levels for each point
    variances: Array  # of one measurement of each level
    spacing: Array  # the probes' extents, in which distances are counted
    unmet: Array  # No whole numbers near the answer are known to meet the constraints.

    @classmethod
    def start(cls, n: int, count: int, dtype: Any, kept: int = _KEPT) -> "Visits":
        kept = kept if n and count else 0
        shapes = (kept, n), (kept,), (kept,), (kept, count), (count,)
        places, counts, losses, means, variances = (jnp.zeros(shape, dtype) for shape in shapes)
        spacing = jnp.ones(n if kept else 0, dtype)
        return cls(places, counts, losses, means, variances, spacing, jnp.array(False))

    def distances(self, point: Array) -> Array:
        """Squared, and infinite for an empty row."""
        squares = jnp.sum(((self.places - point) / self.spacing) ** 2, axis=1)
        return jnp.where(self.counts > 0, squares, jnp.inf)

    def share_integers(self, domain: Domain, point: Array) -> Array:
        return jnp.all((self.places == point) | ~domain.whole, axis=1) & (self.counts > 0)

    def nearest_alike(self, domain: Domain, point: Array) -> Array:
        """Marks the nearest row with the integers of `point`, if there is one."""
        alike = self.share_integers(domain, point)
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


def record(
    domain: Domain, visits: Visits, centre: Array, answer: Array, points: Array, rows: Array
) -> Visits:
    """Add rows of the loss and the levels. A new point takes the place of the farthest.

    The `answer`'s own row stays, as it may be the only one that meets the constraints.
    """
    spare = ~visits.nearest_alike(domain, answer)

    def add(old: Visits, measurement: tuple[Array, Array]) -> tuple[Visits, None]:
        point, row = measurement
        same = jnp.all(old.places == point, axis=1) & (old.counts > 0)
        alike = old.share_integers(domain, point)
        rivals = spare & (alike | (alike.sum() < _ALIKE))
        farthest = jnp.argmax(jnp.where(rivals, old.distances(centre), -1))
        slot = jnp.where(same.any(), jnp.argmax(same), farthest)
        count, mean = same.any() * old.counts[slot] + 1, same.any() * old.means[slot]
        loss = same.any() * old.losses[slot]
        written = (jnp.arange(len(same)) == slot) & jnp.isfinite(row).all()
        return old._replace(
            places=jnp.where(written[:, None], point, old.places),
            counts=jnp.where(written, count, old.counts),
            losses=jnp.where(written, loss + (row[0] - loss) / count, old.losses),
            means=jnp.where(written[:, None], mean + (row[1:] - mean) / count, old.means),
        ), None

    return jax.lax.scan(add, visits, (points, rows))[0]


def levels_by_visits(
    domain: Domain, visits: Visits, model: Linear, point: Array
) -> tuple[Array, Array]:
    """The levels at `point`, and their errors."""
    misfits = visits.means - jax.vmap(model.at)(visits.places)
    noise = visits.variances / jnp.maximum(visits.counts, 1)[:, None]
    distances = visits.distances(point)
    same = visits.share_integers(domain, point)

    # Without a measurement, the model may be more hopeful than it surely is next door.
    near = jax.lax.top_k(-distances, min(2 * point.size, _KEPT))[1]
    hopeful = misfits - BROKEN * jnp.sqrt(noise + model.errors**2)
    margin = jnp.max(hopeful[near], axis=0, where=visits.counts[near, None] > 0, initial=0)
    margin *= _WARY

    own = jnp.argmax(visits.nearest_alike(domain, point))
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
