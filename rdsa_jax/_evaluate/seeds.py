"""A request as an objective outside JAX takes it: written-out points, and integer seeds."""

import jax
from jax import Array

from rdsa_jax._core.request import Batch, LeafRequest, Request
from rdsa_jax._core.trees import PyTree

MAX_HOST_ELEMENTS = 2**27


def check_fits_on_host(request: Request | LeafRequest) -> None:
    if request.size * request.n > MAX_HOST_ELEMENTS:
        raise ValueError(
            f"One step has {request.size:,} points of {request.n:,} parameters, above "
            f"the limit of {MAX_HOST_ELEMENTS:,} numbers for an objective outside JAX. Use a "
            "method with fewer points a step: a smaller width, or rdsa.bernoulli()."
        )


def points_and_seeds(batch: Batch) -> tuple[PyTree, Array]:
    """The batch as stacked parameters, and a seed for each."""
    check_fits_on_host(batch.request)

    def seed(index: Array) -> Array:
        # 31 bits, since many simulators take a C int.
        return (jax.random.bits(batch.key_of(index), (), "uint32") >> 1).astype("int32")

    return batch.stacked_params(), jax.vmap(seed)(batch.indices())
