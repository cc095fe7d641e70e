"""Interleaved timing. Speeds drift on a shared machine, so only ratios within a round count."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Contender(NamedTuple):
    run: Callable[[int], Any]  # from a seed to each run's answer
    measurements: int


class Timing(NamedTuple):
    nanoseconds: np.ndarray  # for one measurement, in each round
    processor_nanoseconds: np.ndarray  # the same, summed over the cores that were busy
    compile_seconds: float


def describe_machine() -> str:
    devices = jax.devices()
    return f"jax {jax.__version__} on {len(devices)} × {devices[0].device_kind}"


def _seconds(contender: Contender, seed: int) -> tuple[float, float]:
    """On the clock, and of processor time."""
    began, processor_began = time.perf_counter(), time.process_time()
    answers = jax.block_until_ready(contender.run(seed))
    elapsed = time.perf_counter() - began, time.process_time() - processor_began
    answers = np.asarray(jax.tree.leaves(answers)[0])
    # Identical runs would be computed once under vmap, and a diverged run may skip work.
    if not np.isfinite(answers).all() or (len(answers) > 1 and (answers[0] == answers[1]).all()):
        raise RuntimeError(
            "A contender's runs diverged or are identical, so its time means nothing."
        )
    return elapsed


def race(contenders: dict[str, Contender], rounds: int) -> dict[str, Timing]:
    first = {name: _seconds(contender, 0) for name, contender in contenders.items()}
    later = [{name: _seconds(c, 1 + i) for name, c in contenders.items()} for i in range(rounds)]
    timings = {}
    for name, contender in contenders.items():
        seconds, processor_seconds = np.transpose([each[name] for each in later])
        extra = max(first[name][0] - float(np.median(seconds)), 0)
        timings[name] = Timing(
            nanoseconds=seconds / contender.measurements * 1e9,
            processor_nanoseconds=processor_seconds / contender.measurements * 1e9,
            compile_seconds=extra,
        )
    return timings
