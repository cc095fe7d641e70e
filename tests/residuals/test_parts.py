"""The engine's functions, each against independent truth."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from rdsa_jax._run.remeasure import unbiased_losses
from rdsa_jax._solvers.least_squares.basis import Coupling, ProbeTargets, axis_basis, whitened_basis
from rdsa_jax._solvers.least_squares.pairs import fit_parabolas
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges
from rdsa_jax._solvers.least_squares.subproblem import (
    LinearizedConstraints,
    QuadraticModel,
    Subproblem,
    solve_constrained,
)

SEEDS = st.integers(0, 2**31)


@given(SEEDS, st.sampled_from([(1, -1), (0.3, -0.3), (1, 2), (-1, -2), (0.9, -0.4)]))
def test_a_pair_finds_a_parabolas_slope_and_curvature(seed, positions):
    slope, curvature = np.random.default_rng(seed).normal(size=(2, 3))
    positions = jnp.array(positions, float)[:, None]
    offsets = positions[..., None]
    pairs = fit_parabolas(
        direction_indices=jnp.arange(1),
        positions=positions,
        offsets=offsets,
        changes=offsets * slope + offsets**2 * curvature / 2,
        usable=jnp.array([True]),
    )
    found = [pairs.slopes[0], pairs.raw_curvatures[0]]
    np.testing.assert_allclose(found, [slope, curvature], atol=1e-4)


@given(SEEDS)
def test_the_basis_is_white_and_leaves_out_what_is_probed_alone(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(3, 5))
    extents = rng.uniform(1, 4, 3)

    def basis_for(change, integers):
        targets = ProbeTargets(curvature=1, change=change)
        coupling = Coupling(resolution=change, leeway=jnp.array(extents), alone=integers)
        return whitened_basis(jnp.array(slopes), jnp.array(extents), targets, coupling, integers)

    directions = np.array(basis_for(change=2, integers=jnp.zeros(3, bool)).directions)
    metric = slopes @ slopes.T / 4 + np.diag(extents**-2)
    np.testing.assert_allclose(directions @ metric @ directions.T, np.eye(3), atol=1e-4)

    basis = basis_for(change=20, integers=jnp.arange(3) == 0)
    assert not basis.directions[1:, 0].any()
    assert basis.directions[0, 0] == pytest.approx(max(round(basis.directions[0, 0]), 1))


@given(SEEDS)
def test_a_fine_resolution_turns_the_basis_along_a_valley_but_not_past_a_bound(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=9) + 0.1 * rng.normal(size=(3, 9))  # All three act nearly alike.
    extents = rng.uniform(1, 4, 3)
    room = extents * [0.2, 1, 1]
    nothing = jnp.zeros(3, bool)
    coupling = Coupling(resolution=1e-3, leeway=jnp.array(room), alone=nothing)
    targets = ProbeTargets(curvature=1, change=1e3)
    basis = whitened_basis(jnp.array(slopes), jnp.array(extents), targets, coupling, nothing)

    directions = np.array(basis.directions)
    changes = directions @ slopes
    changes /= np.linalg.norm(changes, axis=1, keepdims=True)
    np.testing.assert_allclose(changes @ changes.T, np.eye(3), atol=0.01)
    np.testing.assert_allclose(directions @ basis.inverse, np.eye(3), atol=1e-3)
    assert np.all(np.abs(directions[1:, 0]) <= 1.001 * room[0])
    assert directions[0, 0] == pytest.approx(extents[0], rel=0.01)


@given(SEEDS)
def test_a_move_within_bounds_is_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(6, 3))
    target = 3 * rng.normal(size=6)
    ones = jnp.ones(3)
    problem = Subproblem(
        model=QuadraticModel(
            gradient=jnp.array(-matrix.T @ target), hessian=jnp.array(matrix.T @ matrix)
        ),
        basis=axis_basis(ones),
        iterate=jnp.zeros(3),
        ranges=ParameterRanges(
            lower=-0.2 * ones,
            upper=np.inf * ones,
            is_integer=jnp.zeros(3, bool),
            size=ones,
            usual_extent=ones,
            longest_extent=ones,
            rounding_step=jnp.zeros(3),
        ),
        constraints=LinearizedConstraints(
            values=jnp.zeros(0), normals=jnp.zeros((0, 3)), is_equality=np.zeros(0, bool)
        ),
    )
    truth = optimize.lsq_linear(matrix, target, (-0.2, np.inf), method="bvls").x
    np.testing.assert_allclose(solve_constrained(problem).point, truth, atol=2e-3)


def test_remeasured_losses_are_the_jackknife_of_the_cross_products():
    rows = np.random.default_rng(0).normal(1, 2, (7, 3))

    def cross(rows):
        products = rows @ rows.T
        return products[~np.eye(len(rows), dtype=bool)].mean()

    good = rows[1:]
    expected = [6 * cross(good) - 5 * cross(np.delete(good, i, 0)) for i in range(6)]
    values = jnp.array([np.nan, *np.sum(good**2, axis=1)])
    np.testing.assert_allclose(unbiased_losses(values, jnp.array(rows)), [np.nan, *expected], 1e-4)
