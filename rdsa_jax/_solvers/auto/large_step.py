"""One step of `auto` on a large model: the network engine alone, leaf by leaf.

    ask:   begin the engine if it has not begun, or follow parameters that something else has moved
           probes = random signs · probe length · each parameter's size
    tell:  scale the losses to the run's unit
           move = Σ weight · probe, with each weight against its probe's slope
           begin again from the best probe, if no centre has yet been measured

The rules are those of `step.py` and `network_step.py`, which work on one flat vector. What differs
is that a large leaf's signs are of low rank, and that its parameters then share one *size*, the
distance over which they are expected to matter. The engine works on *unfolded* points, which each
leaf's `Space` maps into its bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome, Step
from rdsa_jax._core.leaves import LARGE, Factored, Leaves, largest, shifted, written_out
from rdsa_jax._core.request import LeafRequest, Observed
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain, DomainPart
from rdsa_jax._domain.space import Space, read_space
from rdsa_jax._schemes.by_leaf import Signs
from rdsa_jax._solvers.auto import choice
from rdsa_jax._solvers.auto.beginning import Displacement, starting_point
from rdsa_jax._solvers.auto.losses import scale_rows, step_loss
from rdsa_jax._solvers.auto.network_step import next_length, probe_lengths, weight_sizes
from rdsa_jax._solvers.auto.newton_step import ON_BOUND
from rdsa_jax._solvers.auto.runaway import distance_from_origin, watch_for_runaway
from rdsa_jax._solvers.auto.shape import StepShape
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.network import engine
from rdsa_jax._solvers.network.check_back import checked
from rdsa_jax._solvers.network.observation import observe
from rdsa_jax._solvers.network.state import NetworkState

# The default's probes are long. In `benchmarks.large_scores`, rank 1 then learns digits a little
# worse than dense signs do. Each further rank adds about a tenth to a step's time.
RANK = 2
LEAST_SAVING = 8  # the entries of a leaf over the sum of its sides, from which low rank pays


class _Leaf(NamedTuple):
    """How one leaf is probed in this step."""

    space: Space
    sizes: Array  # of its parameters, or one for them all
    lengths: Array  # of the probes, likewise


class LargeMemo(NamedTuple):
    """What `ask` hands to `tell`."""

    state: AutoState  # with the engine begun
    is_first: Array  # whether it began in this step
    leaves: list[_Leaf]
    signs: Signs


def ask(shape: StepShape, domain: Domain, state: AutoState, step: Step) -> LeafRequest:
    is_first = state.steps == 0
    # A run that begins again keeps its origin, and so the sizes of its parameters.
    has_origin = ~is_first | largest([leaf != 0 for leaf in state.origin])
    origin = keep_if(has_origin, state.origin, step.x)
    parts = domain.parts(origin)
    spaces = [read_space(part, leaf) for part, leaf in parts]

    begun = _begun(state, step.x, spaces, is_first)
    going_on = _following(state, domain, step.x, spaces)
    state = keep_if(is_first, begun, going_on)._replace(origin=origin)
    assert state.network is not None
    centre = state.network.centre

    ranks = tuple(_rank_for(part, leaf) for part, leaf in parts)
    signs = Signs.draw(like=centre, count=shape.all_pairs, key=step.key, ranks=ranks)
    leaves = [
        _probed_leaf(state, part, space, rank)
        for (part, _), space, rank in zip(parts, spaces, ranks, strict=True)
    ]

    def point(index: Array) -> tuple[Array | Factored, ...]:
        # The plus ends come first, then the minus ends, and then the centres.
        end = jnp.array([1, -1, 0], domain.dtype)[jnp.minimum(index // signs.count, 2)]
        directions = signs.direction(index % signs.count)
        return tuple(
            leaf.space.inside(shifted(middle, end * leaf.lengths, direction))  # type: ignore[arg-type]
            for leaf, middle, direction in zip(leaves, centre, directions, strict=True)
        )

    return LeafRequest(
        point=point,
        rows=signs.count,
        points_per_row=2,
        centre=tuple(map(Space.inside, spaces, centre)),
        repeats=shape.all_centres,
        memo=LargeMemo(state=state, is_first=is_first, leaves=leaves, signs=signs),
    )


def _rank_for(part: DomainPart, leaf: Array) -> int | None:
    """None stands for dense signs. A probe that is folded or rounded has full rank anyway."""
    is_plain = part.box is None and part.period is None and not part.whole
    saves = leaf.size >= LEAST_SAVING * sum(leaf.shape)
    return RANK if is_plain and leaf.size >= LARGE and saves else None


def _probed_leaf(state: AutoState, part: DomainPart, space: Space, rank: int | None) -> _Leaf:
    sizes = weight_sizes(state, space)
    if rank is not None:
        sizes = jnp.sqrt(jnp.mean(sizes**2))
    return _Leaf(space=space, sizes=sizes, lengths=probe_lengths(state, part, sizes))


def _begun(state: AutoState, x: Leaves, spaces: list[Space], is_first: Array) -> AutoState:
    """With the engine at rest at `x`. It is only of use if the step `is_first`."""
    # Taking the logarithm of every weight would cost as much as a few measurements.
    weights_size = jax.lax.cond(
        is_first, lambda: choice.weights_size(x), lambda: state.weights_size
    )
    return state._replace(
        answer=x,
        loss_unit=jnp.zeros_like(state.loss_unit),
        weights_size=weights_size,
        network=NetworkState.start(tuple(map(starting_point, x, spaces))),
    )


def _following(state: AutoState, domain: Domain, x: Leaves, spaces: list[Space]) -> AutoState:
    """With the engine's points shifted by as much as an Optax chain, say, has moved `x`."""
    network = state.network
    assert network is not None
    moves = [
        Displacement.between(answer, leaf, space, part.epsilon)
        for answer, (part, leaf), space in zip(state.answer, domain.parts(x), spaces, strict=True)
    ]
    network = network._replace(
        centre=tuple(map(Displacement.applied_to, moves, network.centre)),
        answer=tuple(map(Displacement.applied_to, moves, network.answer)),
    )
    return state._replace(answer=tuple(move.answer for move in moves), network=network)


def tell(domain: Domain, step: Step, request: LeafRequest, observed: Observed) -> Outcome:
    memo: LargeMemo = request.memo
    state = memo.state
    measured = scale_rows(observed.values[:, None], observed.offset, state.loss_unit, domain.dtype)
    network = _moved_engine(memo, measured.losses, measured.offset)
    answer = tuple(
        leaf.space.snapped(unfolded, ON_BOUND * network.probe_length * leaf.sizes)
        for leaf, unfolded in zip(memo.leaves, network.answer, strict=True)
    )

    succeeded = measured.losses < jnp.inf
    usable = succeeded.any()
    # Until a centre has been measured, the run begins again from its best probe.
    has_begun = succeeded[-request.repeats :].any() | ~memo.is_first
    best_probe = tuple(map(written_out, request.point(jnp.argmin(measured.losses))))
    answer = keep_if(usable, keep_if(has_begun, answer, best_probe), step.x)

    state = state._replace(
        steps=state.steps + 1,
        loss_unit=measured.unit,
        answer=answer,
        network=network,
        findings=state.findings._replace(blind=~network.seen_signal),
    )
    spaces = [leaf.space for leaf in memo.leaves]
    distance = largest(list(map(distance_from_origin, answer, state.origin, spaces)))
    state = state._replace(
        findings=watch_for_runaway(state, distance, measured.offset),
        steps=jnp.where(has_begun, state.steps, 0),
    )
    return Outcome(
        update=jax.tree.map(jnp.subtract, answer, step.x),
        state=state,
        value=step_loss(observed, measured, request.repeats),
        failures=observed.failures,
        usable=usable,
    )


def _moved_engine(memo: LargeMemo, losses: Array, offset: Array) -> NetworkState:
    """The engine after a step whose true losses are `losses + offset`, in the run's unit."""
    assert memo.state.network is not None
    network, slopes, level = observe(memo.state.network, losses, memo.signs.count, offset)
    weights, _ = engine.propose_move(network, slopes)
    sums = memo.signs.weighted_sum(weights)
    move = tuple(leaf.lengths * part for leaf, part in zip(memo.leaves, sums, strict=True))

    spaces = [leaf.space for leaf in memo.leaves]
    sizes = [leaf.sizes for leaf in memo.leaves]
    length = next_length(network, slopes, memo.state, spaces, sizes)
    network = engine.advance(network, move, length, losses_comparable=True)
    start = tuple(map(starting_point, memo.state.origin, spaces))
    return checked(memo.state.network, network, level, start)
