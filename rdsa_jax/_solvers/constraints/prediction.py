"""The noisy constraints c(x) ≤ 0 at a point with whole integers, by model and by measurement.

There are two sources: a linear model, whose gradients are called *normals*, and a table of
*visits*, which are points with the means measured there. A visit's *misfit* is its mean minus the
model's value. Mistakes are made on the high side, as too low a value would pass for feasible:

    margin = a multiple of the largest sure misfit among the visits nearby
    if no visit has the point's integers:
        value = model + margin
    else:
        take the nearest such visit, and carry its mean to the point's real parameters
        if it agrees with model + margin, average the two by their precisions

There are V visits and M constraints. Values are in each constraint's own units.

BROKEN is the number of standard errors that proves a violation or a misfit. SUSPECT is the smaller
number that is enough to avoid a point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import BROKEN
from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.constraints.linear_model import LinearModel
from rdsa_jax._solvers.constraints.visits import SLOTS, SUSPECT, Visits

# All are empirical.
NEIGHBOURS_PER_PARAMETER = 2  # sets how many of the nearest visits count as nearby
MARGIN_PER_MISFIT = 3  # above 1, since rounding picks the moves that the model overrates most
BELIEVED_FALL = 0.5  # the share of a fall along the normals that counts, as they may be too steep
SLOPE_VARIANCE = 1 / 8  # of a normal along one probe, over the variance of one measurement


class Prediction(NamedTuple):
    """The constraints at one point."""

    values: Array  # (M,)
    errors: Array  # (M,) their standard errors


class Misfits(NamedTuple):
    """How far each visit lies above the linear model. All are (V, M)."""

    measured: Array  # the visit's mean minus the model's value
    variances: Array  # of the visit's mean
    at_least: Array  # a lower confidence bound on the true misfit


def predict_constraints(
    domain: Domain, visits: Visits, model: LinearModel, point: Array
) -> Prediction:
    """The constraints at `point`, as in the pseudocode above."""
    misfits = _misfits(visits, model)
    margin = _margin(visits, misfits, point)
    by_model = model.at(point) + margin

    same_integers = visits.with_same_integers(domain, point)
    slot = jnp.argmax(visits.nearest_with_same_integers(domain, point))
    carried = _carried_means(visits, model, slot, point)
    by_visit = carried + _carrying_error(visits, misfits, same_integers, slot, point)

    disagreement = misfits.measured[slot] - margin  # the visit minus (model + margin), at the visit
    visit_variances = misfits.variances[slot]
    model_variances = _model_variances(visits, model, point) + margin**2
    agrees = disagreement**2 < BROKEN**2 * (visit_variances + model.errors**2)
    weight_by_precision = divided(model_variances, model_variances + visit_variances)
    visit_weight = jnp.where(agrees, weight_by_precision, 1)
    averaged = by_visit - (1 - visit_weight) * disagreement

    was_visited = same_integers.any()
    return Prediction(
        values=jnp.where(was_visited, averaged, by_model),
        errors=jnp.where(was_visited, jnp.sqrt(visit_weight * visit_variances), model.errors),
    )


def _misfits(visits: Visits, model: LinearModel) -> Misfits:
    """Hold every visit against the model. Entries for empty slots mean nothing."""
    measured = visits.means - jax.vmap(model.at)(visits.points)
    variances = visits.measurement_variances / jnp.maximum(visits.counts, 1)[:, None]
    errors = jnp.sqrt(variances + model.errors**2)
    return Misfits(measured=measured, variances=variances, at_least=measured - BROKEN * errors)


def _margin(visits: Visits, misfits: Misfits, point: Array) -> Array:
    """(M,) What to add to the model at `point`, given how much too low it surely is nearby."""
    neighbour_count = min(NEIGHBOURS_PER_PARAMETER * point.size, SLOTS)
    _, neighbours = jax.lax.top_k(-visits.squared_distances(point), neighbour_count)
    occupied = visits.counts[neighbours, None] > 0
    worst_misfit = jnp.max(misfits.at_least[neighbours], axis=0, where=occupied, initial=0)
    return MARGIN_PER_MISFIT * worst_misfit


def _model_variances(visits: Visits, model: LinearModel, point: Array) -> Array:
    """(M,) The model's variance at `point`: its mean's, plus its slopes' times the distance²."""
    probes_from_anchors = (point[:, None] - model.anchors) / visits.probe_extents[:, None]
    squared_distances = jnp.sum(probes_from_anchors**2, axis=0)
    slope_variances = SLOPE_VARIANCE * visits.measurement_variances
    return model.errors**2 + slope_variances * squared_distances


def _carried_means(visits: Visits, model: LinearModel, slot: Array, point: Array) -> Array:
    """(M,) The means of the visit in `slot`, carried to `point` along the normals."""
    change = matmul(point - visits.points[slot], model.normals)
    believed_change = jnp.where(change < 0, BELIEVED_FALL * change, change)
    return visits.means[slot] + believed_change


def _carrying_error(
    visits: Visits, misfits: Misfits, same_integers: Array, slot: Array, point: Array
) -> Array:
    """(M,) How much too low the normals may be, on the way from the visit in `slot` to `point`.

    The other visits with the `same_integers` show it: true normals would give all one misfit.
    What each has surely more is scaled by (the slot's distance to the point) / (its own distance).
    """
    slot_errors = jnp.sqrt(misfits.variances[slot])
    extra_misfits = misfits.at_least - misfits.measured[slot] - BROKEN * slot_errors

    squared_distances = visits.squared_distances(point)
    of_other_visits = jnp.where(same_integers, squared_distances, 0)
    distance_ratios = jnp.sqrt(divided(squared_distances[slot], of_other_visits))
    scaled_misfits = extra_misfits * distance_ratios[:, None]
    return jnp.max(scaled_misfits, axis=0, where=same_integers[:, None], initial=0)


def cautious_values(values: Array, errors: Array, usual_errors: Array) -> Array:
    """Values to compare with 0, when one of many points is to be chosen as feasible.

    An error up to the usual one excuses a value, and any error beyond that counts against it.
    Otherwise, among points that were measured once, some would look feasible by luck.
    """
    excuse = SUSPECT * jnp.minimum(errors, usual_errors)
    penalty = SUSPECT * jnp.maximum(errors - usual_errors, 0)
    return values + penalty - excuse
