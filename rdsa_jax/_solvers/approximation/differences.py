"""One step's finite differences along a scheme's directions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._core.request import Observed, Request, both_ways
from rdsa_jax._domain.domain import Domain
from rdsa_jax._schemes.base import Scheme


class Stencil(NamedTuple):
    """Which measurements a step takes."""

    scheme: Scheme
    second_order: bool = False
    diagonal: bool = False
    fresh_centres: bool = False
    one_measurement: bool = False

    @property
    def paired(self) -> bool:
        return self.second_order and self.scheme.needs_second_direction

    @property
    def full_hessian(self) -> bool:
        return self.second_order and not (self.diagonal or self.scheme.diagonal_only)

    def check(self, n: int) -> None:
        self.scheme.check_size(n)
        if self.second_order:
            self.scheme.check_hessian(n, self.diagonal)

    def centres(self, n: int) -> int:
        if not self.second_order or self.paired:
            return 0
        return self.scheme.count(n) if self.fresh_centres else 1

    def cost(self, n: int) -> int:
        if self.one_measurement:
            return self.scheme.count(n) if self.scheme.sampled else 1
        return (4 if self.paired else 2) * self.scheme.count(n) + self.centres(n)


class Estimate(NamedTuple):
    gradient: Array
    hessian: Array | None
    value: Array
    failures: Array
    delta_vanished: Array
    shift: Array | None  # from x to where the estimate was taken, when a bound was in the way
    # With a prior: the weight at which the average would fit this step's curvatures exactly.
    full_weight: Array | None = None


def fit_in_box(domain: Domain, x: Array, reach: Array, least: float) -> tuple[Array, Array]:
    """Return a shift of the centre and a shrink factor per parameter that keep probes inside.

    Clipping probes would bias the estimate. Instead they shorten as a bound comes near, and once
    they are down to the share `least` of their length, their centre moves away from it.
    """
    assert domain.box is not None
    lower, upper = domain.box
    full = jnp.minimum(reach, (upper - lower) / 2)
    room = jnp.clip(jnp.minimum(x - lower, upper - x), least * full, full)
    return jnp.clip(x, lower + room, upper - room) - x, room / reach


def fit_in_period(domain: Domain, reach: Array, shrink: Array | None) -> Array:
    """Shorten probes to a quarter of a period. At a half, a pair would be the same point."""
    assert domain.period is not None
    return jnp.minimum(1 if shrink is None else shrink, domain.period / (4 * reach))


def short_of_opposite(domain: Domain, step: Array) -> Array:
    """Cut off the rare entry of an unbounded scheme that passes its reach."""
    return step if domain.period is None else jnp.clip(step, -domain.period / 4, domain.period / 4)


def _on_lattice(
    domain: Domain, stencil: Stencil, x: Array, delta: Array, shift: Any, shrink: Any
) -> tuple[Array | None, Array]:
    """Keep the probes of integers long enough to change them."""
    entry, whole = delta * stencil.scheme.entry_size, domain.whole
    shrink = jnp.ones_like(x) if shrink is None else shrink
    if not stencil.second_order:
        # Probes of k + ½ round to either side of a whole number, so that the slope changes sign
        # at the best one, as in discrete SPSA.
        shift = None if shift is None else jnp.where(whole & (entry < 1), 0, shift)
        return shift, jnp.where(whole, (jnp.floor(entry * shrink) + 0.5) / entry, shrink)
    # A curvature needs a whole centre, and whole steps from it.
    length, centre = jnp.maximum(jnp.floor(entry * shrink), 1), jnp.round(x)
    if domain.box is not None:
        centre = jnp.clip(
            centre, jnp.ceil(domain.box.lower) + length, jnp.floor(domain.box.upper) - length
        )
    shift = jnp.where(whole, centre - x, 0 if shift is None else shift)
    return shift, jnp.where(whole, length / entry, shrink)


class Probes(NamedTuple):
    """A request's memo: how its probes were laid out."""

    tables: list[Any]
    deltas: Array
    shift: Array | None
    shrink: Array | None


def request_probes(
    stencil: Stencil, domain: Domain, x: Array, delta: Array, key: Array, count: Array | int = 0
) -> Request:
    """Probes around `x` at step `count`. `delta` is one number, or one for each direction."""
    scheme, n = stencil.scheme, x.size
    if stencil.paired:
        keys = jax.random.split(key)
        tables = [scheme.table(n, key, x.dtype) for key in keys]
    elif stencil.one_measurement and not scheme.sampled:
        tables = [scheme.cycle(n, count, x.dtype)[None]]
    else:
        tables = [scheme.table(n, key, x.dtype)]
    deltas = jnp.broadcast_to(delta.astype(x.dtype), (len(tables[0]),))
    width = 1 if stencil.one_measurement else 2 * len(tables)

    shift = shrink = None
    reach = deltas.max() * scheme.reach * len(tables)
    if domain.box is not None:
        # A full Hessian can undo the shift, so it keeps longer and less noisy probes.
        least = 0.5 if stencil.full_hessian else 0.1
        shift, shrink = fit_in_box(domain, x, reach, least)
    if domain.period is not None:
        shrink = fit_in_period(domain, reach, shrink)
    if domain.whole.any():
        shift, shrink = _on_lattice(domain, stencil, x, deltas.mean(), shift, shrink)
    centre = x if shift is None else x + shift

    def expand(row: Any) -> Array:
        length, *rows = row
        step, *second = (scheme.direction(r, n, x.dtype) * length for r in rows)
        base = centre
        if shrink is not None:
            if not stencil.second_order:
                base = jnp.where(step == 0, x, centre)
            step, *second = (s * shrink for s in (step, *second))
        pair = both_ways(base, short_of_opposite(domain, step))
        return jnp.concatenate([pair, pair + second[0]]) if second else pair[:width]

    return Request(
        table=(deltas, *tables),
        expand=expand,
        points_per_row=width,
        centre=centre,
        repeats=stencil.centres(n),
        memo=Probes(tables, deltas, shift, shrink),
    )


def estimate(
    stencil: Stencil,
    domain: Domain,
    x: Array,
    request: Request,
    observed: Observed,
    prior: Array | None = None,
) -> Estimate:
    """With a `prior` Hessian, random directions estimate only its error: Spall's feedback."""
    scheme, n = stencil.scheme, x.size
    tables, deltas, shift, shrink = request.memo
    probes, centres = request.split(observed.values)
    if stencil.one_measurement:
        slopes = ((probes[0] + observed.offset) / deltas).astype(x.dtype)
    else:
        plus, minus, *moved = probes
        slopes = ((plus - minus) / (2 * deltas)).astype(x.dtype)
    full_weight = None
    gradient, hessian = scheme.gradient(tables[0], slopes, n), None
    if stencil.second_order:
        if moved:
            table, change = jnp.stack(tables), ((moved[0] - plus) - (moved[1] - minus)) / 2
        else:
            table, change = tables[0], (plus - centres) + (minus - centres)
        curvatures = (change / deltas**2).astype(x.dtype)
        if prior is None or not scheme.sampled:
            hessian = scheme.hessian(table, curvatures, n, not stencil.full_hessian)
        else:
            if shrink is not None:
                prior *= jnp.outer(shrink, shrink) if stencil.full_hessian else shrink**2
            errors = curvatures - _curvatures(prior, tables)
            correction = scheme.hessian(table, errors, n, not stencil.full_hessian)
            unit = errors / (jnp.abs(errors).max() + 1e-30)
            response = jnp.sum(unit * _curvatures(correction, tables)) / jnp.sum(unit * errors)
            hessian, full_weight = prior + correction, 1 / jnp.fmax(response, 1)

    lengths = deltas.min() * scheme.reach
    if shrink is not None:
        fixed = shrink == 0
        undo = jnp.where(fixed, 0, 1 / jnp.where(fixed, 1, shrink))
        gradient *= undo
        if hessian is not None:
            hessian *= jnp.outer(undo, undo) if stencil.full_hessian else undo**2
        lengths = jnp.where(fixed, jnp.inf, lengths * shrink)
    value = jnp.mean(centres if stencil.centres(n) else probes)
    vanished = jnp.any(lengths <= domain.epsilon / 2 * jnp.abs(x))
    value += observed.offset
    return Estimate(gradient, hessian, value, observed.failures, vanished, shift, full_weight)


def _curvatures(hessian: Array, tables: list[Array]) -> Array:
    """What the step would measure on a quadratic with this Hessian."""
    images = tables[0] * hessian if hessian.ndim == 1 else matmul(tables[0], hessian)
    return jnp.sum(images * tables[-1], axis=1)
