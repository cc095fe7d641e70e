"""Whether each relative of SPSA shows the advantage that its paper reports."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import rdsa_jax as rdsa

RUNS, QUBITS, LAYERS, CIRCUITS = 9, 3, 3, 3000


def feedback() -> None:
    problem = rdsa.paper.problem("quadratic", dim=10, sigma=0)
    truth = jax.hessian(problem.fun.mean)(problem.x0)
    print("| Hessian error after 10,000 measurements, N = 10 | plain | feedback |\n|---|--:|--:|")
    for name, scheme in {"2SPSA": rdsa.bernoulli(), "2RDSA": rdsa.asymmetric_bernoulli()}.items():
        errors = []
        for on in (False, True):
            method = rdsa.second_order(scheme, 0.0, 1.0, feedback=on)
            hess = rdsa.minimize(problem.fun, problem.x0, 10_000, method=method, runs=15).hess
            errors.append(
                np.median(np.linalg.norm(hess - truth, axis=(1, 2))) / np.linalg.norm(truth)
            )
        print(f"| {name} | {errors[0]:.2g} | {errors[1]:.2g} |")


def directions() -> None:
    problem = rdsa.paper.problem("fourth-order", dim=5, sigma=0.01)
    rate = lambda n: 2 / (n + 200) ** 0.8  # noqa: E731
    schemes = {"`bernoulli()`": rdsa.bernoulli(), "`gaussian()`": rdsa.gaussian()}
    schemes |= {"`sphere()`": rdsa.sphere()} | {
        f"`q_gaussian({q})`": rdsa.q_gaussian(q) for q in (0, 1.1)
    }
    methods = {name: rdsa.first_order(scheme, rate, 0.3) for name, scheme in schemes.items()}
    for name, scheme in {
        "`bernoulli()`": rdsa.bernoulli(),
        "`hadamard()`": rdsa.hadamard(),
    }.items():
        methods[f"{name}, one measurement"] = rdsa.first_order(
            scheme, rate, 0.3, one_measurement=True
        )
    print(
        "\n| fourth-order problem, 10,000 measurements | median error | diverged |\n|---|--:|--:|"
    )
    for name, method in methods.items():
        result = rdsa.minimize(problem.fun, problem.x0, 10_000, method=method, runs=200)
        error = np.median(problem.error(result.x))
        print(f"| {name} | {error:.2g} | {1 - result.success.mean():.0%} |")


_BITS = np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS) & 1
_ENTANGLER = (-1.0) ** (_BITS[:, 1:] * _BITS[:, :-1]).sum(axis=1)
_HAMILTONIAN = -np.diag(((-1.0) ** (_BITS[:, 1:] + _BITS[:, :-1])).sum(axis=1)) - (
    np.abs(_BITS[:, None] - _BITS).sum(axis=2) == 1
)


def _state(angles: Any) -> jax.Array:
    state = jnp.eye(2**QUBITS)[0]
    for gate, angle in enumerate(angles):
        zero, one = (state * _ENTANGLER if gate % QUBITS == 0 else state).reshape(2, -1)
        cos, sin = jnp.cos(angle / 2), jnp.sin(angle / 2)
        state = jnp.stack([cos * zero - sin * one, sin * zero + cos * one], 1).ravel()
    return state


@jax.jit
def _excess(angles: Any) -> jax.Array:
    return _state(angles) @ _HAMILTONIAN @ _state(angles) - np.linalg.eigvalsh(_HAMILTONIAN)[0]


@jax.jit
def _overlap(first: Any, second: Any) -> jax.Array:
    return (_state(first) @ _state(second)) ** 2


def natural(shots: int = 8192) -> None:
    """An Ising chain of 3 qubits, with normal noise of the size that `shots` would give."""
    from qiskit_algorithms.optimizers import QNSPSA
    from qiskit_algorithms.utils import algorithm_globals

    @jax.jit
    def energy(x: Any, noise: Any) -> Any:
        return _excess(x) + 2 * noise / shots**0.5

    @jax.jit
    def fidelity(x: Any, y: Any, noise: Any) -> Any:
        overlap = _overlap(x, y)
        return overlap + noise * (abs(overlap * (1 - overlap)) / shots) ** 0.5

    def qiskit(seed: int, gains: dict[str, float]) -> np.ndarray:
        algorithm_globals.random_seed, rng, calls = seed, np.random.default_rng(seed), []

        def counted(function: Any) -> Any:
            return lambda *points: calls.append(0) or float(function(*points, rng.normal()))  # type: ignore[func-returns-value]

        spent = lambda *_: len(calls) >= CIRCUITS  # noqa: E731
        method = QNSPSA(counted(fidelity), CIRCUITS // 6, termination_checker=spent, **gains)
        return method.minimize(counted(energy), starts[seed]).x

    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (RUNS, QUBITS * LAYERS))
    print(f"\n| excess energy after {CIRCUITS:,} circuits | ours | Qiskit |\n|---|--:|--:|")
    for name, gains in {"calibrated gains": (), "rate 0.01, δ = 0.1": (0.01, 0.1)}.items():
        method: optax.GradientTransformation = rdsa.natural_gradient(
            rdsa.bernoulli(), lambda x, y, key: fidelity(x, y, jax.random.normal(key)), *gains
        )
        loss = lambda x, key: energy(x, jax.random.normal(key))  # noqa: E731
        ours = rdsa.minimize(loss, rdsa.per_run(starts), CIRCUITS // 3, method=method).x
        named = dict(zip(("learning_rate", "perturbation"), gains, strict=False))
        with warnings.catch_warnings(action="ignore"):
            theirs = [qiskit(seed, named) for seed in range(RUNS)]
        cells = (f"{np.median([_excess(x) for x in answers]):.2g}" for answers in (ours, theirs))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    feedback()
    directions()
    natural()
