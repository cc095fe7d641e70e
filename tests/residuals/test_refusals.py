"""Residuals that cannot be fitted are refused before the budget is spent."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rdsa_jax as rdsa
from rdsa_jax._measure.seam import Batch
from rdsa_jax._measure.traced import TracedMeasure
from tests.helpers import Recorder


def fit(fun, **options):
    return rdsa.minimize(fun, [1.0, 0.5], 600, runs=8, **options)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (np.ones(5), "5 residuals, but others have 6"),
        (np.ones((3, 2)), "their shape"),
        (pd.DataFrame(np.ones((2, 3)), columns=list("bac")), "their labels"),
        (None, "0 residuals, but others have 6"),
    ],
)
def test_residuals_that_change_are_refused(later, message):
    def simulate(x):
        if len(recorder.points) == 1:
            return rdsa.Measured(residuals=pd.DataFrame(np.ones((2, 3)), columns=list("abc")))
        return 1.0 if later is None else rdsa.Measured(residuals=later)

    with pytest.raises(ValueError, match=message):
        fit(rdsa.host(recorder := Recorder(simulate)))
    assert len(recorder.points) == 2


def test_residuals_cannot_be_maximized():
    recorder = Recorder(lambda x: rdsa.Measured(residuals=x))
    for fun in (recorder.fun, rdsa.host(recorder)):
        with pytest.raises(ValueError, match="maximize=True cannot be used with residuals"):
            fit(fun, maximize=True)
    assert len(recorder.points) == 1


def test_too_many_residuals_are_refused_before_anything_is_allocated():
    huge = lambda x: rdsa.Measured(residuals=jnp.tile(x, 10**6))  # noqa: E731
    with pytest.raises(ValueError, match="above the limit of 16,777,216"):
        rdsa.minimize(huge, jnp.ones(1000), 10**5)


@pytest.mark.parametrize("residuals", [[], "text", np.ones(2) * 1j])
@pytest.mark.parametrize("wrap", [rdsa.host, lambda fun: fun], ids=["host", "jax"])
def test_residuals_must_be_real_numbers(residuals, wrap):
    with pytest.raises(TypeError, match="residuals must be one or more real numbers"):
        fit(wrap(lambda x: rdsa.Measured(residuals=residuals)))


def test_a_measurement_needs_a_value_or_residuals():
    with pytest.raises(TypeError, match="needs a value, or residuals"):
        rdsa.Measured(constraints=[1.0])


def test_told_residuals_need_a_row_for_each_point():
    run = rdsa.AskTell([1.0, 0.5], 600, runs=8)
    with pytest.raises(TypeError, match="a row for each point"):
        run.tell(rdsa.Measured(residuals=np.ones((3, *run.seeds().shape))))


def test_a_run_on_the_cpu_is_chunked_for_it_whatever_the_default_back_end(monkeypatch):
    sizes, find = [], TracedMeasure._chunk_size

    def spy(self, largest: int, batch: Batch):
        sizes.append(find(self, largest, batch))
        return sizes[-1]

    monkeypatch.setattr(TracedMeasure, "_chunk_size", spy)
    method = rdsa.first_order(rdsa.bernoulli(directions=100), learning_rate=0.1, delta=0.1)
    for backend in ("cpu", "gpu"):
        monkeypatch.setattr(jax, "default_backend", lambda name=backend: name)
        heavy = lambda x: jnp.sum(jnp.sin(x[0] * jnp.arange(4096.0)))  # noqa: E731
        rdsa.minimize(heavy, [1.0], 200, method=method, runs=2, devices=jax.devices("cpu"))
    assert len(sizes) >= 2 and set(sizes) == {32}
