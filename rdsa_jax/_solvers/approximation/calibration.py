"""Choosing the gains that the user left out, from a few rounds of probes around the start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.request import Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.approximation.differences import (
    Stencil,
    fit_in_box,
    fit_in_period,
    short_of_opposite,
)
from rdsa_jax._solvers.approximation.gains import Decay

_DIRECTIONS = 4
_CENTRES = 3
ROUND_COST = 2 * _DIRECTIONS + _CENTRES


class Survey(NamedTuple):
    """Running sums over the rounds, along Gaussian directions d."""

    probe_factor: Array  # the probe length, relative to its first guess
    noise_squares: Array
    noise_count: Array
    survey_weight: Array
    slope_squares: Array  # weighted sum of (dᵀg)²
    curvature_sum: Array  # weighted sum of |dᵀHd|
    curvature_squares: Array

    @classmethod
    def empty(cls, dtype: Any) -> "Survey":
        return cls(jnp.ones((), dtype), *(jnp.zeros((), dtype) for _ in range(6)))


def rounds(budget: int | None) -> int:
    """At most six rounds, and about a tenth of the budget."""
    return 6 if budget is None else min(max(budget // (10 * ROUND_COST), 1), 6)


def typical_size(domain: Domain, x: Array) -> Array:
    """A length over which the parameters may plausibly move."""
    if domain.period is not None:  # Where an angle starts says nothing of how far it may go.
        x = jnp.where(jnp.isinf(domain.period), x, domain.period / (2 * jnp.pi))
    size = jnp.sqrt(jnp.mean(x**2))
    size = jnp.where(size > 1e-3, size, 1) if domain.scale is None else jnp.ones_like(size)
    if domain.box is not None:
        widest = jnp.max(domain.box.upper - domain.box.lower)
        size = jnp.where(widest > 0, jnp.minimum(size, widest), size)
    return size


def ask(domain: Domain, x: Array, survey: Survey, key: Array) -> Request:
    length = 0.1 * typical_size(domain, x) * survey.probe_factor
    directions = jax.random.normal(key, (_DIRECTIONS, x.size), x.dtype)
    centre, shrink = x, jnp.ones_like(x)
    if domain.box is not None:
        shift, shrink = fit_in_box(domain, x, 3 * length, 1.0)
        centre = x + shift
    if domain.period is not None:
        shrink = fit_in_period(domain, 3 * length, shrink)
    shrink = jnp.where(domain.whole, jnp.maximum(shrink, 1 / length), shrink)
    # Noise may vanish at the start itself. So once the probes have been shortened for lack of it,
    # two of the centres go to repeat a pair of probes instead.
    away = survey.probe_factor < 1
    repeats = jnp.where(away, directions[0], 0) * jnp.array([[0], [1], [-1]], x.dtype)
    table = jnp.concatenate([directions, -directions, repeats])
    steps = short_of_opposite(domain, length * shrink * table)
    return Request(
        table=steps,
        expand=lambda step: (centre + step)[None],
        points_per_row=1,
        centre=centre,
        memo=(length, shrink, away),
    )


def tell(
    domain: Domain, x: Array, survey: Survey, request: Request, observed: Observed
) -> tuple[Survey, Array]:
    """Return the updated survey, and the value at `x`."""
    length, shrink, away = request.memo
    probes, centres = jnp.split(observed.values, [2 * _DIRECTIONS])
    at_centre = jnp.isfinite(centres) & (~away | (jnp.arange(_CENTRES) == 0))
    level = jnp.nanmedian(jnp.where(at_centre, centres, jnp.nan))
    plus, minus = (probes.reshape(2, -1) - level).astype(x.dtype)
    differences = jnp.pad(centres[1:] - probes[::_DIRECTIONS], (1, 0)) / 2**0.5
    scatter = jnp.where(away, differences, centres - level).astype(x.dtype)
    valid, seen = jnp.isfinite(plus + minus), jnp.isfinite(scatter)
    noise_squares = survey.noise_squares + jnp.sum(scatter**2, where=seen)
    noise_count = survey.noise_count + jnp.maximum(seen.sum(dtype=x.dtype) - 1, 0)
    rounding = jnp.nan_to_num(30 * jnp.max(domain.epsilon) * jnp.abs(level)).astype(x.dtype)
    noise = jnp.sqrt(noise_squares / jnp.maximum(noise_count, 1)) + rounding

    # Longer probes are less noisy, so they weigh more.
    weights = jnp.where(valid, survey.probe_factor**2, 0)
    actual = length * jnp.sqrt(jnp.sum(shrink**2) / jnp.maximum(jnp.sum(shrink > 0), 1))
    slopes = jnp.where(valid, (plus - minus) / (2 * actual), 0)
    bends = jnp.where(valid, jnp.abs(plus + minus), 0)
    curvatures = bends / actual**2
    # Aim for second differences of 30 times the noise.
    change = jnp.sqrt(30 * noise * valid.sum(dtype=x.dtype) / bends.sum())
    change = jnp.where(valid.any(), jnp.clip(jnp.nan_to_num(change, nan=2), 0.4, 2), 0.4)
    survey = Survey(
        jnp.clip(survey.probe_factor * change, 0.03, 4),
        noise_squares,
        noise_count,
        survey.survey_weight + weights.sum(),
        survey.slope_squares + jnp.nansum(weights * slopes**2),
        survey.curvature_sum + jnp.nansum(weights * curvatures),
        survey.curvature_squares + jnp.nansum(weights * curvatures**2),
    )
    return survey, level + observed.offset


def choose_gains(
    survey: Survey, stencil: Stencil, n: int, size: Array, steps: int | None
) -> dict[str, Any]:
    """Return gains that are stable for the surveyed curvature, and safe for the first steps."""
    scheme = stencil.scheme
    weight = jnp.where(survey.survey_weight > 0, survey.survey_weight, 1)
    trace = survey.curvature_sum / weight
    # For Gaussian d, the variance of dᵀHd is 2‖H‖², and ‖H‖ bounds the largest eigenvalue.
    variance = survey.curvature_squares / weight - trace**2
    norm = jnp.sqrt(jnp.maximum(variance / 2, trace**2 / n))
    # Where the loss is nearly linear, limit the first step to half the parameters' size instead.
    cautious = jnp.sqrt(survey.slope_squares / weight / n) / (0.5 * size)
    cautious = jnp.where(cautious + norm > 0, cautious, 1)
    crosstalk = 1 / scheme.count(n) if scheme.sampled else 0.0
    delta = 0.1 * size * survey.probe_factor * (n / scheme.squared_length(n)) ** 0.25
    horizon = 100.0 if steps is None else max(steps / 10, 1.0)
    gains: dict[str, Any] = {"delta": Decay(delta, 0.101, horizon)}
    if not stencil.second_order:
        stiffness = jnp.maximum(norm + crosstalk * trace, cautious * (1 + crosstalk * n) ** 0.5)
        return gains | {"learning_rate": Decay(1 / stiffness, 0.602, horizon)}
    # A diagonal understates the stiffest direction by up to ‖H‖ over the mean eigenvalue.
    coupling = 1 if stencil.full_hessian else norm * n / jnp.where(trace > 0, trace, 1)
    rate = 1 / (jnp.maximum(coupling, 1) + 2 * crosstalk * n)
    # Eigenvalues below the Hessian estimate's own scatter mean nothing.
    scatter = trace * (crosstalk**0.5 * (n if stencil.full_hessian else 2))
    return gains | {
        "learning_rate": Decay(rate, 0.602, horizon),
        "damping": jnp.maximum(scatter, cautious) + 1e-3 * norm,
    }
