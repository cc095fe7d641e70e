"""One step of `auto`, which has a Newton engine for basins and a network engine for rough losses.

    ask:   begin the engines if they have not begun, and let the one in charge choose its probes
    tell:  scale the losses to the run's unit
           give them to the engine in charge, which moves and gives an answer
           hand over to the other engine, if the loss suits that better
           begin again after a false start, or if the loss has outgrown its unit

A step measures the centre ± each *probe*, and the centre a few times. Where a run has both
engines, both are computed and one is selected, so that a batch of runs can share a program.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome, Step
from rdsa_jax._core.request import Observed, Request, both_ways
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.space import Space, read_space
from rdsa_jax._solvers.auto import choice, false_starts
from rdsa_jax._solvers.auto.beginning import begin_at, follow, starting_point
from rdsa_jax._solvers.auto.departure import check_pair
from rdsa_jax._solvers.auto.losses import ScaledRows, scale_rows, step_loss
from rdsa_jax._solvers.auto.network_step import SignProbes, ask_network, tell_network, weight_sizes
from rdsa_jax._solvers.auto.newton_step import NewtonOutcome, NewtonProbes, ask_newton, tell_newton
from rdsa_jax._solvers.auto.runaway import distance_from_origin, watch_for_runaway
from rdsa_jax._solvers.auto.shape import StepShape
from rdsa_jax._solvers.auto.state import AutoState, StartEvidence
from rdsa_jax._solvers.constraints.blocks import read_rows
from rdsa_jax._solvers.constraints.estimates import use_centres_at_first
from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.newton.state import start_newton

VANISHING_RANGE = 1e-13  # in units, a range of losses whose squares are about to underflow
CONVERGED_PROBES = 1e-3  # in sizes; with longer probes, such a range is not from convergence


class AutoMemo(NamedTuple):
    """What `ask` hands to `tell`."""

    state: AutoState  # with the engines begun
    is_first: Array  # whether they began in this step
    space: Space  # the parameters' sizes, and the fold into their bounds
    newton: NewtonProbes | None  # None for an engine that this run does not use
    network: SignProbes | None


def ask(shape: StepShape, domain: Domain, state: AutoState, step: Step) -> Request:
    is_first = state.steps == 0
    # A run that begins again keeps its origin, and so the sizes of its parameters.
    has_no_origin = is_first & jnp.all(state.origin == 0)
    origin = jnp.where(has_no_origin, step.x, state.origin)
    space = read_space(domain, origin)
    # The driver projects the answer onto known constraints, which must not drag the centre.
    going_on = state if domain.region else follow(state, step.x, space, domain.epsilon)
    # Other points of the box may break known constraints.
    start = step.x if domain.region else false_starts.place_to_try(state, step.x, space)
    state = keep_if(is_first, begin_at(state, start, space), going_on)._replace(origin=origin)

    newton = network = None
    if state.newton is not None:
        newton = ask_newton(shape, space, state, step.key, step.number)
        if state.pending is not None:
            state = state._replace(pending=state.pending._replace(signs=newton.signs))
    # Under constraints the engines keep different records, so a run has the Newton engine alone.
    if state.network is not None and not (state.newton and domain.constraints):
        network = ask_network(shape, domain, space, state, step.key)
    table, centre = _probes_in_charge(state, newton, network)
    midpoint = centre
    if state.start_evidence is not None and not domain.constraints:
        is_in_charge = state.newton_in_charge | (network is None)
        checks_back = state.start_evidence.check_is_due & is_in_charge
        pair = check_pair(state, space)
        table = jnp.where(checks_back, pair.probe, table)
        midpoint = jnp.where(checks_back, pair.midpoint, centre)

    def expand(row: Array) -> Array:
        probe = row if network is None else network.probe_of(row)
        return space.inside(both_ways(midpoint, probe))

    return Request(
        table=table,
        expand=expand,
        points_per_row=2,
        centre=space.inside(centre),
        repeats=shape.all_centres,
        memo=AutoMemo(state=state, is_first=is_first, space=space, newton=newton, network=network),
    )


def _probes_in_charge(
    state: AutoState, newton: NewtonProbes | None, network: SignProbes | None
) -> tuple[Array, Array]:
    """The table of probes, and the unfolded centre, of the engine that is in charge."""
    choices = []
    if newton is not None and state.newton is not None:
        choices.append((newton.plan.probes.reshape(-1, state.answer.size), state.newton.centre))
    if network is not None and state.network is not None:
        choices.append((network.table, state.network.centre))
    return choices[0] if len(choices) == 1 else keep_if(state.newton_in_charge, *choices)


def tell(
    shape: StepShape, domain: Domain, step: Step, request: Request, observed: Observed
) -> Outcome:
    memo: AutoMemo = request.memo
    rows = read_rows(domain, request, observed)
    measured = scale_rows(rows, observed.offset, memo.state.loss_unit, domain.dtype)
    state = _tell_engines(shape, domain, _noted(domain, request, measured), memo, measured)

    succeeded = measured.losses < jnp.inf
    centre_succeeded = succeeded[-request.repeats :]
    # Until a centre has been measured, the run begins again from its best probe.
    has_begun = centre_succeeded.any() | ~memo.is_first
    answer = jnp.where(has_begun, state.answer, _best_probe(request, measured.losses))
    usable = succeeded.any()
    has_exploded = _has_exploded(memo, measured)
    has_begun &= ~has_exploded
    state = state._replace(
        answer=jnp.where(usable & ~has_exploded, answer, step.x),
        false_starts=jnp.where(has_begun, 0, state.false_starts + 1),
        failed_starts=jnp.where(has_begun | usable, 0, state.failed_starts + 1),
    )

    has_outgrown_unit = jnp.array(False)
    if memo.newton is not None:
        has_outgrown_unit = _has_outgrown_unit(shape, memo, measured)
    distance = distance_from_origin(state.answer, state.origin, memo.space)
    state = state._replace(
        findings=watch_for_runaway(state, distance, measured.offset),
        steps=jnp.where(has_begun & ~has_outgrown_unit, state.steps, 0),
        has_outgrown_unit=has_outgrown_unit,
    )

    return Outcome(
        update=state.answer - step.x,
        state=state,
        value=step_loss(observed, measured, request.repeats),
        failures=observed.failures,
        usable=usable,
    )


def _noted(domain: Domain, request: Request, measured: ScaledRows) -> AutoState:
    """The state that `ask` prepared, with what holds whichever engine takes the step."""
    state: AutoState = request.memo.state
    findings = state.findings
    if domain.whole.any() and domain.constraints:
        findings = findings._replace(measured_centre=domain.measured_at(request.centre))
    constraints = state.constraints
    if domain.constraints:
        constraints = use_centres_at_first(constraints, measured.rows[-request.repeats :])
    return state._replace(
        steps=state.steps + 1,
        loss_unit=measured.unit,
        constraints=constraints,
        findings=findings,
    )


def _tell_engines(
    shape: StepShape, domain: Domain, state: AutoState, memo: AutoMemo, measured: ScaledRows
) -> AutoState:
    space = memo.space
    if memo.newton is None:
        assert memo.network is not None
        return tell_network(domain, space, state, memo.network, measured)
    by_newton = tell_newton(shape, domain, space, state, memo.newton, measured)
    if memo.network is None:
        return by_newton.state
    by_network = tell_network(domain, space, state, memo.network, measured)
    return hand_over(state, by_newton, by_network, space)


def hand_over(
    before: AutoState, by_newton: NewtonOutcome, by_network: AutoState, space: Space
) -> AutoState:
    """Keep the step of the engine that was in charge, and choose the engine for the next.

    The idle one stands ready at the other's answer, so that it can take over at any step.
    """
    after_newton = by_newton.state._replace(
        newton_in_charge=~by_newton.is_rough,
        network=NetworkState.start(starting_point(by_newton.state.answer, space)),
    )

    network = by_network.network
    assert network is not None
    smoothness = choice.update_smoothness(before.smoothness, network)
    lengths = space._replace(size=weight_sizes(before, space)).first_probes()
    newton = start_newton(starting_point(by_network.answer, space), lengths)
    pending = before.pending
    after_network = by_network._replace(
        newton_in_charge=smoothness > choice.HANDOVER_SMOOTHNESS,
        smoothness=smoothness,
        # The Newton engine would know nothing of the progress that this one has made.
        start_evidence=StartEvidence.none(lengths.dtype),
        newton=newton._replace(has_seen_signal=network.seen_signal),
        pending=None
        if pending is None
        else pending._replace(filled=jnp.zeros_like(pending.filled)),
    )
    return keep_if(before.newton_in_charge, after_newton, after_network)


def _best_probe(request: Request, losses: Array) -> Array:
    """The end of a probe at which the loss was lowest. It does not write out the others."""
    best = jnp.argmin(losses)
    is_its_row = jnp.arange(request.rows) == best % request.rows
    row = jnp.sum(request.table.T, axis=-1, where=is_its_row)  # Faster than a gather under `vmap`.
    plus, minus = request.expand(row)
    return jnp.where(best < request.rows, plus, minus)


def _has_exploded(memo: AutoMemo, measured: ScaledRows) -> Array:
    """Whether the Newton engine's first step has gone too far off a bound."""
    if memo.newton is None or memo.space.fold is None:
        return jnp.array(False)
    state = memo.state
    probes = memo.newton.plan.probes.reshape(-1, state.answer.size)
    explodes = false_starts.explodes_off_bound(
        state, state.answer, memo.space, probes, measured.losses
    )
    is_in_charge = state.newton_in_charge | (memo.network is None)
    return explodes & memo.is_first & is_in_charge


def _has_outgrown_unit(shape: StepShape, memo: AutoMemo, measured: ScaledRows) -> Array:
    """Whether the loss has fallen so far below its unit that the Newton engine must begin again.

    That waits for the end of a block.
    """
    newton = memo.state.newton
    assert newton is not None and memo.newton is not None
    loss_range = measured.losses.max()  # The lowest is 0.
    is_vanishing = (loss_range > 0) & (loss_range < VANISHING_RANGE)
    ends_block = memo.newton.slice_index == shape.slices - 1
    has_long_probes = jnp.all(newton.extents > CONVERGED_PROBES * memo.space.size)
    is_in_charge = memo.state.newton_in_charge | (memo.network is None)
    return is_vanishing & ends_block & (has_long_probes & is_in_charge)
