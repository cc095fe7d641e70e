"""What a careful user would write by hand: `jit(vmap(scan))` with stock keys, and NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Loss = Callable[[Array, Array], Array]
Step = Callable[[Any, tuple[Array, Array]], tuple[Any, None]]
LEARNING_RATE, DELTA, FIRST_HESSIAN = 0.01, 0.5, 20.0


def _measure(loss: Loss, points: Array, key: Array) -> Array:
    return jax.vmap(loss)(points, jax.random.split(key, len(points)))


def _compile(
    step: Step, start: Callable[[Array], Any], steps: int
) -> Callable[[Array, int], Array]:
    def run(x0: Array, key: Array) -> Array:
        counted = (jnp.arange(1.0, steps + 1), jax.random.split(key, steps))
        return jax.lax.scan(step, start(x0), counted)[0][0]

    @jax.jit
    def run_all(starts: Array, seed: int) -> Array:
        return jax.vmap(run)(starts, jax.random.split(jax.random.key(seed), len(starts)))

    return run_all


def permutation(loss: Loss, n: int, budget: int) -> Callable[[Array, int], Array]:
    def step(state: tuple[Array], counted: tuple[Array, Array]) -> tuple[Any, None]:
        (x,), axes = state, DELTA * jnp.eye(n)
        y = _measure(loss, jnp.concatenate([x + axes, x - axes]), counted[1])
        return (x - LEARNING_RATE * (y[:n] - y[n:]) / (2 * DELTA),), None

    return _compile(step, lambda x: (x,), budget // (2 * n))


def spsa(loss: Loss, n: int, budget: int) -> Callable[[Array, int], Array]:
    def step(state: tuple[Array], counted: tuple[Array, Array]) -> tuple[Any, None]:
        (x,), (for_signs, for_noise) = state, jax.random.split(counted[1])
        d = jax.random.rademacher(for_signs, (n,), x.dtype)
        y = _measure(loss, jnp.stack([x + DELTA * d, x - DELTA * d]), for_noise)
        return (x - LEARNING_RATE * (y[0] - y[1]) / (2 * DELTA) * d,), None

    return _compile(step, lambda x: (x,), budget // 2)


def asymmetric_newton(loss: Loss, n: int, budget: int) -> Callable[[Array, int], Array]:
    """2RDSA-AsymBer with ε = 1, whose entries have the moments m2 = 2 and m4 = 6."""

    def step(state: tuple[Array, Array], counted: tuple[Array, Array]) -> tuple[Any, None]:
        (x, average), (count, key) = state, counted
        for_signs, for_noise = jax.random.split(key)
        d = jnp.where(jax.random.uniform(for_signs, (n,)) < 2 / 3, -1.0, 2.0)
        y = _measure(loss, jnp.stack([x + DELTA * d, x - DELTA * d, x]), for_noise)
        weights = jnp.where(jnp.eye(n) == 1, (d**2 - 2) / 2, jnp.outer(d, d) / 8)
        average += ((y[0] + y[1] - 2 * y[2]) / DELTA**2 * weights - average) / (count + 1)
        values, vectors = jnp.linalg.eigh(average)
        gradient = (y[0] - y[1]) / (2 * DELTA) * d / 2
        direction = vectors @ (gradient @ vectors / jnp.sqrt(values**2 + 1e-6 / count))
        return (jnp.clip(x - LEARNING_RATE * direction, -2.0, 2.0), average), None

    return _compile(step, lambda x: (x, FIRST_HESSIAN * jnp.eye(n)), budget // 3)


def numpy_quadratic(x: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The paper's quadratic with σ = 0.1, over the last axis of `x`."""
    noise = rng.standard_normal((*x.shape[:-1], x.shape[-1] + 1), x.dtype)
    terms = x @ upper + 1 + 0.1 * noise[..., :-1]
    return np.einsum("...i,...i", terms, x) + 0.1 * noise[..., -1]


def numpy_spsa(starts: np.ndarray, upper: np.ndarray, budget: int, seed: int) -> np.ndarray:
    x, rng = starts.copy(), np.random.default_rng(seed)
    for _ in range(budget // 2):
        d = (2 * rng.integers(0, 2, x.shape, np.int8) - 1).astype(x.dtype)
        y = numpy_quadratic(np.stack([x + DELTA * d, x - DELTA * d]), upper, rng)
        x -= (LEARNING_RATE / (2 * DELTA) * (y[0] - y[1]))[:, None] * d
    return x
