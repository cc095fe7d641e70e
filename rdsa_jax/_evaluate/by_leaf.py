"""Measuring a large model's request, whose points are made leaf by leaf as they are needed.

A *chunk* is the points that are measured at once. Sizes count array elements, not bytes.
"""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.jaxprs import footprint
from rdsa_jax._core.leaves import Factored, Leaves
from rdsa_jax._core.request import Batch, LeafRequest
from rdsa_jax._core.trees import PyTree
from rdsa_jax._evaluate.factored.interpreter import Interpreter

_logger = logging.getLogger("rdsa_jax.low_rank")
# So many points that, traced together, their arrays dwarf those which they share.
_COUNTLESS = 2**24
# What one chunk may hold. A CPU gains nothing from arrays beyond its cache, but an accelerator
# needs large ones to keep busy.
_CPU_ELEMENTS = 2**17
_ACCELERATOR_ELEMENTS = 2**22
_CPU_SHARE_OF_WEIGHTS = 0.5  # A few such arrays are alive at once.


class PointMeasure(NamedTuple):
    at: Callable[[Array], Array]  # from a point's index to the objective's outputs there
    elements: int  # in its written-out leaves, or in its largest array if that is more
    weights: int  # the number of parameters

    def chunk_size(self, on_cpu: bool) -> int:
        if on_cpu:
            room = max(_CPU_ELEMENTS, int(_CPU_SHARE_OF_WEIGHTS * self.weights))
        else:
            room = max(_ACCELERATOR_ELEMENTS, self.weights)
        return max(room // self.elements, 1)


def point_measure(outputs: Callable[[PyTree, Array], Array], batch: Batch) -> PointMeasure:
    """`outputs` is the objective, as a function of the parameters and a key."""
    request = batch.request
    assert isinstance(request, LeafRequest)

    def of_leaves(leaves: Leaves, key: Array) -> Array:
        values = outputs(batch.to_params(leaves), key)
        return values.astype(jnp.promote_types(values.dtype, request.dtype))

    interpreter = Interpreter(
        jax.make_jaxpr(of_leaves)(request.centre, batch.key_of(jnp.uint32(0)))
    )
    dense: set[str] = set()  # the leaves whose probes are not of low rank to begin with

    def at(index: Array) -> Array:
        leaves: list[Array | Factored] = []
        for name, leaf in zip(batch.names, request.point(index), strict=True):
            if isinstance(leaf, Factored):
                leaves.append(dataclasses.replace(leaf, names=(name,)))
            else:
                leaves.append(leaf)
                dense.add(name)
        return interpreter(*leaves, batch.key_of(index))[0]

    many = jax.make_jaxpr(jax.vmap(at))(jax.ShapeDtypeStruct((_COUNTLESS,), "uint32"))
    largest = footprint(many.jaxpr).largest // _COUNTLESS

    sizes = {name: leaf.size for name, leaf in zip(batch.names, request.centre, strict=True)}
    for name, operation in interpreter.without_rule.items():
        _logger.info(
            "The low-rank probes of params%s are written out, because it meets %s. The values are "
            "the same, but each point needs its own %s numbers.",
            name,
            operation,
            f"{sizes[name]:,}",
        )
    written_out = sum(sizes[name] for name in dense.union(interpreter.without_rule))
    return PointMeasure(at=at, elements=max(largest, written_out, 1), weights=request.n)


def in_chunks(measure: PointMeasure, chunk: int, may_pad: bool, indices: Array) -> Array:
    """A row of outputs for each index, from at most `chunk` points at a time.

    A shorter last chunk compiles the objective once more. If the objective cannot notice, the last
    point is repeated to fill it.
    """
    count = len(indices)
    if count <= chunk:
        return jax.vmap(measure.at)(indices)
    if chunk == 1:
        return jax.lax.map(measure.at, indices)
    if may_pad:
        chunks = math.ceil(count / chunk)
        chunk = math.ceil(count / chunks)
        indices = indices[np.minimum(np.arange(chunks * chunk), count - 1)]
    return jax.lax.map(measure.at, indices, batch_size=chunk)[:count]
