"""Models whose weights are large beside their activations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen
from jax import Array


class Model(NamedTuple):
    loss: Callable[[Any, Array], Array]
    params: Any
    pairs: int  # of probes in a step


def dense(*sizes: int, activation: Callable[[Array], Array] = jnp.tanh) -> Any:
    layers = [part for size in sizes for part in (linen.Dense(size), activation)]
    return linen.Sequential(layers[:-1])


def policy(width: int = 256) -> Model:
    import gymnax

    env, rules = gymnax.make("Pendulum-v1")
    network = dense(width, width, 1)

    def loss(params: Any, key: Array) -> Array:
        def step(carry: Any, _: None) -> Any:
            seen, state = carry
            action = 2 * jnp.tanh(network.apply(params, seen))
            seen, state, reward, *_ = env.step_env(key, state, action, rules)
            return (seen, state), reward.squeeze()

        _, rewards = jax.lax.scan(step, env.reset(key, rules), length=50)
        return -rewards.sum()

    return Model(loss, network.init(jax.random.key(0), jnp.zeros(3)), pairs=64)


def perceptron(inputs: int, pairs: int) -> Model:
    network = dense(512, 512, 512, 1, activation=linen.relu)

    def loss(params: Any, key: Array) -> Array:
        return jnp.mean(network.apply(params, jax.random.normal(key, (inputs, 64))) ** 2)

    return Model(loss, network.init(jax.random.key(0), jnp.zeros(64)), pairs)


class Transformer(linen.Module):
    width: int = 128

    @linen.compact
    def __call__(self, tokens: Array) -> Array:
        x = linen.Embed(64, self.width)(tokens)
        for _ in range(2):
            x += linen.MultiHeadDotProductAttention(4)(linen.LayerNorm()(x))
            x += dense(4 * self.width, self.width, activation=linen.gelu)(linen.LayerNorm()(x))
        return linen.Dense(64)(x)


def transformer() -> Model:
    def loss(params: Any, key: Array) -> Array:
        tokens = jax.random.randint(key, (16,), 0, 64)
        logits = Transformer().apply(params, tokens)
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[::-1]).mean()

    return Model(loss, Transformer().init(jax.random.key(0), jnp.zeros(16, int)), pairs=32)


def convolutions() -> Model:
    layers = [part for _ in range(3) for part in (linen.Conv(64, (3, 3)), linen.relu)]
    network: Any = linen.Sequential(layers)

    def loss(params: Any, key: Array) -> Array:
        return jnp.mean(network.apply(params, jax.random.normal(key, (1, 8, 8, 3))) ** 2)

    return Model(loss, network.init(jax.random.key(0), jnp.zeros((1, 8, 8, 3))), pairs=32)


MODELS: dict[str, Callable[[], Model]] = {
    "policy": policy,
    "perceptron, one input": lambda: perceptron(inputs=1, pairs=128),
    "perceptron, 32 inputs": lambda: perceptron(inputs=32, pairs=32),
    "transformer": transformer,
    "convolutions": convolutions,
}
