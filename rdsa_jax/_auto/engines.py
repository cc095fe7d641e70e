"""Each engine inside the problem's bounds and constraints, from a step's rows to an answer."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto import answer, many, rounds
from rdsa_jax._auto.basin import Setting
from rdsa_jax._auto.numbers import blend, length
from rdsa_jax._auto.state import AutoState
from rdsa_jax._estimate import lagrangian
from rdsa_jax._measure.seam import Meter
from rdsa_jax._measure.space import Space
from rdsa_jax._schemes.base import matmul

SNAP = 0.5  # in probes, how near its turn the answer must be to lie exactly on a bound


def tell_rounds(
    meter: Meter,
    space: Space,
    state: AutoState,
    asked: tuple[Array, Array, Array],
    rows: Array,
    offset: Array,
) -> AutoState:
    (turns, kinds, table), basin, limits, y = asked, state.basin, state.limits, rows[..., 0]
    assert basin is not None
    common, constrained = meter.common_random_numbers, limits.errors.size > 0
    setting = Setting(space, meter.epsilon, common, offset)
    if constrained:
        moves = jnp.concatenate(
            [
                table,
                -table,
                jnp.zeros((len(y), y.shape[1] - 2 * len(table[0]), len(table[0])), y.dtype),
            ],
            1,
        )
        price = functools.partial(lagrangian.price_block, meter, limits)
        y, found = jax.vmap(price)(rows, table, space.inside(basin.centre + moves))
        sums = jax.tree.map(lambda old, new: old + new.sum(axis=0), limits.sums, found)
        basin = basin._replace(limits=limits._replace(sums=sums))
        wary = bool(lagrangian.measured(meter, limits).any())
        setting = setting._replace(
            steer=functools.partial(lagrangian.steer, meter, basin.centre), wary=wary
        )
    new, told = rounds.tell(basin, turns, kinds, jnp.where(y < jnp.inf, y, jnp.inf), setting)
    if constrained:
        sums = jax.tree.map(lambda v: jnp.where(new.tally.sums.any(), v, 0), new.limits.sums)
        limits = new.limits._replace(sums=sums)
    z, extents, n = (
        answer.corrected(told.average, told.last, told.extents, common),
        told.extents,
        told.centre.size,
    )
    x, error = (
        space.snapped(z, SNAP * extents),
        answer.standard_error(told.average, told.own, told.last, extents, common),
    )
    full = extents / space.longest  # Probes far longer than the others have found nothing.
    error = jnp.where(
        full > jnp.maximum(0.7, jnp.where(space.limited, 4, 10) * full.min()), -1, error
    )
    spread, stretch = error, jnp.ones_like(z)
    if space.fold is not None:  # Probes that pass a bound blur an optimum near it.
        spread = jnp.abs(space.inside(z + jnp.stack([-2 * error, 2 * error])) - x).max(axis=0) / 2
        spread += jnp.maximum(extents / n**0.5 - space.fold.room(z), 0) / 2
        spread, stretch = spread * (space.fold.lower < space.fold.upper), space.fold.slope(z)
    sharp = answer.is_sharp(new.average, new.last, n) & (stretch > 0.5).all() & (not constrained)
    findings = state.findings._replace(
        standard_error=jnp.where(error < 0, -1, jnp.maximum(spread, meter.epsilon * jnp.abs(x))),
        point=z,
        stretch=stretch,
        trusted_bend=jnp.where(sharp, new.last.bend * state.unit, -1),
        steepens=told.average.far_bend * told.last.most > (1 + 0.75 / (n + 2)) * told.last.bend,
        blind=~told.seen,
    )
    x = jnp.where(told.last.level < jnp.inf, x, state.shown)
    return state._replace(
        shown=x, basin=new._replace(limits=None), limits=limits, findings=findings
    )


def weight_sizes(state: AutoState, space: Space) -> Array:
    """A weight's own magnitude says nothing of its scale, but the start's root mean square does."""
    shared = jnp.minimum(state.weights_size, jnp.where(space.limited, space.size, jnp.inf))
    return jnp.where(state.weights_size > 0, shared, space.size)


def tell_many(
    meter: Meter,
    space: Space,
    state: AutoState,
    combine: Callable[[Array], Array],
    rows: Array,
    pairs: int,
    offset: Array,
) -> AutoState:
    network, limits, n, size = (
        state.network,
        state.limits,
        state.origin.size,
        weight_sizes(state, space),
    )
    assert network is not None
    y, prices = rows[:, 0] + matmul(rows[:, 1:], limits.duals.prices), limits.duals.prices
    network, slopes = many.observe(network, jnp.where(y < jnp.inf, y, jnp.inf), pairs, offset)
    weights, stiffness = many.weights(network, slopes)
    if prices.size:  # Momentum repeats each move, so a step makes up only part of a violation.
        found, share = (
            lagrangian.read_block(limits, rows[:, 0], rows[:, 1:], pairs),
            1 - many.MOMENTUM,
        )
        limits, level = lagrangian.learn(
            limits._replace(sums=found._replace(normals=limits.normals)), found.normals
        )
        weights, *_, met = lagrangian.meet(
            meter, limits, weights, found.normals, level, stiffness, share
        )
        prices = blend(prices, met.duals.prices, min(pairs / n, share))
        weights, limits = (
            weights / jnp.maximum(1, length(weights)),
            limits._replace(duals=limits.duals._replace(prices=prices)),
        )
    # N weights have a fan-in of about √N, so trained ones are about N^−¼, however they start.
    usual = jnp.min(jnp.where(state.weights_size > 0, n**-0.25, space.usual) / size)
    probe = many.next_probe(network, slopes, many.LONGEST * jnp.maximum(usual, 1))
    widest = jnp.where(space.limited, jnp.minimum(space.longest, space.size), space.longest) / size
    network = many.advance(
        network, combine(weights), jnp.minimum(probe, widest.min()), prices.size == 0
    )
    unknown = {
        name: -jnp.ones_like(getattr(state.findings, name))
        for name in ("standard_error", "trusted_bend")
    }
    findings = state.findings._replace(blind=~network.seen, **unknown)
    x = space.snapped(network.answer, SNAP * network.probe * size)
    return state._replace(shown=x, network=network, limits=limits, findings=findings)
