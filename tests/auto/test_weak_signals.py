"""What a run does, and says, when no single round shows a signal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.driving import drive


@pytest.mark.slow
def test_a_run_that_sees_nothing_stays_near_its_start():
    best = 5 + 0.7 * np.random.default_rng(1).normal(size=16)

    def excess(x):
        return jnp.sum((x - best) ** 2, -1) / 1000

    def play(x, key):
        return 1.0 * jax.random.bernoulli(key, 0.5 * jnp.exp(-excess(x)))

    result = rdsa.minimize(play, np.full(16, 5.0), 100_000, runs=24, bounds=(0, 10), maximize=True)
    gaps = excess(result.x) / excess(5.0)
    assert np.median(gaps) < 2.5


def test_a_run_that_has_fallen_onto_a_flat_floor_is_not_blind():
    def exact(x):
        return np.clip(x.sum(-1) + 1, 0, 1)

    result = drive(lambda x, rng: rng.normal(exact(x), 0.15), np.zeros(4), 600)
    has_fallen = exact(result.x) < 0.1
    assert has_fallen.mean() > 0.5
    assert np.mean(result.blind[has_fallen]) <= 0.15
