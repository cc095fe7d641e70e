"""The user's JAX function, as one that takes plain parameters and a key and returns a row."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.jaxprs import Footprint, footprint, steady_trace
from rdsa_jax._core.request import ExtraShapes
from rdsa_jax._core.trees import PyTree
from rdsa_jax._door.calling import call, random_argument
from rdsa_jax._door.extras import numeric_extras, shapes_of
from rdsa_jax._door.labels import trace_dressed
from rdsa_jax._door.measured import Measured, number_leaves, refuse_pair, residual_leaves
from rdsa_jax._door.per_step import at_step


def _joined(parts: list[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


@dataclasses.dataclass(frozen=True)
class JaxObjective:
    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    step: Any = 0  # at which any `per_step` marks in `args` are read
    keeps_extras: bool = False

    def value(self, params: PyTree, key: Array) -> Array:
        return self.outputs(params, key)[0]

    def outputs(self, params: PyTree, key: Array) -> Array:
        """The loss, then any noisy constraints, then any residuals, then any extras."""
        return jnp.concatenate(self.parts(params, key))

    def parts(self, params: PyTree, key: Array) -> list[Array]:
        """The loss with its constraints and, if there are any, the residuals and the extras."""
        found = self._call(params, key)
        parts = self._parts_for_solver(found)
        if not (self.keeps_extras and isinstance(found, Measured)):
            return parts
        # They share a row with the loss, whose precision must not depend on them.
        dtype = jnp.promote_types(jnp.result_type(*parts, float), "float32")
        extras = numeric_extras(found.extras).values()
        return parts + [jnp.asarray(extra, dtype).ravel() for extra in extras]

    def extra_shapes(self, params: PyTree, key: Array) -> ExtraShapes:
        """Those of the extras that a run can keep. It warns of any others."""

        def extras(params: PyTree, key: Array) -> dict[str, Any]:
            found = self._call(params, key)
            return numeric_extras(found.extras, warn=True) if isinstance(found, Measured) else {}

        return shapes_of(jax.eval_shape(extras, params, key))

    def _call(self, params: PyTree, key: Array) -> Any:
        where = random_argument(self.fun, len(self.args))
        args = at_step(self.args, self.step)
        found = trace_dressed(lambda x: call(self.fun, where, x, key, args), params)
        refuse_pair(found)
        return found

    def _parts_for_solver(self, found: Any) -> list[Array]:
        if not isinstance(found, Measured):
            return [self._scalar(found)[None]]
        limits = number_leaves(found.constraints)
        if found.residuals is None:
            return [_joined([self._scalar(found.value), *limits])]
        residuals = _joined(residual_leaves(found.residuals))
        residuals = residuals.astype(jnp.promote_types(residuals.dtype, "float32"))
        value = jnp.sum(residuals**2)
        if found.value is not None:
            value = jnp.where(jnp.isfinite(self._scalar(found.value)), value, jnp.nan)
        return [_joined([value, *limits]), residuals]

    def _scalar(self, value: Any) -> Array:
        if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
            found = f"a {type(value).__name__}" if value is not None else "None"
        elif np.shape(value) != ():
            found = f"an array of shape {np.shape(value)}"
        elif jnp.iscomplexobj(value):
            found = "a complex number"
        else:
            return jnp.asarray(value)
        raise TypeError(
            f"The objective must return one real scalar, but returned {found}. Return only the "
            "loss, reduced to a scalar with jnp.sum or jnp.mean."
        )

    def inspect(self, params: PyTree, key: Array) -> Footprint:
        return footprint(self.trace(params, key).jaxpr)

    def trace(self, params: PyTree, key: Array) -> Any:
        try:
            trace = steady_trace(self.parts, params, key)
        except (TypeError, ValueError, IndexError) as error:
            jax_error = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            if not (jax_error or "Tracer" in str(error) or isinstance(error.__cause__, TypeError)):
                raise
            raise TypeError(
                "JAX cannot trace the objective: it needs a concrete value where it got a traced "
                "one (see the error above). Write it with jax.numpy, or pass rdsa.host(fun) to "
                "run it as plain Python. Numbers in args are traced too; bind a size or a flag "
                "with functools.partial instead."
            ) from error
        if trace is None:
            raise TypeError(
                "The objective changes from call to call in a way that JAX cannot see: it reads "
                "np.random, random, a Generator, the clock or a counter. Compiled, that would be "
                "frozen at one value. Take a second argument `key` and draw with jax.random, or "
                "pass rdsa.host(fun) to run it as plain Python."
            )
        return trace
