"""A new number for a gain compiles nothing, and is the one that is used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from rdsa_jax._solvers.approximation.gains import Decay
from tests.helpers import assert_same, bowl


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


BOTH = pytest.mark.parametrize("fun", [bowl, rdsa.host(bowl)], ids=["jax", "host"])


@BOTH
def test_numbers_of_any_type(fun, compilations):
    for turn, rate in enumerate([0.1, np.float32(0.25), jnp.asarray(0.125), 0]):
        method = rdsa.first_order(rdsa.permutation(), rate, delta=0.1 + turn)
        compilations.clear()
        x = rdsa.minimize(fun, [0.0, 0.0], 12, method=method).x
        assert turn == 0 or not compilations
        assert_same(x, 1 - (1 - 2 * float(rate)) ** 3, 1e-5)


@BOTH
def test_second_order_with_a_decay_and_a_warm_start(fun, compilations):
    for turn, (rate, weight, damping) in enumerate([(0.5, 0.5, 1.0), (0.3, 1, 2.0)]):
        method = rdsa.second_order(
            rdsa.permutation(),
            Decay(rate, power=rate, steps=1 + turn),
            delta=rate,
            diagonal=True,
            hessian_weight=weight,
            damping=damping,
            warm_start=rdsa.first_order(rdsa.permutation(), rate / 2, delta=rate),
            warm_steps=1,
        )
        compilations.clear()
        result = rdsa.minimize(fun, [0.0], 8, method=method)
        assert turn == 0 or not compilations

        x, hessian = rate, 0.0
        for n in range(2):
            hessian += weight * (2 - hessian)
            gain = rate / (1 + n / (1 + turn)) ** rate
            x -= gain * 2 * (x - 1) / np.sqrt(hessian**2 + damping**2 / (n + 1))
        assert_same(result.x, x, 1e-4)


@BOTH
def test_a_checkpoint_refuses_another_gain(fun, tmp_path):
    def go(rate):
        method = rdsa.first_order(rdsa.permutation(), rate, delta=0.1)
        return rdsa.minimize(fun, [0.0, 0.0], 12, method=method, checkpoint=tmp_path)

    assert_same(go(0.1).x, go(0.1).x)
    with pytest.raises(ValueError, match="different method"):
        go(0.2)
