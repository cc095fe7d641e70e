"""Peak memory of `minimize` on four 1,024 × 1,024 layers, in multiples of the weights' 16 MB.

Each case runs in a new process. Memory is the peak resident size above that of a process which
only evaluates the loss, so it includes compiling.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import optax

import rdsa_jax as rdsa
from benchmarks.timing import describe_machine

LAYERS, WIDTH, MOST = 4, 1024, 20
METHODS = {
    "the default": rdsa.auto(),
    "SPSA with Adam": optax.chain(rdsa.estimate_gradient(rdsa.bernoulli(), 0.01), optax.adam(1e-5)),
}


def loss(weights: list[jax.Array], key: jax.Array) -> jax.Array:
    activity = jax.random.normal(key, (32, WIDTH))
    for layer in weights:
        activity = jnp.tanh(activity @ layer)
    return jnp.mean(activity**2)


def peak_bytes(method: str | None) -> int:
    keys = jax.random.split(jax.random.key(0), LAYERS)
    weights = [jax.random.normal(key, (WIDTH, WIDTH)) / WIDTH**0.5 for key in keys]
    jax.block_until_ready(jax.jit(loss)(weights, keys[0]))
    if method is not None:
        result = rdsa.minimize(loss, weights, 300, method=METHODS[method])
        if not result.success:
            raise RuntimeError(result.message)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def main() -> None:
    print(describe_machine())
    print("\n| method | above a bare loss | target |\n|---|--:|---|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        bare, *peaks = pool.map(peak_bytes, [None, *METHODS])
    for name, peak in zip(METHODS, peaks, strict=True):
        ratio = (peak - bare) / (4 * LAYERS * WIDTH**2)
        print(f"| {name} | {ratio:.1f}× | {'within' if ratio <= MOST else 'OVER'} {MOST}× |")


if __name__ == "__main__":
    main()
