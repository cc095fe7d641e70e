"""Residuals that cannot be fitted are refused before the budget is spent."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rdsa_jax as rdsa
from rdsa_jax._evaluate.vectorized import Vectorized
from tests.helpers import PERM, Recorder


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


START, BEST = pd.Series({"a": 0.0, "b": 0.0}), pd.Series({"b": 2.0, "a": 1.0})


def rows(table):
    return [row for _, row in table.iterrows()]


@pytest.mark.parametrize(
    "told",
    [
        lambda table: rdsa.Measured(residuals=table),
        lambda table: rdsa.Measured(residuals=rows(table)),
        lambda table: [rdsa.Measured(residuals=[row]) for row in rows(table)],
        lambda table: [rdsa.Measured(residuals=collections.OrderedDict(r)) for r in rows(table)],
    ],
)
def test_labels_keep_their_order_across_steps_saves_and_legs(told, tmp_path):
    first = rdsa.AskTell(START, 40, method=PERM)
    first.tell(told((first.ask() - BEST)[["a", "b"]]))
    first.save(tmp_path)
    for run in (first, rdsa.AskTell(START, 80, method=PERM).restore(tmp_path)):
        with pytest.raises(ValueError, match="labels' order"):
            run.tell(told((run.ask() - BEST)[["b", "a"]]))


@pytest.mark.parametrize(
    ("runs", "arrange"),
    [
        (None, dict),
        (None, lambda table: {"all": table}),
        (2, lambda table: table),
        (2, lambda table: [table.loc[0], table.loc[1]]),
    ],
)
def test_told_residuals_follow_their_index_at_any_depth(runs, arrange):
    run = rdsa.AskTell(START, 40, method=PERM, runs=runs)
    run.tell(rdsa.Measured(residuals=arrange((run.ask() - BEST).iloc[::-1])))
    np.testing.assert_allclose(np.ravel(run.result().x), [0.2, 0.4] * (runs or 1))


def test_a_jax_objective_may_return_a_series_of_residuals():
    result = rdsa.minimize(lambda p: rdsa.Measured(residuals=p - BEST), START, 200, method=PERM)
    assert dict(result.x) == pytest.approx(dict(BEST), abs=1e-3)


@pytest.mark.parametrize("batched", [False, True])
def test_a_mask_on_residuals_is_not_dropped(batched):
    misfit = rdsa.host(lambda x: rdsa.Measured(residuals=np.ma.masked_less(x, 9)), batched=batched)
    with pytest.raises(TypeError, match=r"filled\(0\)"):
        fit(misfit)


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
    sizes, find = [], Vectorized._chunk_size

    def spy(self, largest, request):
        sizes.append(find(self, largest, request))
        return sizes[-1]

    monkeypatch.setattr(Vectorized, "_chunk_size", spy)
    method = rdsa.first_order(rdsa.bernoulli(directions=100), learning_rate=0.1, delta=0.1)
    for backend in ("cpu", "gpu"):
        monkeypatch.setattr(jax, "default_backend", lambda name=backend: name)
        heavy = lambda x: jnp.sum(jnp.sin(x[0] * jnp.arange(4096.0)))  # noqa: E731
        rdsa.minimize(heavy, [1.0], 200, method=method, runs=2, devices=jax.devices("cpu"))
    assert len(sizes) >= 2 and set(sizes) == {32}
