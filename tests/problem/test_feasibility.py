"""Feasibility is judged at the point returned, on all the evidence, in each constraint's units."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import rdsa_jax as rdsa
from rdsa_jax._core.jaxprs import footprint
from rdsa_jax._domain.box import Box
from rdsa_jax._domain.domain import TreeDomain
from rdsa_jax._door.inputs import ProblemArguments, read_inputs
from rdsa_jax._run.feasibility import Evidence
from rdsa_jax._solvers.constraints.linear_model import LinearModel
from rdsa_jax._solvers.constraints.rounding import RoundingProblem, nearest_feasible
from rdsa_jax._solvers.constraints.visits import Visits
from tests.helpers import PERM, SPSA, bowl, noisy_bowl
from tests.marks import slow


@pytest.mark.slow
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


def rounded_by_the_slopes(answer, normals, level, upper=9, known=None):
    """With no visits, and a constraint that is known to be `level` at 0."""
    answer, normals = jnp.array(answer), jnp.array(normals)[:, None]
    box = Box(0 * answer, 0 * answer + jnp.array(upper))
    domain = TreeDomain(box=box, whole=True).flat(answer)
    model = LinearModel(jnp.array([level]), jnp.array([0.01]), 0 * normals, normals)
    visits = Visits.start(3, 1, answer.dtype)
    problem = RoundingProblem(visits, model, np.array([True]), known)
    point, met = jax.jit(lambda x: nearest_feasible(domain, problem, x))(answer)
    return point.tolist() if met else None


@pytest.mark.parametrize(("upper", "best"), [(9, [4, 3, 1]), ([3.4, 9, 9], [3, 4, 1])])
def test_integers_are_rounded_to_the_side_that_meets_a_noisy_constraint(upper, best):
    assert rounded_by_the_slopes([3.4, 2.95, 1.45], [-1.0, -2.0, -0.001], 9.3, upper) == best


def test_rounding_for_a_noisy_constraint_keeps_a_known_sum():
    equal_sum = jnp.zeros(2), jnp.array([[1.0, 1, 1], [-1, -1, -1]])
    assert rounded_by_the_slopes([3.3, 2.6, 1.1], [-4.0, 0, 0], 13.2, known=equal_sum) is None
    short_by_one = jnp.array([-1.0, 1]), equal_sum[1]
    found = rounded_by_the_slopes([3.45, 2.2, 1.35], [-4.0, 0, 0], 13.2, known=short_by_one)
    assert found == [4, 2, 1]


@pytest.mark.slow
def test_a_target_and_the_reported_loss_belong_to_the_integers_returned():
    def loss(k):
        return (k[0] - 6.3) ** 2 + (k[1] - 4.4) ** 2

    def measure(k, key, most):
        a, b = jax.random.normal(key, (2,))
        return rdsa.Measured(loss(k) + 0.1 * a, [k.sum() - most + 0.05 * b])

    most = np.repeat([7.8, 9.3], 10)  # The least feasible losses are 7.25 and 1.85.
    start, stop = rdsa.integer([10, 10], 1, 30), rdsa.Stop(fun=6.0)
    result = rdsa.minimize(measure, start, 3000, args=(rdsa.per_run(most),), stop=stop)
    reached = result.status == rdsa.Status.TARGET_REACHED.value
    assert reached.tolist() == [False] * 10 + [True] * 10
    assert result.success.all()
    assert np.array_equal(result.history.x[:, -1], result.x)
    np.testing.assert_allclose(result.fun, loss(result.x.T), atol=0.3)
    np.testing.assert_allclose(result.constraints[:, 0], result.x.sum(axis=1) - most, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["default", "fit", "spsa"])
def test_no_target_is_reached_beyond_a_known_constraint_on_integers(way):
    def measure(k, key):
        gaps, noise = k - jnp.array([6.3, 4.4]), 0.03 * jax.random.normal(key, (2,))
        return rdsa.Measured(residuals=gaps + noise) if way == "fit" else gaps @ gaps + noise[0]

    result = rdsa.minimize(
        measure,
        rdsa.integer([10, 10], 1, 30),
        3000,
        method=rdsa.first_order(rdsa.bernoulli()) if way == "spsa" else None,
        runs=24,
        constraints=LinearConstraint([1, 1], -np.inf, 7.8),
        stop=rdsa.Stop(fun=6.5),  # The least feasible loss is 7.25, at [4, 3].
    )
    assert (result.status == rdsa.Status.BUDGET_SPENT.value).all()
    if way != "spsa":
        losses = np.sum((result.x - np.array([6.3, 4.4])) ** 2, axis=1)
        np.testing.assert_allclose(result.fun, losses, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("integers", [2, 120])
def test_many_parameters_are_judged_at_the_integers_returned(integers):
    best = 5.3 + 0.15 * np.cos(1.7 * np.arange(122))
    most = 4.6 * integers + 0.3

    def loss(p):
        return jnp.sum((jnp.concatenate(p) - best) ** 2)

    def measure(p, key):
        a, b = 0.1 * jax.random.normal(key, (2,))
        return rdsa.Measured(loss(p) + a, [p[0].sum() - most + b])

    start = rdsa.integer(np.full(integers, 3), 0, 12), np.full(122 - integers, 5.0)
    result = rdsa.minimize(measure, start, 15_000, runs=6)
    levels, losses = result.x[0].sum(axis=1) - most, jax.vmap(loss)(result.x)
    assert result.success.all()
    assert levels.max() < 0
    np.testing.assert_allclose(result.constraints[:, 0], levels, atol=0.2)
    if integers == 120:  # Real parameters scatter at the centres, which raises their mean loss.
        np.testing.assert_allclose(result.fun, losses, atol=0.5)
    fours = 5 * integers - int(most)
    assert losses.max() < 1.25 * (fours * 1.3**2 + (integers - fours) * 0.3**2) + 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rdsa.integer, rdsa.real])
def test_many_parameters_end_on_a_curved_constraint_that_is_measured_without_noise(kind):
    def measure(p):
        return rdsa.Measured(bowl(p["x"]) + (p["k"] - 5) ** 2, [jnp.mean(p["x"] ** 2) - 0.25])

    result = rdsa.minimize(measure, {"x": np.zeros(120), "k": kind(0, 0, 10)}, 30_000, runs=4)
    found = [measure({name: x[run] for name, x in result.x.items()}) for run in range(4)]
    assert result.success.all()
    assert all(each.constraints[0] < 0 and each.value < 1.05 * 30 for each in found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit", [None, slow(LinearConstraint([2, 3], -np.inf, 23.5))], ids=["noisy", "known"]
)
def test_remeasure_measures_the_integers_returned(limit):
    """Under each constraint the real optimum rounds to [6, 4], which breaks it."""
    points = []

    def measure(k, seed):
        points.append(k.tolist())
        a, b = np.random.default_rng(seed).normal(size=2)
        loss = (k[0] - 6.9) ** 2 + (k[1] - 4.6) ** 2 + 0.1 * a
        return loss if limit else rdsa.Measured(loss, [k.sum() - 9.8 + 0.05 * b])

    start = rdsa.integer([3, 3], 1, 30)
    result = rdsa.minimize(rdsa.host(measure), start, 600, remeasure=5, constraints=limit)
    assert points[-5:] == [result.x.tolist()] * 5
    assert result.x @ [2, 3] <= 23.5 if limit else result.x.sum() == 9


@pytest.mark.slow
def test_real_answers_end_inside_a_concave_a_convex_and_an_exact_constraint():
    costs = 1 + 0.3 * np.cos(2.0 * np.arange(8))

    def need(case, x):
        volume, wait = jnp.exp(3 * jnp.log(x).mean()), jnp.mean(1 / x)
        return jnp.stack([(100 - volume) / 5, 100 * (wait - 0.2), 5 - x[0]])[case]

    def measure(x, key, case):
        a, b = jax.random.normal(key, (2,))
        loss = jnp.where(case < 2, costs @ x, jnp.sum((x - 4) ** 2))
        return rdsa.Measured(loss + 0.05 * a, [need(case, x) + 0.1 * b * (case < 2)])

    cases, start = np.repeat(np.arange(3), 16), np.full(8, 8.0)
    result = rdsa.minimize(measure, start, 3200, bounds=(1, 20), args=(rdsa.per_run(cases),))
    levels = np.reshape(jax.vmap(need)(cases, result.x), (3, -1))
    assert result.success.all()
    assert np.all(levels.max(axis=1) < np.array([0.03, 0.03, 1e-4]))
    least = 8 * 100 ** (1 / 3) * np.exp(np.log(costs).mean()), np.sqrt(costs).sum() ** 2 / 1.6
    np.testing.assert_allclose(result.x[:32] @ costs, np.repeat(least, 16), rtol=0.01)


@pytest.mark.slow
def test_a_loss_that_pushes_hard_on_a_noisy_constraint_settles_on_it():
    """Its price is 21. If prices overshoot they swing ever wider, and carry the run far inside."""

    def measure(x, key):
        a, b = 0.02 * jax.random.normal(key, (2,))
        return rdsa.Measured(bowl(x) + a, [4.55 - x.mean() + b])

    result = rdsa.minimize(measure, np.full(3, 4.7), 300, runs=32)
    assert np.abs(result.history.x.mean(axis=-1) - 4.55).max() < 0.2


NEEDS = {
    "linear": lambda k: 9.3 - k.sum(),
    "tiny units": lambda k: 1e-8 * (9.3 - k.sum()),
    "product": lambda k: 21 - k[0] * k[1],
    "queue": lambda k: 1 / jnp.maximum(k[0] - 2.5, 0.2) + 1 / jnp.maximum(k[1] - 3.5, 0.2) - 1,
    "impossible": lambda k: 40.3 - k.sum(),
}


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_a_constraint_that_fails_counts_as_a_failed_measurement():
    result = rdsa.minimize(rdsa.host(lambda x: rdsa.Measured(bowl(x), [np.nan])), [0, 0], 120)
    assert (result.nfailed, result.success) == (result.nfev, False)


def test_a_wild_slope_excuses_no_violation():
    x = jnp.ones(1)
    domain = TreeDomain().flat(x)
    assert Evidence(0.5 * x, 0.02 * x, 1e9 * x[None]).excess(domain, x, 1) > 0
    assert Evidence(0.5 * x, 0 * x, 1e9 * x[None]).excess(domain, x, 1) < 0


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
            read_inputs(ProblemArguments(np.ones(10**6), constraints=rows))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_constraints_sides_follow_its_labels(kind):
    limit = NonlinearConstraint(
        lambda x: kind({"b": x[1], "a": x[0]}),
        -np.inf,
        pd.Series({"a": 1, "b": 2})[:: -1 if kind is dict else 1],
    )
    known = read_inputs(ProblemArguments([0.0, 0.0], constraints=limit)).form.known
    assert known.rows(jnp.array([1.0, 2.0])).tolist() == [0, 0]
