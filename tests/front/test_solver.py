"""`rdsa.Solver` in the user's own loop, held against `minimize`."""

import dataclasses
import functools
import os
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax import serialization
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import rdsa_jax as rdsa
from tests.helpers import NEWTON, PERM, SPSA, assert_same, bowl, noisy_bowl

X0 = np.zeros(2, "float32")
FIELDS = "x", "x_stderr", "fun", "hess", "constraints", "nfev", "nit", "nfailed", "status", "blind"


def scanned(solver, loss, state, steps):
    def step(state, _):
        points, keys = solver.ask(state)
        return solver.tell(state, jax.vmap(loss)(points, keys)), None

    return jax.lax.scan(step, state, length=steps)[0]


def stepped(solver, loss, state, steps):
    for _ in range(steps):
        state = solver.tell(state, jax.vmap(loss)(*solver.ask(state)))
    return state


def assert_same_result(found, expected):
    assert np.isfinite(expected.fun)
    for name in FIELDS:
        assert_same(getattr(found, name), getattr(expected, name), 1e-7)


def of_all_leaves(params, key):
    return noisy_bowl(jnp.hstack(jax.tree.leaves(params)) / 2, key)


def fidelity(x, y):
    return jnp.prod(jnp.cos((x - y) / 2) ** 2)


KINDS = {
    "count": rdsa.integer(7, 0, 9),
    "phase": rdsa.real(3.0, -4, 4, periodic=True),
    "rate": rdsa.real(0.1, 1e-3, 10, log=True),
}
ADAM = optax.chain(
    optax.inject_hyperparams(rdsa.estimate_gradient)(rdsa.gaussian(directions=2), delta=0.1),
    optax.adam(0.1),
)
TWO_PAIRS = rdsa.first_order(rdsa.bernoulli(directions=2), 0.05, 0.1)
WARMED = rdsa.second_order(rdsa.bernoulli(), 0.1, 0.2, warm_start=TWO_PAIRS, warm_steps=5)
PROBLEMS = {
    "default": ([0.0, 0.0], {}),
    "bounds and scale": ([0.0, 3.0], {"method": NEWTON, "bounds": (0, 1.5), "scale": [1, 2]}),
    "chain": ([0.0, 0.0], {"method": ADAM, "common_random_numbers": True}),
    "mask": ({"a": [0.0, 0.0], "b": 5}, {"method": SPSA, "mask": {"a": True, "b": False}}),
    "kinds": (KINDS, {"method": PERM}),
    "constraint": ([0.0, 0.0], {"method": PERM, "constraints": LinearConstraint([1, 1], ub=1)}),
    "reward": ([0.0, 0.0], {"method": PERM, "maximize": True, "bounds": (-1, 1)}),
    "warm start": ([0.0, 0.0], {"method": WARMED}),
    "fidelity": (
        [0.0, 0.0],
        {"method": rdsa.natural_gradient(rdsa.bernoulli(), fidelity, 0.02, 0.1)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_takes_the_steps_of_minimize(name, x64):
    x0, options = PROBLEMS[name]
    solver, steps = rdsa.Solver(x0, **options), 40
    found = solver.result(scanned(solver, of_all_leaves, solver.init(5), steps))
    expected = rdsa.minimize(of_all_leaves, x0, steps * solver.width, key=5, **options)
    assert_same_result(found, expected)
    assert found.history is None


def test_runs_under_vmap_each_follow_their_own_key_and_start(x64):
    solver = rdsa.Solver(KINDS, method=PERM)
    keys = jax.random.split(jax.random.key(0), 2)
    starts = {
        "count": jnp.array([1, 8]),
        "phase": jnp.array([0.5, 11.0]),
        "rate": jnp.array([5.0, 0.01]),
    }

    def run(key, start):
        return solver.result(scanned(solver, of_all_leaves, solver.init(key, start), 20))

    found = jax.jit(jax.vmap(run))(keys, starts)
    second = {
        "count": rdsa.integer(8, 0, 9),
        "phase": rdsa.real(11.0, -4, 4, periodic=True),
        "rate": rdsa.real(0.01, 1e-3, 10, log=True),
    }
    expected = rdsa.minimize(of_all_leaves, second, 20 * solver.width, method=PERM, key=keys[1])
    assert_same_result(found.run(1), expected)
    assert found.x["rate"][0] != found.x["rate"][1]


def test_gains_and_bounds_may_be_traced():
    def run(rate, upper):
        method = rdsa.first_order(rdsa.permutation(), rate, 0.1)
        solver = rdsa.Solver(X0, method=method, bounds=(None, upper))
        return solver.result(scanned(solver, lambda x, _: bowl(x), solver.init(0), 1)).x[0]

    found = jax.vmap(run)(jnp.array([0.1, 0.25, 0.25]), jnp.array([9, 9, 0.3]))
    assert_same(found, np.array([0.2, 0.5, 0.3]), 1e-5)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32", "float64"])
def test_it_keeps_the_starts_dtype(dtype, x64):
    solver = rdsa.Solver({"w": jnp.zeros(2, dtype)}, method=PERM)
    first = solver.init(0, {"w": [0.5, 0.5]})
    points, keys = solver.ask(first)
    second = solver.tell(first, np.arange(solver.width))
    assert points["w"].dtype == solver.result(second).x["w"].dtype == dtype
    assert (points["w"].shape, keys.shape) == ((4, 2), (4,))
    assert jax.tree.map(jax.typeof, first) == jax.tree.map(jax.typeof, second)


ON_A_DEVICE = """
import jax, jax.numpy as jnp
import rdsa_jax as rdsa

_, device, other = jax.devices()
method = rdsa.first_order(rdsa.permutation(), 0.1, 0.1)
solver = rdsa.Solver(jax.device_put(jnp.zeros(2), device), method=method, bounds=(-1, 1))

def places(state):
    told = solver.tell(state, [1.0, 2.0, 3.0, 4.0])
    leaves = jax.tree.leaves((state, solver.ask(state), told, solver.result(told)))
    return {found for leaf in leaves for found in leaf.devices()}

assert places(solver.init(0)) == {device}
assert places(jax.jit(solver.init)(jax.random.key(0))) == {device}
many = jax.vmap(solver.init)(jax.random.split(jax.random.key(0), 2))
assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(many))
assert places(solver.init(0, jax.device_put(jnp.ones(2), other))) == {other}
"""


@pytest.mark.slow
def test_it_stays_on_the_starts_device():
    settings = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_A_DEVICE], env=os.environ | settings, check=True)


def test_a_state_can_be_donated_and_pickled():
    start = jnp.zeros(2)
    solver = rdsa.Solver(start, method=NEWTON)
    step = jax.jit(functools.partial(stepped, solver, noisy_bowl, steps=1), donate_argnums=0)
    saved = pickle.dumps(solver.init(0, start))
    assert_same(step(solver.init(0, start)), step(pickle.loads(saved)))
    assert not start.is_deleted()


def test_a_model_is_handed_out_as_a_stack_of_models():
    model = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
    solver = rdsa.Solver(model, method=SPSA)

    def loss(model):
        return (model(jnp.ones(1))[0] - 3) ** 2

    def step(state, _):
        models, _ = solver.ask(state)
        return solver.tell(state, eqx.filter_vmap(loss)(models)), None

    trained = solver.result(jax.lax.scan(step, solver.init(0, model), length=100)[0]).x
    assert loss(trained) < 0.01 * loss(model)


@given(st.lists(st.sampled_from([1.0, -2.0, np.nan, np.inf]), min_size=4, max_size=4))
def test_a_failure_is_counted_and_moves_nothing(values):
    solver = rdsa.Solver(X0, method=PERM)
    result = solver.result(solver.tell(solver.init(0), values))
    failures = np.sum(~np.isfinite(values))
    slopes = 0 * X0 if failures else np.subtract(values[:2], values[2:]) / 0.2
    assert (result.nfailed, result.nskipped) == (failures, failures > 0)
    assert_same(result.x, -0.1 * slopes, 1e-6)


def test_a_result_says_what_went_wrong():
    solver = rdsa.Solver(X0, method=PERM)
    fresh = solver.init(0)
    assert solver.result(fresh).status == rdsa.Status.RUNNING
    failing = solver.tell(fresh, np.ma.masked_all(4))
    assert solver.result(failing).status == rdsa.Status.NOT_FINITE
    steep = stepped(solver, lambda x, key: 50 * bowl(x), fresh, 8)
    assert not solver.result(steep).success


@pytest.mark.parametrize("compile", [lambda f: f, jax.jit])
@pytest.mark.parametrize("shape", [(), (3,), (4, 1), (2, 4)])
def test_values_of_the_wrong_shape_are_told_the_width(shape, compile):
    solver = rdsa.Solver(X0, method=PERM)
    with pytest.raises(ValueError, match=r"each of the 4 points .*solver\.width"):
        compile(solver.tell)(solver.init(0), np.zeros(shape))


def test_a_measured_is_pointed_to_ask_tell():
    solver = rdsa.Solver(X0, method=PERM)
    state = solver.init(0)
    with pytest.raises(TypeError, match="AskTell"):
        scanned(solver, lambda x, key: rdsa.Measured(residuals=x), state, 1)
    with pytest.raises(TypeError, match="AskTell"):
        solver.tell(state, [rdsa.Measured(1.0, [0.0])] * 4)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (rdsa.first_order(rdsa.bernoulli()), "Give it delta= and learning_rate=,"),
        (rdsa.second_order(rdsa.bernoulli(), delta=0.1), "Give it learning_rate=,"),
        (optax.chain(rdsa.first_order(rdsa.bernoulli(), 0.1), optax.clip(1)), "Give it delta=,"),
        (rdsa.paper.method("2spsa"), "measures 2 points and its later steps 4"),
        (rdsa.second_order(rdsa.bernoulli(), 0.1, 0.1, warm_start=TWO_PAIRS), "warm_steps="),
        (optax.apply_if_finite(PERM, 3), "inside a conditional"),
    ],
)
def test_a_method_that_needs_a_budget_or_unequal_steps_is_refused(method, message):
    with pytest.raises(ValueError, match=message):
        solver = rdsa.Solver(X0, method=method)
        solver.ask(solver.init(0))


@dataclasses.dataclass
class Plain:
    a: float


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (pd.Series({"a": 0.0}), "pandas Series"),
        (Plain(0.0), "register_dataclass"),
        (rdsa.per_run([[0.0], [1.0]]), r"vmap\(solver.init\)"),
    ],
)
def test_a_start_that_jax_cannot_carry_is_refused(x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rdsa.Solver(x0)


def test_slips_with_states_and_starts_are_named():
    solver = rdsa.Solver(X0, method=PERM)
    keys = jax.random.split(jax.random.key(0), 3)
    with pytest.raises(ValueError, match=r"jax\.vmap\(solver\.ask\)"):
        solver.ask(jax.vmap(solver.init)(keys))
    with pytest.raises(TypeError, match="state first"):
        solver.tell(keys[0], np.zeros(4))
    with pytest.raises(ValueError, match="structure and shapes of x0"):
        solver.init(0, np.zeros((3, 2)))
    with pytest.raises(ValueError, match="NaN or infinity"):
        solver.init(0, [np.nan, 0.0])


def test_ask_tell_under_jit_points_to_solver():
    run = rdsa.AskTell(X0, 100, method=PERM)
    uses = [lambda x: rdsa.AskTell(x, 100), lambda x: run.ask(), lambda x: run.tell(jnp.tile(x, 2))]
    for use in uses:
        with pytest.raises(TypeError, match=r"rdsa\.Solver"):
            jax.jit(use)(X0)
    assert run.result().nit == 0


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_flax_can_save_a_state(generator):
    solver = rdsa.Solver(jnp.zeros(3), method=SPSA)
    blank, state = (solver.init(jax.random.key(seed, impl=generator)) for seed in (0, 1))
    state = solver.tell(state, [1.0, 2.0])
    restored = serialization.from_bytes(blank, serialization.to_bytes(state))
    assert_same(solver.ask(restored)[0], solver.ask(state)[0])


def test_keys_in_the_wrong_place_are_named():
    solver = rdsa.Solver(jnp.zeros(3), method=SPSA)
    state = solver.init(0)
    _, keys = solver.ask(state)
    with pytest.raises(TypeError, match=r"vmap\(solver.init\)"):
        solver.init(keys)
    with pytest.raises(TypeError, match="one real value for each"):
        solver.tell(state, keys)
