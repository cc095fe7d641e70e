import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdsa_jax as rdsa
from tests.helpers import (
    NEWTON,
    PERM,
    SCHEMES,
    SPSA,
    assert_same,
    bowl,
    noisy_bowl,
    random_quadratic,
)
from tests.marks import slow

START = {"w": jnp.array([-0.5, 2.5]), "b": jnp.array(0.0, jnp.float16)}
QUICK = [("permutation", 1), ("hadamard", 1), ("gaussian", 1), ("pairs", 2), ("bernoulli", 2)]
CASES = [
    case if case in QUICK else slow(*case)
    for case in itertools.product(SCHEMES, (1, 2))
    if case != ("hadamard", 2)
]


def tree_loss(params, key):
    return noisy_bowl(params["w"], key) + bowl(params["b"].astype("float32"))


def descend(tx, params, loss, steps, key=0, **keywords):
    def step(carry, _):
        params, state = carry
        updates, state = tx.update(None, state, params, value_fn=loss, key=key, **keywords)
        assert jax.tree.map(jnp.result_type, updates) == jax.tree.map(jnp.result_type, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), length=steps)[0]


@pytest.mark.parametrize(("name", "order"), CASES)
def test_conformance(name, order):
    """jit, vmap, scan, a chain with clipping and Adam, inject_hyperparams, and mixed dtypes."""
    factory = rdsa.estimate_gradient if order == 1 else rdsa.estimate_newton_direction
    estimator = optax.inject_hyperparams(factory, hyperparam_dtype="float32")(
        SCHEMES[name], delta=0.3
    )
    tx = optax.chain(
        estimator, optax.clip(1.0), optax.adam(optax.linear_schedule(0.1, 0, 400), eps=1e-3)
    )
    keys = jax.random.split(jax.random.key(0), 3)
    params, _ = jax.jit(jax.vmap(lambda key: descend(tx, START, tree_loss, 400, key, other=1)))(
        keys
    )
    assert params["b"].dtype == jnp.float16
    assert_same(params, jax.tree.map(np.ones_like, params), 0.05)
    assert not np.array_equal(params["w"][0], params["w"][1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "tx",
    [
        rdsa.auto(),
        rdsa.first_order(rdsa.bernoulli()),
        rdsa.second_order(rdsa.permutation(), 0.3, 0.3, warm_start=SPSA, warm_steps=5),
        optax.inject_hyperparams(rdsa.first_order, hyperparam_dtype="float32")(
            rdsa.hadamard(), 0.1, 0.2
        ),
        optax.inject_hyperparams(rdsa.second_order, hyperparam_dtype="float32")(
            rdsa.lexicographic(), 0.2, 0.3
        ),
    ],
)
def test_whole_methods_are_optax_optimizers(tx):
    keys = jax.random.split(jax.random.key(0), 2)
    params, _ = jax.jit(jax.vmap(lambda key: descend(tx, START, tree_loss, 150, key)))(keys)
    assert_same(params, jax.tree.map(np.ones_like, params), 0.05)


def test_one_key_gives_new_noise_at_each_step_and_the_state_holds_no_key():
    x, state = jnp.zeros(2), SPSA.init(jnp.zeros(2))
    first, later = SPSA.update(None, state, x, value_fn=noisy_bowl, key=3)
    assert not np.array_equal(first, SPSA.update(None, later, x, value_fn=noisy_bowl, key=3)[0])
    for key in (jax.random.key(3), jax.random.PRNGKey(3), np.int64(3)):
        assert_same(first, SPSA.update(None, state, x, value_fn=noisy_bowl, key=key)[0])
    assert all(np.asarray(leaf).dtype.kind in "bif" for leaf in jax.tree.leaves(later))


def test_hessian_error_shrinks_by_the_product_of_weights(x64):
    loss, x = random_quadratic(3, 0)
    weight, truth = (lambda n: 0.5 / (n + 1) ** 0.6), jax.hessian(loss)(x)
    tx = rdsa.second_order(
        rdsa.lexicographic(), 0.1, 0.5, hessian_weight=weight, initial_hessian=7.0
    )
    average = optax.tree.get(descend(tx, x, loss, 9)[1], "hessian_average")
    shrink = np.prod(1 - weight(np.arange(9)))
    np.testing.assert_allclose(average - truth, shrink * (7 * np.eye(3) - truth), rtol=1e-9)


def test_delta_for_each_direction_follows_the_papers_index(x64):
    tx = rdsa.estimate_gradient(
        rdsa.permutation([2, 0, 1]), lambda i: i + 1.0, delta_per="direction"
    )
    found, _ = tx.update(
        None, tx.init(jnp.zeros(3)), jnp.zeros(3), value_fn=lambda x: jnp.sum(x**3)
    )
    np.testing.assert_allclose(found, np.array([5, 6, 4]) ** 2)  # k = nP + m, and the slope is δ².


def test_projection_is_replaceable_and_the_default_flips_negative_curvature():
    x, saddle = jnp.array([1.0, 1.0]), lambda x: x[0] ** 2 - 2 * x[1] ** 2
    for projection, expected in [(None, [1, -1]), (lambda h, n: 4 * jnp.eye(2), [0.5, -1])]:
        tx = rdsa.estimate_newton_direction(rdsa.permutation_pairs(), 1.0, projection=projection)
        assert_same(tx.update(None, tx.init(x), x, value_fn=saddle)[0], np.array(expected), 1e-5)


def test_jacobi_state_is_a_vector():
    tx = rdsa.second_order(rdsa.lexicographic(), 0.5, 0.5, diagonal=True)
    assert_same(rdsa.minimize(bowl, jnp.zeros(3), 200, method=tx).hess, np.full(3, 2.0), 1e-4)


def test_a_failed_measurement_leaves_the_hessian_average_alone():
    x = jnp.zeros(2)
    _, before = NEWTON.update(None, NEWTON.init(x), x, value_fn=bowl)
    updates, after = NEWTON.update(None, before, x, value_fn=lambda x: jnp.log(x[0] + 0.1))
    assert_same(updates, x)
    assert_same(after.algorithm_state, before.algorithm_state)


def test_mask_freezes_leaves_and_spends_nothing_on_them():
    seen = []

    def loss(params):
        seen.append(params)
        return bowl(params["free"]) + params["frozen"].sum()

    params = {"free": jnp.zeros(2), "frozen": jnp.arange(50)}
    tx = rdsa.first_order(rdsa.permutation(), 0.5, 0.5, mask={"free": True, "frozen": False})
    updates, _ = tx.update(None, tx.init(params), params, value_fn=rdsa.host(loss), bounds=(-9, 9))
    assert_same(updates, {"free": np.ones(2), "frozen": np.zeros(50)})
    assert len(seen) == 4
    assert all(np.array_equal(point["frozen"], np.arange(50)) for point in seen)


def test_optax_masked_is_refused():
    with pytest.raises(ValueError, match="mask="):
        optax.masked(PERM, {"w": True, "b": False}).init(START)


def test_multi_steps_after_the_estimator():
    averaged = optax.MultiSteps(optax.sgd(0.2), 4).gradient_transformation()
    tx = optax.chain(rdsa.estimate_gradient(rdsa.bernoulli(), 0.2), averaged)
    assert_same(rdsa.minimize(noisy_bowl, jnp.zeros(2), 600, method=tx).x, np.ones(2), 0.03)


def test_flax_nnx_optimizer():
    from flax import nnx

    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    inputs = jax.random.normal(jax.random.key(1), (32, 2))
    graph, _ = nnx.split(model)

    def loss(params):
        return jnp.mean(
            (nnx.merge(graph, params)(inputs)[:, 0] - inputs @ jnp.array([2.0, -1.0])) ** 2
        )

    def only_kernel(params):
        return jax.tree_util.tree_map_with_path(lambda path, _: "kernel" in str(path), params)

    tx = rdsa.first_order(rdsa.permutation(), 0.3, 0.1, mask=only_kernel)
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.state(model, nnx.Param), value_fn=loss, key=0)

    for _ in range(40):
        step(model, optimizer)
    assert_same(model.kernel[...], np.array([[2.0], [-1.0]]), 1e-3)
    assert_same(model.bias[...], np.zeros(1))
