"""A long step is flattened, and its shared values are stored by barriers."""

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._cpu.graph import graph_of
from rdsa_jax._cpu.lanes import map_lanes
from rdsa_jax._cpu.xla import cpu_options, keeps_barriers


def names_of(fun):
    graph = graph_of(jax.make_jaxpr(fun)(np.float32(1)))
    return [operation.eqn.primitive.name for operation in graph.operations]


def test_repeated_and_unused_operations_go():
    def fun(x):
        jnp.cos(x)
        return jnp.sin(x) * jax.jit(jnp.sin)(x)

    assert names_of(fun) == ["sin", "mul"]


def test_operations_with_effects_stay_even_if_repeated():
    def fun(x):
        jax.debug.callback(print, x)
        jax.debug.callback(print, x)
        return x

    assert len(names_of(fun)) == 2


def test_zero_and_minus_zero_stay_apart():
    assert names_of(lambda x: (x / 0.0, x / -0.0)) == ["div", "div"]


def test_a_shared_value_is_stored_and_unchanged():
    def fun(_, x):
        for _ in range(12):
            x = jnp.sin(x) + 1
        return x * 2, x * 3

    # If this fails on a new jaxlib, the default takes about twice as long to compile.
    assert keeps_barriers()
    x = np.linspace(0, 1, 48, dtype="float32").reshape(3, 16)
    lowered = jax.jit(lambda x: map_lanes(fun, None, x, barriers=True)).lower(x)
    compiled = lowered.compile(cpu_options(in_lanes=True, barriers=True))
    assert " opt-barrier(" in compiled.as_text()
    np.testing.assert_allclose(compiled(x), fun(None, x), rtol=1e-5)
