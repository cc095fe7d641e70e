"""Periodic parameters."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdsa_jax as rdsa
from rdsa_jax._door.inputs import ProblemArguments, read_inputs
from tests.helpers import NEWTON, PERM, Recorder, assert_same
from tests.marks import slow

BEST = np.array([2.9, -2.8])
START = rdsa.real([-2.5, 2.5], -np.pi, np.pi, periodic=True)


def apart(a, b):
    return np.abs(np.angle(np.exp(1j * (a - b))))


@pytest.mark.parametrize(
    "method", [slow(None), PERM, NEWTON, slow(rdsa.first_order(rdsa.bernoulli()))]
)
def test_every_method_crosses_the_seam_and_shows_values_in_range(method, tmp_path):
    energy = rdsa.host(lambda x: -np.cos(x - BEST).sum(), log=tmp_path / "log.csv")
    result = rdsa.minimize(energy, START, 400, method=method)
    with energy.log.open() as file:
        log = [[float(row["x[0]"]), float(row["x[1]"])] for row in csv.DictReader(file)]
    assert_same(result.x, BEST, 0.01)
    assert max(np.abs(log).max(), np.abs(result.history.x).max()) <= np.pi


@pytest.mark.slow
def test_averages_and_error_bars_hold_on_the_seam():
    def cost(hour, key):
        return -jnp.cos(hour * np.pi / 12).sum() + 0.1 * jax.random.normal(key)

    result = rdsa.minimize(cost, rdsa.real([21.0], 0, 24, periodic=True), 2000, runs=40)
    x, bars = np.ravel(result.x), np.ravel(result.x_stderr)
    errors = np.minimum(x, 24 - x)
    assert 0 <= x.min() < 0.1
    assert 23.9 < x.max() <= 24
    assert errors.max() < 0.2
    assert np.nanmedian(bars) < 0.1
    assert np.mean(errors < 2 * bars) >= 0.8


@pytest.mark.parametrize("scheme", [rdsa.permutation(), slow(rdsa.q_gaussian(1.4))])
def test_a_long_delta_does_not_wrap_onto_its_opposite(scheme):
    energy = Recorder(lambda p: -np.cos(p[0] - 1))
    start = (rdsa.real(0, -np.pi, np.pi, periodic=True),)
    method = rdsa.first_order(scheme, learning_rate=0.3, delta=np.pi)
    result = rdsa.minimize(rdsa.host(energy), start, 600, method=method, history=301)
    pairs = np.reshape(energy.points, (-1, 2))
    assert apart(pairs, result.history.x[0][:-1, None]).max() <= np.pi / 2 + 1e-9
    assert_same(result.x[0], 1, 1e-3)


@given(st.floats(-100, 100), st.floats(-5, 5), st.floats(0.5, 9))
def test_a_start_is_wrapped(start, lower, period):
    kind = rdsa.real(rdsa.per_run([start]), lower, lower + period, periodic=True)
    ((found,),) = read_inputs(ProblemArguments(kind)).own.leaves
    assert lower - 1e-6 <= found <= lower + period + 1e-6
    assert apart(2 * np.pi * found / period, 2 * np.pi * start / period) < 1e-4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rdsa.real(0, 0, None, periodic=True), "must be finite"),
        (lambda: rdsa.real(0, 1, 1, periodic=True), "above 0"),
        (lambda: rdsa.real(2, 1, 3, log=True, periodic=True), "both log=True and periodic"),
        (lambda: read_inputs(ProblemArguments(START, bounds=(0, None))), "range of a periodic"),
    ],
)
def test_bad_periods_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
