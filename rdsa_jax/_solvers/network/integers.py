"""The network engine's answer when there are integers and constraints c(x) ≤ 0.

That engine stores no gradients that could carry a constraint's value to other whole numbers. So
its answer must be a point where it has measured. It keeps a small table of *visits*, each the mean
of the centres that had the same integers, with the mean loss and constraints measured there.

    each step:
        if there are real parameters, fade the old visits
        average the centre into the visit with its integers, or start a new visit
        answer = the feasible visit whose loss has the lowest upper bound,
                 or if none is feasible, the centre's own visit

There are V slots for visits, N parameters and M constraints. *Noisy* constraints are those that
the objective returns. `domain.whole` marks the integers, and `domain.region` has the other, *known*
constraints.

SURE is the number of standard errors that makes a difference real.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import PRECISION
from rdsa_jax._solvers.constraints.kinds import noisy_mask
from rdsa_jax._solvers.constraints.prediction import cautious_values
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.constraints.visits import Visits
from rdsa_jax._solvers.network.engine import AVERAGED_SHARE
from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.statistics import SURE, blend

LEAST_COUNT = 0.25  # in measurements, the weight at which a fading visit is dropped; empirical


class MeasuredCentre(NamedTuple):
    """A step's centre, and its repeated measurements."""

    point: Array  # (N,) with its integers rounded
    rows: Array  # (repeats, 1 + M) the objective's loss, or ∞ for a failure, and the constraints
    loss_unit: Array  # the engine's unit of loss, in the objective's units


class ChosenAnswer(NamedTuple):
    """The answer to give, and what is known of the constraints there."""

    point: Array  # (N,)
    constraints: ConstraintState  # which reports the values and errors at that point


def record_centre(
    domain: Domain, network: NetworkState, visits: Visits, centre: MeasuredCentre, answer: Array
) -> Visits:
    """Enter a step's `centre` in the table, without evicting the current `answer`'s visit."""
    memory = _memory(network)
    spare_slot = _spare_slot(domain, visits, network.steps, answer)
    has_real_parameters = not domain.whole.all()
    if has_real_parameters:  # They move on, so an old visit says less and less.
        faded_counts = visits.counts * jnp.exp(-1 / memory)
        visits = visits._replace(counts=jnp.where(faded_counts > LEAST_COUNT, faded_counts, 0))
    return _average_in(domain, visits, centre, memory, spare_slot)


def _memory(network: NetworkState) -> Array:
    """In steps, how far back a visit's means reach: about as far as the engine's own answer."""
    return 1 + AVERAGED_SHARE * network.steps


def _spare_slot(domain: Domain, visits: Visits, steps: Array, answer: Array) -> Array:
    """(V,) Marks the slot for a new visit. Slots take turns, but the `answer`'s is passed over."""
    slots = jnp.arange(len(visits.counts))
    steps_since_turn = (steps.astype("int32") - slots) % len(slots)
    holds_answer = visits.with_same_integers(domain, answer)
    return slots == jnp.argmax(jnp.where(holds_answer, -1, steps_since_turn))


def _average_in(
    domain: Domain, visits: Visits, centre: MeasuredCentre, memory: Array, spare_slot: Array
) -> Visits:
    """Average a `centre` into the visit with its integers, or else write it to the `spare_slot`.

    A visit weighs at most `memory` steps. If every measurement failed, nothing is written.
    """
    succeeded = centre.rows[:, :1] < jnp.inf
    mean_row = centre.rows.mean(axis=0, where=succeeded)
    # Under one seed, a repeat is no new evidence.
    new_count = 1 if domain.common_random_numbers else succeeded.sum(dtype=centre.rows.dtype)

    own_slot = visits.with_same_integers(domain, centre.point)
    is_revisit = own_slot.any()
    old_count = jnp.sum(visits.counts, where=own_slot)
    total_count = jnp.minimum(old_count + new_count, new_count * memory)
    written = jnp.where(is_revisit, own_slot, spare_slot) & succeeded.any()

    def updated(column: Array, new: Array) -> Array:
        """A `column` of the table, with `new` averaged into the written slot."""
        averaged = jnp.where(is_revisit, blend(column, new, new_count / total_count), new)
        return jnp.where(written, averaged.T, column.T).T  # Transposed, the slots broadcast.

    return visits._replace(
        points=updated(visits.points, centre.point),
        counts=jnp.where(written, total_count, visits.counts),
        losses=updated(visits.losses, mean_row[:1]),
        means=updated(visits.means, mean_row[1:]),
    )


def choose_answer(
    domain: Domain,
    network: NetworkState,
    constraints: ConstraintState,
    centre: MeasuredCentre,
    fallback: Array,
) -> ChosenAnswer:
    """The best feasible visit, once `record_centre` has entered this step's `centre`.

    The `fallback` stands if no constraint is noisy, or if there is no visit to choose.
    """
    unchanged = ChosenAnswer(point=fallback, constraints=constraints)
    if not noisy_mask(domain, constraints.size).any():
        return unchanged

    visits = constraints.visits
    errors = _visit_errors(constraints, repeats=len(centre.rows))
    feasible = _is_feasible(domain, constraints, errors, _memory(network))
    ceilings = _loss_ceilings(domain, network, visits, centre.loss_unit)
    best_feasible = jnp.argmin(jnp.where(feasible, ceilings, jnp.inf))
    centres_own = jnp.argmax(visits.with_same_integers(domain, centre.point))
    slot = jnp.where(feasible.any(), best_feasible, centres_own)

    at_visit = constraints._replace(
        visit_corrections=visits.means[slot] - constraints.means,
        errors=jnp.maximum(errors[slot], constraints.errors),
    )
    chosen = ChosenAnswer(point=visits.points[slot], constraints=at_visit)
    return keep_if(visits.counts[slot] > 0, chosen, unchanged)


def _visit_errors(constraints: ConstraintState, repeats: int) -> Array:
    """(V, M) The standard errors of the visits' mean constraints."""
    # A block's value is the mean of a step's `repeats` measurements at its centre.
    measurement_variances = constraints.block_variances * repeats
    counts = jnp.maximum(constraints.visits.counts, 1)
    return jnp.sqrt(measurement_variances / counts[:, None])


def _is_feasible(
    domain: Domain, constraints: ConstraintState, errors: Array, memory: Array
) -> Array:
    """(V,) Which visits meet the noisy constraints, and the known ones that only integers move.

    A visit whose `errors` exceed those of a full `memory` of steps must be further inside.
    """
    visits = constraints.visits
    usual_errors = jnp.sqrt(constraints.block_variances / memory)
    values = cautious_values(visits.means, errors, usual_errors)
    is_known = ~noisy_mask(domain, constraints.size)
    feasible = jnp.all((values <= PRECISION) | is_known, axis=1) & visits.occupied
    if domain.region is None:
        return feasible

    known_values, _ = jax.vmap(domain.region.rows_of_integers)(visits.points)
    return feasible & jnp.all(known_values <= 0, axis=1)


def _loss_ceilings(
    domain: Domain, network: NetworkState, visits: Visits, loss_unit: Array
) -> Array:
    """(V,) An upper confidence bound on each visit's loss, in the objective's units."""
    # Under one seed a step's centres agree, so only the scatter between steps shows the noise.
    variance = network.loss_variance if domain.common_random_numbers else network.noise_variance
    standard_errors = jnp.sqrt(variance / jnp.maximum(visits.counts, 1))
    return visits.losses + SURE * loss_unit * standard_errors
