"""One step's finite differences along a scheme's directions."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._checks import is_traced
from rdsa_jax._measure.seam import Meter, both_ways
from rdsa_jax._schemes.base import Scheme, matmul

DELTA_VANISHED = (
    "delta is too small to change a parameter in its dtype, so that parameter's gradient is lost. "
    "Raise delta, give large parameters a scale, or use a wider dtype."
)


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


def fit_in_box(meter: Meter, x: Array, reach: Array, least: float) -> tuple[Array, Array]:
    """Return a shift of the centre and a shrink factor per parameter that keep probes inside.

    Clipping probes would bias the estimate. Instead they shorten as a bound comes near, and once
    they are down to the share `least` of their length, their centre moves away from it.
    """
    assert meter.box is not None
    lower, upper = meter.box
    full = jnp.minimum(reach, (upper - lower) / 2)
    room = jnp.clip(jnp.minimum(x - lower, upper - x), least * full, full)
    return jnp.clip(x, lower + room, upper - room) - x, room / reach


def fit_in_period(meter: Meter, reach: Array, shrink: Array | None) -> Array:
    """Shorten probes to a quarter of a period. At a half, a pair would be the same point."""
    assert meter.period is not None
    return jnp.minimum(1 if shrink is None else shrink, meter.period / (4 * reach))


def short_of_opposite(meter: Meter, step: Array) -> Array:
    """Cut off the rare entry of an unbounded scheme that passes its reach."""
    return step if meter.period is None else jnp.clip(step, -meter.period / 4, meter.period / 4)


def _on_lattice(
    meter: Meter, stencil: Stencil, x: Array, delta: Array, shift: Any, shrink: Any
) -> tuple[Array | None, Array]:
    """Keep the probes of integers long enough to change them."""
    entry, whole = delta * stencil.scheme.entry_size, meter.whole
    shrink = jnp.ones_like(x) if shrink is None else shrink
    if not stencil.second_order:
        # Probes of k + ½ round to either side of a whole number, so that the slope changes sign
        # at the best one, as in discrete SPSA.
        shift = None if shift is None else jnp.where(whole & (entry < 1), 0, shift)
        return shift, jnp.where(whole, (jnp.floor(entry * shrink) + 0.5) / entry, shrink)
    # A curvature needs a whole centre, and whole steps from it.
    length, centre = jnp.maximum(jnp.floor(entry * shrink), 1), jnp.round(x)
    if meter.box is not None:
        centre = jnp.clip(
            centre, jnp.ceil(meter.box.lower) + length, jnp.floor(meter.box.upper) - length
        )
    shift = jnp.where(whole, centre - x, 0 if shift is None else shift)
    return shift, jnp.where(whole, length / entry, shrink)


def estimate(
    stencil: Stencil,
    meter: Meter,
    x: Array,
    delta: Array,
    count: Array | int = 0,
    prior: Array | None = None,
) -> Estimate:
    """Measure around `x` at step `count`. `delta` is one number, or one for each direction.

    With a `prior` Hessian, random directions estimate only its error, which is Spall's feedback.
    """
    scheme, n = stencil.scheme, x.size
    if stencil.paired:
        keys = jax.random.split(meter.direction_key())
        tables = [scheme.table(n, key, x.dtype) for key in keys]
    elif stencil.one_measurement and not scheme.sampled:
        tables = [scheme.cycle(n, count, x.dtype)[None]]
    else:
        tables = [scheme.table(n, meter.direction_key(), x.dtype)]
    deltas = jnp.broadcast_to(delta.astype(x.dtype), (len(tables[0]),))
    width = 1 if stencil.one_measurement else 2 * len(tables)

    shift = shrink = None
    reach = deltas.max() * scheme.reach * len(tables)
    if meter.box is not None:
        # A full Hessian can undo the shift, so it keeps longer and less noisy probes.
        least = 0.5 if stencil.full_hessian else 0.1
        shift, shrink = fit_in_box(meter, x, reach, least)
    if meter.period is not None:
        shrink = fit_in_period(meter, reach, shrink)
    if meter.whole.any():
        shift, shrink = _on_lattice(meter, stencil, x, deltas.mean(), shift, shrink)
    centre = x if shift is None else x + shift

    def expand(row: Any) -> Array:
        length, *rows = row
        step, *second = (scheme.direction(r, n, x.dtype) * length for r in rows)
        base = centre
        if shrink is not None:
            if not stencil.second_order:
                base = jnp.where(step == 0, x, centre)
            step, *second = (s * shrink for s in (step, *second))
        pair = both_ways(base, short_of_opposite(meter, step))
        return jnp.concatenate([pair, pair + second[0]]) if second else pair[:width]

    readings = meter.read((deltas, *tables), expand, width, centre, stencil.centres(n))
    if stencil.one_measurement:
        slopes = ((readings.probes[0] + readings.offset) / deltas).astype(x.dtype)
    else:
        plus, minus, *moved = readings.probes
        slopes = ((plus - minus) / (2 * deltas)).astype(x.dtype)
    full_weight = None
    gradient, hessian = scheme.gradient(tables[0], slopes, n), None
    if stencil.second_order:
        if moved:
            table, change = jnp.stack(tables), ((moved[0] - plus) - (moved[1] - minus)) / 2
        else:
            table, change = tables[0], (plus - readings.centres) + (minus - readings.centres)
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
    value = jnp.mean(readings.centres if stencil.centres(n) else readings.probes)
    vanished = jnp.any(lengths <= meter.epsilon / 2 * jnp.abs(x))
    value += readings.offset
    return Estimate(gradient, hessian, value, readings.failures, vanished, shift, full_weight)


def _curvatures(hessian: Array, tables: list[Array]) -> Array:
    """What the step would measure on a quadratic with this Hessian."""
    images = tables[0] * hessian if hessian.ndim == 1 else matmul(tables[0], hessian)
    return jnp.sum(images * tables[-1], axis=1)


def warn_if_vanished(delta_vanished: Array | bool) -> None:
    if not is_traced(delta_vanished) and delta_vanished:
        warnings.warn(DELTA_VANISHED, RuntimeWarning, stacklevel=3)
