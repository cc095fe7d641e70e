import jax
import numpy as np
import pytest

import rdsa_jax as rdsa
from benchmarks import paper
from tests.marks import slow_except

pytestmark = pytest.mark.heavy
REFERENCE = paper.reference()


@pytest.mark.slow
@pytest.mark.parametrize("method", slow_except(rdsa.paper.METHODS, "1rdsa-perm-dp"))
def test_reference_results(method, x64):
    settings = [(name, sigma) for row, name, sigma in REFERENCE if row == method]
    assert len(settings) >= 4
    for (name, sigma), curve in paper.experiment(method, 5, settings, runs=24).items():
        row = REFERENCE[method, name, sigma]
        if sigma:
            last_digit = 10 ** (np.floor(np.log10(row["expected"])) - 3)  # The table gives four.
            sampling = np.hypot(curve.stderr, row["expected_stderr"])
            assert abs(curve.mean - row["expected"]) < 4 * sampling + last_digit / 2
        elif row["expected"] < 1e-15:
            assert curve.mean < 1e-15
        else:
            assert curve.mean == pytest.approx(row["expected"], rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("name", "least"), [("quadratic", -50 / 11), ("fourth-order", 0), ("rastrigin", 1)]
)
def test_problems_have_their_stated_optimum_and_noise(name, least, x64):
    exact, key = rdsa.paper.problem(name, 10, 0.0), jax.random.key(0)
    value, slope = jax.value_and_grad(exact.fun)(exact.optimum, key)
    np.testing.assert_allclose([value - least, *slope], 0, atol=1e-12)
    assert exact.error(exact.x0) == 1
    noisy = jax.vmap(rdsa.paper.problem(name, 10, 0.1).fun, (None, 0))
    values = noisy(exact.x0, jax.random.split(key, 20_000))
    assert values.std() == pytest.approx(0.1 * np.sqrt(1 + exact.x0 @ exact.x0), rel=0.03)


@pytest.mark.slow
def test_error_falls_as_one_over_root_n():
    problem = rdsa.paper.problem("quadratic", dim=2, sigma=0.1)
    method = rdsa.first_order(rdsa.permutation(), lambda n: 4 / (n + 8), delta=1.0)
    history = rdsa.minimize(problem.fun, problem.x0, 20_000, method=method, runs=512).history
    distance = np.sqrt(problem.error(history.x)).mean(axis=0)
    slope = np.polyfit(np.log(history.nfev[0, 1:]), np.log(distance[1:]), 1)[0]
    assert slope == pytest.approx(-0.5, abs=0.04)


def test_presets_keep_the_iterate_in_their_box():
    result = rdsa.minimize(lambda x: -100 * x.sum(), [0.3], 40, method=rdsa.paper.method("1spsa"))
    assert result.history.x.max() == result.x[0] == np.float32(2.047)
