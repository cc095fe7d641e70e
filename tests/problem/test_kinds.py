import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rdsa_jax as rdsa
from tests.helpers import NEWTON, PERM, SPSA, Recorder, assert_same
from tests.marks import slow

BEST = np.array([7, 2, 19, 12])
MIXED = {"k": rdsa.integer([4] * 4, 1, 32), "x": np.zeros(4)}


def mixed(p):
    return ((p["k"] - BEST) ** 2).sum() + ((p["x"] - 1) ** 2).sum()


@pytest.mark.slow
def test_a_noisy_bowl_gives_the_exact_integers():
    def loss(p, key):
        assert jnp.issubdtype(p["k"].dtype, jnp.integer)
        return mixed(p) + jax.random.normal(key)

    result = rdsa.minimize(loss, MIXED, 3000, runs=200)
    assert (result.x["k"] == BEST).all(axis=1).mean() >= 0.95
    assert np.median(np.abs(result.x["x"] - 1)) < 0.05
    assert_same(result.history.x["k"][:, -1], result.x["k"])


@pytest.mark.parametrize(
    "method", [slow(None), PERM, SPSA, slow(NEWTON), slow(rdsa.first_order(rdsa.permutation()))]
)
def test_every_method_sees_and_returns_whole_numbers(method):
    loss = Recorder(mixed)
    result = rdsa.minimize(rdsa.host(loss), MIXED, 3000, method=method)
    seen = np.array([p["k"] for p in loss.points])
    assert seen.dtype.kind == "i"
    assert 1 <= seen.min() <= seen.max() <= 32
    assert len(np.unique(seen[-100:], axis=0)) > 1
    assert_same(result.x["k"], BEST)


@pytest.mark.slow
def test_switches_and_integers_on_their_bounds():
    loss = lambda k: jnp.sum((k - jnp.array([1, 0, 4, -1])) ** 2)  # noqa: E731
    x0 = rdsa.integer([0, 1, 0, 0], 0, [1, 1, 3, 3])
    assert_same(rdsa.minimize(loss, x0, 1000, runs=7).x, np.tile([1, 0, 3, 0], (7, 1)))


@pytest.mark.parametrize("method", [slow(None), PERM])
def test_a_rate_is_found_on_a_log_scale(method):
    def loss(p, key):
        return jnp.log(p["rate"] / 3e-5) ** 2 + 0.01 * jax.random.normal(key)

    x0 = {"rate": rdsa.real(1e-3, 1e-8, 1.0, log=True)}
    result = rdsa.minimize(loss, x0, 2000, method=method, runs=20)
    assert np.abs(result.x["rate"] / 3e-5 - 1).max() < 0.05
    assert_same(result.history.x["rate"][:, 0] / 1e-3, np.ones(20), 1e-5)
    if method is None:
        assert 0.2 < np.nanmedian(result.x_stderr["rate"]) / np.std(result.x["rate"]) < 5


@dataclasses.dataclass(frozen=True)
class Plant:
    speed: float
    crew: int
    name: str = "north"


@pytest.mark.parametrize(("wrap", "method"), [slow(lambda f: f, None), (rdsa.host, PERM)])
def test_a_dataclass_keeps_its_type(wrap, method):
    def loss(p):
        assert (type(p), p.name) == (Plant, "north")
        return (p.speed - 2) ** 2 + (p.crew - 5) ** 2

    x0, bounds = Plant(0.0, rdsa.integer(2, 1, 9)), (None, Plant(3.5, None))
    result = rdsa.minimize(wrap(loss), x0, 600, method=method, runs=2, bounds=bounds)
    assert (result.run(1).x.speed, result.run(1).x.crew) == (pytest.approx(2, abs=0.1), 5)
    assert "crew" in str(result)


@pytest.mark.parametrize(("wrap", "method"), [(lambda f: f, PERM), slow(rdsa.host, None)])
def test_a_series_keeps_its_labels(wrap, method):
    x0, upper = pd.Series({"b": 0.0, "a": 0.0}, name="mix"), pd.Series({"a": 1.0, "b": 9.0})
    loss = wrap(lambda p: (p["a"] - 2) ** 2 + (p["b"] - 3) ** 2)
    result = rdsa.minimize(loss, x0, 600, method=method, bounds=(None, upper), runs=2)
    wanted = pd.Series({"b": 3.0, "a": 1.0}, name="mix")
    pd.testing.assert_series_equal(result.run(0).x, wanted, atol=0.01, check_dtype=False)
    asked = rdsa.AskTell(x0, 100, method=PERM).ask()
    assert list(result.x.columns) == list(asked.columns) == ["b", "a"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rdsa.real(1, 0, 5, log=True), "above 0"),
        (lambda: rdsa.real(0, 1, 5), "start, lower, upper"),
        (lambda: rdsa.integer(1.5, 0, 5), "whole"),
        (lambda: rdsa.integer([1, 2], [0, 0, 0]), "shapes"),
    ],
)
def test_bad_kinds_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
