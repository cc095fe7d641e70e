"""The CPU rewrites against stock `vmap` and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax, random
from jax.experimental import sparse

import rdsa_jax as rdsa
from rdsa_jax._cpu.lanes import map_lanes, with_fast_random
from rdsa_jax._cpu.rules import RANDOM_RULES, RULES
from rdsa_jax._solvers.approximation.damped_solve import solve_by_products, solve_damped
from tests.helpers import PERM, assert_same, noisy_bowl

pytestmark = pytest.mark.heavy

MATRIX = np.arange(12.0, dtype="float32").reshape(3, 4) / 7


def in_lanes(fun, *batched):
    last = [jnp.moveaxis(x, 0, -1) for x in batched]
    found = jax.jit(lambda args: map_lanes(lambda _, args: fun(*args), None, args))(last)
    return jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), found)


@pytest.mark.parametrize("wide", [False, True])
def test_bits_are_those_of_jax(wide):
    def draw(key):
        keys = random.split(random.fold_in(key, 2**32 - 5), (2, 3))
        widths = ("uint8", "uint16", "uint32", "uint64")[: 3 + wide]
        bits = [random.bits(keys[1, 2], shape, t) for t in widths for shape in ((), (3, 5), (0,))]
        return random.key_data(keys), bits, jax.vmap(random.uniform)(keys[0])

    with jax.enable_x64(wide):
        keys = random.split(random.key(0), 9)
        expected = jax.device_get(jax.jit(jax.vmap(draw))(keys))
        jax.tree.map(np.testing.assert_array_equal, in_lanes(draw, keys), expected)
        alone = jax.jit(lambda key: with_fast_random(draw, key))(keys[4])
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b[4]), alone, expected)


# One sampler of each kind: closed forms, rejection loops, sorting, and key handling.
SAMPLERS = {
    "direct": lambda k: [
        f(k, (2,)) for f in (random.normal, random.exponential, random.gumbel, random.rademacher)
    ],
    "discrete": lambda k: [
        random.randint(k, (2,), 0, 9),
        random.categorical(k, jnp.zeros(4)),
        random.bernoulli(k),
    ],
    "rejection": lambda k: [random.gamma(k, 2.0), random.poisson(k, 3.0)],
    "shuffles": lambda k: [random.permutation(k, 5), random.choice(k, 7, (2,), replace=False)],
    "keys": lambda k: random.normal(random.clone(random.wrap_key_data(random.key_data(k)))),
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", SAMPLERS)
def test_random_functions_give_jaxs_numbers(name, wide):
    with jax.enable_x64(wide):
        keys = random.split(random.key(1), 8)
        expected = jax.jit(jax.vmap(SAMPLERS[name]))(keys)
        assert_same(in_lanes(SAMPLERS[name], keys), expected, 1e-13 if wide else 1e-6)


def scanned(x):
    def step(carry, row):
        return (carry[0] * 0.5 + row[0] * row[1], carry[1] + 1), (carry[0].sum(), row[1])

    return lax.scan(step, (jnp.zeros(4), 0), (x, MATRIX), reverse=True)


OPERATIONS = {
    "products": lambda x: (
        x @ MATRIX.T,
        MATRIX.T @ x,
        x @ x.T,
        jnp.einsum("ij,ij", x, x),
        jnp.outer(x[0], x[1]),
    ),
    "batched products": lambda x: (
        jnp.einsum("ij,ij->j", x, MATRIX),
        jnp.einsum("aij,jbi->jab", x[None], x.T[:, None]),
    ),
    "long sums": lambda x: (
        jnp.tile(x, 20).sum(1),
        jnp.tile(x, 20) @ jnp.tile(x, 20).T,
        x[:0].sum(0),
    ),
    "reductions": lambda x: (
        x.sum(),
        x.max(0),
        x.min(1),
        (x > 0).all(0),
        (x > 1).any(),
        x.argmax(),
        x.prod(),
    ),
    "rearranging": lambda x: (
        x.T[::2],
        x[::-1],
        x.reshape(2, 6),
        lax.reshape(x, (12,), (1, 0)),
        jnp.pad(x, 1),
    ),
    "joining": lambda x: (
        jnp.concatenate([x, MATRIX]),
        jnp.stack([x, x**2], -1),
        jnp.split(x, 2, 1),
    ),
    "indexing": lambda x: (
        x[x[:, 0].argmin()],
        x.at[1].add(2),
        lax.dynamic_update_slice(MATRIX, x[:1], (2, 0)),
    ),
    "elementwise": lambda x: (
        jnp.where(x > 0, x, 2),
        jnp.clip(x, 0, 1),
        jax.nn.gelu(x),
        jax.nn.relu(x),
        x[0] ** 2,
    ),
    "types": lambda x: (
        x.astype("float16").sum().astype(float),
        lax.bitcast_convert_type(x, "uint8"),
        jnp.abs((x + 1j) @ x.T),
    ),
    "control": lambda x: (
        scanned(x),
        lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
        lax.while_loop(lambda v: v < 9, lambda v: 2 * v, 1 + x[0, 0] ** 2),
    ),
    "linear algebra": lambda x: (
        jnp.linalg.cholesky(x @ x.T + jnp.eye(3)),
        jnp.sort(x),
        jnp.cumsum(x, 0),
    ),
    "derivatives": jax.grad(lambda x: jax.checkpoint(lambda x: jnp.tanh(x @ x.T))(x).sum()),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_match_vmap(name):
    x = random.normal(random.key(0), (8, 3, 4))
    assert_same(in_lanes(OPERATIONS[name], x), jax.jit(jax.vmap(OPERATIONS[name]))(x), 1e-5)


@pytest.mark.slow
def test_other_generators_fall_back_to_jax():
    def run(runs, key):
        return rdsa.minimize(noisy_bowl, [0, 0], 40, method=PERM, runs=runs, key=key).x

    with jax.threefry_partitionable(False):
        assert_same(run(40, 0)[:2], run(2, 0), 1e-6)
    with pytest.warns(UserWarning, match="rbg"):
        assert_same(run(40, random.key(0, impl="rbg")), np.full((40, 2), 1 - 0.8**10), 0.1)


@pytest.mark.parametrize(
    ("n", "size", "floor"), [(2, 1, 1e-3), (10, 1e4, 1e-5), (10, 1e-5, 1e-3), (17, 1, 0.3)]
)
def test_the_solve_across_runs_matches_eigenvalues(n, size, floor):
    rng = np.random.default_rng(n)
    root, gradient = rng.normal(size=(64, n, n)) * size, rng.normal(size=(64, n)).astype("float32")
    hessian = (root + root.mT).astype("float32")
    hessian[0], hessian[1], gradient[2], gradient[3, 1:] = 0, np.eye(n), 0, 0
    values, vectors = np.linalg.eigh(hessian.astype(float))
    damped = np.hypot(values, floor)
    expected = np.einsum("rij,rkj,rk,rj->ri", vectors, vectors, gradient, 1 / damped)
    found = jax.jit(jax.vmap(solve_damped, (0, 0, None)))(hessian, gradient, jnp.float32(floor))
    allowed = (1e-5 + 1e-6 * damped.max(1) / damped.min(1)) * np.linalg.norm(expected, axis=1)
    assert (np.linalg.norm(found - expected, axis=1) <= allowed).all()


@pytest.mark.parametrize("ratio", [1e2, 1e4, 1e7, 1e12])
@pytest.mark.parametrize("solve", [solve_damped, solve_by_products])
def test_each_component_of_a_stiff_solve_is_right(ratio, solve):
    rng = np.random.default_rng(0)
    sizes = np.array([rng.permutation(np.geomspace(1, ratio, 3)) for _ in range(32)])
    hessian = (sizes[:, None] * np.eye(3)).astype("float32")
    gradient = (sizes * rng.uniform(1, 2, sizes.shape)).astype("float32")
    values, vectors = np.linalg.eigh(hessian.astype(float))
    expected = np.einsum("rij,rkj,rk,rj->ri", vectors, vectors, gradient, 1 / np.hypot(values, 0.1))
    found = jax.jit(jax.vmap(solve, (0, 0, None)))(hessian, gradient, jnp.float32(0.1))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_solve_by_products_matches_eigenvalues():
    rng = np.random.default_rng(0)
    root, gradient = rng.normal(size=(40, 40)), rng.normal(size=40)
    values, vectors = np.linalg.eigh(root + root.T)
    expected = vectors @ (gradient @ vectors / np.hypot(values, 0.01))
    found = solve_by_products(jnp.array(root + root.T), jnp.array(gradient), jnp.float32(0.01))
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


# Each maps a 3×4 array to another.
LINKS = [
    jnp.tanh,
    lambda x: x[::-1] * x.sum(0),
    lambda x: x @ x.T @ x / 9,
    lambda x: jnp.sort(x.T.reshape(3, 4), axis=0),
    lambda x: x.at[x[:, 0].argmax()].set(x.min()),
    lambda x: lax.cond(x[0, 0] > 0, jnp.cos, jnp.negative, x),
    lambda x: lax.scan(lambda total, row: (total + row, total * row), x[0], x)[1],
    lambda x: x + random.normal(random.fold_in(random.key(0), x.argmin()), x.shape),
    lambda x: sparse.BCOO((x[0, :2], jnp.array([[0, 1], [2, 2]])), shape=(3, 3)) @ x,
    lambda x: jnp.fft.irfft(jnp.fft.rfft(x)),
    jax.grad(lambda x: jax.nn.logsumexp(x)),
]


@given(st.lists(st.sampled_from(LINKS), min_size=1, max_size=4))
def test_random_programs_match_vmap(links):
    def program(x):
        for link in links:
            x = link(x)
        return x

    x = random.normal(random.key(0), (8, 3, 4))
    assert_same(in_lanes(program, x), jax.jit(jax.vmap(program))(x), 1e-4)


@pytest.mark.parametrize("alone", [False, True])
def test_a_rewrite_that_fails_gives_way_to_stock_jax_and_says_so(alone, monkeypatch, caplog):
    """In every other test, conftest.py turns that message into a failure."""
    for rules in (RULES, RANDOM_RULES):
        monkeypatch.setitem(rules, "sin", lambda *_: 1 / 0)
    x = random.normal(random.key(0), (8, 3))
    rewritten = with_fast_random if alone else in_lanes
    assert_same(rewritten(lambda x: jnp.sin(x), x), np.sin(x), 1e-6)
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("rdsa_jax.cpu", "WARNING")
    assert "ZeroDivisionError" in record.getMessage()
    caplog.clear()
