"""Anything labelled is matched by label or refused, at any depth and by every way in."""

import dataclasses
import enum
import pickle
from collections import namedtuple
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdsa_jax as rdsa
from rdsa_jax._door.inputs import ProblemArguments, read_inputs
from tests.helpers import PERM, assert_same, bowl
from tests.marks import slow

START = pd.Series({"a": 0.0, "b": 0.0, "c": 0.0})
UPPER = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0})


def loss(p):
    return (p["a"] - 1) ** 2 + (p["b"] - 5) ** 2 + p["c"] ** 2


class Pair(NamedTuple):
    mix: Any


@dataclasses.dataclass
class Holder:
    mix: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered:
    mix: Any


NESTS = [lambda x: (x,), lambda x: [x], lambda x: {"mix": x}, Pair, Holder, Registered]


def flat(tree):
    return np.hstack(jax.tree.leaves(tree))


@given(
    st.permutations("abc"),
    st.lists(st.sampled_from(NESTS), max_size=3),
    st.sampled_from([tuple, list]),
)
@pytest.mark.parametrize("start", [START, dict(START), START.astype(object)])
def test_bounds_and_scale_follow_labels_at_any_depth(start, order, nests, pair):
    upper = UPPER[list(order)]
    for nest in nests:
        start, upper = nest(start), nest(upper)
    shared = read_inputs(ProblemArguments(start, bounds=pair([None, upper]), scale=upper)).shared
    assert flat(shared.box.upper).tolist() == flat(shared.scale).tolist() == [1, 2, 3]


def test_a_kind_keeps_its_labels_and_matches_its_bounds():
    start = rdsa.real(START, -9, UPPER[::-1])
    found = rdsa.minimize(rdsa.host(loss), start, 600, method=PERM).x
    assert dict(found) == pytest.approx({"a": 1, "b": 2, "c": 0}, abs=1e-3)


def chain(x):
    """Written for an array. A Series would align the two slices."""
    return jnp.sum((x[1:] - x[:-1] - 1) ** 2) + x[0] ** 2 + 0 * x.reshape(-1, 1).std()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
@pytest.mark.parametrize("index", ["cba", slow(range(3))])
def test_pandas_in_a_kind_or_in_per_run_also_serves_as_an_array(wrap, index):
    start = pd.Series(0.0, list(index))
    upper = pd.Series([9, 9, -0.5], start.index[::-1])
    found = rdsa.minimize(wrap(chain), rdsa.real(start, -9), 1800, method=PERM).x
    assert_same([found[0], found[-1], found.std()], [0, 2, (2 / 3) ** 0.5], 1e-3)
    starts = rdsa.per_run(pd.DataFrame([start, start - 1]))
    found = rdsa.minimize(wrap(chain), starts, 1800, method=PERM, bounds=(None, upper)).x
    assert_same((found[1], found[:, 0]), (np.arange(3) - 0.5, -0.5), 0.02)


@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
def test_pandas_in_a_kind_is_aligned_with_other_pandas(wrap):
    loss = wrap(lambda p: sum((p - UPPER[::-1]) ** 2))
    found = rdsa.minimize(loss, rdsa.real(START, -9), 600, method=PERM).x
    assert dict(found) == pytest.approx(dict(UPPER), abs=1e-3)


def test_a_table_of_bounds_follows_a_table_of_starts():
    upper = pd.DataFrame([[1.0, 2], [3, 4]], ["x", "y"], ["a", "b"])
    box = read_inputs(ProblemArguments(0 * upper, bounds=(None, upper.iloc[::-1, ::-1]))).shared.box
    assert box.upper.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (ProblemArguments((START,), bounds=(None, (UPPER[:2],))), "no entry 'c'"),
        (ProblemArguments({"a": [0, 0], "z": [0, 0]}, scale=UPPER[:2]), "no entry 'z'"),
        (ProblemArguments(START, scale=pd.concat([UPPER, UPPER])), "label twice"),
        (ProblemArguments(np.zeros(3), bounds=(-UPPER, UPPER[::-1])), "different orders"),
        (ProblemArguments(rdsa.per_run(UPPER), (rdsa.per_run(UPPER[::-1]),)), "different orders"),
    ],
)
def test_what_cannot_be_matched_is_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        read_inputs(problem)


def test_told_values_follow_their_index():
    def finish(tell, runs=None):
        run = rdsa.AskTell(START, 18, method=PERM, runs=runs)
        while not run.done:
            tell(run, loss(run.ask()))
        return np.asarray(run.result().x)

    def in_parts(run, values):
        run.tell(values[[4, 1]], [1, 4])
        run.tell(rdsa.Measured(values[[5, 0, 3, 2]]), run.missing())

    right = finish(lambda run, values: run.tell(values.to_numpy()))
    assert_same(finish(lambda run, values: run.tell(values.sort_values())), right)
    assert_same(finish(in_parts), right)
    assert_same(finish(lambda run, values: run.tell(values.sort_values()), 2)[1], right, 1e-12)
    assert_same(finish(lambda run, y: run.tell(y.unstack().iloc[::-1, ::-1]), 2)[1], right, 1e-12)
    run = rdsa.AskTell(START, 18, method=PERM)
    for values, indices in [(pd.Series(1.0, list("uvwxyz")), None), (pd.Series([1.0, 2]), [1, 0])]:
        with pytest.raises(ValueError, match="to_numpy"):
            run.tell(values, indices)


def test_values_go_by_position_if_their_index_cannot_be_the_points():
    def step(start, index, parts=(range(6),)):
        run = rdsa.AskTell(start, 18, method=PERM)
        values = ((np.asarray(run.ask()) - [1, 2, 3]) ** 2).sum(axis=1)
        for part in map(list, parts):
            run.tell(pd.Series(values[part], index), part)
        return np.asarray(run.result().x)

    right = np.array([0.2, 0.4, 0.6])
    assert_same(step(np.zeros(3), range(10, 16)), right, 1e-9)  # the rows of a larger table
    for names in ("zuvwxy", "uvwxyz"):  # of jobs, which a `groupby` may have sorted
        with pytest.warns(UserWarning, match="by position"):
            assert_same(step(np.zeros(3), list(names)), right, 1e-9)
    assert_same(step(START, None, [range(3), range(3, 6)]), right, 1e-9)
    with pytest.raises(ValueError, match="to_numpy"):
        step(np.zeros(3), [12, 10, 11, 13, 14, 15])


def test_a_batched_hosts_values_follow_their_index():
    shuffled = rdsa.host(lambda table: loss(table).sort_values(), batched=True)
    assert_same(
        rdsa.minimize(shuffled, START, 600, method=PERM).x.to_numpy(), np.array([1, 5, 0]), 1e-3
    )


def test_a_result_keeps_its_labels_through_jit_and_pickle():
    starts = pd.DataFrame({"c": [0.0, 1], "b": [0.0, 1], "a": [0.0, 1]})
    run = lambda key: rdsa.minimize(loss, rdsa.per_run(starts), 600, method=PERM, key=key)  # noqa: E731
    result = pickle.loads(pickle.dumps(jax.jit(run)(0)))
    assert dict(result.run(1).x) == pytest.approx({"a": 1, "b": 5, "c": 0}, abs=1e-3)
    assert result.history.x["b"][:, 0].tolist() == [0, 1]


def test_a_stop_is_matched_before_the_run():
    with pytest.raises(ValueError, match=r"Stop\(x_stderr=\) has no entry 'c'"):
        rdsa.AskTell((START,), 100, stop=rdsa.Stop(x_stderr=(UPPER[:2],)))


@dataclasses.dataclass
class Plate:
    width: float
    height: float

    def __post_init__(self):
        self.area = self.width * self.height


class Shift(enum.Enum):
    DAY = 1
    NIGHT = 2


@pytest.mark.parametrize("wrap", [lambda f: f, rdsa.host])
def test_derived_attributes_and_keys_without_an_order(wrap):
    def cost(plate, wanted):
        return bowl(plate.area - wanted[Shift.NIGHT])

    wanted = {Shift.DAY: 9.0, Shift.NIGHT: rdsa.per_run([1.0, 2.0])}
    result = rdsa.minimize(wrap(cost), Plate(1.0, 1.0), 200, method=PERM, args=(wanted,))
    assert_same(result.x.area, np.array([2, 3]), 1e-3)


@pytest.mark.parametrize(
    "indexes", [[["w2", "w0", "w3", "w1"]], [list("3120")], [list("zuvw"), list("uzvw")]]
)
@pytest.mark.filterwarnings("ignore:The labels of the values")
def test_a_text_index_that_shows_a_shuffle_is_refused(indexes):
    run = rdsa.AskTell([0.0, 0.0], 40, method=PERM)
    for index in [["w8", "w9", "w10", "w11"], *indexes[:-1]]:
        run.tell(pd.Series([1.0, 2, 3, 4], index))
    with pytest.raises(ValueError, match="to_numpy"):
        run.tell(pd.Series([1.0, 2, 3, 4], indexes[-1]))


def test_tell_takes_one_float_and_a_gap_in_a_nullable_column():
    run = rdsa.AskTell(START, 18, method=PERM)
    values = pd.Series([pd.NA, 1, 2, 3, 4], range(1, 6), "Float64")
    with pytest.raises(ValueError, match="indices="):
        run.tell(values)
    run.tell(0.5, 0)
    run.tell(values, values.index)
    assert (run.result().nfev, run.result().nfailed) == (6, 1)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1.0, 2, 3, 4]),
        pd.Index([1, 2, 3, 4], object),
        pd.CategoricalIndex([1, 2, 3, 4]),
        pd.date_range("2020", periods=4, tz="UTC"),
        pd.timedelta_range(0, periods=4, freq="h"),
    ],
)
def test_a_shuffled_sequence_of_another_type_gets_a_warning(index):
    run, values = rdsa.AskTell([0.0, 0.0], 40, method=PERM), pd.Series([1.0, 2, 3, 4], index)
    run.tell(values)
    with pytest.warns(UserWarning, match="to_numpy"):
        run.tell(values.iloc[[2, 0, 3, 1]])


def test_values_under_their_coordinates_or_times_go_by_position():
    times = pd.to_datetime([7, 1, 3, 2], unit="s")
    for index in ([0.1, -0.1, 0, 0], [1.0, -1, 0, 0], times, times[[0, 1, 1, 0]]):
        run = rdsa.AskTell([0.0, 0.0], 40, method=PERM)
        with pytest.warns(UserWarning, match="by position"):
            run.tell(pd.Series(list(map(bowl, run.ask())), index))
        assert_same(run.result().x, np.full(2, 0.2), 1e-9)


def test_a_named_tuple_with_other_fields_is_not_taken_in_silence():
    def upper(fields):
        start, given = namedtuple("Start", "rate size"), namedtuple("Given", fields)
        return flat(
            read_inputs(ProblemArguments(start(0, 0), bounds=(None, given(1, 2)))).shared.box.upper
        )

    assert upper("size rate").tolist() == [2, 1]
    with pytest.raises(ValueError, match="rte"):
        upper("size rte")
    with pytest.warns(UserWarning, match="by position"):
        assert upper("top_rate top_size").tolist() == [1, 2]


def test_a_kind_matches_a_dict_of_bounds():
    start = rdsa.real(START, -9, {"c": 3, "a": 1, "b": None})
    assert flat(read_inputs(ProblemArguments(start)).shared.box.upper).tolist() == [1, np.inf, 3]
    with pytest.raises(ValueError, match="no entry 'b'"):
        rdsa.integer(START, {"a": 0, "c": 0})
    with pytest.raises(TypeError, match="start has no labels"):
        rdsa.real([0, 0], {"a": 0, "b": 0})


def test_a_mask_freezes_entries_of_a_series_of_objects_even_outside_the_bounds():
    mask = pd.Series({"c": True, "b": False, "a": True})
    start = (START + 3).astype(object)
    found = rdsa.minimize(rdsa.host(loss), start, 400, method=PERM, mask=mask, bounds=(-1, 2)).x
    assert dict(found) == pytest.approx({"a": 1, "b": 3, "c": 0}, abs=1e-3)


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("start", [START, rdsa.real(START, -9)])
def test_a_per_run_table_in_another_order_than_the_start_gets_a_warning(start, on_host):
    table = pd.DataFrame({"c": [3.0, 6], "a": [1.0, 4], "b": [2.0, 5]})
    with pytest.warns(UserWarning, match="one order"):
        read_inputs(ProblemArguments(start, args=({"targets": rdsa.per_run(table)},)), on_host)
    read_inputs(ProblemArguments(start, args=(rdsa.per_run(table[[*"abc"]]),)), on_host)
