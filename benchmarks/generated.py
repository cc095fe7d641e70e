"""`auto` on generated problems: gaps, lost runs and error bars, with any one rule switched off.

Indices below 200 were used in design, so reports start at 1,000.
"""

import argparse
import dataclasses
import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

import rdsa_jax as rdsa
from benchmarks.arena import unseen, zoo
from benchmarks.arena.problem import Problem
from benchmarks.arena.score import cma_es, geometric_mean, run_steps

LOST, WIDTH, WIDE_STEPS = 1.2, 256, 20
SUITES: dict[str, Callable[[int], Problem]] = {
    "zoo": zoo.problem,
    "unseen": functools.partial(zoo.problem, models=unseen.MODELS),
    "large": functools.partial(zoo.problem, sizes=(32, 56)),
    "four": functools.partial(zoo.problem, sizes=(4,)),
    "squares": zoo.least_squares,
    "weak": zoo.weak,
    "faint": zoo.faint,
    "peak": zoo.peak,
}
# For each rule, the constants of the Newton engine that switch it off.
RULES: dict[str, dict[str, Any]] = {
    "survey": {"survey.MOST_BLOCKS": 0},
    "shape": {"basis.trusted_shape": lambda means, _: 0 * means.log_shape},
    "relax": {"shape.RELAX_RATE": 0.0},
    "secant": {"basis.BELIEF_FROM_NOISE": 0.999999},
    "unfelt": {"axis_curvature.LOW_RATIO": 0.0},
    "fall": {"aim.FALL_POWER": 0.0},
    "roughness": {"lengths.ROUGHNESS": 1e9},
    "boldness": {"aim.next_aim_factor": lambda old, *_: old},
    "bias": {"answer.REMOVED_SHARE": 0.0},
    "room": {"probe_limits.ROOM_SHARE": 1e9, "probe_limits.BOX_ROOM_SHARE": 1e9},
    "outliers": {"tails.OUTLIER": 1e9, "cleaning.CLIP": 1e9},
    "record": {"progress.LOSS_ERRORS": 1e9},
    "pooling": {"round_length.LONGEST_SHARE": 0.0},
}


def switch_off(rule: str) -> None:
    for name, value in RULES[rule].items():
        module, constant = name.split(".")
        setattr(importlib.import_module(f"rdsa_jax._solvers.newton.{module}"), constant, value)


def score(problems: list[Problem], runs: int) -> str:
    gaps, errors = [], []
    for problem in problems:
        result = run_steps(problem, runs)
        gaps.append([problem.gap(x) for x in result.x])
        errors.append((np.abs(result.x - problem.optimum) / result.x_stderr).ravel())
    off = np.concatenate(errors)
    given = off[np.isfinite(off)]
    shares = np.array(gaps) > LOST, np.isfinite(off), given < 1.96, given > 5
    cells = " | ".join(f"{flags.mean():.1%}" if flags.size else "" for flags in shares)
    return f"{geometric_mean(np.median(gaps, axis=1)):.2g} | {cells}"


def wide(problems: list[Problem], runs: int) -> str:
    """The gaps after a few wide steps, and after as many generations of `cma`."""
    gaps = []
    for problem in problems:
        short = dataclasses.replace(problem, budget=WIDTH * WIDE_STEPS)
        ours = run_steps(short, runs, steps=WIDE_STEPS, method=rdsa.auto(width=WIDTH)).x
        theirs = [cma_es(short, seed, size=WIDTH) for seed in range(runs)]
        gaps.append([np.median([problem.gap(x) for x in ends]) for ends in (ours, theirs)])
    return "auto {:.2g}, cma {:.2g}".format(*map(geometric_mean, np.transpose(gaps)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--off", choices=RULES)
    parser.add_argument("--wide", action="store_true", help=f"{WIDE_STEPS} steps of {WIDTH}")
    options = parser.parse_args()
    if options.off:
        switch_off(options.off)
    if not options.wide:
        print("| suite | gap | lost | bars | cover | over 5 off |\n|---|--:|--:|--:|--:|--:|")
    for suite in options.suites:
        problems = [SUITES[suite](options.first + index) for index in range(options.count)]
        if options.wide:  # `cma` needs two parameters.
            print(suite, wide([p for p in problems if len(p.x0) > 1], options.runs), flush=True)
        else:
            print(f"| {suite} | {score(problems, options.runs)} |", flush=True)


if __name__ == "__main__":
    main()
