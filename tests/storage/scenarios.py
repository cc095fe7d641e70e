"""Small problems that combine the features, each with the truth about it in plain NumPy."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import rdsa_jax as rdsa
from tests.helpers import PERM

METHODS = {
    "perm": rdsa.first_order(rdsa.permutation(), learning_rate=0.02, delta=0.1),
    "auto": rdsa.auto(),
    "auto-wide": rdsa.auto(width=30),
    "adam": optax.chain(rdsa.estimate_gradient(rdsa.bernoulli(), 0.1), optax.adam(0.05)),
    "calibrated": rdsa.second_order(rdsa.permutation_pairs(), warm_start=PERM),
}
LOWER, UPPER, TARGET = np.array([-1, 0.1, 0]), np.array([0.8, 4, 5]), np.array([1, 1.5, 2.7])
MOST_SUM, MOST_LAST, NOISE = 3.6, 2.4, 0.02


@dataclasses.dataclass
class Record:
    a: float
    b: float
    c: float


STARTS = {
    "array": lambda: np.array([0, 0.5, 1]),
    "series": lambda: pd.Series({"c": 1.0, "a": 0.0, "b": 0.5}),
    "record": lambda: Record(0.0, 0.5, 1.0),
    "kinds": lambda: {
        "a": rdsa.real(0, -1, 0.8),
        "b": rdsa.real(0.5, 0.1, 4, log=True),
        "c": rdsa.integer(1, 0, 5),
    },
    "angle": lambda: {
        "a": rdsa.real(0, -1, 0.8, periodic=True),
        "b": rdsa.real(0.5, 0.1, 4),
        "c": rdsa.real(1, 0, 5),
    },
}


def flat(x):
    """The parameters a, b and c along the last axis, whatever holds them."""
    if isinstance(x, np.ndarray | jax.Array):
        return x
    parts = [getattr(x, name) if isinstance(x, Record) else x[name] for name in "abc"]
    traced = any(isinstance(part, jax.core.Tracer) for part in parts)
    return (jnp if traced else np).stack(parts, -1) * 1.0


def inside(x, slack=0.0):
    return ((x >= LOWER - slack) & (x <= UPPER + slack)).all(-1)


@dataclasses.dataclass(frozen=True)
class Scenario:
    method: str
    start: str
    traced: bool  # A JAX objective, rather than a host one or AskTell.
    bounds: bool
    known: bool
    returns: str
    runs: int | None
    remeasure: int
    history: int
    flaky: bool
    common_random_numbers: bool
    key: int

    @property
    def bounded(self):
        return self.bounds or self.start in ("kinds", "angle")

    @property
    def sign(self):
        return -1 if self.returns == "reward" else 1

    def options(self):
        names = "runs", "remeasure", "history", "key", "common_random_numbers"
        options = {name: getattr(self, name) for name in names}
        options |= {"x0": STARTS[self.start](), "method": METHODS[self.method]}
        if self.runs and self.start == "array":  # These runs reach a target at different steps.
            options["x0"] = rdsa.per_run([[0.7, 1.4, 1.4], [0, 0.5, 1], [-1, 4, 0]])
        if self.bounds and self.start not in ("kinds", "angle"):
            sides = (dict(zip("abc", side, strict=True)) for side in (LOWER, UPPER))
            options["bounds"] = (LOWER, UPPER) if self.start == "array" else tuple(sides)
        if self.known:
            options["constraints"] = LinearConstraint(np.ones(3), -np.inf, MOST_SUM)
        return options | {"maximize": self.sign < 0}

    def outcome(self, x, noise):
        misfits = x - TARGET
        if self.start == "angle":
            xp = jnp if self.traced else np
            misfits = xp.stack([xp.sin(misfits[0] * np.pi / 1.8), *misfits[1:]])
        if self.returns == "residuals":
            return rdsa.Measured(residuals=misfits + noise)
        value = self.sign * ((misfits**2).sum() + noise[0])
        limits = [x[2] - MOST_LAST + noise[1]] if self.returns == "constraint" else []
        return rdsa.Measured(value, limits)

    def measure(self, x, seed):
        if self.flaky and seed % 23 == 0:
            return np.nan
        return self.outcome(flat(x), NOISE * np.random.default_rng(seed).normal(size=3))

    @functools.cached_property
    def traced_objective(self):
        """A point out of bounds fails, so that it shows in `nfailed`."""

        def objective(x, key):
            x = jnp.where(inside(flat(x), 1e-6) | (not self.bounded), flat(x), jnp.nan)
            return self.outcome(x, NOISE * jax.random.normal(key, (3,)))

        return objective

    def violation(self, x):
        """How far the answers are past what their noise excuses."""
        known = x.sum(-1) - MOST_SUM - 1e-4 if self.known else -1
        noisy = x[..., 2] - MOST_LAST - 4 * NOISE if self.returns == "constraint" else -1
        return np.maximum(known, noisy) + np.zeros(x.shape[:-1])


@st.composite
def scenarios(draw):
    method = draw(st.sampled_from([*METHODS, "auto"]))
    returns = ["loss", "reward", "residuals"] + ["constraint"] * 2 * method.startswith("auto")
    return Scenario(
        method,
        draw(st.sampled_from([*STARTS, "array"])),
        traced=draw(st.sampled_from([False, False, True])),
        bounds=draw(st.booleans()),
        known=draw(st.booleans()),
        returns=draw(st.sampled_from(returns)),
        runs=draw(st.sampled_from([None, 3])),
        remeasure=draw(st.sampled_from([0, 4])),
        history=draw(st.sampled_from([0, 6])),
        flaky=draw(st.booleans()),
        common_random_numbers=draw(st.sampled_from([False, False, True])),
        key=draw(st.integers(0, 99)),
    )
