"""Large models are stepped leaf by leaf, with the results that one flat vector would give."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdsa_jax as rdsa
from rdsa_jax._solvers.approximation.stencil import Stencil
from tests.fixtures import version_3_large
from tests.helpers import assert_same
from tests.marks import slow

RNG = np.random.default_rng(0)
# Neither leaf ends on a whole word of random signs.
START = {"b": np.zeros(91, "float32"), "w": RNG.normal(0, 0.1, (95, 91)).astype("float32")}
INPUTS = RNG.normal(size=(4, 95)).astype("float32")


def loss(params):
    return jnp.mean((INPUTS @ params["w"] + params["b"] - 1) ** 2)


@pytest.mark.parametrize(
    ("scheme", "gains", "options"),
    [
        pytest.param(rdsa.bernoulli(directions=70), (0.01, 0.1), {}, id="signs"),
        pytest.param(rdsa.gaussian(directions=3), (1e-3, 0.1), {"remeasure": 3}, id="normals"),
        slow(rdsa.sphere(), (1e-3, 1.0), {"scale": {"b": 2, "w": 0.5}}, id="sphere"),
        slow(rdsa.bernoulli(), (), {"bounds": (-0.2, 0.3)}, id="calibrated in a box"),
    ],
)
def test_the_steps_are_those_of_a_flat_vector(scheme, gains, options, monkeypatch):
    def run():
        method = rdsa.first_order(scheme, *gains)
        result = rdsa.minimize(lambda p: loss(p), START, 290, method=method, **options)
        return result.x, result.fun

    by_leaf = run()
    monkeypatch.setattr(Stencil, "works_by_leaf", lambda *_: False)
    assert_same(by_leaf, run(), 1e-4)
    assert np.abs(by_leaf[0]["b"]).max() > 1e-3


@pytest.mark.slow
def test_another_generator_draws_the_same_signs(monkeypatch):
    def estimate():
        key = jax.random.key(0, impl="rbg")
        return rdsa.gradient(loss, START, rdsa.bernoulli(), 0.1, key=key)

    by_leaf = estimate()
    monkeypatch.setattr(Stencil, "works_by_leaf", lambda *_: False)
    assert_same(by_leaf, estimate(), 1e-4)


def test_many_directions_need_little_memory():
    weights = [jax.ShapeDtypeStruct((256, 256), jnp.float32)] * 8
    tx = rdsa.first_order(rdsa.bernoulli(directions=32), 1e-6, 1e-3)

    def deep(weights):
        h = jnp.ones((4, 256))
        for w in weights:
            h += jnp.tanh(h @ w)
        return jnp.mean(h**2)

    def step(weights, state):
        updates, state = tx.update(None, state, weights, value_fn=deep, key=0)
        return optax.apply_updates(weights, updates), state

    compiled = jax.jit(step).lower(weights, jax.eval_shape(tx.init, weights)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * 4 * optax.tree.size(weights)


@pytest.mark.heavy
@pytest.mark.parametrize("bounds", [None, slow((-0.5, 0.5))])
def test_the_default_trains_a_large_model(bounds):
    result = rdsa.minimize(loss, START, 8000, bounds=bounds, history=0)
    assert loss(result.x) < loss(START) / 20
    assert result.success and not result.blind
    assert result.x_stderr["w"].shape == START["w"].shape
    assert bounds is None or np.abs(result.x["w"]).max() <= 0.5


def test_the_default_leaves_a_start_that_fails_for_its_best_probe():
    run = rdsa.AskTell(START, 72)
    points = run.ask()
    run.tell(np.where(np.arange(36) == 20, 1.0, np.nan))
    assert_same(run.result().x["w"], points["w"][20], 1e-6)


@pytest.mark.parametrize("name", ["auto", slow("calibrated")])
def test_a_checkpoint_of_flat_vectors_goes_on(name, tmp_path):
    path = shutil.copytree(version_3_large.FOLDER / name, tmp_path / name)
    then = np.load(version_3_large.FOLDER / "results.npz")
    saved = version_3_large.run(name, path)
    assert_same(saved.x["w"], then[name])

    resumed = version_3_large.run(name, path, 2 * version_3_large.BUDGET)
    if name == "calibrated":
        assert_same(resumed.x["w"], then[f"{name}, resumed"], 1e-4)
    else:  # Its probes are now of low rank, so only its progress can be compared.
        assert version_3_large.loss(resumed.x) < 0.9 * version_3_large.loss(saved.x)
