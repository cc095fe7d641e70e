"""`auto` beside evosax on policies, networks and wide bowls. Lower scores are better."""

import argparse
import functools
from typing import Any

from jax import Array

import rdsa_jax as rdsa
from benchmarks.arena import nets

PEERS = "Sep_CMA_ES", "Open_ES"


def auto(task: nets.Task, key: Array) -> Array:
    options: Any = {"key": key, "common_random_numbers": task.common_seeds, "history": 0}
    return rdsa.minimize(task.loss, task.start(key), task.budget, **options).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=32)
    parser.add_argument("--only", default="", help="run the tasks whose name contains this")
    parser.add_argument("--unseen", action="store_true", help="the tasks kept out of design")
    parser.add_argument("--alone", action="store_true", help="leave out evosax")
    options = parser.parse_args()
    optimizers = {"auto": auto}
    if not options.alone:
        optimizers |= {name: functools.partial(nets.evosax, name) for name in PEERS}
    print(f"| task | start | {' | '.join(optimizers)} |\n|---|{'--:|' * (1 + len(optimizers))}")
    for task in nets.unseen_tasks() if options.unseen else nets.tasks():
        if options.only in task.name:
            columns = lambda task, key: task.start(key), *optimizers.values()
            scores = (f"{nets.mean_score(task, each, options.runs):.3g}" for each in columns)
            print(f"| {task.name} | {' | '.join(scores)} |", flush=True)


if __name__ == "__main__":
    main()
