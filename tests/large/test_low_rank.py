"""`rdsa.low_rank` as users meet it."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import LinearConstraint

import rdsa_jax as rdsa
from tests.helpers import assert_same

RNG = np.random.default_rng(0)
START = {"b": np.zeros(5, "float32"), "w": RNG.normal(size=(6, 5)).astype("float32")}
INPUTS = RNG.normal(size=(8, 6)).astype("float32")
METHOD = rdsa.first_order(rdsa.low_rank(2, 4), learning_rate=0.1, delta=0.1)


def loss(params):
    return ((INPUTS @ params["w"] + params["b"] - 1) ** 2).mean()


@pytest.mark.parametrize("rank", [1, 3])
def test_probes_have_that_rank_and_unit_variance(rank):
    method = rdsa.first_order(rdsa.low_rank(rank, 2000), 0.1, delta=0.5)
    solver = rdsa.Solver(START, method=method)
    points, _ = solver.ask(solver.init(0))
    plus, minus = np.split((np.asarray(points["w"]) - START["w"]) / 0.5, 2)
    assert_same(plus, -minus, 1e-5)
    assert np.linalg.matrix_rank(plus, 1e-4).max() == rank
    assert np.abs(np.cov(plus.reshape(2000, -1).T) - np.eye(30)).max() < 0.15
    assert set(np.unique(points["b"])) == {-0.5, 0.5}


@pytest.mark.parametrize("rank", [1, 3])
def test_the_estimate_is_unbiased_with_the_error_of_spsa(rank):
    def estimate(key):
        return rdsa.gradient(loss, START, rdsa.low_rank(rank, 10), 0.1, key=key)

    def flat(tree):
        return np.concatenate([tree["b"], tree["w"].reshape(*tree["b"].shape[:-1], -1)], axis=-1)

    truth = flat(jax.grad(loss)(START))
    errors = flat(jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(1), 2000))) - truth
    spsa = (truth.size - 1) / 10 * (truth @ truth)
    assert np.sum(errors**2, axis=1).mean() == pytest.approx(spsa, rel=0.1)
    assert np.sum(errors.mean(axis=0) ** 2) < 3 * spsa / 2000


@pytest.mark.parametrize(
    "options",
    [{}, {"scale": {"b": 1, "w": 0.5}}, {"bounds": (-1, 1)}, {"mask": {"b": False, "w": True}}],
    ids=["plain", "scale", "bounds", "mask"],
)
def test_written_out_points_give_the_same_run(options):
    result = rdsa.minimize(loss, START, 400, method=METHOD, runs=2, **options)
    solver = rdsa.Solver(START, method=METHOD, **options)
    state = solver.init(0)
    for _ in range(50):
        state = solver.tell(state, jax.vmap(loss)(solver.ask(state)[0]))
    assert_same(result.run(0).x, solver.result(state).x, 1e-3)
    assert loss(result.run(1).x) < loss(START) / 4


@pytest.mark.slow
def test_a_host_objective_and_calibrated_gains():
    method = rdsa.first_order(rdsa.low_rank(directions=2))
    assert loss(rdsa.minimize(rdsa.host(loss), START, 1000, method=method).x) < loss(START) / 10


def test_an_eager_chain_on_bfloat16():
    tx = optax.chain(rdsa.estimate_gradient(rdsa.low_rank(1, 32), 0.1), optax.sgd(0.3))
    params = optax.tree.cast(jax.tree.map(jnp.asarray, START), "bfloat16")
    state = tx.init(params)
    for _ in range(10):
        updates, state = tx.update(None, state, params, value_fn=loss, key=0)
        params = optax.apply_updates(params, updates)
    assert params["w"].dtype == "bfloat16"
    assert loss(params) < loss(START) / 3


@pytest.mark.slow
def test_the_log_names_a_leaf_that_is_written_out(caplog):
    with caplog.at_level(logging.INFO, "rdsa_jax"):
        rdsa.gradient(loss, START, rdsa.low_rank(), 0.1, key=0)
        assert not caplog.messages
        rdsa.gradient(lambda p: jnp.sin(p["w"]).sum(), START, rdsa.low_rank(), 0.1, key=0)
    (message,) = caplog.messages
    assert "params['w']" in message and "meets sin" in message


@pytest.mark.parametrize(
    "use",
    [
        lambda scheme: rdsa.second_order(scheme),
        lambda scheme: rdsa.estimate_newton_direction(scheme, 0.1, diagonal=True),
        lambda scheme: rdsa.hessian(loss, START, scheme, 0.1, key=0),
        lambda scheme: rdsa.second_order(rdsa.bernoulli(), warm_start=METHOD),
        lambda scheme: rdsa.Solver(
            START, method=rdsa.natural_gradient(scheme, lambda x, y: 1.0, 0.1, 0.1)
        ),
        lambda scheme: rdsa.Solver(
            np.zeros(2), method=METHOD, constraints=LinearConstraint([[1, 1]], 0, 1)
        ),
    ],
)
def test_what_needs_more_than_a_gradient_is_refused(use):
    with pytest.raises(ValueError, match=r"low_rank\(\) gives plain gradients only"):
        use(rdsa.low_rank())
