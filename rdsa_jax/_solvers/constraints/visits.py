"""A small table of what was measured at points whose integer parameters are whole.

A *visit* is one slot of the table: a point, with the mean loss and constraints measured there.
Probes of integers cannot shrink, so a linear model of a curved constraint never becomes exact.
Where there is a visit, it can overrule that model.

There are V slots, N parameters and M constraints. `domain.whole` marks the integer parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._domain.domain import Domain

# All are empirical.
SUSPECT = 2  # A point is avoided once a constraint there is this many standard errors above 0.
SLOTS = 48  # V for the Newton engine
MOST_WITH_SAME_INTEGERS = 6  # More visits that differ only in reals would crowd out other integers.


class Visits(NamedTuple):
    """Its slots stay empty if no parameter is an integer."""

    points: Array  # (V, N)
    counts: Array  # (V,) the measurements behind each visit's means; 0 in an empty slot
    losses: Array  # (V,) the mean loss, in the objective's own units
    means: Array  # (V, M) the mean constraints, each in its own units
    measurement_variances: Array  # (M,) the variance of one measurement of each constraint
    probe_extents: Array  # (N,) how far one probe can move each parameter: the unit of distance
    none_feasible: Array  # whether the last search for a feasible whole point found none

    @classmethod
    def start(cls, n: int, constraints: int, dtype: DTypeLike, slots: int = SLOTS) -> "Visits":
        """An empty table for `n` parameters and that many `constraints`, before any search.

        Where no table is needed, either number is 0, and it then takes no memory.
        """
        if n == 0 or constraints == 0:
            slots = 0
        return cls(
            points=jnp.zeros((slots, n), dtype),
            counts=jnp.zeros(slots, dtype),
            losses=jnp.zeros(slots, dtype),
            means=jnp.zeros((slots, constraints), dtype),
            measurement_variances=jnp.zeros(constraints, dtype),
            probe_extents=jnp.ones(n if slots else 0, dtype),  # The first round sets them.
            none_feasible=jnp.array(False),
        )

    @property
    def occupied(self) -> Array:
        """Marks the slots that hold a visit."""
        return self.counts > 0

    def squared_distances(self, point: Array) -> Array:
        """From `point` to each visit, in probes². It is infinite for an empty slot."""
        displacements = (self.points - point) / self.probe_extents
        return jnp.where(self.occupied, jnp.sum(displacements**2, axis=1), jnp.inf)

    def with_same_integers(self, domain: Domain, point: Array) -> Array:
        """Marks the visits that differ from `point` in real parameters at most."""
        equal_or_real = (self.points == point) | ~domain.whole
        return jnp.all(equal_or_real, axis=1) & self.occupied

    def nearest_with_same_integers(self, domain: Domain, point: Array) -> Array:
        """Marks the nearest visit with the integers of `point`, or nothing if there is none."""
        candidates = self.with_same_integers(domain, point)
        distances = jnp.where(candidates, self.squared_distances(point), jnp.inf)
        is_nearest = jnp.arange(len(candidates)) == jnp.argmin(distances)
        return candidates & is_nearest


class MeasuredPoints(NamedTuple):
    """Points and what was measured at them, with the same leading axes, or with none for one."""

    points: Array  # (..., N)
    rows: Array  # (..., 1 + M) the loss, and then the constraints


def add_visits(
    domain: Domain, visits: Visits, measured: MeasuredPoints, centre: Array, answer: Array
) -> Visits:
    """Enter measurements one by one, so that the table keeps the points nearest the `centre`.

    The `answer`'s own visit is never evicted, as it may be the only feasible one.
    """
    evictable = ~visits.nearest_with_same_integers(domain, answer)

    def add_one(table: Visits, new: MeasuredPoints) -> tuple[Visits, None]:
        at_same_point = jnp.all(table.points == new.points, axis=1) & table.occupied
        is_repeat = at_same_point.any()
        evicted = _slot_to_evict(domain, table, new.points, centre, evictable)
        slot = jnp.where(is_repeat, jnp.argmax(at_same_point), evicted)
        return _write_slot(table, slot, new, is_repeat), None

    visits, _ = jax.lax.scan(add_one, visits, measured)
    return visits


def _slot_to_evict(
    domain: Domain, visits: Visits, point: Array, centre: Array, evictable: Array
) -> Array:
    """The slot for a new `point`: an empty one, or else the visit farthest from the `centre`.

    Once the point's integers have their quota of visits, it can only replace one of those.
    """
    same_integers = visits.with_same_integers(domain, point)
    is_below_quota = same_integers.sum() < MOST_WITH_SAME_INTEGERS
    candidates = evictable & (same_integers | is_below_quota)
    distances = visits.squared_distances(centre)  # An empty slot is infinitely far.
    return jnp.argmax(jnp.where(candidates, distances, -1))


def _write_slot(visits: Visits, slot: Array, new: MeasuredPoints, is_repeat: Array) -> Visits:
    """Average one measurement into a `slot`, which starts afresh unless the point is a repeat.

    A measurement that failed changes nothing.
    """
    old_count = is_repeat * visits.counts[slot]
    old_loss = is_repeat * visits.losses[slot]
    old_means = is_repeat * visits.means[slot]

    count = old_count + 1
    loss = old_loss + (new.rows[0] - old_loss) / count
    means = old_means + (new.rows[1:] - old_means) / count

    succeeded = jnp.isfinite(new.rows).all()
    written = (jnp.arange(len(visits.counts)) == slot) & succeeded
    return visits._replace(
        points=jnp.where(written[:, None], new.points, visits.points),
        counts=jnp.where(written, count, visits.counts),
        losses=jnp.where(written, loss, visits.losses),
        means=jnp.where(written[:, None], means, visits.means),
    )
