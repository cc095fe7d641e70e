"""Policies, networks and wide bowls, as JAX functions of a flat vector, and evosax on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms
from flax import linen
from jax import Array
from jax.flatten_util import ravel_pytree
from sklearn import datasets

POPULATION = 32


class Task(NamedTuple):
    name: str
    start: Callable[[Array], Array]  # from a key
    loss: Callable[[Array, Array], Array]
    score: Callable[[Array], Array]  # on fresh episodes or test data; lower is better
    budget: int
    common_seeds: bool = True


def network(sizes: tuple[int, ...], inputs: int, activation: Callable) -> tuple[Callable, Callable]:
    """Return `start(key)` and `apply(vector, inputs)`."""
    layers = [part for size in sizes for part in (linen.Dense(size), activation)][:-1]
    model, example = linen.Sequential(layers), jnp.zeros(inputs)
    unravel = ravel_pytree(model.init(jax.random.key(0), example))[1]
    return lambda key: ravel_pytree(model.init(key, example))[0], lambda x, a: model.apply(
        unravel(x), a
    )


def policy(
    name: str, hidden: tuple[int, ...], budget: int, activation: Callable = jnp.tanh
) -> Task:
    """The negative return of one episode of at most 200 steps."""
    env, rules = gymnax.make(name)
    actions, inputs = env.action_space(rules), env.observation_space(rules).shape[0]
    discrete = hasattr(actions, "n")
    start, apply = network(
        (*hidden, actions.n if discrete else actions.shape[0]), inputs, activation
    )

    def loss(x: Array, key: Array) -> Any:
        def step(carry: Any, _: None) -> Any:
            seen, state, alive, total = carry
            action = (
                apply(x, seen).argmax() if discrete else actions.high * jnp.tanh(apply(x, seen))
            )
            seen, state, reward, done, *_ = env.step_env(key, state, action, rules)
            return (seen, state, alive * (1 - done), total + alive * reward.squeeze()), None

        steps = min(rules.max_steps_in_episode, 200)
        return -jax.lax.scan(step, (*env.reset(key, rules), 1.0, 0.0), None, steps)[0][-1]

    fresh = jax.random.split(jax.random.key(999), 64)
    return Task(
        f"{name}{list(hidden)}",
        start,
        loss,
        lambda x: jax.vmap(loss, (None, 0))(x, fresh).mean(),
        budget,
    )


def digits(hidden: tuple[int, ...], budget: int) -> Task:
    """Minibatch cross-entropy, scored by the share of test images that are wrong."""
    images, labels = datasets.load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = jnp.array(images[order] / 16, "float32"), jnp.array(labels[order])
    start, apply = network((*hidden, 10), 64, linen.relu)

    def loss(x: Array, key: Array) -> Array:
        rows = jax.random.randint(key, (64,), 0, 1400)
        return optax.softmax_cross_entropy_with_integer_labels(
            apply(x, images[rows]), labels[rows]
        ).mean()

    def score(x: Array) -> Array:
        return jnp.mean(apply(x, images[1400:]).argmax(1) != labels[1400:])

    return Task(f"digits{list(hidden)}", start, loss, score, budget)


def bowl(n: int, noise: float, budget: int) -> Task:
    curvatures, best = jnp.logspace(0, 1, n), jax.random.normal(jax.random.key(5), (n,))

    def gap(x: Array) -> Array:
        return jnp.sum(curvatures * (x - best) ** 2) / jnp.sum(curvatures * best**2)

    def loss(x: Array, key: Array) -> Array:
        return gap(x) + noise * jax.random.normal(key)

    return Task(f"bowl/n={n}/noise={noise}", lambda key: jnp.zeros(n), loss, gap, budget, False)


def tasks() -> list[Task]:
    both = [policy("Pendulum-v1", (16, 16), 10_000), digits((8,), 10_000)]
    return [
        policy("CartPole-v1", (8,), 2_000),
        policy("Pendulum-v1", (10,), 10_000),
        *both,
        digits((64,), 10_000),
        *(task._replace(name=f"{task.name}/independent", common_seeds=False) for task in both),
        bowl(300, 1e-4, 20_000),
        bowl(300, 0.1, 20_000),
    ]


def wine(budget: int) -> Task:
    """Three narrow GELU layers classify wines, scored by cross-entropy on all of them."""
    features, labels = datasets.load_wine(return_X_y=True)
    features = jnp.array((features - features.mean(0)) / features.std(0), "float32")
    start, apply = network((8, 8, 8, 3), 13, linen.gelu)

    def entropy(x: Array, rows: Any) -> Array:
        scores = apply(x, features[rows])
        return optax.softmax_cross_entropy_with_integer_labels(
            scores, jnp.array(labels)[rows]
        ).mean()

    def loss(x: Array, key: Array) -> Array:
        return entropy(x, jax.random.randint(key, (32,), 0, len(labels)))

    return Task("wine[8, 8, 8]", start, loss, lambda x: entropy(x, slice(None)), budget)


def rescaled(task: Task, factor: float) -> Task:
    return task._replace(
        name=f"{task.name}/start×{factor:g}", start=lambda key: factor * task.start(key)
    )


def unseen_tasks() -> list[Task]:
    """For reporting only: no rule or constant of `auto` was designed on these."""
    return [
        rescaled(policy("Acrobot-v1", (6,), 3_000, linen.relu), 0.1),
        rescaled(wine(4_000), 2),
        rescaled(policy("CartPole-v1", (4, 4), 2_000, linen.swish), 0),
    ]


def evosax(name: str, task: Task, key: Array) -> Array:
    """`Sep_CMA_ES`, or `Open_ES` with Adam at 0.03, both with σ = 0.1."""
    x = task.start(key)
    if name == "Open_ES":
        strategy = algorithms.Open_ES(
            POPULATION, x, optimizer=optax.adam(0.03), std_schedule=lambda _: 0.1
        )
        settings = strategy.default_params
    else:
        strategy = algorithms.Sep_CMA_ES(POPULATION, x)
        settings = strategy.default_params.replace(std_init=0.1)

    def generation(state: Any, key: Array) -> Any:
        ask, measure, tell = jax.random.split(key, 3)
        points, state = strategy.ask(ask, state, settings)
        return strategy.tell(tell, points, measured(task, points, measure), state, settings)[
            0
        ], None

    keys = jax.random.split(key, task.budget // POPULATION)
    return strategy.get_mean(jax.lax.scan(generation, strategy.init(key, x, settings), keys)[0])


def measured(task: Task, points: Array, key: Array) -> Array:
    if task.common_seeds:
        return jax.vmap(task.loss, (0, None))(points, key)
    return jax.vmap(task.loss)(points, jax.random.split(key, len(points)))


def mean_score(task: Task, optimizer: Callable[[Task, Array], Array], runs: int = 32) -> float:
    keys = jax.random.split(jax.random.key(2), runs)
    return float(jax.jit(jax.vmap(lambda key: task.score(optimizer(task, key))))(keys).mean())
