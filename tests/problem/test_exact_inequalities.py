"""With `keep_feasible`, an inequality holds as the user computes it, with no tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import rdsa_jax as rdsa
from tests.helpers import Recorder
from tests.marks import slow, slow_except

N = 7
WIDE = rdsa.first_order(rdsa.gaussian(directions=50), learning_rate=0.1, delta=1.0)
ORDER = LinearConstraint(np.diff(np.eye(N), axis=0), 0, np.inf, keep_feasible=True)
POSITIVE = LinearConstraint(np.eye(N), 0, np.inf, keep_feasible=True)
DENSE = np.random.default_rng(0).normal(size=(5, N))
# Each has constraints, a test of one point in the user's own arithmetic, and other arguments.
CASES = {
    "order": (ORDER, lambda x: np.diff(x) >= 0, {}),
    "order in a box": (ORDER, lambda x: np.diff(x) >= 0, {"bounds": (0, 1), "scale": 0.7}),
    "simplex": ([POSITIVE, LinearConstraint(np.ones(N), 1, 1)], lambda x: x >= 0, {}),
    "dense": (
        LinearConstraint(DENSE, -0.3, 0.1, keep_feasible=True),
        lambda x: (DENSE @ x >= -0.3) & (DENSE @ x <= 0.1),
        {},
    ),
    "ball": (
        NonlinearConstraint(lambda x: 0.3 - x @ x, 0, np.inf, keep_feasible=True),
        lambda x: sum(x**2) <= 0.3,
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("on_host", [True, slow(False)])
@pytest.mark.parametrize("case", slow_except(CASES, "order"))
def test_every_probe_and_the_answer_meet_it(case, on_host):
    constraints, holds, options = CASES[case]
    points = []

    def loss(x):
        if on_host:
            points.append(x)
        else:
            jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return ((x - np.cos(np.arange(N))) ** 2).sum()

    fun = rdsa.host(loss) if on_host else loss
    result = rdsa.minimize(fun, jnp.zeros(N), 600, method=WIDE, constraints=constraints, **options)
    assert len(points) == 600
    broken = [x for x in [*points, np.array(result.x)] if not np.all(holds(x))]
    assert len(broken) == 0


@pytest.mark.slow
def test_the_default_keeps_thresholds_in_order():
    best, rng = np.array([1, 3, 3.1, 3.2, 3.3, 5, 6]), np.random.default_rng(0)
    loss = Recorder(lambda cuts: np.sum((cuts - best) ** 2) + 0.1 * rng.normal())
    result = rdsa.minimize(rdsa.host(loss), np.arange(N) + 0.5, 1000, constraints=ORDER)
    assert np.diff(loss.points).min() >= 0
    np.testing.assert_allclose(result.x, best, atol=0.2)


@pytest.mark.slow
def test_integers_stay_whole_and_may_reach_the_limit():
    matrix = [[1, 1, 0], [0.1, 0, 1]]
    most = LinearConstraint(matrix, -np.inf, [5, 0.7], keep_feasible=True)
    loss = Recorder(lambda p: np.sum((p["k"] - 4.0) ** 2) + (p["x"] - 2) ** 2)
    x0 = {"k": rdsa.integer([0, 0], 0, 9), "x": 0.0}
    result = rdsa.minimize(rdsa.host(loss), x0, 1500, method=WIDE, constraints=most)
    assert all(p["k"].sum() <= 5 and 0.1 * p["k"][0] + p["x"] <= 0.7 for p in loss.points)
    assert result.x["k"].sum() == 5
