"""The values and limits of constraints are matched by label, or refused."""

import collections
import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint

import rdsa_jax as rdsa
from rdsa_jax._door.inputs import ProblemArguments, read_inputs
from tests.helpers import PERM, assert_same, bowl

START = pd.Series({"z": 1.0, "a": 2.0})
UPPER = {"a": 20.0, "z": 10.0}
Pair = collections.namedtuple("Pair", "z a")


def figures(fun, upper, start=START):
    problem = ProblemArguments(start, constraints=NonlinearConstraint(fun, -np.inf, upper))
    form, shared, own, _ = read_inputs(problem)
    return sorted(form.known.figures(form.assemble(shared, own)[0]).tolist())


@pytest.mark.parametrize("start", [START, rdsa.real(START, -5, 5)])
@pytest.mark.parametrize("upper", [UPPER, pd.Series(UPPER), pd.Series(UPPER)[::-1]])
@pytest.mark.parametrize(
    "fun",
    [
        lambda p: p * 1,
        lambda p: p.sort_values(ascending=False),
        lambda p: collections.OrderedDict(z=p["z"], a=p["a"]),
        lambda p: collections.defaultdict(float, z=p["z"], a=p["a"]),
        lambda p: {"z": float(p["z"]), "a": float(p["a"])},
        lambda p: Pair(p["z"], p["a"]),
    ],
)
def test_limits_follow_the_labels_of_the_values(fun, upper, start):
    assert figures(fun, upper, start) == [-18, -9]


def test_limits_follow_labels_at_any_depth():
    def fun(p):
        return {"pair": p["z"] * jnp.array([1, 2]), "group": {"z": p["z"], "a": p["a"]}}

    assert figures(fun, {"pair": 5, "group": pd.Series(UPPER)}) == [-18, -9, -4, -3]
    assert figures(fun, {"pair": [5, 8], "group": 2}) == [-6, -4, -1, 0]


@pytest.mark.parametrize(
    ("fun", "upper"),
    [
        (lambda p: {"a": p["a"], "z": p["z"]}, [20, 10]),
        (lambda p: [p["a"], p["z"]], pd.Series(UPPER)),
        (lambda p: p, pd.Series([10, 20])),
    ],
)
def test_limits_go_by_position_where_that_is_plain(fun, upper):
    assert figures(fun, upper) == [-18, -9]


def test_a_list_of_limits_for_an_unsorted_dict_still_works_but_warns():
    with pytest.warns(UserWarning, match="sorted keys"):
        found = figures(lambda p: {"z": p["z"], "a": p["a"]}, [10, 20])
    assert found == figures(lambda p: {"z": p["z"], "a": p["a"]}, {"a": 10, "z": 20})


@pytest.mark.parametrize(
    ("fun", "upper", "message"),
    [
        (lambda p: {"z": p["z"]}, UPPER, "'a' that matches no value"),
        (lambda p: p, {"z": 1}, "no entry 'a'"),
        (jnp.square, UPPER, "have no labels"),
        (jnp.square, pd.Series(UPPER), "another order"),
    ],
)
def test_limits_that_cannot_be_matched_are_refused(fun, upper, message):
    with pytest.raises(ValueError, match=message):
        figures(fun, upper, rdsa.real(START, -5, 5))


def test_a_gap_in_a_series_of_bounds_is_named():
    with pytest.raises(ValueError, match=r"x\['a'\].*np.inf"):
        read_inputs(ProblemArguments(START, bounds=(None, pd.Series({"a": None, "z": 3.0}))))


@pytest.mark.parametrize(
    ("start", "fun"),
    [
        ([0.995, 0.0], lambda x: math.log(1 - x[0])),
        ([1.0, 0.0], lambda x: math.sqrt(1 - x[0])),
        ([3.0, 0.0], lambda x: math.sqrt(1 - x[0])),
        ([0.5, 0.0], lambda x: math.log(x[0])),
    ],
)
def test_recognizing_a_run_keeps_a_constraint_within_the_bounds(start, fun):
    run = rdsa.AskTell(
        start, 40, method=PERM, bounds=(0, 1), constraints=NonlinearConstraint(fun, -np.inf, 5)
    )._run
    assert np.isfinite(run.identity(run.session)["constraints"]).all()


def limits(x, flipped):
    pairs = [("cost", x[..., 0] - 0.2), ("wait", x[..., 1] - 3)]
    return dict(pairs[::-1] if flipped else pairs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pd.Series, dict, lambda named: [{"all": pd.Series(named)}]])
def test_noisy_constraints_follow_their_labels_across_calls_and_saves(kind, tmp_path):
    def run(name, flips, budget):
        def loss(x):
            return rdsa.Measured(bowl(x), kind(limits(x, next(flips))))

        fun = rdsa.host(loss, log=tmp_path / f"{name}.csv")
        return rdsa.minimize(fun, [0.0, 0.0], budget, checkpoint=tmp_path / name)

    for budget, flips in [(30, [False, True] * 30), (60, [True] * 60)]:
        right, found = run("right", iter([False] * 60), budget), run("found", iter(flips), budget)
    assert_same((found.x, found.constraints), (right.x, right.constraints))
    assert (tmp_path / "found.csv").read_bytes() == (tmp_path / "right.csv").read_bytes()


@pytest.mark.parametrize("kind", [pd.DataFrame, dict])
def test_told_constraints_follow_their_labels(kind):
    def finish(arrange):
        run, flipped = rdsa.AskTell([0.0, 0.0], 30), False
        while not run.done:
            x = run.ask()
            run.tell(rdsa.Measured(((x - 1) ** 2).sum(axis=1), arrange(x, flipped)))
            flipped = not flipped
        return run.result().constraints

    right = finish(lambda x, _: list(limits(x, False).values()))
    assert_same(finish(lambda x, flipped: kind(limits(x, flipped))), right)


def test_other_labels_are_refused_unless_they_number_a_tables_rows():
    def tell(*indexes):
        run = rdsa.AskTell([0.0, 0.0], 30)
        for point, index in enumerate(indexes):
            run.tell(rdsa.Measured(1.0, pd.Series([0.0, 1.0], index)), point)

    tell([3, 4], [8, 9])
    with pytest.raises(ValueError, match="same labels each time"):
        tell(["cost", "wait"], ["cost", "queue"])
