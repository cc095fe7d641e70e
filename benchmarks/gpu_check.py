"""Compiles every method for an H100 without one, and checks what a step launches.

It needs JAX's CUDA plugin, which `make gpu-check` installs. It measures no time.
"""

import argparse
import collections
import os
import re
import sys
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import rdsa_jax as rdsa

_H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "cuda_compute_capability": "{ major: 9 }",
}
_LAUNCH = r'custom_call_target="([^"]+)"| (fusion|copy|sort|while|conditional)\('
_GAINS: dict[str, Any] = {"learning_rate": 0.01, "delta": 0.1}
_SIZES = 10, 50
_FIRST, _SECOND = (14, 14), (34, 34)


def _fidelity(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.prod(jnp.cos((x - y) / 2) ** 2)


# Each method with the most launches that it may take at each size, to catch a step that grows.
METHODS = {
    "auto": (rdsa.auto(), (125, 73)),
    "wide auto": (rdsa.auto(width=1024), (135, 180)),
    "global search": (rdsa.global_search(), (123, 86)),
    "Perm-DP": (rdsa.first_order(rdsa.permutation(), **_GAINS), _FIRST),
    "SPSA": (rdsa.first_order(rdsa.bernoulli(), **_GAINS), _FIRST),
    "Hadamard": (rdsa.first_order(rdsa.hadamard(), **_GAINS), _FIRST),
    "uniform": (rdsa.first_order(rdsa.uniform(), **_GAINS), _FIRST),
    "sphere": (rdsa.first_order(rdsa.sphere(), **_GAINS), _FIRST),
    "one measurement": (rdsa.first_order(rdsa.hadamard(), **_GAINS, one_measurement=True), _FIRST),
    "2RDSA-Perm-DP": (rdsa.second_order(rdsa.permutation(), **_GAINS), _SECOND),
    "2RDSA-pairs": (rdsa.second_order(rdsa.permutation_pairs(), **_GAINS), _SECOND),
    "2RDSA-AsymBer": (rdsa.second_order(rdsa.asymmetric_bernoulli(), **_GAINS), _SECOND),
    "2SPSA, feedback": (rdsa.second_order(rdsa.bernoulli(), **_GAINS, feedback=True), _SECOND),
    "natural gradient": (rdsa.natural_gradient(rdsa.bernoulli(), _fidelity, **_GAINS), _SECOND),
}
# Each with the points in its step.
LOW_RANK = {
    "low_rank": (rdsa.first_order(rdsa.low_rank(directions=48), **_GAINS), 96),
    "auto at low rank": (rdsa.auto(), 36),
}


def compiled_text(method: Any, n: int, bounds: tuple[float, float] | None) -> str:
    def loss(x: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)

    def run(x0: jax.Array) -> jax.Array:
        options: Any = {"method": method, "bounds": bounds, "runs": 1024, "history": 0}
        return rdsa.minimize(loss, x0, 2_000 * n, **options).x

    return compiled_for_h100(run, jax.ShapeDtypeStruct((n,), "float32"))


def compiled_for_h100(fun: Any, example: Any) -> str:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    gpu = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    on_gpu = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), example
    )
    return jax.jit(fun).lower(on_gpu).compile({"xla_gpu_autotune_level": "0"}).as_text() or ""


def low_rank_faults(method: Any, points: int) -> list[str]:
    """Each layer must be one product of all points' rows with its weights, outside any loop."""
    rows, layers, width = 8, 3, 512
    weights = [jax.ShapeDtypeStruct((width, width), "float32")] * layers

    def loss(weights: list[jax.Array], key: jax.Array) -> jax.Array:
        activity = jax.random.normal(key, (rows, width))
        for layer in weights:
            activity = jnp.tanh(activity @ layer)
        return jnp.mean(activity**2)

    def step(carry: Any) -> Any:
        weights, state = carry
        return method.update(None, state, weights, value_fn=loss, key=0)

    text = compiled_for_h100(step, (weights, jax.eval_shape(method.init, weights)))
    shapes = f"{points * rows},{width}|{width},{points * rows}"
    split_sum = r"(?:\d,)?"  # XLA may split a product's sum into a few parts, within its kernel.
    products = re.findall(rf"= \(?f32\[{split_sum}(?:{shapes})\].*(?: dot\(|__cublas)", text)
    found = [f"{len(products)} large products for {layers} layers"] * (len(products) != layers)
    found += ["a loop"] * (" while(" in text)
    return found + ["a copy of a layer for each point"] * (f"[{points},{width},{width}]" in text)


def launches(text: str) -> collections.Counter[str]:
    """Of the loop body that has the most. An inner loop or a library call counts as one."""
    bodies = []
    for name in set(re.findall(r"body=(%[\w.-]+)", text)):
        lines = text.partition(f"\n{name} ")[2].partition("\n}")[0].splitlines()
        found = (re.search(_LAUNCH, line) for line in lines)
        bodies.append(collections.Counter(match[1] or match[2] for match in found if match))
    return max(bodies, key=collections.Counter.total)


def faults(text: str, count: collections.Counter[str], n: int, limit: int) -> list[str]:
    # jaxlib's solver kernels loop over the batch in orgqr. So does syevd above 32 rows, before
    # cuSOLVER 11.7.1.
    per_run = [k for k in count if "orgqr" in k or "gesvd" in k or ("syev" in k and n > 32)]
    found = [f"{name} loops over the runs" for name in per_run]
    if re.search(r'custom_call_target="[^"]*callback', text):
        found.append("a host callback")
    return found + [f"more than {limit} launches"] * (count.total() > limit)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="check the methods whose name contains this")
    only, failed = parser.parse_args().only, False
    for name, (method, limits) in METHODS.items():
        if only not in name:
            continue
        for n, limit in zip(_SIZES, limits, strict=True):
            text = compiled_text(method, n, bounds=(-5, 5) if name == "global search" else None)
            count = launches(text)
            failed |= bool(found := faults(text, count, n, limit))
            print(f"{name:17} N={n}: {count.total():3} launches", *found, sep="; ", flush=True)
    for name, (method, points) in LOW_RANK.items():
        if only in name:
            failed |= bool(found := low_rank_faults(method, points))
            print(f"{name}: {'; '.join(found) or 'one product for each layer'}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
