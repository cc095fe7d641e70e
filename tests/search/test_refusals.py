"""What a global search cannot do is refused before anything is measured."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import LinearConstraint

import rdsa_jax as rdsa

SEARCH = rdsa.global_search()
BOX = (-1, 1)
PROBLEMS = {
    "no bounds": ({}, "finite box"),
    "one side": ({"bounds": (0, None)}, "finite box"),
    "one parameter": ({"bounds": ([0, 0], [1, np.inf])}, "finite box"),
    "one leaf": (
        {"x0": {"angle": rdsa.real(0, 0, 6, periodic=True), "gain": 1.0}},
        r"x\['gain'\] lacks a bound",
    ),
    "too many": ({"x0": np.zeros(101), "bounds": BOX}, "at most 100 parameters"),
    "constraints": (
        {"bounds": BOX, "constraints": LinearConstraint([1, 1], ub=1)},
        "Add a penalty",
    ),
    "a chain": ({"bounds": BOX, "method": optax.chain(SEARCH, optax.scale(1))}, "Give it alone"),
}


def never_called(x):
    raise AssertionError("It was measured.")


def constant(x):
    return jnp.float32(0)


WAYS_IN = {
    "host": lambda **problem: rdsa.minimize(rdsa.host(never_called), **problem),
    "jax": lambda **problem: rdsa.minimize(constant, **problem),
    "jit": lambda **problem: jax.jit(lambda: rdsa.minimize(constant, **problem).x)(),
    "AskTell": rdsa.AskTell,
}


@pytest.mark.parametrize("way_in", WAYS_IN)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_that_it_cannot_search(name, way_in):
    problem, message = PROBLEMS[name]
    with pytest.raises(ValueError, match=message):
        WAYS_IN[way_in](**{"x0": [0.5, 0.5], "budget": 10**5, "method": SEARCH} | problem)


def test_noisy_constraints():
    def constrained(x):
        return rdsa.Measured(x.sum(), constraints=x)

    with pytest.raises(ValueError, match="add a penalty"):
        rdsa.minimize(constrained, [0.5, 0.5], 4000, bounds=BOX, method=SEARCH)


def test_loops_without_a_budget():
    x = jnp.zeros(2)
    state = SEARCH.init(x)
    with pytest.raises(ValueError, match=r"Give it alone to rdsa\.minimize"):
        SEARCH.update(None, state, x, value_fn=never_called, key=0)
    with pytest.raises(ValueError, match="Give it alone"):
        rdsa.Solver(x, method=SEARCH, bounds=BOX)
    with pytest.raises(ValueError, match="Give it alone"):
        rdsa.second_order(rdsa.permutation(), warm_start=SEARCH)


@pytest.mark.parametrize("width", [15, 0, 20.5])
def test_a_width_that_no_step_fits(width):
    with pytest.raises((ValueError, TypeError), match="width"):
        rdsa.global_search(width=width)
