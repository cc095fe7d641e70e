"""Checkpoints that release de521aa wrote, beside what it reported when it saved them."""

import functools
import shutil

import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.fixtures import version_3
from tests.fixtures.version_3 import FIELDS, FINISHED, FOLDER, JOURNALED, UNFINISHED, figures
from tests.marks import slow_except

# A run that has ended for lack of time has another status, but is otherwise as it was saved.
SO_FAR = tuple(field for field in FIELDS if field != "status")
# What these give at the end of their budget, where that differs from what they gave when saved.
ENDS_WITH = {"integers": ("constraints",), "kept": ("constraints",)}
# Today's unbroken run has other probes from its first steps on. Each has the most by which the two
# answers may then differ, which is about one standard error.
CORRECTED = {"fit": 1e-3}


@pytest.fixture
def path(name, tmp_path):
    return shutil.copytree(FOLDER / name, tmp_path / name)


@functools.cache
def reported(name):
    prefix = f"{name}."
    with np.load(FOLDER / "results.npz") as results:
        return {k.removeprefix(prefix): results[k] for k in results if k.startswith(prefix)}


@functools.cache
def unbroken(case):
    return case.run(resume=case.prelude())


def only(arrays, fields):
    return {name: array for name, array in arrays.items() if name.split(".")[0] in fields}


def assert_agree(result, expected, fields=FIELDS, rounding=1e-6):
    found, expected = only(figures(result), fields), only(expected, fields)
    assert found.keys() == expected.keys()
    for name, array in expected.items():
        tolerance = 1e-4 if array.dtype == np.float32 else rounding
        assert (found[name].dtype, found[name].shape) == (array.dtype, array.shape), name
        np.testing.assert_allclose(found[name], array, tolerance, tolerance / 100, err_msg=name)


def assert_given(result, fields=()):
    """NaN counts as equal to NaN, so agreement alone would not show that a figure survived."""
    last = result.run(-1) if np.ndim(result.status) else result
    for field in ("x", "fun", *fields):
        arrays = only(figures(last), [field]).values()
        assert arrays, field
        assert all(array.size and np.isfinite(array).all() for array in arrays), field


def assert_ends_alike(name, result, unbroken_result):
    """Up to rounding, unless the saved steps followed a rule that has since been corrected."""
    if name.removesuffix("-finished") not in CORRECTED:
        return assert_agree(result, figures(unbroken_result))
    assert_agree(result, figures(unbroken_result), ("nfev", "nit", "status", "nskipped", "nfailed"))
    found, expected = (only(figures(each), ["x"]) for each in (result, unbroken_result))
    for leaf, array in expected.items():
        np.testing.assert_allclose(found[leaf], array, atol=CORRECTED[name.split("-")[0]])


def never(*call):
    raise AssertionError("The run should not have gone on.")


def go_on(case, path, journaled=0, **changes):
    """Resume a save, and check that nothing that it had paid for is measured again."""
    start = case.look(path, never)
    seeds, steps = [], []
    result = case.run(
        path,
        lambda x, seed: seeds.append(seed),
        callback=lambda result: steps.append(np.max(result.nit)),
        **changes,
    )
    # A JAX objective's calls cannot be counted, but its steps can.
    assert steps == list(range(np.max(start.nit) + 1, np.max(result.nit) + 1))
    assert steps
    if case.hosted:
        assert len(seeds) == result.nfev - start.nfev - journaled
    return result


@pytest.mark.slow
@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_opens_whole(name, path):
    case = FINISHED[name]
    opened = case.run(path, never, callback=never)
    assert_agree(opened, reported(name), rounding=1e-9)
    assert_given(opened, case.gives)
    assert np.all(opened.success)


@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_run_opens_whole(name, path):
    case, _ = UNFINISHED[name]
    opened = case.look(path, never, callback=never)
    assert_agree(opened, reported(name), SO_FAR, rounding=1e-9)
    assert_given(opened, case.gives)
    assert np.any(opened.status == rdsa.Status.OUT_OF_TIME)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(UNFINISHED, "newton", "legs", "chain", "killed"))
def test_an_unfinished_run_ends_as_an_unbroken_one(name, path):
    case, _ = UNFINISHED[name]
    result = go_on(case, path, JOURNALED if name == "killed" else 0)
    assert_ends_alike(name, result, unbroken(case))
    assert_given(result, ENDS_WITH.get(name, case.gives))
    assert np.all(result.success)


@pytest.mark.parametrize("name", slow_except(FINISHED, "newton-finished"))
def test_a_finished_run_goes_on_with_a_larger_budget(name, path):
    case, then = FINISHED[name], reported(name)
    budget = 2 * case.budget
    more = go_on(case, path, budget=budget)
    assert 0.95 * budget < np.max(more.nfev) <= budget
    assert np.all(more.success)
    assert not np.array_equal(figures(more)["x.0"], then["x.0"])
    assert_ends_alike(name, more, case.run(budget=budget, resume=unbroken(case)))
    assert_given(more)
    # What is saved now, in the present format, opens too.
    assert_agree(case.run(path, never, budget=budget), figures(more), rounding=1e-9)


@pytest.mark.parametrize("name", ["asked"])
def test_a_step_that_was_handed_out_is_accepted(name, path):
    run, then = version_3.asked().restore(path), reported(name)
    assert_agree(run.result(), then, rounding=1e-9)
    assert_given(run.result(), version_3.BARS)
    left = run.missing()
    assert sorted([*left, *version_3.TOLD]) == list(range(len(then["points"])))
    np.testing.assert_allclose(run.ask(), then["points"], 1e-9)
    np.testing.assert_array_equal(run.seeds(), then["seeds"])
    told = 0
    while not run.done:
        told += len(run.missing())
        version_3.answer(run, run.missing())
    assert told == run.result().nfev - then["nfev.0"] - len(version_3.TOLD)
    assert_agree(run.result(), figures(unbroken(version_3.NEWTON)))
    assert_given(run.result(), version_3.BARS)
