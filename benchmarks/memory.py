"""Time and peak memory as the work grows tenfold, and in large cases that must fit in 2 GB.

Each case runs in a new process. Memory is the process's peak resident size, JAX itself included.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import rdsa_jax as rdsa
from benchmarks.timing import describe_machine

GAINS: dict[str, Any] = {"learning_rate": 1e-8, "delta": 0.5}
METHODS = {
    "Perm-DP": rdsa.first_order(rdsa.permutation(), **GAINS),
    "SPSA": rdsa.first_order(rdsa.bernoulli(), **GAINS),
    "2RDSA-Lex-DP": rdsa.second_order(rdsa.lexicographic(), **GAINS),
    "auto": rdsa.auto(),
}


class Case(NamedTuple):
    method: str
    n: int
    runs: int
    budget: int


USUAL = [Case("Perm-DP", 10, 1024, 20_000), Case("auto", 10, 512, 10_000)]
LARGE = [
    Case("Perm-DP", 10, 100_000, 2000),
    Case("auto", 10, 100_000, 300),
    Case("2RDSA-Lex-DP", 13, 1, 2 * 3**13 + 1),
    Case("Perm-DP", 20_000, 1, 40_000),
    Case("SPSA", 10_000_000, 1, 20),
]


def tenfold(case: Case) -> list[Case]:
    return [case._replace(**{name: 10 * getattr(case, name)}) for name in ("runs", "budget", "n")]


def loss(params: Any, key: jax.Array) -> jax.Array:
    """Its cost grows in proportion to N, noise included."""
    leaves = jax.tree.leaves(params)
    keys = jax.random.split(key, len(leaves))
    noise = (jax.random.normal(k, x.shape) for k, x in zip(keys, leaves, strict=True))
    return jnp.stack([x @ (x + 0.1 * z) for x, z in zip(leaves, noise, strict=True)]).sum()


def measure(case: Case) -> tuple[float, float]:
    """Return the seconds of a second call, and the peak memory in MB."""
    leaves = 10 if case.n > 10**6 else 1
    x0 = {f"layer{i}": jnp.ones(case.n // leaves) for i in range(leaves)}
    for key in range(2):
        began = time.perf_counter()
        result = rdsa.minimize(
            loss, x0, case.budget, method=METHODS[case.method], runs=case.runs, key=key
        )
        if not result.success.all():
            raise RuntimeError(result.message)
        del result
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - began, resource.getrusage(
        resource.RUSAGE_SELF
    ).ru_maxrss * unit / 1e6


def main() -> None:
    print(describe_machine())
    print("\n| method | N | runs | budget | seconds | peak MB | against the smallest |")
    print("|---|--:|--:|--:|--:|--:|---|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        cases = [case for usual in USUAL for case in (usual, *tenfold(usual))] + LARGE
        for case, (seconds, peak) in zip(cases, pool.map(measure, cases), strict=True):
            if case in USUAL:
                usual, note = (seconds, peak), ""
            elif case not in LARGE:
                note = f"10× work: {seconds / usual[0]:.1f}× time, {peak / usual[1]:.1f}× memory"
            else:
                note = "under 2 GB" if peak < 2000 else "OVER 2 GB"
            sizes = " | ".join(f"{size:,}" for size in case[1:])
            print(f"| {case.method} | {sizes} | {seconds:.2f} | {peak:,.0f} | {note} |", flush=True)


if __name__ == "__main__":
    main()
