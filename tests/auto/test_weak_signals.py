"""What a run does, and says, when no single round shows a signal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.driving import drive
from tests.helpers import assert_same


@pytest.mark.slow
def test_a_run_that_sees_nothing_stays_near_its_start():
    best = 5 + 0.7 * np.random.default_rng(1).normal(size=16)

    def excess(x):
        return jnp.sum((x - best) ** 2, -1) / 1000

    def play(x, key):
        return 1.0 * jax.random.bernoulli(key, 0.5 * jnp.exp(-excess(x)))

    result = rdsa.minimize(play, np.full(16, 5.0), 100_000, runs=24, bounds=(0, 10), maximize=True)
    gaps = excess(result.x) / excess(5.0)
    assert np.median(gaps) < 1.01
    assert np.sum(gaps > 1.2) <= 2


def test_without_evidence_the_answer_is_the_start():
    result = drive(lambda x, rng: rng.normal(size=x.shape[:-1]), np.ones(4), 1000)
    assert result.blind.mean() >= 0.7
    assert_same(result.x[result.blind], np.ones((result.blind.sum(), 4)), 1e-5)


def test_a_run_that_has_crept_downhill_keeps_its_progress_and_is_not_blind():
    def gap(x):
        return np.mean((x - 1) ** 2, axis=-1)

    result = drive(lambda x, rng: rng.normal(gap(x), 4), np.zeros(4), 4000, 100, bounds=(-4, 4))
    has_progressed = gap(result.x) < 0.5
    assert has_progressed.mean() > 0.7
    assert not result.blind[has_progressed].any()


@pytest.mark.slow
def test_wins_and_losses_in_many_parameters_are_not_taken_for_a_staircase():
    best = 5 + 0.7 * np.random.default_rng(2).normal(size=30)

    def excess(x):
        return np.sum((x - best) ** 2, -1) / 1000

    def lose(x, rng):
        return 1.0 * (rng.random(x.shape[:-1]) > 0.5 * np.exp(-excess(x)))

    result = drive(lose, np.full(30, 5.0), 10_000, bounds=(0, 10))
    assert np.sum(excess(result.x) > 1.2 * excess(5.0)) <= 2


@pytest.mark.slow
def test_integers_with_a_wide_range_end_about_as_near_as_reals():
    start, best, upper = (
        np.array([100, 300, 60, 50]),
        np.array([55, 380, 95, 30]),
        [250, 500, 200, 90],
    )

    def gap(x):
        return np.sum(((x - best) / upper) ** 2, -1) / np.sum(((start - best) / upper) ** 2)

    def typical_gap(x0):
        run, rng = rdsa.AskTell(x0, 3000, runs=100), np.random.default_rng(0)
        while not run.done:
            run.tell(rng.normal(gap(run.ask()), 2))
        return np.median(gap(run.result().x))

    as_reals = typical_gap(rdsa.real(1.0 * start, 0, upper))
    assert typical_gap(rdsa.integer(start, 0, upper)) < 1.6 * as_reals < 0.4


def test_a_run_that_has_fallen_onto_a_flat_floor_is_not_blind():
    def exact(x):
        return np.clip(x.sum(-1) + 1, 0, 1)

    result = drive(lambda x, rng: rng.normal(exact(x), 0.15), np.zeros(4), 600)
    has_fallen = exact(result.x) < 0.1
    assert has_fallen.mean() > 0.5
    assert np.mean(result.blind[has_fallen]) <= 0.15


def test_a_run_that_has_found_a_bound_does_not_fall_back_on_its_start():
    """The loss is linear in one parameter and flat in the rest, so only a check back can tell."""
    start = np.array([0.3, 0.6, 0.35, 0.4])
    result = drive(lambda x, rng: rng.normal(-x[..., 0], 0.28), start, 2000, 100, bounds=(0, 1))
    assert np.mean(result.x[:, 0] > 0.9) >= 0.93
