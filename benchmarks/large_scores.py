"""What the default's probes of low rank cost in progress, beside dense signs."""

import argparse
import functools
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from jax import Array
from sklearn.datasets import load_digits

import rdsa_jax as rdsa
from benchmarks.large_models import dense, policy
from rdsa_jax._solvers.auto import large_step

_TRAINING_ROWS = 1400


def digits(runs: int) -> np.ndarray:
    """Each run's share of wrong test digits, with two hidden layers of 128."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = jnp.array(images[order] / 16, "float32"), jnp.array(labels[order])
    network = dense(128, 128, 10, activation=linen.relu)

    def loss(params: Any, key: Array) -> Array:
        rows = jax.random.randint(key, (16,), 0, _TRAINING_ROWS)
        logits = network.apply(params, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def score(seed: int) -> Array:
        start = network.init(jax.random.key(seed), images[0])
        found = _train(loss, start, 10_000, key=seed).x
        guesses = network.apply(found, images[_TRAINING_ROWS:]).argmax(axis=1)
        return jnp.mean(guesses != labels[_TRAINING_ROWS:])

    return np.array([score(seed) for seed in range(runs)])


def pendulum(runs: int) -> np.ndarray:
    """Each run's mean cost on fresh episodes of 50 moves, with two hidden layers of 96."""
    loss, start, _ = policy(width=96)
    episodes = jax.random.split(jax.random.key(1), 256)
    costs = jax.jit(jax.vmap(loss, (None, 0)))
    answers = (_train(loss, start, 5_000, key=seed).x for seed in range(runs))
    return np.array([costs(answer, episodes).mean() for answer in answers])


_train = functools.partial(rdsa.minimize, common_random_numbers=True, history=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--ranks", type=int, nargs="+", default=[0, 1, 2], help="0 for dense signs")
    options = parser.parse_args()
    for task in digits, pendulum:
        for rank in options.ranks:
            with mock.patch.object(large_step, "RANK", rank or None):
                scores = task(options.runs)
            error = scores.std(ddof=1) / np.sqrt(options.runs)
            print(f"{task.__name__}, rank {rank}: {scores.mean():.3g} ± {error:.2g}", flush=True)


if __name__ == "__main__":
    main()
