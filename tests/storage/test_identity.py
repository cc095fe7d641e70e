"""Which runs a checkpoint takes for its own."""

import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import itertools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import rdsa_jax as rdsa
from rdsa_jax._api.run import Run
from rdsa_jax._api.sessions import host_session, read_settings
from rdsa_jax._core.jax_settings import on_host
from rdsa_jax._door.inputs import Form, ProblemArguments, read_inputs
from rdsa_jax._storage.digests import digest
from rdsa_jax._storage.identity import differences
from tests.helpers import PERM, assert_same, bowl
from tests.marks import slow


@dataclasses.dataclass
class Plant:
    a: float
    b: float
    mode: str = "fast"


class Colour(enum.Enum):
    RED, BLUE = 1, 2


def identity(x0=(0.0, 0.0), method=None, change=lambda inputs: inputs, **problem):
    with on_host():
        inputs = change(read_inputs(ProblemArguments(x0, **problem), on_host=True))
    build = functools.partial(host_session, inputs)
    run = Run(build, read_settings(method, 100, None, 0, False), None, ())
    return run.identity(run.session)


def angle(upper, periodic=True):
    return {"x0": rdsa.real([0.0, 0.0], -1, upper, periodic=periodic)}


def total(lower, matrix=(1, 1)):
    return {"constraints": LinearConstraint(matrix, lower, 4)}


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ({}, {"maximize": True}, "maximize"),
        ({}, {"method": rdsa.auto(width=30)}, "width"),
        (angle(1), angle(1, periodic=False), "kinds"),
        (angle(1), angle(2), "bounds"),
        (total(4), total(-np.inf), "constraints' limits"),
        ({"x0": pd.Series(0.0, [*"ab"])}, {"x0": pd.Series(0.0, [*"ba"])}, "start's labels"),
        ({"x0": {"a": 0.0}}, {"x0": {"b": 0.0}}, "start's labels"),
        ({"x0": Plant(0, 0)}, {"x0": Plant(0, 0, "exact")}, "start's labels"),
        (
            {"x0": {"a": 0.0, "b": 0.0}, "method": rdsa.auto(mask={"a": True, "b": False})},
            {"x0": {"a": 0.0, "b": 0.0}, "method": rdsa.auto(mask={"a": False, "b": True})},
            "method's mask",
        ),
    ],
)
def test_a_changed_problem_differs_by_name(first, second, named):
    assert named in differences(identity(**first), identity(**second))
    assert not differences(identity(**first), identity(**first))


def test_a_new_field_of_the_problem_counts_once_it_is_set():
    future = dataclasses.make_dataclass("Form", [("tilt", int, 0)], bases=(Form,), frozen=True)

    def tilted(tilt):
        return identity(change=lambda i: i._replace(form=future(**vars(i.form), tilt=tilt)))

    assert not differences(identity(), tilted(0))
    assert differences(identity(), tilted(1)) == differences(tilted(1), identity()) == ["tilt"]


def test_args_count_by_what_they_hold():
    def makers():
        yield from ({"a": 1}, {"b": 1}, {Colour.RED: 1, Colour.BLUE: 2}, Colour.RED, Colour.BLUE)
        yield from ([[1], 2], [1, [2]], {1, 2}, {1, 3}, 10**30, 10**31, None, np.sin, np.cos)
        yield from (
            pd.Series([1, 2], [*"ab"]),
            pd.Series([1, 2], [*"ba"]),
            Plant(0, 1),
            Plant(0, 2),
        )
        yield from (pd.DataFrame({"a": ["x"], "b": [n]}) for n in (1, 2))
        yield from (pathlib.Path("a"), pathlib.Path("b"), jax.random.key(0), jax.random.key(1))
        yield from (scipy.sparse.eye(2) * n for n in (1, 2))
        yield object()

    digests = list(map(digest, makers()))
    assert digests == list(map(digest, makers()))
    assert len(set(digests)) == len(digests)
    assert digest({"a": 1, "b": 2}) == digest({"b": 2, "a": 1})


@pytest.mark.slow
@pytest.mark.parametrize("field", ["constraints", "residuals"])
def test_every_output_of_a_jax_objective_counts(field):
    def start(sign):
        """The loss, and the sum of squares, are the same for either sign."""
        fun = lambda x: rdsa.Measured(bowl(x), **{field: sign * (x - 3)})  # noqa: E731
        run = rdsa.minimize(fun, [0.0, 0.0], 100, stop=rdsa.Stop(seconds=1e-9))._source
        return run.identity(run.session)

    assert differences(start(1), start(-1)) == ["objective"]


@pytest.mark.parametrize(
    ("start", "second", "product"),
    [
        *((0.0, [1, 5], dot) for dot in (None, jnp.dot, lambda a, b: float(np.dot(a, b)))),
        *((4e4, [1.2, 0.8], dot) for dot in (None, jnp.dot)),
    ],
)
def test_a_large_limit_or_start_hides_no_change_to_a_constraint(start, second, product):
    def with_row(row):
        limit = LinearConstraint(row, -np.inf, 1e5)
        if product is not None:
            limit = NonlinearConstraint(lambda x: product(x, np.array(row)), -np.inf, 1e5)
        return identity([start, start], constraints=limit)

    assert differences(with_row([1.0, 1.0]), with_row(second)) == ["constraints"]


@pytest.mark.parametrize(("start", "scale"), [(0.0, 1e-6), (5e-6, None)])
def test_small_parameters_hide_no_change_to_an_objective(start, scale, tmp_path):
    def run(best):
        loss = lambda x: jnp.sum((1e6 * x - best) ** 2)  # noqa: E731
        return rdsa.minimize(loss, [start] * 2, 8, method=PERM, scale=scale, checkpoint=tmp_path)

    assert_same(run(1.0).x, run(1.0).x)
    with pytest.raises(ValueError, match="different objective"):
        run(3.0)


def test_a_python_constraint_is_called_only_next_to_the_start():
    points = []
    limit = NonlinearConstraint(lambda x: points.append(float(x[0])) or 0.0, -1, 1)
    identity([300.0], constraints=limit)
    assert 0 < np.abs(np.array(points) - 300).max() < 0.1


@pytest.mark.parametrize(
    ("data", "key"),
    [
        (np.ones((40_000, 2)), np.s_[:, 1]),
        (pd.DataFrame({"site": ["A"], "y": [1.0]}), "y"),
        ({"y": jnp.ones(())}, "y"),
        ([1.0], 0),
        (Plant(1.0, 1.0), "a"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_resume_warns_of_args_that_were_changed_in_place(data, key):
    run = functools.partial(rdsa.minimize, rdsa.host(lambda x, _: bowl(x)), [0, 0], method=PERM)
    first = run(8, args=(data,))
    if isinstance(data, Plant):
        data.a = 5.0
    else:
        data[key] = 5.0
    with pytest.warns(UserWarning, match=r"args\[0\].* changed in place"):
        run(16, args=(data,), resume=first)


def test_an_objective_may_keep_the_result_that_it_resumes():
    @dataclasses.dataclass
    class Tuner:
        result: object = dataclasses.field(default=None, compare=False)

        def loss(self, x):
            return bowl(x)

    tuner = Tuner()
    for budget in (8, 16, 24):
        loss = rdsa.host(tuner.loss)
        tuner.result = rdsa.minimize(loss, [0, 0], budget, method=PERM, resume=tuner.result)
    assert tuner.result.nfev == 24


def test_resume_lets_a_run_keep_notes_in_its_args():
    def loss(x, points):
        points.append(x)
        return bowl(x)

    run = functools.partial(rdsa.minimize, rdsa.host(loss), [0, 0], method=PERM, args=([],))
    assert run(16, resume=run(8)).nfev == 16


def test_a_dataclass_in_args_counts_by_its_fields_unless_the_run_changes_them(tmp_path):
    def run(name, plant, budget):
        def loss(x, plant):
            plant.b += name == "counting"
            return bowl(x - plant.a)

        options = {"method": PERM, "args": (plant,), "checkpoint": tmp_path / name}
        return rdsa.minimize(rdsa.host(loss), [0, 0], budget, **options)

    run("reading", Plant(1, 0), 40)
    with pytest.raises(ValueError, match="different attribute"):
        run("reading", Plant(2, 0), 40)
    counter = Plant(1, 0)
    assert [run("counting", counter, budget).nfev for budget in (40, 80)] == [40, counter.b]


def test_a_partials_arguments_count_through_scipy(tmp_path):
    def run(target):
        fun = functools.partial(lambda x, target: bowl(x - target), target=target)
        options = {"budget": 41, "method": PERM, "checkpoint": tmp_path}
        return scipy.optimize.minimize(fun, [0, 0], method=rdsa.scipy_method, options=options)

    assert_same(run(1.0).x, run(1.0).x)
    with pytest.raises(ValueError, match="different objective"):
        run(5.0)


@pytest.mark.parametrize("kind", [slow("host"), "callback"])
def test_a_fidelity_is_not_called_to_recognize_a_run(kind, tmp_path):
    shots = itertools.count(1)

    def overlap(x, y):
        return np.prod(np.cos((x - y) / 2) ** 2) - next(shots) * 1e-3

    def called_back(x, y):
        shape = jax.ShapeDtypeStruct((), "float32")
        on_host = lambda *xy: np.float32(overlap(*map(np.asarray, xy)))  # noqa: E731
        return jax.pure_callback(on_host, shape, x, y, vmap_method="sequential")

    def run(rate, steps):
        fidelity = rdsa.host(overlap) if kind == "host" else called_back
        method = rdsa.natural_gradient(rdsa.bernoulli(), fidelity, rate, 0.2)
        options = {"method": method, "checkpoint": tmp_path, "callback": lambda r: r.nit == steps}
        return rdsa.minimize(bowl, [1.0, 2.0], 20, **options)

    assert (run(0.05, 4).nit, run(0.05, 10).nit) == (4, 10)
    with pytest.raises(ValueError, match="different method"):
        run(0.1, 10)
    assert next(shots) - 1 == 4 * 10


@pytest.mark.slow
def test_a_constraint_is_read_anew_by_each_call():
    cap = [1.0]
    limit = NonlinearConstraint(lambda x: x[0] + x[1] - cap[0], -np.inf, 0)
    for cap[0] in (1.0, 0.2):
        result = rdsa.minimize(bowl, [0.0, 0.0], 200, method=PERM, constraints=limit)
        assert_same(result.x, np.full(2, cap[0] / 2), 1e-3)


def _drawing_body(x, _):
    return x + np.random.normal(), None


@pytest.mark.parametrize(
    "helper",
    [
        jax.jit(lambda x: x + np.random.normal(size=2)),
        lambda x: jax.lax.scan(_drawing_body, x, length=2)[0],
    ],
)
def test_randomness_is_refused_behind_jaxs_cache_of_traces(helper):
    for _ in range(2):
        with pytest.raises(TypeError, match="changes from call to call"):
            rdsa.minimize(lambda x: bowl(helper(x)), [0.0, 0.0], 40, method=PERM)


def test_a_jitted_helper_that_read_an_older_value_is_no_randomness():
    shift = [1.0]
    helper = jax.jit(lambda x: x + shift[0])
    helper(jnp.zeros(2))
    shift[0] = 2.0
    assert rdsa.minimize(lambda x: bowl(helper(x)), [0.5, 0.5], 40, method=PERM).success


@pytest.mark.parametrize(
    "make",
    [
        decimal.Decimal,
        fractions.Fraction,
        datetime.time,
        datetime.timedelta,
        slice,
        lambda n: datetime.date(2024, 1, n),
        lambda n: pd.Period(f"2024-0{n}"),
        lambda n: pd.DataFrame({"v": [1.0], "when": [pd.Timestamp(2024, 1, n)]}),
    ],
)
def test_dates_and_exact_numbers_count_by_value(make):
    assert digest(make(1), False) == digest(make(1), False) != digest(make(2), False)


@dataclasses.dataclass
class Simulator:
    target: float
    counts: bool = False
    calls: int = 0

    def run(self, x):
        self.calls += self.counts
        return bowl(x - self.target)


def test_a_method_counts_by_its_objects_fields_unless_the_run_changes_them(tmp_path):
    def run(name, simulator, budget):
        fun = rdsa.host(simulator.run)
        return rdsa.minimize(fun, [0, 0], budget, method=PERM, checkpoint=tmp_path / name).nfev

    assert [run("reading", Simulator(1), budget) for budget in (40, 80)] == [40, 80]
    with pytest.raises(ValueError, match="different attribute"):
        run("reading", Simulator(2), 80)
    counter = Simulator(1, True)
    assert [run("counting", counter, budget) for budget in (40, 80)] == [40, counter.calls]
    assert run("counting", Simulator(1, True), 120) == 120
