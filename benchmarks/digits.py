"""A Flax classifier with 12,010 weights on scikit-learn's digits, trained without gradients."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from sklearn.datasets import load_digits

import rdsa_jax as rdsa
from benchmarks.evolution import strategy_runner
from benchmarks.timing import describe_machine

MODEL: Any = linen.Sequential([linen.Dense(160), linen.relu, linen.Dense(10)])
BATCH, TRAINING, POPULATION = 64, 1400, 64
_images, _labels = load_digits(return_X_y=True)
_order = np.random.default_rng(0).permutation(len(_labels))
IMAGES, LABELS = jnp.array(_images[_order] / 16, "float32"), jnp.array(_labels[_order])


def loss(weights: Any, key: jax.Array) -> jax.Array:
    rows = jax.random.randint(key, (BATCH,), 0, TRAINING)
    scores = MODEL.apply(weights, IMAGES[rows])
    return optax.softmax_cross_entropy_with_integer_labels(scores, LABELS[rows]).mean()


def accuracy(weights: Any) -> float:
    return float(jnp.mean(MODEL.apply(weights, IMAGES[TRAINING:]).argmax(1) == LABELS[TRAINING:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=50_000)
    parser.add_argument("--seeds", type=int, default=3)
    options, start = parser.parse_args(), MODEL.init(jax.random.key(0), IMAGES[:1])
    runners: dict[str, Any] = {
        "`auto`": lambda seed: rdsa.minimize(loss, start, options.budget, key=seed, runs=1).x
    }
    for name in ("Open_ES", "Sep_CMA_ES"):
        runners[f"`{name}`"] = strategy_runner(name, loss, start, POPULATION, options.budget, 1)
    print(f"{describe_machine()}; {options.budget:,} measurements, median of {options.seeds}\n")
    print("| optimizer | test accuracy | seconds |\n|---|--:|--:|")
    for name, runner in runners.items():
        rows = []
        for seed in range(options.seeds):
            began = time.perf_counter()
            weights = jax.tree.map(lambda leaf: leaf[0], jax.block_until_ready(runner(seed)))
            rows.append((time.perf_counter() - began, accuracy(weights)))
        seconds, share = np.median(rows, axis=0)
        print(f"| {name} | {share:.1%} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
