import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import rdsa_jax as rdsa
from benchmarks.hock_schittkowski import PORTFOLIO, PROBLEMS
from rdsa_jax._domain.region import multipliers
from tests.driving import bowl_at, drive
from tests.helpers import NEWTON, PERM, Recorder, assert_same, bowl
from tests.marks import slow

TARGET, WEIGHTS = np.array([0.8, 0.6, -0.5]), np.array([1.0, 3.0, 1.0])
ON_SIMPLEX = np.array([0.5, 0.5, 0.0])
ADAM = optax.chain(rdsa.estimate_gradient(rdsa.permutation(), 0.1), optax.adam(0.01))


def tilted(x):
    return (WEIGHTS * (x - TARGET) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, PERM, slow(NEWTON), slow(ADAM)])
@pytest.mark.parametrize("lower", [1, slow(-np.inf)])
def test_every_method_finds_the_minimum_on_a_simplex(method, lower):
    loss = lambda x, key: tilted(x) + 1e-3 * jax.random.normal(key)  # noqa: E731
    budget = LinearConstraint(np.ones(3), lower, 1)
    result = rdsa.minimize(loss, np.ones(3), 4000, method=method, bounds=(0, 1), constraints=budget)
    assert_same(result.x, ON_SIMPLEX, 0.02)
    assert result.success
    assert result.constraints[0] <= 1e-6


def traced_radius(x):
    return x @ x


def plain_radius(x):
    return float(np.linalg.norm(x)) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radius", "lower", "method"),
    [
        slow(traced_radius, 1, None),
        (traced_radius, -np.inf, PERM),
        slow(plain_radius, 1, PERM),
        slow(plain_radius, -np.inf, None),
    ],
)
def test_keep_feasible_holds_for_every_probe(radius, lower, method):
    loss, disc = Recorder(bowl), NonlinearConstraint(radius, lower, 1, keep_feasible=True)
    result = rdsa.minimize(rdsa.host(loss), [0.0, 0.0], 600, method=method, constraints=disc)
    radii = np.sum(np.square(loss.points), axis=1)
    assert lower - 1e-6 <= radii.min() <= radii.max() <= 1 + 1e-6
    assert_same(result.x, np.full(2, 0.5**0.5), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [slow(None), PERM])
def test_integers_meet_a_constraint_after_rounding(method):
    loss, most = lambda k: jnp.sum((k - 3.7) ** 2), LinearConstraint(np.ones(3), -np.inf, 11)
    result = rdsa.minimize(
        loss, rdsa.integer([1, 1, 1], 0, 9), 900, method=method, constraints=most
    )
    assert sorted(result.x.tolist()) == [3, 4, 4]  # Plain rounding would give a sum of 12.


def test_scipy_passes_its_constraints_on():
    below = {"type": "INEQ", "fun": lambda x, most: most - x.sum(), "args": (1,)}
    found = scipy.optimize.minimize(
        bowl, [0, 0], method=rdsa.scipy_method, constraints=below, options={"method": PERM}
    )
    assert_same(found.x, np.full(2, 0.5), 1e-4)


@pytest.mark.slow
def test_noisy_constraints_hold_in_the_mean_and_follow_the_known_ones():
    def measure(x, key):
        noise = 0.1 * jax.random.normal(key, (3,))
        return rdsa.Measured(bowl(x) + noise[0], [x[0] + x[1] - 1 + noise[1], x[0] - 5 + noise[2]])

    known = LinearConstraint([0, 0, 1], -np.inf, 0.25)
    result = rdsa.minimize(measure, np.zeros(3), 6000, runs=20, constraints=known)
    assert_same(np.median(result.x, axis=0), np.array([0.5, 0.5, 0.25]), 0.02)
    assert_same(np.median(result.constraints, axis=0), np.array([0, 0, -4.5]), 0.02)
    assert np.mean(result.x[:, :2].sum(axis=1)) <= 1
    assert result.success.mean() >= 0.95


@pytest.mark.slow
def test_weights_that_belong_at_zero_are_exactly_zero():
    loss = lambda x, key: PORTFOLIO.loss(x) + 0.01 * jax.random.normal(key)  # noqa: E731
    total = LinearConstraint(np.ones(6), 1, 1)
    x = rdsa.minimize(loss, PORTFOLIO.x0, 2000, runs=20, bounds=(0, 1), constraints=total).x
    assert np.mean(x[:, 4:] == 0) > 0.8
    assert_same(np.median(x, axis=0), np.array([0.4, 0.3, 0.2, 0.1, 0, 0]), 0.01)
    assert_same(x.sum(axis=1), np.ones(20), 1e-6)


def drive_sample(sample, x0, budget, **options):
    """`sample(x, rng)` gives the loss and then the constraints. Its parameters come first in x."""

    def measure(points, rng):
        value, *limits = sample(np.moveaxis(points, -1, 0), rng)
        return rdsa.Measured(value, limits)

    return drive(measure, x0, budget, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HS10", "HS11", "HS12"])
def test_the_reported_constraint_is_that_at_the_answer(name):
    problem = PROBLEMS[name]  # HS10 starts 600 outside, which must not linger in the report.

    def sample(x, rng):
        return rng.normal([problem.loss(x), *problem.limits(x)], 0.01)

    result = drive_sample(sample, np.array(problem.x0, float), 2000)
    assert_same(result.constraints[:, 0], problem.limits(result.x.T)[0], 0.003)
    assert np.median(np.abs(problem.loss(result.x.T) - problem.lowest)) < 0.005
    assert result.success.all()


@pytest.mark.slow
def test_a_noisy_constraint_that_cannot_be_met_is_no_success():
    def loss(x, rng):
        return rdsa.Measured(bowl_at(1, 0.1)(x, rng), [0.5 + bowl_at(0, 1)(x, rng)])

    assert drive(loss, np.ones(2), 2000, runs=400).success.mean() <= 0.05


@pytest.mark.slow
def test_a_chance_of_failure_can_be_the_constraint():
    def sample(stock, rng):
        short = (rng.normal(100, 20, stock.shape) > stock).any(axis=0)
        return stock.sum(axis=0), short - 0.05

    stock = drive_sample(sample, np.full(2, 300.0), 10_000, bounds=(0, None)).x
    chance = 1 - scipy.stats.norm.cdf(stock, 100, 20).prod(axis=1)
    best = 2 * scipy.stats.norm.ppf(0.95**0.5, 100, 20)
    assert np.quantile(chance, 0.9) < 0.06
    assert np.median(stock.sum(axis=1)) < 1.15 * best


@pytest.mark.slow
def test_a_broken_constraint_does_not_throw_parameters_onto_a_steep_bound():
    def sample(pace, rng):  # Two crews of five tasks must end by time 3, and haste is dear.
        ends = rng.exponential(pace).reshape(2, 5, *pace.shape[1:]).sum(axis=1)
        return ends.max(axis=0) + (1 / pace).sum(axis=0), *(ends - 3)

    pace = drive_sample(sample, np.full(10, 8.0), 10_000, bounds=(0.01, None)).x
    assert np.mean(pace.min(axis=1) < 0.05) <= 0.1
    assert_same(np.median(pace, axis=0), np.full(10, 0.6), 0.1)


@pytest.mark.slow
def test_a_box_that_is_far_too_wide_does_not_lose_a_run_under_noisy_constraints():
    def measure(x, key):
        times = x * jax.random.exponential(key, (12,))
        paths = times.reshape(3, 4).sum(axis=1)
        return rdsa.Measured(paths.max() + jnp.sum(1 / x), paths[:2] - 4)

    result = rdsa.minimize(measure, jnp.full(12, 8.0), 10_000, bounds=(0.01, 100), runs=16)
    keys = jax.random.split(jax.random.key(1), 2000)
    losses = jax.vmap(lambda x: jax.vmap(lambda key: measure(x, key).value)(keys).mean())(result.x)
    assert result.success.all()
    assert np.quantile(losses, 0.75) < 20  # It is 47 at the start, and under 18 at best.


@pytest.mark.slow
def test_a_host_shows_its_constraints_with_its_first_success(tmp_path):
    calls = iter(range(10**6))

    def measure(x):
        return np.nan if next(calls) < 12 else rdsa.Measured(bowl(x), [x.sum() - 1])

    rdsa.minimize(rdsa.host(measure), [0, 0], 100, checkpoint=tmp_path)
    result = rdsa.minimize(rdsa.host(measure), [0, 0], 500, checkpoint=tmp_path)
    assert_same(result.x, np.full(2, 0.5), 1e-3)
    assert result.nfailed == 12


@pytest.mark.slow
def test_what_cannot_be_met_is_reported():
    both = [LinearConstraint([1, 1], 3, np.inf), LinearConstraint([1, 1], -np.inf, 1)]
    never = lambda x: rdsa.Measured(bowl(x), [1 + x[0] ** 2])  # noqa: E731
    for result in (
        rdsa.minimize(bowl, [0, 0], 300, method=PERM, constraints=both),
        rdsa.minimize(rdsa.host(never), [1, 1], 300),
    ):
        assert result.status == rdsa.Status.INFEASIBLE
        assert result.constraints.max() > 0.5


@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
def test_noisy_constraints_need_auto(wrap):
    with pytest.raises(ValueError, match=r"need the method rdsa.auto"):
        rdsa.minimize(wrap(lambda x: rdsa.Measured(bowl(x), [x[0]])), [0, 0], 100, method=PERM)


@given(seed=st.integers(0, 999))
def test_multipliers_match_nonnegative_least_squares(seed):
    rng = np.random.default_rng(seed)
    rows, point = rng.normal(size=(6, 8)), rng.normal(size=8)
    with jax.enable_x64(True):
        found = _multipliers(rows @ rows.T, rows @ point)
    assert_same(found, scipy.optimize.nnls(rows.T, point)[0], 1e-7)


_multipliers = jax.jit(lambda gram, excess: multipliers(gram, excess, np.zeros(6, bool)))


def test_an_infinite_bound_never_holds_a_long_move():
    rows, equal = jnp.array([[1.0, 1.0], [-1.0, 0.0]]), np.zeros(2, bool)
    assert_same(
        multipliers(rows @ rows.T, jnp.array([50, -np.inf]), equal), np.array([25, 0]), 1e-4
    )
