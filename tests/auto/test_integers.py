"""Declaring an integer costs little beyond its rounding."""

import numpy as np
import pytest

import rdsa_jax as rdsa


@pytest.mark.slow
def test_integers_with_a_wide_range_use_their_box():
    start, best = np.array([100, 900, 60, 3, 20, 150]), np.array([55, 980, 95, 4, 12, 210])
    lower, upper = np.array([25, 800, 10, 1, 5, 50]), np.array([250, 1200, 200, 6, 60, 400])
    excess = lambda k: np.sum(((k - best) / (upper - lower)) ** 2, -1)  # noqa: E731
    run = rdsa.AskTell(rdsa.integer(start, lower, upper), 4000, runs=20)
    rng = np.random.default_rng(0)
    while not run.done:
        run.tell(rng.normal(excess(run.ask()), 0.7))
    assert np.median(excess(run.result().x)) < 0.45 * excess(start)
