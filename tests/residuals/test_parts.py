"""The engine's functions, each against independent truth."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from rdsa_jax._run.remeasure import unbiased_losses
from rdsa_jax._solvers.least_squares.frame import along_axes, whitened
from rdsa_jax._solvers.least_squares.limits import Limits
from rdsa_jax._solvers.least_squares.move import Bowl, Walls, confined_move
from rdsa_jax._solvers.least_squares.probes import read_pairs

SEEDS = st.integers(0, 2**31)


@given(SEEDS, st.sampled_from([(1, -1), (0.3, -0.3), (1, 2), (-1, -2), (0.9, -0.4)]))
def test_a_pair_finds_a_parabolas_slope_and_bend(seed, along):
    slope, bend = np.random.default_rng(seed).normal(size=(2, 3))
    along = jnp.array(along, float)[:, None]
    rises = along[..., None] * slope + along[..., None] ** 2 * bend / 2
    pairs = read_pairs(jnp.arange(1), along, along[..., None], rises, jnp.array([True]))
    np.testing.assert_allclose([pairs.differences[0], pairs.bends[0]], [slope, bend], atol=1e-4)


@given(SEEDS)
def test_the_frame_is_white_and_leaves_out_what_is_apart(seed):
    rng = np.random.default_rng(seed)
    jacobian, extents = rng.normal(size=(3, 5)), rng.uniform(1, 4, 3)
    no, first = jnp.zeros(3, bool), jnp.arange(3) == 0
    rows = np.array(whitened(jnp.array(jacobian), jnp.array(extents), 1, 2, no, no).directions)
    metric = jacobian @ jacobian.T / 4 + np.diag(extents**-2)
    np.testing.assert_allclose(rows @ metric @ rows.T, np.eye(3), atol=1e-4)
    frame = whitened(jnp.array(jacobian), jnp.array(extents), 1, 20, first, first)
    assert not frame.directions[1:, 0].any()
    assert frame.directions[0, 0] == pytest.approx(max(round(frame.directions[0, 0]), 1))


@given(SEEDS)
def test_a_confined_move_is_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target, ones = rng.normal(size=(6, 3)), 3 * rng.normal(size=6), jnp.ones(3)
    bowl = Bowl(jnp.array(-matrix.T @ target), jnp.array(matrix.T @ matrix))
    limits = Limits(-0.2 * ones, np.inf * ones, ones < 0, ones, ones, ones, 0 * ones)
    walls = Walls(jnp.zeros(0), jnp.zeros((0, 3)), np.zeros(0, bool))
    move = confined_move(bowl, along_axes(ones), 0 * ones, limits, walls)
    truth = optimize.lsq_linear(matrix, target, (-0.2, np.inf), method="bvls").x
    np.testing.assert_allclose(move.point, truth, atol=2e-3)


def test_remeasured_losses_are_the_jackknife_of_the_cross_products():
    rows = np.random.default_rng(0).normal(1, 2, (7, 3))

    def cross(rows):
        products = rows @ rows.T
        return products[~np.eye(len(rows), dtype=bool)].mean()

    good = rows[1:]
    expected = [6 * cross(good) - 5 * cross(np.delete(good, i, 0)) for i in range(6)]
    values = jnp.array([np.nan, *np.sum(good**2, axis=1)])
    np.testing.assert_allclose(unbiased_losses(values, jnp.array(rows)), [np.nan, *expected], 1e-4)
