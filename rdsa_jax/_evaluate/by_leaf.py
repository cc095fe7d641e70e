"""Measuring a large model's request, whose points are made leaf by leaf as they are needed.

A *chunk* is the points that are measured at once. Sizes count array elements, not bytes.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.jaxprs import footprint
from rdsa_jax._core.leaves import Factored, Leaves
from rdsa_jax._core.request import Batch, LeafRequest
from rdsa_jax._core.trees import PyTree
from rdsa_jax._cpu.storing import storing
from rdsa_jax._evaluate.factored.interpreter import Interpreter
from rdsa_jax._evaluate.sizes import CACHE_ELEMENTS, CHUNK_ELEMENTS

_logger = logging.getLogger("rdsa_jax.low_rank")
_WRITTEN_OUT = (
    "The low-rank probes of params%s are written out, because it meets %s. The values are the "
    "same, but each point needs its own %s numbers."
)
# So many points that, traced together, their arrays dwarf those which they share.
_COUNTLESS = 2**24
_CPU_SHARE_OF_WEIGHTS = 0.5  # A few such arrays are alive at once.


class PointMeasure:
    """The objective's outputs at one of a request's points, from that point's index."""

    def __init__(self, outputs: Callable[[PyTree, Array], Array], batch: Batch) -> None:
        """`outputs` is the objective, as a function of the parameters and a key."""
        assert isinstance(batch.request, LeafRequest)
        self._batch, self._request = batch, batch.request
        self._first_key = batch.key_of(jnp.uint32(0))

        def of_leaves(leaves: Leaves, key: Array) -> Array:
            values = outputs(batch.to_params(leaves), key)
            return values.astype(jnp.promote_types(values.dtype, batch.request.dtype))

        traced = jax.make_jaxpr(of_leaves)(self._request.centre, self._first_key)
        self._interpreter = Interpreter(traced)
        self._is_factored = [
            isinstance(leaf, Factored)
            for leaf in jax.eval_shape(self._request.point, jnp.uint32(0))
        ]
        self._elements = self._count_elements()

    def __call__(self, on_cpu: bool, index: Array) -> Array:
        shared_by_points = jax.random.key_data(self._first_key)
        means = storing(barriers=False, inputs=shared_by_points) if on_cpu else nullcontext()
        with means:
            leaves = self._request.point(index)
            named = [
                dataclasses.replace(leaf, names=(name,)) if isinstance(leaf, Factored) else leaf
                for name, leaf in zip(self._batch.names, leaves, strict=True)
            ]
            return self._interpreter(*named, self._batch.key_of(index))[0]

    def chunk_size(self, on_cpu: bool) -> int:
        """A CPU gains nothing beyond its cache, but an accelerator needs large arrays."""
        weights = self._request.n
        if on_cpu:
            room = max(CACHE_ELEMENTS, int(_CPU_SHARE_OF_WEIGHTS * weights))
        else:
            room = max(CHUNK_ELEMENTS, weights)
        return max(room // self._elements, 1)

    def _count_elements(self) -> int:
        """Those in a point's written-out leaves, or in its largest array if that has more."""
        at_many = jax.vmap(functools.partial(self, False))
        many = jax.make_jaxpr(at_many)(jax.ShapeDtypeStruct((_COUNTLESS,), "uint32"))
        largest = footprint(many.jaxpr).largest // _COUNTLESS

        written_out = 0
        leaves = zip(self._batch.names, self._request.centre, self._is_factored, strict=True)
        for name, leaf, is_factored in leaves:
            operation = self._interpreter.without_rule.get(name)
            if operation:
                _logger.info(_WRITTEN_OUT, name, operation, f"{leaf.size:,}")
            if operation or not is_factored:
                written_out += leaf.size
        return max(largest, written_out, 1)


def in_chunks(
    measure: Callable[[Array], Array], chunk: int, may_pad: bool, indices: Array
) -> Array:
    """A row of outputs for each index, from at most `chunk` points at a time.

    A shorter last chunk compiles the objective once more. If the objective cannot notice, the last
    point is repeated to fill it.
    """
    count = len(indices)
    if count <= chunk:
        return jax.vmap(measure)(indices)
    if chunk == 1:
        return jax.lax.map(measure, indices)
    if may_pad:
        chunks = math.ceil(count / chunk)
        chunk = math.ceil(count / chunks)
        indices = indices[np.minimum(np.arange(chunks * chunk), count - 1)]
    return jax.lax.map(measure, indices, batch_size=chunk)[:count]
