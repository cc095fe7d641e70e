import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdsa_jax as rdsa
from tests.helpers import SCHEMES, random_quadratic
from tests.marks import slow, slow_except

pytestmark = pytest.mark.heavy

EXACT = ["lexicographic", "permutation", "shuffled", "pairs", "two-permutations", "hadamard"]
SAMPLED = ["bernoulli", "uniform", "asymmetric", "gaussian"]


def test_the_papers_direction_tables():
    assert rdsa.lexicographic().matrix(2).T.tolist() == [
        [-1, -1, -1, -1, -1, -1, 2, 2, 2],
        [-1, -1, 2, -1, -1, 2, -1, -1, 2],
    ]
    assert rdsa.lexicographic().matrix(3).T.tolist() == [
        [-1] * 18 + [2] * 9,
        ([-1] * 6 + [2] * 3) * 3,
        [-1, -1, 2] * 9,
    ]
    assert rdsa.permutation().matrix(2).tolist() == [[1, 0], [0, 1]]
    assert rdsa.permutation([1, 2, 0]).matrix(3).tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]


@pytest.mark.parametrize("n", [1, 2, 3, 5, 9])
def test_lemma_1(n):
    lex, perm = rdsa.lexicographic().matrix(n), SCHEMES["shuffled"].matrix(n, key=n)
    np.testing.assert_array_equal(lex.T @ lex, 2 * 3**n * np.eye(n))
    np.testing.assert_array_equal(perm.T @ perm, np.eye(n))


@pytest.mark.parametrize(("n", "order"), [(1, 1), (3, 4), (8, 8), (300, 512)])
def test_hadamard_columns_are_orthogonal(n, order):
    rows = rdsa.hadamard().matrix(n)
    np.testing.assert_array_equal(rows.T @ rows, order * np.eye(n))


def test_signs_are_independent_across_words():
    signs = rdsa.bernoulli(directions=20_000).matrix(70, key=0)
    np.testing.assert_allclose(signs.T @ signs / 20_000, np.eye(70), atol=5 / 20_000**0.5)


@pytest.mark.parametrize("name", slow_except(EXACT, "permutation", "pairs", "hadamard"))
@given(n=st.sampled_from([1, 4]), seed=st.integers(0, 10**6), delta=st.floats(0.01, 3))
def test_exact_on_quadratics(name, n, seed, delta):
    with jax.enable_x64(True):
        (loss, x), scheme = random_quadratic(n, seed), SCHEMES[name]
        found = rdsa.gradient(loss, x, scheme, delta, key=seed)
        np.testing.assert_allclose(found, jax.grad(loss)(x), atol=1e-9)
        if name == "hadamard":
            return
        truth = np.array(jax.hessian(loss)(x))
        diagonal = rdsa.hessian(loss, x, scheme, delta, key=seed, diagonal=True)
        np.testing.assert_allclose(diagonal, np.diag(truth), atol=1e-8)
        if name == "two-permutations" and n == 4:
            truth[[0, 1, 2, 3], [2, 3, 0, 1]] = 0  # A cyclic shift does not reach these pairs.
        truth = np.diag(truth) if name in ("permutation", "shuffled") else truth
        np.testing.assert_allclose(rdsa.hessian(loss, x, scheme, delta, key=seed), truth, atol=1e-8)


def test_two_permutations_reach_the_pairs_asked_for(x64):
    loss, x = random_quadratic(5, 0)
    found = rdsa.hessian(loss, x, rdsa.two_permutations([3, 1, 4, 0, 2]), 0.5)
    reached = np.eye(5)
    reached[[0, 3, 2, 4], [3, 0, 4, 2]] = 1
    np.testing.assert_allclose(found, reached * jax.hessian(loss)(x), atol=1e-10)


@pytest.mark.parametrize("name", [slow("lexicographic"), "permutation", slow("pairs"), "hadamard"])
def test_bias_falls_as_delta_squared(name, x64):
    def loss(x):
        return jnp.exp(x @ jnp.array([0.5, -0.3, 0.8])) + jnp.sin(x[0] * x[1])

    x, deltas = jnp.array([0.3, 0.7, -0.2]), (0.02, 0.01)
    checks = [(rdsa.gradient, jax.grad(loss)(x))]
    if name != "hadamard":
        truth = jax.hessian(loss)(x)
        checks.append((rdsa.hessian, jnp.diag(truth) if name == "permutation" else truth))
    for estimator, truth in checks:
        wide, narrow = (
            np.linalg.norm(estimator(loss, x, SCHEMES[name], d) - truth) for d in deltas
        )
        assert wide / narrow == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("name", slow_except(SAMPLED, "bernoulli"))
@pytest.mark.parametrize(
    ("estimator", "truth"), [(rdsa.gradient, jax.grad), (rdsa.hessian, jax.hessian)]
)
def test_random_estimators_are_unbiased(name, estimator, truth, x64):
    (loss, x), count = random_quadratic(3, 1), 100_000
    keys = jax.random.split(jax.random.key(0), count)
    draws = jax.jit(jax.vmap(lambda key: estimator(loss, x, SCHEMES[name], 0.3, key=key)))(keys)
    error, stderr = np.abs(draws.mean(0) - truth(loss)(x)), draws.std(0) / count**0.5
    assert (error < 4 * stderr).all()
    assert stderr.max() < 0.02 * np.abs(truth(loss)(x)).max()


@pytest.mark.slow
def test_more_directions_cut_the_variance():
    (loss, x), keys = random_quadratic(4, 2), jax.random.split(jax.random.key(0), 4000)

    def variance(directions):
        scheme = rdsa.bernoulli(directions=directions)
        return jax.vmap(lambda key: rdsa.gradient(loss, x, scheme, 0.3, key=key))(keys).var(0).sum()

    assert variance(1) / variance(8) == pytest.approx(8, rel=0.1)


def test_pytrees_follow_ravel_order(x64):
    from jax.flatten_util import ravel_pytree

    params = {"b": jnp.array([[0.5, -1.0]]), "a": (jnp.array(2.0), jnp.array([1.0]))}
    (flat, unravel), (loss, _) = ravel_pytree(params), random_quadratic(4, 3)
    on_tree = lambda tree: loss(ravel_pytree(tree)[0])  # noqa: E731
    found = rdsa.gradient(on_tree, params, rdsa.permutation(), 0.1)
    jax.tree.map(np.testing.assert_allclose, found, unravel(jax.grad(loss)(flat)))
    hessian = rdsa.hessian(on_tree, params, rdsa.permutation_pairs(), 0.1)
    np.testing.assert_allclose(hessian, jax.hessian(loss)(flat), atol=1e-9)
