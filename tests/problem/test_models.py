"""An Equinox or NNX model as the start."""

import copy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import rdsa_jax as rdsa
from rdsa_jax._door.inputs import ProblemArguments, read_inputs
from tests.helpers import PERM, assert_same

INPUTS = np.array([[1.0], [-1.0]], "float32")


class Network(eqx.Module):
    layer: eqx.nn.Linear
    dropout: eqx.nn.Dropout
    activation: object
    order: jax.Array

    def __call__(self, x, key):
        return self.activation(self.dropout(self.layer(x), key=key, inference=True))[self.order]


def network():
    layer = eqx.nn.Linear(1, 2, key=jax.random.key(0))
    return Network(layer, eqx.nn.Dropout(0.25), jnp.negative, jnp.array([1, 0]))


@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
def test_equinox_trains_floating_arrays_only(wrap):
    def loss(model):
        assert type(model) is Network
        return sum(((model(x, None) - x * np.array([2, 3])) ** 2).sum() for x in INPUTS)

    result = rdsa.minimize(wrap(loss), network(), 160, method=PERM)
    assert_same(result.x.layer.weight, np.array([[-3], [-2]]), 1e-3)
    assert (result.x.dropout.p, result.x.activation) == (0.25, jnp.negative)
    assert result.x.order.tolist() == [1, 0]
    assert result.nit == 160 // 8
    assert loss(copy.deepcopy(result).x) == loss(result.x)


def test_a_mask_may_be_a_model_a_function_of_one_or_a_dict():
    def only_bias(model):
        return eqx.tree_at(lambda m: m.layer.bias, jax.tree.map(lambda _: False, model), True)

    for mask in (only_bias, only_bias(network()), {"layer": {"weight": False, "bias": True}}):
        assert read_inputs(ProblemArguments(network(), mask=mask)).form.free == (False, True, False)


def test_a_module_of_plain_numbers_is_still_optimized():
    class Dials(eqx.Module):
        gain: float

    assert read_inputs(ProblemArguments(Dials(1.0))).form.free == (True,)


class Normed(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(1, rngs=nnx.Rngs(0))
        self.dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(1))

    def __call__(self, x):
        return self.norm(x) + 0 * self.dropout(x)


def contents(model, kind):
    leaves = jax.tree.leaves(nnx.state(model, kind))
    return [jax.random.key_data(x) if x.dtype.name.startswith("key") else x for x in leaves]


@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
def test_nnx_trains_params_only_and_leaves_the_users_model_alone(wrap):
    def loss(model):  # In training mode, the call changes the statistics and the RNG's count.
        return ((model(INPUTS + 5) - (3 * INPUTS + 2)) ** 2).sum()

    model = Normed()
    result = rdsa.minimize(wrap(loss), model, 80, method=PERM, runs=2)
    found = copy.deepcopy(result).run(1).x
    assert type(found) is Normed
    assert_same((found.norm.scale[...], found.norm.bias[...]), (3, 2), 1e-3)
    assert_same(contents(found, nnx.Not(nnx.Param)), contents(Normed(), nnx.Not(nnx.Param)))
    assert_same(contents(model, ...), contents(Normed(), ...))
    assert result.nit.tolist() == [80 // 4] * 2
    if wrap is not rdsa.host:
        (curve,) = rdsa.plot.convergence(result, loss).lines
        assert curve.get_ydata()[0] == pytest.approx(16, 0.01)
