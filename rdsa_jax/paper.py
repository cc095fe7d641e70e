"""The problems and method settings of the paper's experiments (arXiv:1808.02871).

>>> problem = rdsa.paper.problem("quadratic", dim=5, sigma=0.001)
>>> method = rdsa.paper.method("2rdsa-lex-dp")
>>> result = rdsa.minimize(problem.fun, problem.x0, budget=50_000, method=method)
>>> bool(problem.error(result.x) < 1e-6)
True
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from rdsa_jax._adapters.optax import as_transformation
from rdsa_jax._core.algorithm import Algorithm
from rdsa_jax._core.checks import check_name, check_number, whole_number
from rdsa_jax._core.jax_settings import with_usual_settings
from rdsa_jax._core.method import BareMethod
from rdsa_jax._schemes.base import Scheme
from rdsa_jax._schemes.dense import asymmetric_bernoulli, bernoulli, lexicographic, uniform
from rdsa_jax._schemes.permutation import permutation
from rdsa_jax._solvers.approximation.algorithm import Approximation
from rdsa_jax._solvers.approximation.gains import Decay
from rdsa_jax._solvers.approximation.stencil import Stencil
from rdsa_jax._solvers.approximation.warm_start import WarmStart

__all__ = ["METHODS", "PROBLEMS", "method", "problem"]

PROBLEMS = ("quadratic", "fourth-order", "rastrigin")


@dataclasses.dataclass(frozen=True)
class _Loss:
    """Compares by value, so that a problem built twice is compiled once."""

    name: str
    dim: int
    sigma: float

    def mean(self, x: Array) -> Array:
        if self.name == "rastrigin":
            return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x)) + 10 * self.dim + 1
        upper = jnp.asarray(np.triu(np.ones((self.dim, self.dim))) / self.dim, x.dtype)
        u = jnp.matmul(upper, x, precision="highest")
        if self.name == "quadratic":
            return jnp.sum(x * u + x)
        return jnp.sum(u**2 + 0.1 * u**3 + 0.01 * u**4)

    def __call__(self, x: Array, key: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        noise = jax.random.normal(key, (self.dim + 1,), x.dtype)
        return self.mean(x) + self.sigma * (jnp.sum(x * noise[:-1]) + noise[-1])


class Problem(NamedTuple):
    fun: _Loss
    x0: Array
    optimum: Array

    @with_usual_settings
    def error(self, x: ArrayLike) -> Array:
        """The paper's score, ‖x − x*‖² / ‖x0 − x*‖², over the last axis of `x`."""
        return jnp.sum((x - self.optimum) ** 2, axis=-1) / jnp.sum((self.x0 - self.optimum) ** 2)


@with_usual_settings
def problem(name: str, dim: int = 5, sigma: float = 0.1) -> Problem:
    """Return one of `PROBLEMS`, with `.fun(x, key)`, `.x0`, `.optimum` and `.error(x)`.

    Each measurement adds the noise [xᵀ, 1]·ξ, with ξ ~ N(0, sigma²·I).

    >>> rdsa.paper.problem("fourth-order", dim=2).x0.tolist()
    [1.0, 1.0]
    """
    check_name("problem", name, PROBLEMS)
    dim = whole_number("dim", dim, most=10_000)
    check_number("sigma", sigma, allow_zero=True)
    start = 2.0 if name == "rastrigin" else 1.0
    optimum = -dim / (dim + 1) if name == "quadratic" else 0.0
    return Problem(
        _Loss(name, dim, sigma), jnp.full(dim, start, float), jnp.full(dim, optimum, float)
    )


def _first(scheme: Scheme, per_direction: bool = False) -> Algorithm:
    return Approximation(
        Stencil(scheme),
        delta=Decay(1.9, 0.101),
        delta_per_direction=per_direction,
        descend=True,
        learning_rate=Decay(1 / 51, 1.0, 51.0),
    )


def _second(twin: str, scheme: Scheme, delta: float) -> Algorithm:
    sampled = scheme.sampled
    main = Approximation(
        Stencil(scheme, second_order=True, fresh_centres=True),
        delta=Decay(delta, 0.1666701 if sampled else 0.101),
        delta_per_direction=not sampled,
        descend=True,
        learning_rate=Decay(10.0 if sampled else 1.0, 0.6),
        initial_hessian=500.0 if sampled else None,
    )
    return WarmStart(_FIRST_ORDER[twin], main, share=0.2, steps=None)


_BOX = (-2.048, 2.047)  # to which the paper clips every parameter

_FIRST_ORDER = {
    "1spsa": _first(bernoulli()),
    "1rdsa-unif": _first(uniform(1.0)),
    "1rdsa-asymber": _first(asymmetric_bernoulli(1e-4)),
    "1rdsa-lex-dp": _first(lexicographic(), per_direction=True),
    "1rdsa-perm-dp": _first(permutation(), per_direction=True),
    "1rdsa-kw-dp": _first(permutation()),
}
_PRESETS = _FIRST_ORDER | {
    "2spsa": _second("1spsa", bernoulli(), 3.8),
    "2rdsa-unif": _second("1rdsa-unif", uniform(1.0), 3.8),
    "2rdsa-asymber": _second("1rdsa-asymber", asymmetric_bernoulli(1.0), 3.8),
    "2rdsa-lex-dp": _second("1rdsa-lex-dp", lexicographic(), 3.8),
    "2rdsa-perm-dp": _second("1rdsa-perm-dp", permutation(), 1.9),
}
METHODS = tuple(_PRESETS)


def method(name: str) -> optax.GradientTransformationExtraArgs:
    """Return one of `METHODS`, with the gains and warm start of the authors' experiments.

    The iterate is clipped to [−2.048, 2.047], though the probes are not. These settings suit the
    paper's problems; for your own, start from `rdsa.auto()`.

    >>> problem, spsa = rdsa.paper.problem("quadratic"), rdsa.paper.method("1spsa")
    >>> int(rdsa.minimize(problem.fun, problem.x0, budget=100, method=spsa).nit)
    50
    """
    check_name("method", name, METHODS)
    return as_transformation(BareMethod(_PRESETS[name], clip=_BOX))
