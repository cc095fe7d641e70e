import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import SCHEMES, Recorder, assert_same, bowl, noisy_bowl, random_quadratic
from tests.marks import slow

QUADRATIC, START = random_quadratic(4, 0)
LEAST = QUADRATIC(
    START - jnp.linalg.solve(jax.hessian(QUADRATIC)(START), jax.grad(QUADRATIC)(START))
)


def gap(x):
    return (QUADRATIC(x) - LEAST) / (QUADRATIC(START) - LEAST)


def loss(x, key, size):
    return size * (gap(x) + 0.001 * jax.random.normal(key))


@pytest.mark.parametrize(
    ("factory", "name"),
    [
        (rdsa.first_order, "bernoulli"),
        (rdsa.second_order, "pairs"),
        *(slow(rdsa.first_order, name) for name in ("permutation", "uniform")),
        *(slow(rdsa.second_order, name) for name in ("permutation", "bernoulli", "asymmetric")),
    ],
)
def test_gains_left_out_work_at_any_scale_of_the_loss(factory, name):
    sizes = rdsa.per_run([1e-6, 1e6] * 3)
    result = rdsa.minimize(loss, START, 4000, method=factory(SCHEMES[name]), args=(sizes,))
    assert (jax.vmap(gap)(result.x) < 0.01).all()


@pytest.mark.parametrize("factory", [rdsa.first_order, rdsa.second_order])
def test_reported_gains_repeat_the_run_without_calibration(factory):
    first = rdsa.minimize(
        rdsa.host(bowl), [0, 3], 1000, method=factory(rdsa.permutation()), history=999
    )
    again = rdsa.minimize(
        rdsa.host(bowl),
        [0, 3],
        1000,
        method=factory(rdsa.permutation(), **first.gains),
        history=999,
    )
    assert again.gains is None
    assert_same(again.history.x[:20], first.history.x[6:26], 1e-12)


def test_only_the_missing_gain_is_calibrated():
    recorder = Recorder(bowl)
    result = rdsa.minimize(
        rdsa.host(recorder), [0], 300, method=rdsa.first_order(rdsa.permutation(), delta=0.25)
    )
    assert set(result.gains) == {"learning_rate"}
    assert recorder.points[-2] - recorder.points[-1] == pytest.approx(0.5)
    result = rdsa.minimize(noisy_bowl, [0], 300, method=rdsa.first_order(rdsa.permutation(), 0.1))
    assert set(result.gains) == {"delta"}


def test_a_flat_function_gives_finite_gains():
    result = rdsa.minimize(
        rdsa.host(lambda x: 0.0), [1, 2], 200, method=rdsa.second_order(rdsa.uniform())
    )
    assert result.status == rdsa.Status.LOSS_NEVER_CHANGED
    assert np.isfinite(jax.tree.leaves(result.gains)).all()
    assert_same(result.x, np.array([1, 2]))


@pytest.mark.parametrize("common", [True, False])
def test_noisy_slopes_do_not_scramble_the_weights_that_the_loss_hardly_feels(common):
    start = jax.random.normal(jax.random.key(0), (1000,))

    def batch_loss(x, key):  # As in a trained network, nearly all directions are flat.
        return jnp.sum((x[:4] - start[:4] - jax.random.normal(key, (4,))) ** 2)

    method = rdsa.first_order(rdsa.bernoulli())
    options = {"runs": 8, "common_random_numbers": common, "history": 0}
    result = rdsa.minimize(batch_loss, start, 2000, method=method, **options)
    walks = np.sqrt(np.mean((result.x - start) ** 2, axis=1))
    assert np.median(walks) < 1  # the weights' own size
