"""evosax's strategies at their own defaults, in `jit(vmap(scan))`."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


def strategy_runner(
    name: str, loss: Callable[[Any, Array], Array], x0: Any, population: int, budget: int, runs: int
) -> Callable[[int], Any]:
    """Return a function from a seed to each run's final mean."""
    from evosax import algorithms

    strategy = getattr(algorithms, name)(population_size=population, solution=x0)
    settings = strategy.default_params

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        for_ask, for_noise, for_tell = jax.random.split(key, 3)
        points, state = strategy.ask(for_ask, state, settings)
        values = jax.vmap(loss)(points, jax.random.split(for_noise, population))
        return strategy.tell(for_tell, points, values, state, settings)[0], None

    def run(key: Array) -> Any:
        state, keys = strategy.init(key, x0, settings), jax.random.split(key, budget // population)
        return strategy.get_mean(jax.lax.scan(generation, state, keys)[0])

    return jax.jit(lambda seed: jax.vmap(run)(jax.random.split(jax.random.key(seed), runs)))
