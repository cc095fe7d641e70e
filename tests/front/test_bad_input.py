import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM, SPSA, bowl, noisy_bowl

X = jnp.zeros(3)


def run(fun=bowl, x0=X, budget=100, **options):
    return rdsa.minimize(fun, x0, budget, **{"method": PERM} | options)


def second(scheme, **options):
    return rdsa.second_order(scheme, 0.1, 0.1, **options)


CASES = [
    (lambda: run(lambda x: x), r"scalar.*shape \(3,\)"),
    (lambda: run(lambda x: (bowl(x), 1)), "scalar.*tuple"),
    (lambda: run(lambda x: None), "scalar.*None"),
    (lambda: run(lambda x: 1j * bowl(x)), "complex"),
    (lambda: run(rdsa.host(lambda x: x)), "one real scalar"),
    (lambda: run(rdsa.host(lambda x: None)), "one real scalar"),
    (lambda: run(rdsa.host(lambda x: 1.0, batched=True)), r"shape \(6,\)"),
    (lambda: run(lambda x: float(x[0])), "rdsa.host"),
    (lambda: run(lambda x: np.linalg.norm(x)), "rdsa.host"),
    (lambda: run(lambda x: x[0] if x[1] > 0 else x[2]), "rdsa.host"),
    (lambda: run(lambda x, seed: np.random.default_rng(seed).normal()), "rdsa.host"),
    (lambda: run(lambda x, a, b: 0.0), "signature"),
    (lambda: run(3), "must be a function"),
    (lambda: run(x0=[0, np.nan]), "NaN or infinity"),
    (lambda: run(x0={"a": np.array([1e300])}), r"x0\['a'\].*float32"),
    (lambda: run(x0=[]), "empty"),
    (lambda: run(x0=np.zeros(0)), "empty"),
    (lambda: run(x0="abc"), "real numbers"),
    (lambda: run(bounds=([0, 2, 0], 1)), r"x\[1\] are crossed"),
    (lambda: run(bounds=(np.nan, 1)), "NaN"),
    (lambda: run(bounds=([0, 0], 1)), "lower bound does not fit"),
    (lambda: run(x0=[0, 0], bounds=[(0, 1), (0, 1)]), "zip"),
    (lambda: run(scale=[1, 0, 1]), "scale must be positive"),
    (lambda: run(mask=False), "freezes every leaf"),
    (lambda: run(mask=[True, False, True]), "equal bounds"),
    (lambda: run(budget=5), "costs 6 measurements"),
    (lambda: run(budget=10, remeasure=5), "5 go to"),
    (lambda: run(budget=2, method=None), "costs"),
    (lambda: run(budget=10.5), "whole number"),
    (lambda: run(budget=np.inf), "whole number"),
    (lambda: run(runs=0), "runs must be between"),
    (lambda: run(x0=rdsa.per_run(np.zeros((4, 3))), runs=5), "each of the 5 runs"),
    (lambda: run(key="seed"), "key must be"),
    (lambda: run(key=jax.random.split(jax.random.key(0))), "runs="),
    (lambda: run(rdsa.host(bowl), method=optax.apply_if_finite(PERM, 3)), "not around it"),
    (lambda: run(lambda x, n: bowl(x[:n]), args=(1,)), "functools.partial"),
    (lambda: run(method="spsa"), "rdsa.paper.method"),
    (lambda: run(method=optax.adam(0.1)), "estimate_gradient"),
    (lambda: run(method=optax.chain(PERM, SPSA)), "2 rdsa parts"),
    (lambda: run(method=rdsa.estimate_gradient(rdsa.permutation(), 0.1)), "uphill"),
    (lambda: run(budget=10**9, history=10**8, runs=100), "fewer records"),
    (lambda: jax.jit(lambda: run(callback=print))(), "Under jit"),
    (lambda: rdsa.first_order(rdsa.permutation(), 0.1, 0.0), "delta must be positive"),
    (lambda: rdsa.estimate_gradient(rdsa.permutation(), None), "delta must be a number"),
    (lambda: rdsa.gradient(bowl, X, rdsa.permutation(), -1), "delta must be positive"),
    (lambda: rdsa.first_order(rdsa.permutation(), lambda n: 1 / n, 0.1), "count from 0"),
    (lambda: rdsa.first_order(rdsa.permutation(), -0.1, 0.1), "learning_rate"),
    (lambda: rdsa.first_order(rdsa.permutation, 0.1, 0.1), "parentheses"),
    (lambda: rdsa.first_order(rdsa.permutation(), delta_per="x"), "step, direction"),
    (lambda: rdsa.permutation([0, 0, 1]), "once"),
    (lambda: rdsa.gradient(bowl, X, rdsa.permutation([1, 0]), 0.1), "3 parameters"),
    (lambda: rdsa.hessian(bowl, X, rdsa.hadamard(), 0.1), "permutation_pairs"),
    (lambda: second(rdsa.uniform(), initial_hessian=np.eye(2)).init(X), "3×3"),
    (lambda: second(rdsa.uniform(), warm_start=optax.sgd(0.1)), "first_order"),
    (lambda: rdsa.paper.method("spsa"), "1spsa, 1rdsa-unif"),
    (lambda: rdsa.paper.problem("cubic"), "quadratic, fourth-order, rastrigin"),
    (lambda: PERM.update(None, PERM.init(X), X, key=0), "value_fn"),
    (lambda: PERM.update(None, PERM.init(X), value_fn=bowl), "params is missing"),
    (lambda: PERM.update(None, PERM.init(X), X, value_fn=noisy_bowl), "key is missing"),
    (lambda: SPSA.update(None, SPSA.init(X), X, value_fn=bowl), "key is missing"),
    (lambda: PERM.init(jnp.arange(3)), "floating-point"),
    (lambda: run(x0=np.zeros(15), method=second(rdsa.lexicographic())), "permutation_pairs"),
    (lambda: rdsa.gradient(bowl, np.zeros(10**6), rdsa.lexicographic(), 0.1), "N = 14"),
    (lambda: second(rdsa.gaussian()).init(np.zeros(10**6, "f")), "diagonal=True"),
    (lambda: second(rdsa.permutation_pairs()).init(np.zeros(10**6, "f")), r"permutation\(\)"),
    (lambda: run(rdsa.host(bowl), np.zeros(20_000), 10**5), "bernoulli"),
]


@pytest.mark.parametrize(("attempt", "message"), CASES, ids=[message for _, message in CASES])
def test_the_error_names_the_cause_and_the_fix(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_a_bug_in_the_objective_is_not_blamed_on_tracing():
    with pytest.raises(TypeError, match="incompatible shapes"):
        run(lambda x: jnp.sum(x + jnp.ones(5)))


def test_importing_starts_no_backend_and_changes_no_setting():
    code = """
import sys, jax, optax
before = dict(jax.config.values)
import rdsa_jax
assert before == dict(jax.config.values)
assert not {"matplotlib", "orbax", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a back end has started.
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("fun", [lambda key, x: x[0], lambda rng, w: w[0], lambda k, params: 0.0])
@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
def test_an_objective_that_takes_its_key_first_is_told_so(fun, wrap):
    with pytest.raises(TypeError, match="key first"):
        rdsa.minimize(wrap(fun), [0.0], 100)
