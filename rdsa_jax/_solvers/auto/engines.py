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
from rdsa_jax._solvers.constraints import lagrangian, safe_side
from rdsa_jax._solvers.constraints.lagrangian import Limits
from rdsa_jax._solvers.network import many
from rdsa_jax._solvers.newton import answer, error_bars, rounds
from rdsa_jax._solvers.newton.state import NewtonContext, NewtonState
from rdsa_jax._solvers.statistics import blend, length

Asked = tuple[Array, Array, Array]  # what `planning.ask` returns
SNAP = 0.5  # in probes, how near its turn the answer must be to lie exactly on a bound


def tell_constrained(
    domain: Domain, state: AutoState, asked: Asked, rows: Array, setting: NewtonContext
) -> tuple[NewtonState, NewtonState, Limits]:
    """`rounds.tell` on the Lagrangian, with moves that bend to the constraints."""
    (turns, kinds, table), basin, limits = asked, state.basin, state.limits
    assert basin is not None
    centres = rows.shape[1] - 2 * basin.centre.size
    moves = jnp.pad(jnp.hstack([table, -table]), ((0, 0), (0, centres), (0, 0)))
    price = functools.partial(lagrangian.price_block, domain, limits)
    space, points = setting.space, setting.space.inside(basin.centre + moves)
    flips = 1 if space.fold is None else space.fold.mirrored(basin.centre + moves)[1]
    y, found = jax.vmap(price)(rows, table, flips * (domain.rounded(points) - points))
    sums = jax.tree.map(lambda old, new: old + new.sum(axis=0), limits.sums, found)
    basin = basin._replace(constraint_state=limits._replace(sums=sums))
    least: Array | float = -jnp.inf
    if lagrangian.has_rounding(domain, limits):
        least = lagrangian.least_levels(domain, limits, jnp.concatenate(rows[:, -centres:]))
    steer = functools.partial(lagrangian.steer, domain, basin.centre, least)
    setting = setting._replace(
        steer=steer, noisy_constraints=bool(lagrangian.measured(domain, limits).any())
    )
    new, told = rounds.tell(basin, turns, kinds, jnp.where(y < jnp.inf, y, jnp.inf), setting)
    sums = jax.tree.map(
        lambda v: jnp.where(new.totals.packed_sums.any(), v, 0), new.constraint_state.sums
    )
    limits = new.constraint_state._replace(sums=sums)
    if domain.whole.any():
        rows = rows.at[..., 0].set((rows[..., 0] + setting.loss_offset) * state.unit)
        limits = integers.note_visits(domain, space, state, limits, points, rows)
    return new._replace(constraint_state=None), told, limits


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
    setting, free = NewtonContext(space, domain.epsilon, common, offset), limits.errors.size == 0
    if free:
        new, told = rounds.tell(basin, *asked[:2], rows[..., 0], setting)
    else:
        new, told, limits = tell_constrained(domain, state, asked, rows, setting)
    run, last, extents = told.average, told.last_estimate, told.extents
    z = answer.debiased_point(run, last, extents, common)
    if (noisy := lagrangian.measured(domain, limits)).any() and not domain.whole.all():
        z = safe_side.nudged(domain, limits.linear, noisy, new.basis, z)
    bars = error_bars.standard_error(run, told.axis_curvature, last, extents, common)
    error = jnp.where(bars.given, bars.error, -1)
    x, withheld = (
        space.snapped(z, SNAP * extents),
        (error < 0) | error_bars.overgrown(extents, space),
    )
    stretch = jnp.ones_like(z)
    if space.fold is not None:
        error, stretch = folded_error(space.fold, z, x, error, extents), space.fold.slope(z)
        withheld &= space.fold.lower < space.fold.upper
    if lagrangian.has_rounding(domain, limits):
        stretch = jnp.where(domain.whole, 1, stretch)  # Their probes are far longer than the turn.
        z, x, limits = integers.round_by_visits(domain, space, limits, z, x)
    sharp = (
        error_bars.is_sharp(new.average, new.last_estimate, z.size) & (stretch > 0.5).all() & free
    )
    findings = state.findings._replace(
        standard_error=jnp.where(withheld, -1, jnp.maximum(error, domain.epsilon * jnp.abs(x))),
        point=z,
        stretch=stretch,
        trusted_bend=jnp.where(sharp, new.last_estimate.curvature * state.unit, -1),
        steepens=error_bars.steepens(run, last, z.size),
        blind=~told.has_seen_signal,
    )
    x = jnp.where(last.loss < jnp.inf, x, state.shown)
    return state._replace(shown=x, basin=new, limits=limits, findings=findings)


def weight_sizes(state: AutoState, space: Space) -> Array:
    """A weight's own magnitude says nothing of its scale, but the start's root mean square does."""
    shared = jnp.minimum(state.weights_size, jnp.where(space.limited, space.size, jnp.inf))
    return jnp.where(state.weights_size > 0, shared, space.size)


def meet_constraints(
    domain: Domain, limits: Limits, rows: Array, weights: Array, stiffness: Array, n: int
) -> tuple[Array, Limits]:
    """Bend a network's move. Momentum repeats it, so it makes up only part of a violation."""
    share, pairs = 1 - many.MOMENTUM, len(weights)
    found = lagrangian.read_block(limits, rows[:, 0], rows[:, 1:], pairs)
    along, sums = found.normals, found._replace(normals=limits.normals)  # None are stored.
    limits, level = lagrangian.learn(limits._replace(sums=sums), along)
    # Each move along a curved constraint leaves it again, so the centres would settle outside.
    near = lagrangian.measured(domain, limits) & (level < jnp.linalg.norm(along, axis=0))
    leeway = limits.leeway + near * (level + limits.errors) * share / many.MEMORY
    limits = limits._replace(leeway=jnp.maximum(leeway, 0))
    met = lagrangian.meet(domain, limits, weights, along, level + limits.leeway, stiffness, share)
    prices = blend(limits.duals.prices, met.limits.duals.prices, min(pairs / n, share))
    limits = limits._replace(duals=limits.duals._replace(prices=prices))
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
    y = rows[:, 0] + matmul(rows[:, 1:], limits.duals.prices)
    network, slopes = many.observe(network, jnp.where(y < jnp.inf, y, jnp.inf), pairs, offset)
    weights, stiffness = many.weights(network, slopes)
    if not free:
        weights, limits = meet_constraints(domain, limits, rows, weights, stiffness, n)
    # N weights have a fan-in of about √N, so trained ones are about N^−¼, however they start.
    usual = jnp.min(jnp.where(state.weights_size > 0, n**-0.25, space.usual) / size)
    probe = many.next_probe(network, slopes, many.LONGEST * jnp.maximum(usual, 1))
    widest = jnp.where(space.limited, jnp.minimum(space.longest, space.size), space.longest) / size
    network = many.advance(network, combine(weights), jnp.minimum(probe, widest.min()), free)
    findings = found._replace(
        blind=~network.seen,
        standard_error=jnp.full_like(found.standard_error, -1),
        trusted_bend=jnp.full_like(found.trusted_bend, -1),
    )
    x = space.snapped(network.answer, SNAP * network.probe * size)
    if domain.whole.any() and not free:
        centres = rows.at[:, 0].set((rows[:, 0] + offset) * state.unit)[2 * pairs :]
        x, limits = integers.choose_centre(
            domain, state._replace(network=network), limits, x, centres
        )
    return state._replace(shown=x, network=network, limits=limits, findings=findings)
