"""Every step after the first: measure the proposed centre and pairs around it, learn, propose.

The centre is the candidate for the next iterate. It gives the linear model its intercept. A pair
is two probes on a line through the centre, and gives the model a slope. Each measurement has a
vector of outputs: the residuals, and then the constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome, Step
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.best_points import guard_with_best_iterate, remember_best_probe
from rdsa_jax._solvers.least_squares.covariance import (
    add_influences,
    centre_influences,
    pair_influences,
)
from rdsa_jax._solvers.least_squares.design import ITERATE_ROW, PointCounts, StepDesign, design_step
from rdsa_jax._solvers.least_squares.finish import finish_step
from rdsa_jax._solvers.least_squares.learn_centres import learn_from_centre
from rdsa_jax._solvers.least_squares.learn_pairs import learn_from_pairs
from rdsa_jax._solvers.least_squares.measurements import (
    CentreSample,
    StepMeasurements,
    pool_repeats,
    read_measurements,
    sample_under_common_noise,
)
from rdsa_jax._solvers.least_squares.norms import norm
from rdsa_jax._solvers.least_squares.pairs import PairDifferences, fit_parabolas
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges, read_ranges
from rdsa_jax._solvers.least_squares.state import FitState, with_start

# Pairs around a rejected centre still count, unless its residuals' norm is this many times the
# intercept's. Tuned.
FAR_OFF_CENTRE = 2


class StepMemo(NamedTuple):
    """What `ask_step` worked out and `tell_step` needs again."""

    state: FitState  # as it was before the step, but with the start put in
    ranges: ParameterRanges
    design: StepDesign


class StepPairs(NamedTuple):
    """What a step's pairs showed."""

    differences: PairDifferences
    failed: Array  # (pairs,), those that would have counted if both probes had succeeded


def ask_step(domain: Domain, state: FitState, step: Step, counts: PointCounts) -> Request:
    """The points to measure. If no step has been told yet, the fit starts at `step.x`."""
    has_started = state.age > 0
    if_starting = with_start(state, domain, start=step.x, iterate=domain.measured_at(step.x))
    state = keep_if(has_started, state, if_starting)

    ranges = read_ranges(domain, state.start, state.iterate)
    design = design_step(state, domain, ranges, counts, step.number)
    memo = StepMemo(state=state, ranges=ranges, design=design)
    return Request.at(design.points, centre=design.centre, memo=memo)


def tell_step(domain: Domain, step: Step, memo: StepMemo, observed: Observed) -> Outcome:
    """Learn from the step's measurements, and propose the next centre."""
    before = memo.state
    design = memo.design
    measured = read_measurements(domain, design.points, observed)

    sample = _centre_sample(before, domain, design, measured)
    state, accepted = learn_from_centre(before, domain, sample)
    iterate_outputs = _latest_outputs_at_iterate(before, domain, measured)
    state = state._replace(last_outputs=jnp.where(accepted, sample.mean, iterate_outputs))

    centre_outputs = _outputs_at_centre(state, domain, sample, accepted)
    centre_is_relevant = accepted | _is_near_intercept(state, sample)
    pairs = _read_pairs(design, measured, centre_outputs, centre_is_relevant)
    state, correction = learn_from_pairs(state, memo.ranges, pairs.differences, pairs.failed)

    of_centres = centre_influences(state, _centre_innovations(before, design, measured), accepted)
    of_pairs = pair_influences(state, correction, design.centre)
    state = add_influences(state, domain, jnp.concatenate([of_centres, of_pairs]))

    is_measured_probe = measured.succeeded & ~design.is_central
    state = remember_best_probe(state, domain, measured, is_measured_probe)
    state = state._replace(centre_failure_rate=_centre_failure_rate(before, design, measured))
    state = state._replace(sweep_position=design.next_sweep_position)
    state = guard_with_best_iterate(state, domain)
    return finish_step(before, state, domain, step.x, measured.succeeded)


def _centre_sample(
    state: FitState, domain: Domain, design: StepDesign, measured: StepMeasurements
) -> CentreSample:
    """The mean and the noise of what the step measured at its centre."""
    if domain.common_random_numbers:
        return sample_under_common_noise(state, design.centre, measured)
    is_repeat = measured.succeeded & design.is_central
    return pool_repeats(design.centre, measured.outputs, is_repeat)


def _latest_outputs_at_iterate(
    state: FitState, domain: Domain, measured: StepMeasurements
) -> Array:
    """The old iterate's latest measurement. Only under common random numbers is there a new one."""
    was_measured_again = domain.common_random_numbers & measured.succeeded[ITERATE_ROW]
    return jnp.where(was_measured_again, measured.outputs[ITERATE_ROW], state.last_outputs)


def _outputs_at_centre(
    state: FitState, domain: Domain, sample: CentreSample, accepted: Array
) -> Array:
    """The centre's outputs, for the probes to be compared with.

    The model's average is the more precise, if it includes this centre. Under common random
    numbers the step's own measurement is better still, as it shares the probes' noise.
    """
    has_independent_noise = not domain.common_random_numbers
    return jnp.where(accepted & has_independent_noise, state.predict(sample.point), sample.mean)


def _is_near_intercept(state: FitState, sample: CentreSample) -> Array:
    """Whether the centre was measured, with residuals not much larger than the model's."""
    centre_norm = norm(state.residuals_of(sample.mean))
    intercept_norm = norm(state.residuals_of(state.intercept.mean))
    return (sample.size > 0) & (centre_norm < FAR_OFF_CENTRE * intercept_norm)


def _read_pairs(
    design: StepDesign, measured: StepMeasurements, centre_outputs: Array, centre_is_relevant: Array
) -> StepPairs:
    """Each pair's finite differences. None counts unless its centre is relevant to the model."""
    measures_slope = design.probing & ~design.tests_interaction & centre_is_relevant
    both_succeeded = design.holds_for_both_probes(measured.succeeded)
    differences = fit_parabolas(
        direction_indices=design.direction_indices,
        positions=design.positions,
        offsets=design.by_pair(measured.points - design.centre),
        changes=design.by_pair(measured.outputs - centre_outputs),
        usable=measures_slope & both_succeeded,
        as_chord=design.as_chord,
    )
    return StepPairs(differences=differences, failed=measures_slope & ~both_succeeded)


def _centre_innovations(before: FitState, design: StepDesign, measured: StepMeasurements) -> Array:
    """Each measurement of the centre less what was predicted `before` it. Other rows are zero."""
    is_repeat = measured.succeeded & design.is_central
    return (measured.outputs - before.predict(design.centre)) * is_repeat[:, None]


def _centre_failure_rate(before: FitState, design: StepDesign, measured: StepMeasurements) -> Array:
    """The running share of failed measurements at centres that should be safe.

    The latest step gets a share of 1/(age + 2), where age counts the steps since the averages
    restarted. A long move does not count, as it may fail because of where it went.
    """
    old_rate = before.centre_failure_rate
    latest_rate = jnp.sum(design.is_central & ~measured.succeeded) / design.is_central.sum()
    is_short_move = ~before.proposal.is_long
    steps_averaged = before.age + 2
    change = is_short_move * (latest_rate - old_rate) / steps_averaged
    return old_rate + change.astype(old_rate.dtype)
