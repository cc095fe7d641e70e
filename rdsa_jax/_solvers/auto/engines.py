"""Each engine inside the problem's bounds and constraints, from a step's rows to an answer."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.fold import Fold
from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.auto import integers
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.constraints import blocks, estimates, lagrangian, safe_side, steering
from rdsa_jax._solvers.constraints.kinds import has_rounding, noisy_mask
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.constraints.visits import MeasuredPoints
from rdsa_jax._solvers.network import engine, observation, probe_length
from rdsa_jax._solvers.network.integers import MeasuredCentre, choose_answer, record_centre
from rdsa_jax._solvers.network.state import MEMORY
from rdsa_jax._solvers.newton import answer, rounds
from rdsa_jax._solvers.newton.basin import Rounds, Setting
from rdsa_jax._solvers.statistics import blend, length

Asked = tuple[Array, Array, Array]  # what `rounds.ask` returns
SNAP = 0.5  # in probes, how near its turn the answer must be to lie exactly on a bound


def tell_constrained(
    domain: Domain, state: AutoState, asked: Asked, rows: Array, setting: Setting
) -> tuple[Rounds, Rounds, ConstraintState]:
    """`rounds.tell` on the Lagrangian, with moves that bend to the constraints."""
    (turns, kinds, table), basin, limits = asked, state.basin, state.limits
    assert basin is not None
    centres = rows.shape[1] - 2 * basin.centre.size
    moves = jnp.pad(jnp.hstack([table, -table]), ((0, 0), (0, centres), (0, 0)))
    space, points = setting.space, setting.space.inside(basin.centre + moves)
    flips = 1 if space.fold is None else space.fold.mirrored(basin.centre + moves)[1]
    shifts = flips * (domain.rounded(points) - points)
    measured = blocks.MeasuredBlock(rows=rows, probes=table, rounding_shifts=shifts)
    y = jax.vmap(functools.partial(lagrangian.lagrangian_values, domain, limits))(measured)
    found = jax.vmap(functools.partial(blocks.block_sums, domain, limits))(measured)
    sums = jax.tree.map(lambda old, new: old + new.sum(axis=0), limits.sums, found)
    basin = basin._replace(limits=limits._replace(sums=sums))
    least: Array | float = -jnp.inf
    if has_rounding(domain, limits.size):
        least = steering.measured_violations(domain, limits, jnp.concatenate(rows[:, -centres:]))
    steer = steering.make_steer(domain, basin.centre, least)
    setting = setting._replace(steer=steer, wary=bool(noisy_mask(domain, limits.size).any()))
    new, told = rounds.tell(basin, turns, kinds, jnp.where(y < jnp.inf, y, jnp.inf), setting)
    sums = jax.tree.map(lambda v: jnp.where(new.tally.sums.any(), v, 0), new.limits.sums)
    limits = new.limits._replace(sums=sums)
    if domain.whole.any():
        rows = rows.at[..., 0].set((rows[..., 0] + setting.offset) * state.unit)
        position = integers.SearchPosition(
            centre=basin.centre, answer=state.findings.point, probe_extents=basin.extents
        )
        visited = MeasuredPoints(points=points, rows=rows)
        limits = integers.record_blocks(domain, space, limits, visited, position)
    return new._replace(limits=None), told, limits


def folded_error(fold: Fold, z: Array, x: Array, error: Array, extents: Array) -> Array:
    """The `error` of `z` as one of `x`. Probes that pass a bound blur an optimum near it."""
    spread = jnp.abs(fold(z + jnp.stack([-2 * error, 2 * error])) - x).max(axis=0) / 2
    spread += jnp.maximum(extents / z.size**0.5 - fold.room(z), 0) / 2
    return spread * (fold.lower < fold.upper)


def tell_rounds(
    domain: Domain, space: Space, state: AutoState, asked: Asked, rows: Array, offset: Array
) -> AutoState:
    basin, limits, common = state.basin, state.limits, domain.common_random_numbers
    assert basin is not None
    setting, free = Setting(space, domain.epsilon, common, offset), limits.errors.size == 0
    if free:
        new, told = rounds.tell(basin, *asked[:2], rows[..., 0], setting)
    else:
        new, told, limits = tell_constrained(domain, state, asked, rows, setting)
    run, last, extents = told.average, told.last, told.extents
    z = answer.corrected(run, last, extents, common)
    if (noisy := noisy_mask(domain, limits.size)).any() and not domain.whole.all():
        z = safe_side.nudge_inside(domain, limits.linear_model, noisy, new.frame, z)
    error = answer.standard_error(run, told.own, last, extents, common)
    x, withheld = space.snapped(z, SNAP * extents), (error < 0) | answer.overgrown(extents, space)
    stretch = jnp.ones_like(z)
    if space.fold is not None:
        error, stretch = folded_error(space.fold, z, x, error, extents), space.fold.slope(z)
        withheld &= space.fold.lower < space.fold.upper
    if has_rounding(domain, limits.size):
        stretch = jnp.where(domain.whole, 1, stretch)  # Their probes are far longer than the turn.
        unrounded = integers.AnswerPoint(unfolded=z, in_box=x)
        z, x, limits = integers.round_answer(domain, space, limits, unrounded)
    sharp = answer.is_sharp(new.average, new.last, z.size) & (stretch > 0.5).all() & free
    findings = state.findings._replace(
        standard_error=jnp.where(withheld, -1, jnp.maximum(error, domain.epsilon * jnp.abs(x))),
        point=z,
        stretch=stretch,
        trusted_bend=jnp.where(sharp, new.last.bend * state.unit, -1),
        steepens=answer.steepens(run, last, z.size),
        blind=~told.seen,
    )
    x = jnp.where(last.level < jnp.inf, x, state.shown)
    return state._replace(shown=x, basin=new, limits=limits, findings=findings)


def weight_sizes(state: AutoState, space: Space) -> Array:
    """A weight's own magnitude says nothing of its scale, but the start's root mean square does."""
    shared = jnp.minimum(state.weights_size, jnp.where(space.limited, space.size, jnp.inf))
    return jnp.where(state.weights_size > 0, shared, space.size)


def meet_constraints(
    domain: Domain, limits: ConstraintState, rows: Array, weights: Array, stiffness: Array, n: int
) -> tuple[Array, ConstraintState]:
    """Bend a network's move. Momentum repeats it, so it makes up only part of a violation."""
    share, pairs = 1 - engine.MOMENTUM, len(weights)
    found = blocks.read_block(limits, rows, pairs)
    along, sums = found.slopes, blocks.as_sums(limits, found, limits.normals)  # None are stored.
    limits = estimates.update_estimates(limits._replace(sums=sums), along)
    level = estimates.round_means(sums)
    # Each move along a curved constraint leaves it again, so the centres would settle outside.
    near = noisy_mask(domain, limits.size) & (level < jnp.linalg.norm(along, axis=0))
    leeway = limits.extra_margins + near * (level + limits.errors) * share / MEMORY
    limits = limits._replace(extra_margins=jnp.maximum(leeway, 0))
    problem = steering.Subproblem(
        values=level + limits.extra_margins, slopes=along, curvature=stiffness
    )
    met = steering.project_move(domain, limits, weights, problem, share)
    prices = blend(limits.multipliers, met.state.multipliers, min(pairs / n, share))
    limits = limits._replace(multipliers=prices)
    return met.move / jnp.maximum(1, length(met.move)), limits


def tell_many(
    domain: Domain,
    space: Space,
    state: AutoState,
    combine: Callable[[Array], Array],
    rows: Array,
    pairs: int,
    offset: Array,
) -> AutoState:
    network, limits, n, found = state.network, state.limits, state.origin.size, state.findings
    assert network is not None
    size, free = weight_sizes(state, space), limits.errors.size == 0
    y = rows[:, 0] + matmul(rows[:, 1:], limits.multipliers)
    network, slopes = observation.observe(
        network, jnp.where(y < jnp.inf, y, jnp.inf), pairs, offset
    )
    weights, stiffness = engine.propose_move(network, slopes)
    if not free:
        weights, limits = meet_constraints(domain, limits, rows, weights, stiffness, n)
    # N weights have a fan-in of about √N, so trained ones are about N^−¼, however they start.
    usual = jnp.min(jnp.where(state.weights_size > 0, n**-0.25, space.usual) / size)
    probe = probe_length.next_probe_length(
        network, slopes, probe_length.LONGEST_PROBE * jnp.maximum(usual, 1)
    )
    widest = jnp.where(space.limited, jnp.minimum(space.longest, space.size), space.longest) / size
    network = engine.advance(network, combine(weights), jnp.minimum(probe, widest.min()), free)
    findings = found._replace(
        blind=~network.seen_signal,
        standard_error=jnp.full_like(found.standard_error, -1),
        trusted_bend=jnp.full_like(found.trusted_bend, -1),
    )
    x = space.snapped(network.answer, SNAP * network.probe_length * size)
    if domain.whole.any() and not free:
        centres = rows.at[:, 0].set((rows[:, 0] + offset) * state.unit)[2 * pairs :]
        centre = MeasuredCentre(point=found.centre, rows=centres, loss_unit=state.unit)
        visits = record_centre(domain, network, limits.visits, centre, state.shown)
        x, limits = choose_answer(domain, network, limits._replace(visits=visits), centre, x)
    return state._replace(shown=x, network=network, limits=limits, findings=findings)
