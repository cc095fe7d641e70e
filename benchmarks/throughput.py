"""Time a measurement in rdsa-jax and in its peers, on the same objectives and budgets.

Every objective is an ordinary user function, and `minimize` runs with its default options. The
script runs unchanged on a GPU. Peers come from the `bench` extra.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import rdsa_jax as rdsa
from benchmarks import plain
from benchmarks.evolution import strategy_runner
from benchmarks.timing import Contender, describe_machine, race

N, RUNS, BUDGET = 10, 1024, 2000
UPPER = np.triu(np.ones((N, N), np.float32)) / N
INPUTS = np.random.default_rng(0).standard_normal((128, 8)).astype(np.float32)
GAINS: dict[str, Any] = {"learning_rate": plain.LEARNING_RATE, "delta": plain.DELTA}
METHODS = {
    "Perm-DP": (rdsa.first_order(rdsa.permutation(), **GAINS), plain.permutation),
    "SPSA": (rdsa.first_order(rdsa.bernoulli(), **GAINS), plain.spsa),
    "2RDSA-AsymBer": (
        rdsa.second_order(
            rdsa.asymmetric_bernoulli(), initial_hessian=plain.FIRST_HESSIAN, **GAINS
        ),
        plain.asymmetric_newton,
    ),
}
QUICK_START = """
import time
began = time.perf_counter()
import jax, jax.numpy as jnp, rdsa_jax as rdsa
imported = time.perf_counter()
loss = lambda x, key: jnp.sum((x - 1.5) ** 2) + 0.1 * jax.random.normal(key)
rdsa.minimize(loss, jnp.zeros(5), budget=5_000).x.block_until_ready()
print(f"{time.perf_counter() - imported:.1f} s, after {imported - began:.1f} s of imports")
"""


def noise_free(x: Any, key: Any) -> Array:
    return x @ UPPER @ x + jnp.sum(x)


def quadratic(x: Array, key: Array) -> Array:
    return noise_free(x, key) + jnp.append(x, 1.0) @ (0.1 * jax.random.normal(key, (N + 1,)))


def mlp(x: Array, key: Array) -> Array:
    """An 8-32-1 network on 128 examples with noisy labels: 320 parameters."""
    hidden = jnp.tanh(INPUTS @ x[:256].reshape(8, 32) + x[256:288])
    labels = jnp.sin(INPUTS.sum(axis=1)) + 0.1 * jax.random.normal(key, (128,))
    return jnp.mean((hidden @ x[288:] / 32 - labels) ** 2)


def rollout(x: Array, key: Array) -> Array:
    """A pendulum pushed by noise for 100 steps, under a policy with 4 parameters."""

    def step(state: Array, key: Array) -> tuple[Array, Array]:
        angle, speed = state
        torque = jnp.tanh(x @ jnp.array([jnp.sin(angle), jnp.cos(angle), speed, 1.0]))
        speed += 0.05 * (jnp.sin(angle) + 2 * torque - speed) + 0.02 * jax.random.normal(key)
        return jnp.array([angle + 0.05 * speed, speed]), 1 - jnp.cos(angle)

    return jax.lax.scan(step, jnp.array([0.5, 0.0]), jax.random.split(key, 100))[1].mean()


def pair(
    name: str, loss: plain.Loss, n: int, runs: int, budget: int
) -> tuple[Contender, Contender]:
    """Ours and the hand-written loop of the same method."""
    method, by_hand = METHODS[name]
    starts = jax.random.uniform(jax.random.key(0), (runs, n))
    bounds = (-2.0, 2.0) if name == "2RDSA-AsymBer" else None
    loop = by_hand(loss, n, budget)

    def ours(seed: int) -> Array:
        x0 = rdsa.per_run(starts)
        return rdsa.minimize(loss, x0, budget, method=method, key=seed, bounds=bounds).x

    return Contender(ours, runs * budget), Contender(lambda s: loop(starts, s), runs * budget)


def numpy_spsa() -> Contender:
    starts = np.ones((RUNS, N), np.float32)
    return Contender(lambda seed: plain.numpy_spsa(starts, UPPER, BUDGET, seed), RUNS * BUDGET)


def open_es() -> Contender:
    return Contender(
        strategy_runner("Open_ES", quadratic, jnp.ones(N), 20, BUDGET, RUNS), RUNS * BUDGET
    )


def bowl(x: Array, key: Array) -> Array:
    return jnp.sum((x - 1.5) ** 2) + 0.1 * jax.random.normal(key)


def auto(loss: plain.Loss, n: int, runs: int, budget: int, method: Any = None) -> Contender:
    def run(seed: int) -> Array:
        return rdsa.minimize(loss, np.ones(n), budget, method=method, runs=runs, key=seed).x

    return Contender(run, runs * budget)


def auto_and(name: str, loss: plain.Loss, n: int, runs: int, budget: int) -> tuple[Contender, ...]:
    """`auto`, and an evosax strategy at the usual population of 4 + 3·ln N."""
    theirs = strategy_runner(name, loss, jnp.ones(n), 4 + int(3 * np.log(n)), budget, runs)
    return auto(loss, n, runs, budget), Contender(theirs, runs * budget)


def rastrigin(x: Array, key: Array) -> Array:
    offset = x - np.linspace(-2.5, 3.1, N, dtype=np.float32)
    return jnp.sum(offset**2 + 10 - 10 * jnp.cos(2 * jnp.pi * offset)) + jax.random.normal(key)


def search_and_cma_es(population: int) -> tuple[Contender, Contender]:
    runs, budget = 1000, 10_000
    options: Any = {"method": rdsa.global_search(), "bounds": (-5.12, 5.12), "runs": runs}

    def ours(seed: int) -> Array:
        return rdsa.minimize(rastrigin, np.zeros(N), budget, key=seed, **options).x

    theirs = strategy_runner("CMA_ES", rastrigin, jnp.zeros(N), population, budget, runs)
    return Contender(ours, runs * budget), Contender(theirs, runs * budget)


def auto_and_perm_dp() -> tuple[Contender, ...]:
    # A new function, so that both are compiled in this row.
    loss = lambda x, key: quadratic(x, key)  # noqa: E731
    return tuple(auto(loss, N, 256, BUDGET, method) for method in (None, METHODS["Perm-DP"][0]))


def qiskit_spsa() -> Contender:
    """It cannot batch runs, so it takes five in a row, and is compared per measurement."""
    from qiskit_algorithms.optimizers import SPSA

    def run(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        spsa = SPSA(BUDGET // 2, learning_rate=plain.LEARNING_RATE, perturbation=plain.DELTA)
        loss = lambda x: float(plain.numpy_quadratic(x, UPPER, rng))  # noqa: E731
        return np.array([spsa.minimize(loss, np.ones(N)).x for _ in range(5)])

    return Contender(run, 5 * BUDGET)


def against(peer: Callable[[], Contender], name: str) -> tuple[Contender, Contender]:
    return pair(name, quadratic, N, RUNS, BUDGET)[0], peer()


# Each row builds (ours, theirs).
CASES: dict[str, Callable[[], tuple[Contender, ...]]] = {
    "auto / evosax CMA_ES": lambda: auto_and("CMA_ES", quadratic, N, 256, BUDGET),
    "auto / evosax CMA_ES, N = 100": lambda: auto_and("CMA_ES", bowl, 100, 8, 5000),
    "auto / evosax Sep_CMA_ES, N = 10,000": lambda: auto_and("Sep_CMA_ES", bowl, 10_000, 2, BUDGET),
    "auto / our Perm-DP": auto_and_perm_dp,
    "global_search / evosax CMA_ES, population 10": lambda: search_and_cma_es(10),
    "global_search / evosax CMA_ES, population 100": lambda: search_and_cma_es(100),
    "Perm-DP / plain JAX": lambda: pair("Perm-DP", quadratic, N, RUNS, BUDGET),
    "SPSA / plain JAX": lambda: pair("SPSA", quadratic, N, RUNS, BUDGET),
    "2RDSA-AsymBer / plain JAX": lambda: pair("2RDSA-AsymBer", quadratic, N, RUNS, BUDGET),
    "SPSA / NumPy": lambda: against(numpy_spsa, "SPSA"),
    "Perm-DP / evosax Open_ES": lambda: against(open_es, "Perm-DP"),
    "SPSA / Qiskit": lambda: against(qiskit_spsa, "SPSA"),
    "one run, Perm-DP": lambda: pair("Perm-DP", quadratic, N, 1, 200_000),
    "one run, SPSA": lambda: pair("SPSA", quadratic, N, 1, 200_000),
    "one short run, Perm-DP": lambda: pair("Perm-DP", quadratic, N, 1, BUDGET),
    "no noise, Perm-DP": lambda: pair("Perm-DP", noise_free, N, RUNS, BUDGET),
    "no noise, SPSA": lambda: pair("SPSA", noise_free, N, RUNS, BUDGET),
    "MLP, SPSA": lambda: pair("SPSA", mlp, 320, 64, 400),
    "MLP, one run, Perm-DP": lambda: pair("Perm-DP", mlp, 320, 1, 19_200),
    "rollout, Perm-DP": lambda: pair("Perm-DP", rollout, 4, 128, 400),
}


def host_overhead(rounds: int) -> str:
    def loss(x: np.ndarray) -> float:
        return float(x @ x)

    def ours(seed: int) -> np.ndarray:
        return rdsa.minimize(rdsa.host(loss), np.ones(N), 20_000, method=METHODS["Perm-DP"][0]).x[
            None
        ]

    def bare(seed: int) -> np.ndarray:
        return np.array([[loss(x) for x in np.ones((20_000, N))]])

    timings = race({"ours": Contender(ours, 20_000), "bare": Contender(bare, 20_000)}, rounds)
    extra = (timings["ours"].nanoseconds - timings["bare"].nanoseconds) / 1000
    return f"{np.median(extra):.0f} µs a measurement ({extra.min():.0f} to {extra.max():.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    options = parser.parse_args()
    print(f"{describe_machine()}; medians of {options.rounds} interleaved rounds\n")
    columns = "speed-up (range) | in processor time | compile, s: ours / theirs"
    print(f"| case | ours, ns | theirs, ns | {columns} |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, build in CASES.items():
        if options.only not in name:
            continue
        try:
            contenders = dict(zip(("ours", "theirs"), build(), strict=True))
        except ImportError as error:
            print(f"| {name} | skipped: {error.name} is missing; install the bench extra |")
            continue
        ours, theirs = race(contenders, options.rounds).values()
        ratios = theirs.nanoseconds / ours.nanoseconds
        in_processor_time = np.median(theirs.processor_nanoseconds / ours.processor_nanoseconds)
        print(
            f"| {name} | {np.median(ours.nanoseconds):,.0f} | {np.median(theirs.nanoseconds):,.0f} "
            f"| {np.median(ratios):,.2f}× ({ratios.min():,.2f}–{ratios.max():,.2f}) "
            f"| {in_processor_time:,.2f}× "
            f"| {ours.compile_seconds:.1f} / {theirs.compile_seconds:.1f} |",
            flush=True,
        )
    if options.only in "host":
        print(f"\nHost overhead, Perm-DP at N = {N}: {host_overhead(options.rounds)}")
    if options.only in "quick start":
        with tempfile.TemporaryDirectory() as folder:
            cache = {"JAX_COMPILATION_CACHE_DIR": folder}
            cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            for process in ("a new process", "a second one, with the compilation cache"):
                command = [sys.executable, "-c", QUICK_START]
                took = subprocess.check_output(command, text=True, env=os.environ | cache)
                print(f"\nFirst quick-start result in {process}: {took.strip()}")


if __name__ == "__main__":
    main()
