"""`custom_scheme`, against the derivatives of quadratics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import Recorder, assert_same, bowl, random_quadratic
from tests.marks import slow
from tests.methods.test_own_loop import compilations

MATRIX = np.random.default_rng(0).normal(size=(7, 3))
X = np.zeros(3, "float32")


def normal(key, n):
    return jax.random.normal(key, (4, n))


def laplace(key, n):
    return jax.random.laplace(key, (4, n))


def signs(key, n):
    return jax.random.rademacher(key, (4, n))


def double_signs(key, n):
    return 2 * signs(key, n)


def sparse(key, n):
    return jax.random.choice(key, jnp.array([-1, 0, 0, 0, 0, 0, 0, 1]), (n + 1, n))


DRAWS = [(laplace, (2, 24)), (signs, (1, 1)), (double_signs, (4, 16)), (sparse, (0.25, 0.25))]


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX[:6] * [0.01, 1, 100]])
def test_a_matrix_is_exact_on_a_quadratic(matrix, x64):
    loss, x = random_quadratic(3, 1)
    scheme, truth = rdsa.custom_scheme(matrix), jax.hessian(loss)(x)
    assert_same(scheme.matrix(3), matrix)
    assert_same(rdsa.gradient(loss, x, scheme, 0.5), jax.grad(loss)(x), 1e-5)
    assert_same(rdsa.hessian(loss, x, scheme, 0.5), truth, 1e-5)
    assert_same(rdsa.hessian(loss, x, scheme, 0.5, diagonal=True), np.diag(truth), 1e-5)


@pytest.mark.parametrize(
    "extra", [np.zeros((0, 5)), np.arange(10).reshape(2, 5), np.eye(5)[:1] + 1]
)
def test_the_diagonal_is_free_of_the_other_entries(extra, x64):
    loss, x = random_quadratic(5, 2)
    scheme = rdsa.custom_scheme(np.vstack([np.eye(5), extra]))
    found = rdsa.hessian(loss, x, scheme, 0.5, diagonal=True)
    assert_same(found, np.diag(jax.hessian(loss)(x)), 1e-8)


def test_a_diagonal_that_cannot_be_separated_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="only if those are zero"):
        found = rdsa.hessian(bowl, X, rdsa.custom_scheme(MATRIX[:4]), 1.0, diagonal=True)
    assert_same(found, np.full(3, 2), 1e-3)


@pytest.mark.parametrize(("draw", "moments"), [*DRAWS[::2], *(slow(*case) for case in DRAWS[1::2])])
def test_draws_are_unbiased_at_both_orders(draw, moments):
    loss, x = random_quadratic(3, 3)

    def estimates(key):
        scheme = rdsa.custom_scheme(draw, moments=moments)
        return tuple(each(loss, x, scheme, 1.0, key=key) for each in (rdsa.gradient, rdsa.hessian))

    count = 40_000
    found = jax.jit(jax.vmap(estimates))(jax.random.split(jax.random.key(0), count))
    for sample, truth in zip(found, (jax.grad(loss)(x), jax.hessian(loss)(x)), strict=True):
        sample = np.asarray(sample, float)
        assert (abs(sample.mean(0) - truth) < 5 * sample.std(0) / count**0.5).all()


def on_sphere(key, n):
    rows = normal(key, n)
    return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)


NEARLY_DEPENDENT = (MATRIX[:, :2] @ MATRIX[:2]).astype("float32")
REFUSED = [
    (MATRIX[:2], None, "rank 2, but a gradient needs rank 3"),
    (NEARLY_DEPENDENT, None, "rank 2, but a gradient needs rank 3"),
    (MATRIX[:, :2], None, "wrong width: 2 columns for 3"),
    (MATRIX * [1, np.nan, 1], None, "NaN"),
    (MATRIX[0], None, r"shape \(3,\)"),
    (MATRIX * 1j, None, "real numbers"),
    (MATRIX, (1, 3), "leave them out"),
    (MATRIX[:5], None, "= 6, but they have rank at most 5.*diagonal=True"),
    (np.tile(np.eye(3), (2, 1)), None, "= 6, but they have rank 3"),
    (normal, None, "needs moments="),
    (normal, (3, 1), "No draws have"),
    (normal, (1.2, 3), r"draws have about \((1|0\.99)"),
    (normal, (1, 1), "draws have about"),
    (signs, (1, 3), r"draws have about \(1, 1\)"),
    (lambda key, n: normal(key, n) + 0.1, (1, 3), "mean 0"),
    (lambda key, n: normal(key, n + 1), (1, 3), "width 3"),
    (lambda key, n: normal(key, n)[0], (1, 3), r"shape \(1, n\)"),
    (lambda key, n: jnp.log(normal(key, n)), (1, 3), "NaN"),
    (lambda key, n: MATRIX, (1, 3), "same for every key"),
    (lambda key, n: jnp.tile(signs(key, 1), n), (1, 1), "independent entries"),
    (lambda key: normal(key, 3), (1, 3), r"draw\(key, n\)"),
    (on_sphere, (1 / 3, 1 / 5), "as on a sphere"),
]


@pytest.mark.parametrize(("directions", "moments", "message"), REFUSED)
def test_bad_directions_are_refused_before_measuring_and_under_jit(directions, moments, message):
    def run(loss, start):
        method = rdsa.second_order(rdsa.custom_scheme(directions, moments=moments))
        return rdsa.minimize(loss, start, 200, method=method).x

    recorder = Recorder(bowl)
    with pytest.raises((TypeError, ValueError), match=message):
        run(rdsa.host(recorder), X)
    assert not recorder.points
    with pytest.raises((TypeError, ValueError), match=message):
        jax.jit(lambda start: run(bowl, start))(X)


def test_a_matrix_of_signs_has_no_diagonal():
    scheme = rdsa.custom_scheme(rdsa.hadamard().matrix(3))
    with pytest.raises(ValueError, match=r"squares.*have rank 1"):
        rdsa.hessian(bowl, X, scheme, 1.0, diagonal=True)


def test_traced_directions_are_refused():
    def draws(size):
        return rdsa.custom_scheme(lambda key, n: size * normal(key, n), moments=(1, 3)).matrix(3, 0)

    with pytest.raises(TypeError, match="NumPy"):
        jax.jit(draws)(1.0)
    with pytest.raises(TypeError, match="NumPy"):
        jax.jit(lambda matrix: rdsa.custom_scheme(matrix).matrix(3))(MATRIX)


@pytest.mark.parametrize(
    ("directions", "moments"), [(5 * MATRIX, None), (double_signs, (4, 16)), DRAWS[-1]]
)
@pytest.mark.slow
def test_probes_fit_within_bounds_without_being_clipped(directions, moments):
    scheme, slope = rdsa.custom_scheme(directions, moments=moments), np.array([1.0, -2.0, 3.0])
    tx = rdsa.estimate_gradient(scheme, 1.0)

    def estimate(**bounds):
        return tx.update(None, tx.init(X), X, value_fn=lambda x: x @ slope, key=0, **bounds)[0]

    assert_same(estimate(bounds=(0, 1)), estimate(), 1e-3)


@pytest.mark.slow
def test_calibration_does_not_depend_on_the_directions_units():
    def first_probes(factor):
        recorder = Recorder(bowl)
        method = rdsa.first_order(rdsa.custom_scheme(factor * MATRIX))
        found = rdsa.minimize(rdsa.host(recorder), X, 600, method=method)
        assert_same(found.x, np.ones(3), 1e-3)
        return np.array(recorder.points)

    assert_same(first_probes(1), first_probes(1000), 1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: rdsa.custom_scheme(MATRIX.tolist()),
        lambda: rdsa.custom_scheme(signs, moments=[1, 1]),
    ],
)
@pytest.mark.slow
def test_equal_schemes_share_their_programs(build):
    def run():
        return rdsa.minimize(bowl, X, 800, method=rdsa.first_order(build(), 0.2, 0.5)).x

    assert_same(run(), np.ones(3), 1e-3)
    with compilations() as later:
        run()
    assert not later


def test_a_scheme_keeps_its_own_copy_of_the_matrix():
    matrix = np.eye(3)
    scheme = rdsa.custom_scheme(matrix)
    matrix *= 2
    assert scheme == rdsa.custom_scheme(jnp.eye(3)) != rdsa.custom_scheme(matrix)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "other"),
    [((MATRIX, None), (MATRIX[:, ::-1], None)), ((normal, (1, 3)), (laplace, (2, 24)))],
)
def test_a_checkpoint_resumes_with_its_own_scheme_only(own, other, tmp_path):
    def run(directions, moments, budget, **options):
        method = rdsa.first_order(rdsa.custom_scheme(directions, moments=moments), 0.02, 0.5)
        return rdsa.minimize(bowl, X, budget, method=method, **options).x

    run(*own, 56, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="method"):
        run(*other, 112, checkpoint=tmp_path)
    assert_same(run(*own, 112, checkpoint=tmp_path), run(*own, 112), 1e-6)
