"""Time a measurement in rdsa-jax and in its peers, on the same objectives and budgets.

Every objective is an ordinary user function, and `minimize` runs with its default options. The
script runs unchanged on a GPU. Peers come from the `bench` extra.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import rdsa_jax as rdsa
from benchmarks import plain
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


def noise_free(x: Array, key: Array) -> Array:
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
    from evosax.algorithms import Open_ES

    strategy = Open_ES(population_size=20, solution=jnp.ones(N))
    settings = strategy.default_params

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        for_ask, for_noise, for_tell = jax.random.split(key, 3)
        points, state = strategy.ask(for_ask, state, settings)
        values = jax.vmap(quadratic)(points, jax.random.split(for_noise, 20))
        return strategy.tell(for_tell, points, values, state, settings)[0], None

    def run(key: Array) -> Array:
        state = strategy.init(key, jnp.ones(N), settings)
        return jax.lax.scan(generation, state, jax.random.split(key, BUDGET // 20))[0].mean

    run_all = jax.jit(lambda seed: jax.vmap(run)(jax.random.split(jax.random.key(seed), RUNS)))
    return Contender(run_all, RUNS * BUDGET)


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


# Each row builds (ours, theirs), and gives the ratio that it must reach.
CASES: dict[str, tuple[Callable[[], tuple[Contender, Contender]], float]] = {
    "Perm-DP / plain JAX": (lambda: pair("Perm-DP", quadratic, N, RUNS, BUDGET), 2.5),
    "SPSA / plain JAX": (lambda: pair("SPSA", quadratic, N, RUNS, BUDGET), 2.5),
    "2RDSA-AsymBer / plain JAX": (lambda: pair("2RDSA-AsymBer", quadratic, N, RUNS, BUDGET), 2.5),
    "SPSA / NumPy": (lambda: against(numpy_spsa, "SPSA"), 1.5),
    "Perm-DP / evosax Open_ES": (lambda: against(open_es, "Perm-DP"), 5),
    "SPSA / Qiskit": (lambda: against(qiskit_spsa, "SPSA"), 150),
    "one run, Perm-DP": (lambda: pair("Perm-DP", quadratic, N, 1, 200_000), 0.9),
    "one run, SPSA": (lambda: pair("SPSA", quadratic, N, 1, 200_000), 0.9),
    "one short run, Perm-DP": (lambda: pair("Perm-DP", quadratic, N, 1, BUDGET), 0.9),
    "no noise, Perm-DP": (lambda: pair("Perm-DP", noise_free, N, RUNS, BUDGET), 0.9),
    "no noise, SPSA": (lambda: pair("SPSA", noise_free, N, RUNS, BUDGET), 0.9),
    "MLP, SPSA": (lambda: pair("SPSA", mlp, 320, 64, 400), 0.9),
    "MLP, one run, Perm-DP": (lambda: pair("Perm-DP", mlp, 320, 1, 19_200), 0.9),
    "rollout, Perm-DP": (lambda: pair("Perm-DP", rollout, 4, 128, 400), 0.9),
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
    print(
        "| case | ours, ns | theirs, ns | speed-up (range) | target | compile, s: ours / theirs |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name, (build, target) in CASES.items():
        if options.only not in name:
            continue
        try:
            contenders = dict(zip(("ours", "theirs"), build(), strict=True))
        except ImportError as error:
            print(f"| {name} | skipped: {error.name} is missing; install the bench extra |")
            continue
        ours, theirs = race(contenders, options.rounds).values()
        ratios = theirs.nanoseconds / ours.nanoseconds
        print(
            f"| {name} | {np.median(ours.nanoseconds):,.0f} | {np.median(theirs.nanoseconds):,.0f} "
            f"| {np.median(ratios):.1f}× ({ratios.min():.1f}–{ratios.max():.1f}) "
            f"| {target:g}×{'' if np.median(ratios) >= target else ', missed'} "
            f"| {ours.compile_seconds:.1f} / {theirs.compile_seconds:.1f} |",
            flush=True,
        )
    if options.only in "host":
        print(f"\nHost overhead, Perm-DP at N = {N}: {host_overhead(options.rounds)}; target 50")
    if options.only in "quick start":
        first = subprocess.check_output([sys.executable, "-c", QUICK_START], text=True).strip()
        print(f"\nFirst quick-start result in a new process: {first}; target 5")


if __name__ == "__main__":
    main()
