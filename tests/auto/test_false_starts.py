"""Starts that fail, and first probes that explode."""

import numpy as np
import pytest

import rdsa_jax as rdsa
from rdsa_jax._solvers.newton.estimate import VarianceSample, curvature_weight, pool_variance
from tests.auto.by_hand import known, sums
from tests.driving import bowl_at, drive


def test_a_start_that_fails_is_left_for_the_rest_of_the_box():
    def loss(x, rng):
        return np.where(x[..., 0] > 4, np.nan, bowl_at(1, 0.05)(x, rng))

    result = drive(loss, np.full(4, 9.0), 1000, runs=100, bounds=(0, 10))
    assert result.success.all()
    assert np.median(np.abs(result.x - 1)) < 0.1


def test_a_box_that_fails_everywhere_gives_back_the_start():
    result = drive(lambda x, rng: np.nan * x[..., 0], np.full(4, 9.0), 200, 100, bounds=(0, 10))
    assert (result.x == 9).all()
    assert (result.status == rdsa.Status.NOT_FINITE).all()


@pytest.mark.parametrize("beyond", ["explodes", "fails"])
def test_a_start_on_a_bound_is_not_lost_to_a_wall_next_to_it(beyond):
    def exact(x):
        wall = np.exp(np.minimum(60 * (x[..., 3] - 0.1), 80))
        if beyond == "fails":
            wall = np.where(x[..., 3] > 0.1, np.nan, 0)
        return ((x[..., :3] - 1) ** 2).sum(-1) + wall

    start = np.array([1.3, 1.3, 1.3, 0])
    loss = lambda x, rng: exact(x) * rng.lognormal(0, 0.2, x.shape[:-1])  # noqa: E731
    result = drive(loss, start, 600, runs=100, bounds=(0, np.inf))
    assert np.mean(exact(result.x) < exact(start)) >= 0.98


def test_the_curvature_of_probes_that_exploded_is_forgotten(fresh):
    means = sums(blocks=3.0, curvature=2.0)
    assert curvature_weight(means, known(fresh, curvature=3), 0.0, 0.1) > 3
    assert curvature_weight(means, known(fresh, curvature=1e6), 0.0, 0.1) == 3


def test_so_is_their_noise_although_that_of_rare_events_is_kept():
    new = VarianceSample(variance=1.0, freedom=10.0)
    assert pool_variance(new._replace(variance=1e3), new, np.True_).variance > 100
    assert pool_variance(new._replace(variance=1e12), new, np.True_).variance < 2
