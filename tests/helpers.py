"""Objectives and tables that several test files use."""

import jax
import jax.numpy as jnp
import numpy as np

import rdsa_jax as rdsa

SCHEMES = {
    "lexicographic": rdsa.lexicographic(),
    "permutation": rdsa.permutation(),
    "shuffled": rdsa.permutation(shuffle=True),
    "pairs": rdsa.permutation_pairs(),
    "two-permutations": rdsa.two_permutations(),
    "hadamard": rdsa.hadamard(),
    "bernoulli": rdsa.bernoulli(directions=2),
    "uniform": rdsa.uniform(),
    "asymmetric": rdsa.asymmetric_bernoulli(),
    "gaussian": rdsa.gaussian(directions=3),
}
PERM = rdsa.first_order(rdsa.permutation(), learning_rate=0.1, delta=0.1)
SPSA = rdsa.first_order(rdsa.bernoulli(), learning_rate=0.05, delta=0.1)
NEWTON = rdsa.second_order(rdsa.permutation_pairs(), learning_rate=0.5, delta=0.2)


def bowl(x):
    return ((x - 1) ** 2).sum()


def noisy_bowl(x, key):
    return bowl(x) + 0.01 * jax.random.normal(key)


def seeded_bowl(x, seed):
    return bowl(x) + 0.01 * np.random.default_rng(seed).normal()


def random_quadratic(n, seed):
    rng = np.random.default_rng(seed)
    root, slope, x = rng.normal(size=(n, n)), rng.normal(size=n), rng.normal(size=n)
    matrix = root @ root.T + np.eye(n)
    return (lambda x: x @ matrix @ x / 2 + slope @ x), jnp.asarray(x)


class Recorder:
    """A host objective that keeps every point it is given."""

    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(x)
        return self.fun(x)


def assert_same(a, b, tolerance=0.0):
    def check(x, y):
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance)

    jax.tree.map(check, a, b)
