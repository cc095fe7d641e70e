import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdsa_jax as rdsa
from tests.helpers import NEWTON, PERM, SPSA, Recorder, assert_same, bowl
from tests.marks import slow, slow_except

DECAY = optax.cosine_decay_schedule(0.05, 1500)
METHODS = {
    "perm": PERM,
    "spsa": rdsa.first_order(rdsa.bernoulli(), DECAY, 0.1),
    "gaussian": rdsa.first_order(rdsa.gaussian(directions=2), DECAY, 0.02),
    "newton": NEWTON,
    "2spsa": rdsa.second_order(
        rdsa.bernoulli(), optax.cosine_decay_schedule(0.05, 750), 0.1, initial_hessian=20.0
    ),
    "calibrated": rdsa.first_order(rdsa.permutation()),
    "auto": rdsa.auto(),
}


def coupled(x):
    return (x[0] - 1) ** 2 + (x[0] - 1) * (x[1] - 1) + (x[1] - 1) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(METHODS, "perm", "newton", "auto"))
@pytest.mark.parametrize(
    ("x0", "lower", "upper", "answer", "tolerance"),
    [
        pytest.param([0, 3], [0, 0], [3, 3], [1, 1], 0.002, id="start on a bound"),
        pytest.param([0, 0], [-3, -3], [0.5, 3], [0.5, 1.25], 0.02, id="optimum on a bound"),
        pytest.param([0.99, 1.02], [0.99] * 2, [1.02] * 2, [1, 1], 0.001, id="narrow box"),
        pytest.param([0, 0], [2, -3], [2, 3], [2, 0.5], 0.002, id="equal bounds"),
    ],
)
def test_measurements_stay_inside_and_the_optimum_is_found(
    name, x0, lower, upper, answer, tolerance
):
    loss = Recorder(coupled)
    result = rdsa.minimize(rdsa.host(loss), x0, 3000, method=METHODS[name], bounds=(lower, upper))
    points = np.array([*loss.points, result.x])
    assert ((lower <= points) & (points <= upper)).all()
    np.testing.assert_allclose(result.x, answer, atol=tolerance)
    assert result.success


@pytest.mark.parametrize(
    ("bounds", "a", "b"),
    [
        ((-1, 0.5), [0.5, 0.5], 0.5),
        ((None, 0.5), [0.5, 0.5], 0.5),
        ((2, np.inf), [2, 2], 2),
        ((None, None), [1, 1], 1),
        (({"a": [2, None], "b": None}, {"a": np.inf, "b": 0.25}), [2, 1], 0.25),
        ((-np.inf, {"a": np.array([0.5, 3]), "b": jnp.array(9)}), [0.5, 1], 1),
    ],
)
def test_every_form_of_bounds(bounds, a, b):
    loss = lambda p: bowl(p["a"]) + bowl(p["b"])  # noqa: E731
    result = rdsa.minimize(rdsa.host(loss), {"a": [0, 0], "b": 0}, 600, method=PERM, bounds=bounds)
    assert_same(result.x, {"a": np.array(a), "b": b}, 1e-6)


def guarded(x, lower, upper):
    return jnp.where(jnp.all((lower <= x) & (x <= upper)), bowl(x), jnp.nan)


@pytest.mark.parametrize("method", [SPSA, slow(None)])
@given(lower=st.floats(-5, 5), width=st.floats(1e-4, 5), scale=st.floats(0.1, 10))
def test_float32_rounding_never_crosses_a_bound(method, lower, width, scale):
    upper = lower + width
    options = {"method": method, "bounds": (lower, upper), "args": (lower, upper), "scale": scale}
    result = rdsa.minimize(guarded, jnp.zeros(2), 200, **options)
    path = np.asarray(result.history.x, np.float64)
    assert result.nfailed == 0
    assert lower <= path.min() <= path.max() <= upper


def test_bounds_can_be_traced():
    def answer(upper):
        return rdsa.minimize(bowl, [0.0], 200, method=PERM, bounds=(None, upper)).x[0]

    assert_same(jax.vmap(answer)(jnp.array([0.5, 2.0])), np.array([0.5, 1]), 1e-5)
