"""Whole numbers under constraints, where what was measured decides the answer."""

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import PRECISION
from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.constraints import lagrangian, safe_side, visits
from rdsa_jax._solvers.constraints.lagrangian import Limits
from rdsa_jax._solvers.constraints.visits import Visits
from rdsa_jax._solvers.network import many
from rdsa_jax._solvers.statistics import SURE

FORGOTTEN = 0.25  # in measurements, the weight at which a visit is dropped


def note_visits(
    domain: Domain, space: Space, state: AutoState, limits: Limits, points: Array, rows: Array
) -> Limits:
    """Keep the losses and levels that a step's blocks measured, each with its rounded point."""
    basin, n = state.basin, state.origin.size
    assert basin is not None
    if domain.common_random_numbers:  # Under one seed, a repeat is no new evidence.
        points, rows = points[:1, : 2 * n + 1], rows[:1, : 2 * n + 1]
    variances = limits.duals.level_variances * (rows.shape[1] - 2 * n)
    seen = limits.visits._replace(variances=variances, spacing=basin.extents)
    points = jax.vmap(domain.measured_at)(jnp.concatenate(points))
    points = jnp.where(domain.whole, points, space.unfolded(points))
    answer = state.findings.point
    seen = visits.record(domain, seen, basin.centre, answer, points, jnp.concatenate(rows))
    return limits._replace(visits=seen)


def round_by_visits(
    domain: Domain, space: Space, limits: Limits, z: Array, x: Array
) -> tuple[Array, Array, Limits]:
    """Round the answer, `z` before folding and `x` after, to where the constraints are met."""
    z, noisy, region = (
        jnp.where(domain.whole, x, z),
        lagrangian.measured(domain, limits),
        domain.region,
    )
    known = None if region is None else region.rows_of_integers(domain.rounded(x))
    chosen, met = safe_side.nearest_met(domain, limits.visits, limits.linear, noisy, z, known)
    shown = jnp.where(domain.whole, chosen, jnp.where(chosen == z, x, space.inside(chosen)))
    if region is not None:
        shown, before = region.project(shown, jnp.asarray(domain.whole)), shown
        chosen = jnp.where(shown == before, chosen, space.unfolded(shown))
        met &= region.excess(shown) <= 1
    z, x = keep_if(met, (chosen, shown), (z, x))
    levels, _ = visits.levels_by_visits(domain, limits.visits, limits.linear, z)
    amendment = levels - limits._replace(amendment=0 * levels).levels_at(z)
    return z, x, limits._replace(amendment=amendment, visits=limits.visits._replace(unmet=~met))


def pool_centre(
    domain: Domain, seen: Visits, centre: Array, rows: Array, memory: Array, spare: Array
) -> Visits:
    """Average a `centre` and its `rows` into the visit with its integers, or the `spare` one."""
    good, alike = rows[:, :1] < jnp.inf, seen.share_integers(domain, centre)
    count = 1 if domain.common_random_numbers else good.sum(dtype=rows.dtype)
    total = jnp.minimum(jnp.sum(seen.counts, where=alike) + count, count * memory)
    written, mean = jnp.where(alike.any(), alike, spare) & good.any(), rows.mean(0, where=good)

    def averaged(old: Array, new: Array) -> Array:
        new = jnp.where(alike.any(), old + count / total * (new - old), new)
        return jnp.where(written, new.T, old.T).T

    return seen._replace(
        places=averaged(seen.places, centre),
        counts=jnp.where(written, total, seen.counts),
        losses=averaged(seen.losses, mean[:1]),
        means=averaged(seen.means, mean[1:]),
    )


def choose_centre(
    domain: Domain, state: AutoState, limits: Limits, x: Array, rows: Array
) -> tuple[Array, Limits]:
    """Under noisy constraints, replace `x` by the best centres whose `rows` have met them.

    The network engine stores no slopes that could carry a level to other whole numbers.
    """
    network, centre, seen = state.network, state.findings.centre, limits.visits
    assert network is not None
    slots, memory = jnp.arange(len(seen.counts)), 1 + many.TAIL * network.steps
    turn = (network.steps.astype("int32") - slots) % len(slots)
    spare = slots == jnp.argmax(jnp.where(seen.share_integers(domain, state.shown), -1, turn))
    if not domain.whole.all():  # Real parameters have moved on since, so old visits fade out.
        faded = seen.counts * jnp.exp(-1 / memory)
        seen = seen._replace(counts=jnp.where(faded > FORGOTTEN, faded, 0))
    seen = pool_centre(domain, seen, centre, rows, memory, spare)
    limits, noisy = limits._replace(visits=seen), lagrangian.measured(domain, limits)
    if not noisy.any():
        return x, limits
    counts, variances = jnp.maximum(seen.counts, 1), limits.duals.level_variances
    errors = jnp.sqrt(variances * len(rows) / counts[:, None])
    levels = safe_side.wary_levels(seen.means, errors, jnp.sqrt(variances / memory))
    met = jnp.all((levels <= PRECISION) | ~noisy, axis=1) & (seen.counts > 0)
    if domain.region is not None:
        met &= jnp.all(jax.vmap(domain.region.rows_of_integers)(seen.places)[0] <= 0, axis=1)
    noise = network.jitter if domain.common_random_numbers else network.noise
    ceilings = jnp.where(met, seen.losses + SURE * state.unit * jnp.sqrt(noise / counts), jnp.inf)
    best = jnp.where(
        met.any(), jnp.argmin(ceilings), jnp.argmax(seen.share_integers(domain, centre))
    )
    found = limits._replace(
        amendment=seen.means[best] - limits.duals.mean_levels,
        errors=jnp.maximum(errors[best], limits.errors),
    )
    return keep_if(seen.counts[best] > 0, (seen.places[best], found), (x, limits))
