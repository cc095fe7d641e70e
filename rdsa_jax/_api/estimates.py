"""One gradient or Hessian estimate, outside any optimizer."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rdsa_jax._adapters.keywords import UpdateCall, read_keywords
from rdsa_jax._core.algorithm import warn_if_vanished
from rdsa_jax._core.checks import check_number, is_traced
from rdsa_jax._core.jax_settings import on_host, without_mesh
from rdsa_jax._core.request import direction_key
from rdsa_jax._core.trees import Layout, PyTree, as_arrays, as_start
from rdsa_jax._door.host import Host
from rdsa_jax._schemes.base import Scheme, check_scheme
from rdsa_jax._solvers.approximation.by_leaf import estimate_leaf_gradient, request_leaf_probes
from rdsa_jax._solvers.approximation.differences import Derivatives, estimate_derivatives
from rdsa_jax._solvers.approximation.probes import request_probes
from rdsa_jax._solvers.approximation.stencil import Stencil


def gradient(
    fun: Any,
    params: PyTree,
    scheme: Scheme,
    delta: ArrayLike,
    *,
    key: Any = None,
    common_random_numbers: bool = False,
) -> PyTree:
    """Estimate the gradient of `fun` at `params`, as a pytree like `params`.

    `key` is needed if the objective or the scheme is random. A failed measurement gives NaN.

    >>> rdsa.gradient(lambda x: jnp.sum(x**2), [1.0, 2.0], rdsa.permutation(), delta=0.5).tolist()
    [2.0, 4.0]
    """
    return _once(fun, params, Stencil(scheme), delta, key, common_random_numbers)


def hessian(
    fun: Any,
    params: PyTree,
    scheme: Scheme,
    delta: ArrayLike,
    *,
    key: Any = None,
    diagonal: bool = False,
    common_random_numbers: bool = False,
) -> jax.Array:
    """Estimate the Hessian of `fun` at `params`: N×N, in `ravel_pytree` order.

    With `diagonal`, or the scheme `permutation()`, the result is the diagonal, of shape (N,).

    >>> loss = lambda x: x[0] ** 2 + x[0] * x[1] + 2 * x[1] ** 2
    >>> rdsa.hessian(loss, [0.0, 0.0], rdsa.lexicographic(), delta=1.0).round(3).tolist()
    [[2.0, 1.0], [1.0, 4.0]]
    """
    return _once(fun, params, Stencil(scheme, True, diagonal), delta, key, common_random_numbers)


@without_mesh
def _once(fun: Any, params: PyTree, stencil: Stencil, delta: Any, key: Any, common: bool) -> Any:
    check_scheme(stencil.scheme)
    check_number("delta", delta)
    in_float64 = isinstance(fun, Host) and not is_traced((params, delta, key))
    with on_host() if in_float64 else contextlib.nullcontext():
        params = as_start("params", as_arrays(params), float if in_float64 else None)
        layout = Layout.of(params)
        stencil.check(layout.size)
        call = read_keywords(
            params,
            stencil.scheme.random,
            params,
            value_fn=fun,
            key=key,
            common_random_numbers=common,
        )
        found = _derivatives(stencil, call, params, jnp.asarray(delta))
        warn_if_vanished(found.delta_vanished)
        answer = found.hessian if stencil.second_order else layout.unravel(found.gradient)
        return jax.tree.map(np.array, answer) if in_float64 and not is_traced(answer) else answer


def _derivatives(
    stencil: Stencil, call: UpdateCall, params: PyTree, delta: jax.Array
) -> Derivatives:
    domain, key = call.domain.flat(params), direction_key(call.key)
    if stencil.works_by_leaf(domain):
        by_leaf = request_leaf_probes(stencil, domain, domain.leaves(params), delta, key)
        observed = call.evaluate(domain.batch(by_leaf, call.key))
        return estimate_leaf_gradient(stencil, by_leaf, observed)
    x = domain.flatten(params)
    request = request_probes(stencil, domain, x, delta, key)
    observed = call.evaluate(domain.batch(request, call.key))
    return estimate_derivatives(stencil, domain, x, request, observed)
