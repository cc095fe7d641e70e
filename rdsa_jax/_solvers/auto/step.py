"""One step of `auto`: choose the probes, measure them, and give the values to an engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome, Step
from rdsa_jax._core.linalg import matmul
from rdsa_jax._core.request import Observed, Request, both_ways
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.space import FAR_OFF, Space, read_space
from rdsa_jax._schemes.dense import random_signs
from rdsa_jax._solvers.auto import choice, engines
from rdsa_jax._solvers.auto.slices import add_slice, whole_block
from rdsa_jax._solvers.auto.state import AutoState, Findings, Shape
from rdsa_jax._solvers.constraints.blocks import read_rows
from rdsa_jax._solvers.constraints.estimates import use_centres_at_first
from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.newton import rounds
from rdsa_jax._solvers.newton.basin import start_rounds
from rdsa_jax._solvers.statistics import blend, geometric_mean, length

FADED = 1e-13  # in units, a range of values whose squares are about to vanish
OUTGROWN = -1.0  # takes the place of that unit until the next step finds one
LONG = 1e-3  # in sizes, probes too long for that to be convergence
STORED_SIGNS = 2**22  # Beyond this many, a step's probes are made one at a time.


def begin(state: AutoState, x: Array, space: Space) -> AutoState:
    """Rounds that begin again for a new unit keep their probes' length, or it would be the old."""
    size, z, basin = choice.weights_size(x), space.off_bounds(space.unfolded(x)), state.basin
    again = state.unit == OUTGROWN
    if basin is not None:
        lengths = jnp.where(again, basin.extents, space.first_probes())
        basin = start_rounds(z, lengths)._replace(seen=again & basin.seen)
    return state._replace(
        shown=x,
        weights_size=size,
        in_rounds=again | (size == 0) | (size > choice.LARGEST_WEIGHTS_SIZE),
        basin=basin,
        network=state.network and NetworkState.start(z),
    )


def follow(state: AutoState, x: Array, space: Space, epsilon: Array | float) -> AutoState:
    """Keep our own, more precise points, unless something else has moved the parameters."""
    shift, basin, network = x - state.shown, state.basin, state.network
    moved = jnp.abs(shift) > 4 * epsilon * jnp.maximum(jnp.abs(x), jnp.abs(state.shown))

    def shifted(z: Array) -> Array:
        return jnp.where(moved, space.unfolded(space.inside(z) + shift), z)

    if basin is not None:
        average = basin.average._replace(point=shifted(basin.average.point))
        basin = basin._replace(centre=shifted(basin.centre), average=average)
    if network is not None:
        network = network._replace(centre=shifted(network.centre), answer=shifted(network.answer))
    return state._replace(shown=jnp.where(moved, x, state.shown), basin=basin, network=network)


def sign_probes(
    key: Array, lengths: Array, pairs: int, stored: bool
) -> tuple[Array, Callable[[Array], Array], Callable[[Array], Array]]:
    """A table, the probe that each of its rows stands for, and the probes' weighted sum."""
    n, dtype = lengths.size, lengths.dtype
    if stored:
        table = lengths * random_signs(jax.random.fold_in(key, 1), pairs, n, dtype)
        return table, lambda row: row, lambda weights: matmul(weights, table)

    def probe(index: Array) -> Array:
        return lengths * random_signs(jax.random.fold_in(key, index), 1, n, dtype)[0]

    def combine(weights: Array) -> Array:
        return jax.lax.fori_loop(0, pairs, lambda j, v: v + weights[j] * probe(j), 0 * lengths)

    return jnp.arange(pairs), probe, combine


def rescale(rows: Array, offset: Any, unit: Array) -> tuple[Array, Array, Array]:
    """Losses over their lowest in `unit`s, failures as infinity, that lowest, and a first unit."""
    y, finite = rows[:, 0], jnp.isfinite(rows).all(axis=1)
    lowest = jnp.nan_to_num(jnp.min(y, where=finite, initial=jnp.inf), posinf=0)
    for guess in geometric_mean(y - lowest, finite), jnp.abs(lowest + offset), 1:
        unit = jnp.where(unit > 0, unit, guess)
    finite &= jnp.abs(y / unit) < float(jnp.finfo(y.dtype).max) ** 0.4
    y = jnp.where(finite, (y - lowest) / unit, jnp.inf)
    return jnp.column_stack([y, rows[:, 1:]]), (offset + lowest) / unit, unit


def watch_distance(state: AutoState, space: Space, level: Array) -> Findings:
    """A run has run away if it is far off and still flies outwards, or its loss has overflowed."""
    old, dome = state.findings, state.network is not None and state.network.is_dome()
    distance = jnp.max(
        jnp.where(space.limited, 0, jnp.abs(state.shown - state.origin) / space.usual)
    )
    # A network's moves are bounded, but a dome gives it away.
    far = jnp.where(dome, FAR_OFF**0.5, FAR_OFF)
    overflowed = level < -(float(jnp.finfo(level.dtype).max) ** 0.3)
    runaway = (distance > far) & ((distance > 1.05 * old.distance) | overflowed)
    if (basin := state.basin) is not None:  # The lagging mean is slow to show an arrival.
        runaway &= (basin.last.least <= 0) | (length(basin.last_move) > 1) | overflowed
    lagging = blend(old.distance, distance, jnp.minimum(8 / state.auto_steps, 0.3))
    return old._replace(distance=lagging, runaway=runaway & ~old.blind)


def tell_blocks(
    shape: Shape,
    domain: Domain,
    space: Space,
    state: AutoState,
    asked: Any,
    rows: Array,
    level: Array,
    index: Array,
) -> tuple[AutoState, Array]:
    """Give the rounds any whole blocks, and also return whether those show a rough loss."""

    def tell(asked: Any, blocks: Array, offset: Array) -> tuple[AutoState, Array]:
        told = engines.tell_rounds(domain, space, state, asked, blocks, offset)
        assert told.basin is not None
        rough = shape.many and choice.is_rough(told.basin, blocks[0, :, 0])
        return told, rough & (state.smoothness == 0)

    if state.pending is None:
        sides = jnp.split(rows, [k * shape.blocks * shape.pairs for k in (1, 2)])
        sides = [side.reshape(shape.blocks, -1, rows.shape[1]) for side in sides]
        return tell(asked, jnp.concatenate(sides, axis=1), level)
    pending = add_slice(state.pending, rows, level, index)
    state = state._replace(pending=pending)
    waiting = state, jnp.array(False)

    def tell_whole() -> tuple[AutoState, Array]:
        assert state.basin is not None
        block = whole_block(pending, shape.pairs, domain.common_random_numbers)
        told = tell(rounds.ask(state.basin, pending.signs, space), block[None], pending.offset)
        return keep_if(pending.filled == shape.slices, told, waiting)

    # Every run of a batch is at the same slice, so the others skip this work.
    return jax.lax.cond(index == shape.slices - 1, tell_whole, lambda: waiting)


def hand_over(
    state: AutoState, settled: AutoState, rough: Array, stepped: AutoState, space: Space
) -> AutoState:
    """Keep the step of the engine in charge. The other stands ready at its answer."""
    assert stepped.network is not None
    smoothness = choice.update_smoothness(state.smoothness, stepped.network)
    lengths = space._replace(size=engines.weight_sizes(state, space)).first_probes()
    basin = start_rounds(space.off_bounds(space.unfolded(stepped.shown)), lengths)
    basin = basin._replace(seen=stepped.network.seen_signal)
    stepped = stepped._replace(
        smoothness=smoothness, in_rounds=smoothness > choice.HANDOVER_SMOOTHNESS, basin=basin
    )
    stepped = stepped._replace(
        pending=state.pending and state.pending._replace(filled=0 * smoothness)
    )
    settled = settled._replace(
        in_rounds=~rough,
        network=NetworkState.start(space.off_bounds(space.unfolded(settled.shown))),
    )
    return keep_if(state.in_rounds, settled, stepped)


class Memo(NamedTuple):
    state: AutoState
    space: Space
    slice_index: Array
    asked: Any
    combine: Any


def ask(shape: Shape, domain: Domain, old: AutoState, step: Step) -> Request:
    x, key = step.x, step.key
    n, first, index = x.size, old.auto_steps == 0, step.number % shape.slices
    asked: Any = None
    combine: Any = None
    origin = jnp.where(first & jnp.all(old.origin == 0), x, old.origin)
    space = read_space(domain, origin)
    pairs, repeats = shape.blocks * shape.pairs, shape.blocks * shape.centres
    # The run loop projects the answer onto known constraints, which must not drag the centre.
    state = old if domain.region is not None else follow(old, x, space, domain.epsilon)
    state = keep_if(first, begin(old, x, space), state)._replace(origin=origin)
    basin, network = state.basin, None if state.basin and old.limits.size else state.network
    probe: Callable[[Array], Array] = lambda row: row  # noqa: E731
    if network is not None:
        lengths = jnp.maximum(
            network.probe_length * engines.weight_sizes(state, space), domain.whole / 2
        )
        centre, stored = network.centre, shape.rounds or pairs * n <= STORED_SIGNS
        table, probe, combine = sign_probes(key, lengths.astype(x.dtype), pairs, stored)
    if basin is not None:
        signs = random_signs(key, 2 * shape.blocks, n, x.dtype).reshape(-1, 2, n)
        if state.pending is not None:
            signs = jnp.where(index == 0, signs, state.pending.signs)
            state = state._replace(pending=state.pending._replace(signs=signs))
        part = (index * pairs + jnp.arange(pairs)) % n if state.pending else None
        asked = rounds.ask(basin, signs, space, part)
        mine = asked[2].reshape(-1, n), basin.centre
        table, centre = keep_if(state.in_rounds, mine, (table, centre)) if network else mine

    def expand(row: Array) -> Array:
        return space.inside(both_ways(centre, probe(row)))

    return Request(
        table=table,
        expand=expand,
        points_per_row=2,
        centre=space.inside(centre),
        repeats=repeats,
        memo=Memo(state, space, index, asked, combine),
    )


def tell(
    shape: Shape, domain: Domain, old: AutoState, step: Step, request: Request, observed: Observed
) -> Outcome:
    state, space, index, asked, combine = request.memo
    x, first, table, expand = step.x, old.auto_steps == 0, request.table, request.expand
    pairs, repeats = request.rows, request.repeats
    basin, network = state.basin, None if state.basin and old.limits.size else state.network
    rows = read_rows(domain, request, observed)
    rows, level, unit = (v.astype(x.dtype) for v in rescale(rows, observed.offset, state.unit))
    state = state._replace(unit=unit, auto_steps=state.auto_steps + 1)
    state = state._replace(limits=use_centres_at_first(state.limits, rows[-repeats:]))
    if domain.whole.any() and old.limits.size:
        found = state.findings._replace(centre=domain.measured_at(request.centre))
        state = state._replace(findings=found)
    if network is not None:
        new = engines.tell_many(domain, space, state, combine, rows, pairs, level)
    if basin is not None:
        settled, rough = tell_blocks(shape, domain, space, state, asked, rows, level, index)
        new = hand_over(state, settled, rough, new, space) if network else settled

    # Until a centre has been measured, the run starts again from the best probe.
    good, best = rows[:, 0] < jnp.inf, jnp.argmin(rows[:, 0])
    started, usable = good[-repeats:].any() | ~first, good.any()
    plus, minus = expand(jnp.sum(table.T, axis=-1, where=jnp.arange(pairs) == best % pairs))
    shown = jnp.where(started, new.shown, jnp.where(best < pairs, plus, minus))
    new = new._replace(shown=jnp.where(usable, shown, x))
    unit_next = unit * started
    if basin is not None:  # It also starts again, with a new unit, once the loss has fallen far.
        faded = (rows[:, 0].max() > 0) & (rows[:, 0].max() < FADED) & (index == shape.slices - 1)
        faded &= jnp.all(basin.extents > LONG * space.size) & (state.in_rounds | (network is None))
        unit_next = jnp.where(faded, OUTGROWN, unit_next)
    new = new._replace(
        findings=watch_distance(new, space, level),
        auto_steps=new.auto_steps * (unit_next > 0),
        unit=unit_next,
    )
    value = jnp.mean(request.split(observed.values)[1], where=good[-repeats:]) + observed.offset
    value = jnp.where(jnp.isfinite(value), value, level * unit)
    return Outcome(new.shown - x, new, value, observed.failures, usable)


def lone_state(shape: Shape, domain: Domain) -> AutoState:
    """For a budget below a whole step: one move, after which the run starts afresh."""
    return AutoState.start(shape, domain.n, domain.dtype).with_constraints(domain.constraints)


def after_lone_step(old: AutoState, outcome: Outcome) -> Outcome:
    found = outcome.state.limits
    limits = old.limits._replace(means=found.means, errors=found.errors)
    findings = old.findings._replace(blind=outcome.state.findings.blind)
    return outcome._replace(state=old._replace(limits=limits, findings=findings))
