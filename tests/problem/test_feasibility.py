"""Feasibility is judged at the point returned, on all the evidence, in each constraint's units."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import rdsa_jax as rdsa
from rdsa_jax._loop.feasibility import Evidence
from rdsa_jax._measure.jaxprs import footprint
from rdsa_jax._measure.seam import Meter, Objective
from rdsa_jax._measure.trees import Layout
from rdsa_jax._methods.transformation import Outcome, Report, Stage, as_transformation
from rdsa_jax._problem.inputs import Problem, read_inputs
from tests.helpers import PERM, SPSA, assert_same, bowl, noisy_bowl


@pytest.mark.parametrize(("unit", "other"), [(1, 1e6), (1e-9, 1)])
def test_neither_a_large_parameter_nor_a_small_unit_excuses_a_violation(unit, other):
    least = LinearConstraint([unit, unit, 0], unit, np.inf)
    uppers = jnp.array([[0.3, 0.3, np.inf], [0.6, 0.6, np.inf]])
    start, loss = np.array([0.1, 0.1, other]), lambda x: x[:2] @ x[:2]
    result = jax.vmap(
        lambda upper: rdsa.minimize(
            loss, start, 30, method=SPSA, bounds=(0, upper), constraints=least, scale=[1, 1, other]
        )
    )(uppers)
    assert result.status.tolist() == [rdsa.Status.INFEASIBLE, rdsa.Status.BUDGET_SPENT]
    assert result.x[1, :2].sum() >= 1 - 1e-6


def test_rounding_in_large_units_is_no_violation():
    balance = LinearConstraint([1234.5, -987.6, -321.7], 0, 0)
    result = rdsa.minimize(noisy_bowl, [1, 2, 3], 60, method=PERM, runs=6, constraints=balance)
    assert 1e-5 < result.constraints.max() < 1e-3
    assert result.success.all()


def test_a_large_integer_stays_within_its_bounds():
    method = rdsa.first_order(rdsa.permutation(), learning_rate=10.0, delta=2.0)
    start = rdsa.integer([499_990, -499_990], -500_000, 500_000)
    result = rdsa.minimize(lambda k: 1.0 * (k[1] - k[0]), start, 40, method=method)
    assert result.x.tolist() == [500_000, -500_000]
    with pytest.raises(ValueError, match="No whole number"):
        rdsa.minimize(bowl, rdsa.integer(0), 100, bounds=(0.2, 0.8))


class Told(NamedTuple):
    duals: Any

    def with_constraints(self, count):
        return self

    def report(self):
        level = 9.3 - self.duals @ jnp.array([1.0, 2.0, 0.0])
        return Report(
            constraints=(level[None], jnp.array([0.01])), normals=-jnp.array([[1.0, 2.0, 0.001]])
        )


@dataclasses.dataclass(frozen=True)
class Settled:
    """Moves to a given answer, and knows the constraint k₀ + 2·k₁ ≥ 9.3 there."""

    name, random = "settled", False

    def init(self, n, dtype):
        return Told(jnp.zeros(n, dtype))

    def stages(self, n, budget):
        def step(meter, x, state, count):
            found = meter.read(jnp.arange(2.0), lambda d: (x + d)[None], 1, x, 0)
            answer = jnp.array([3.4, 2.95, 1.45])
            return Outcome(answer - x, Told(answer), found.probes[0, 0], found.failures, True)

        return (Stage(budget // 2, 2, step),)


@pytest.mark.parametrize(("upper", "best"), [(9, [4, 3, 1]), ([3.4, 9, 9], [3, 4, 1])])
def test_integers_are_rounded_to_the_side_that_meets_a_noisy_constraint(upper, best):
    def measure(k):
        return rdsa.Measured(1.0 * k.sum(), [9.3 - k[0] - 2 * k[1]])

    options = {"method": as_transformation(Settled()), "remeasure": 1, "bounds": (0, upper)}
    result = rdsa.minimize(measure, rdsa.integer([1, 1, 1]), 5, **options)
    assert result.x.tolist() == result.history.x[-1].tolist() == best
    assert result.fun == sum(best)
    assert_same(result.constraints[0], measure(np.array(best)).constraints[0], 1e-3)
    assert result.success


NEEDS = {
    "linear": lambda k: 9.3 - k.sum(),
    "tiny units": lambda k: 1e-8 * (9.3 - k.sum()),
    "product": lambda k: 21 - k[0] * k[1],
    "queue": lambda k: 1 / jnp.maximum(k[0] - 2.5, 0.2) + 1 / jnp.maximum(k[1] - 3.5, 0.2) - 1,
    "impossible": lambda k: 40.3 - k.sum(),
}


@pytest.mark.parametrize("second", [rdsa.integer, rdsa.real])
def test_the_default_judges_integers_by_what_it_measured_there(second):
    def need(case, k):
        return jnp.stack([each(jnp.stack(k) * 1.0) for each in NEEDS.values()])[case]

    def measure(k, key, case, noise):
        a, b = jax.random.normal(key, (2,))
        loss = 1.5 * k[0] + k[1] + 0.1 * (k[0] - k[1]) ** 2
        return rdsa.Measured(loss + 0.05 * a, [need(case, k) + noise * b])

    start = rdsa.integer(8, 1, 20), second(8, 1, 20)
    for case, noise in enumerate([0.01, 1e-10, 0.1, 0.01, 0.05]):
        args = jnp.array(case), jnp.array(noise)
        result = rdsa.minimize(measure, start, 1000, runs=20, args=args)
        true = np.array(jax.vmap(need, (None, 0))(case, result.x))
        assert np.all(true[np.array(result.success)] < 3 * noise)
        assert np.median(np.abs(result.constraints[:, 0] - true)) < 2 * noise
        assert result.success.sum() >= (0 if list(NEEDS)[case] == "impossible" else 18)


def test_integers_end_inside_a_constraint_whose_slopes_promise_too_much():
    def wait(k):
        return jnp.mean(1 / jnp.maximum(k - jnp.array([[2.5], [3.5]]), 0.2)) * 2 - 1

    def measure(k, key):
        a, b = jax.random.normal(key, (2,))
        loss = jnp.sum(1.5 * k[0] + k[1] + 0.1 * (k[0] - k[1]) ** 2)
        return rdsa.Measured(loss + 0.05 * a, [wait(k) + 0.01 * b])

    result = rdsa.minimize(measure, rdsa.integer(np.full((2, 4), 8), 1, 20), 3000, runs=30)
    assert result.success.all()
    assert jax.vmap(wait)(result.x).max() < 0.01
    assert result.x.sum(axis=(1, 2)).max() <= 45  # The fewest that meet it are 41.


def test_a_wild_slope_excuses_no_violation():
    x = jnp.ones(1)
    meter = Meter(Objective(None), Layout.of(x), None)
    assert Evidence(0.5 * x, 0.02 * x, 1e9 * x[None]).excess(meter, x, 1) > 0
    assert Evidence(0.5 * x, 0 * x, 1e9 * x[None]).excess(meter, x, 1) < 0


@pytest.mark.parametrize(
    ("mean", "error", "count", "level"),
    [
        (0.1, 0.45, 5, 0.5),  # A few noisy values do not outweigh the run.
        (-0.05, 0.0, 5, 0.5),  # Nor do a few in which a rare event did not happen.
        (-0.3, 0.01, 2, 0.5),  # Nor two that agree by chance.
        (-0.3, 0.01, 1000, -0.3),  # Many that contradict it do.
        (0.48, 0.02, 1000, 0.49),
        (np.nan, np.nan, 5, 0.5),
    ],
)
def test_remeasurements_are_pooled_with_the_run(mean, error, count, level):
    run = Evidence(jnp.array([0.5]), jnp.array([0.02]), None)
    pooled = run.pooled(jnp.array([mean]), jnp.array([error]), count, 2000)
    assert pooled.levels[0] == pytest.approx(level, abs=0.003)
    assert pooled.errors[0] <= 0.02


@pytest.mark.parametrize("total", [jnp.sum, lambda x: float(np.sum(x))])
def test_memory_for_one_constraint_grows_with_n(total):
    def largest(n):
        most = NonlinearConstraint(total, -np.inf, 1)
        run = lambda x: rdsa.minimize(bowl, np.ones(n), 2, method=SPSA, history=0, constraints=most)  # noqa: E731
        return footprint(jax.make_jaxpr(run)(0).jaxpr).largest

    assert largest(20_000) <= 256 * 20_000


def test_a_sparse_matrix_is_refused_before_it_is_filled():
    for lower, message in [(0, "500 rows"), (-np.inf, "entries")]:
        rows = LinearConstraint(scipy.sparse.eye(10**6), lower, np.inf)
        with pytest.raises(ValueError, match=message):
            read_inputs(Problem(np.ones(10**6), constraints=rows))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_constraints_sides_follow_its_labels(kind):
    limit = NonlinearConstraint(
        lambda x: kind({"b": x[1], "a": x[0]}),
        -np.inf,
        pd.Series({"a": 1, "b": 2})[:: -1 if kind is dict else 1],
    )
    known = read_inputs(Problem([0.0, 0.0], constraints=limit)).form.known
    assert known.rows(jnp.array([1.0, 2.0])).tolist() == [0, 0]
