"""One step on a large model: its processor time and its temporaries, beside evosax's."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

import rdsa_jax as rdsa
from benchmarks.large_models import MODELS, Model
from benchmarks.timing import describe_machine

DEFAULT_POINTS = 36  # in a step of the default
_REPEATS = 3


class Stepper(NamedTuple):
    step: Callable[[Any, Array], Any]  # from what it carries and a key, to its result
    start: Any


def bare_passes(model: Model, points: int) -> Stepper:
    """As many forward passes in one batch, all with the same weights."""

    def step(params: Any, key: Array) -> Any:
        return jax.vmap(model.loss, (None, 0))(params, jax.random.split(key, points))

    return Stepper(step, model.params)


def ours(model: Model, method: Any) -> Stepper:
    def step(carry: Any, key: Array) -> Any:
        params, state = carry
        updates, state = method.update(None, state, params, value_fn=model.loss, key=key)
        return optax.apply_updates(params, updates), state

    return Stepper(step, (model.params, method.init(model.params)))


def open_es(model: Model) -> Stepper:
    from evosax.algorithms import Open_ES

    strategy = Open_ES(population_size=2 * model.pairs, solution=model.params)
    settings = strategy.default_params

    def step(state: Any, key: Array) -> Any:
        for_ask, for_loss, for_tell = jax.random.split(key, 3)
        points, state = strategy.ask(for_ask, state, settings)
        losses = jax.vmap(model.loss)(points, jax.random.split(for_loss, 2 * model.pairs))
        return strategy.tell(for_tell, points, losses, state, settings)[0]

    return Stepper(step, strategy.init(jax.random.key(0), model.params, settings))


def contenders(model: Model) -> dict[str, Stepper]:
    def descent(scheme: Any) -> Stepper:
        return ours(model, rdsa.first_order(scheme, learning_rate=1e-6, delta=0.01))

    return {
        "bare": bare_passes(model, 2 * model.pairs),
        "low_rank": descent(rdsa.low_rank(directions=model.pairs)),
        "bernoulli": descent(rdsa.bernoulli(directions=model.pairs)),
        "Open_ES": open_es(model),
        "bare, for auto": bare_passes(model, DEFAULT_POINTS),
        "auto": ours(model, rdsa.auto()),
    }


def measure(steppers: dict[str, Stepper], rounds: int) -> dict[str, tuple[np.ndarray, int]]:
    """Each one's processor time for a step in each round, and the bytes of its temporaries."""
    key = jax.random.key(0)
    programs: dict[str, Any] = {
        name: jax.jit(s.step).lower(s.start, key).compile() for name, s in steppers.items()
    }

    def seconds(name: str) -> float:
        # Freeing the last contender's buffers would be charged to the first call.
        jax.block_until_ready(programs[name](steppers[name].start, key))
        began = time.process_time()
        for _ in range(_REPEATS):
            jax.block_until_ready(programs[name](steppers[name].start, key))
        return (time.process_time() - began) / _REPEATS

    times = np.transpose([[seconds(name) for name in programs] for _ in range(rounds)])
    temporaries = [program.memory_analysis().temp_size_in_bytes for program in programs.values()]
    return dict(zip(programs, zip(times, temporaries, strict=True), strict=True))


def row(name: str, model: Model, rounds: int) -> str:
    found = measure(contenders(model), rounds)
    weights = optax.tree.size(model.params)

    def ratio(top: str, bottom: str) -> float:
        return float(np.median(found[top][0] / found[bottom][0]))

    def cell(method: str, bare: str = "bare") -> str:
        return f"{ratio(method, bare):.1f} ({found[method][1] / (4 * weights):.1f})"

    cells = [name, f"{weights:,}", str(2 * model.pairs), *map(cell, ("low_rank", "bernoulli"))]
    cells += [
        cell("auto", "bare, for auto"),
        cell("Open_ES"),
        f"{ratio('Open_ES', 'low_rank'):.0f}×",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="run the models whose name contains this")
    options = parser.parse_args()
    print(f"{describe_machine()}; time over bare passes, and (temporaries over the weights)\n")
    methods = "`low_rank` | `bernoulli` | `auto` | evosax `Open_ES` | `low_rank`'s speed-up"
    print(f"| model | weights | points | {methods} |\n|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, build in MODELS.items():
        if options.only in name:
            print(row(name, build(), options.rounds), flush=True)


if __name__ == "__main__":
    main()
