"""Format 4 stores leaves by name, so that a new field of a state needs only a default."""

import jax
import numpy as np
import optax
import pytest

import rdsa_jax as rdsa
from rdsa_jax._storage.leaves import Mismatch, names_in, plain_leaves, read_named

PARAMS = {"a": np.ones(2, "float32"), "b": np.ones(3, "float32")}
ESTIMATE = rdsa.estimate_gradient(rdsa.bernoulli(), 0.1)


def by_name(state):
    return dict(zip(names_in(state, "run"), plain_leaves(state), strict=True))


@pytest.fixture
def fresh():
    return optax.chain(ESTIMATE, optax.adam(0.1)).init(PARAMS)


@pytest.fixture
def saved(fresh):
    return by_name(jax.tree.map(lambda leaf: np.full_like(leaf, 7), fresh))


def test_each_leaf_of_the_default_has_a_name_of_its_own():
    state = rdsa.auto().init(PARAMS)
    assert len(by_name(state)) == len(jax.tree.leaves(state))
    assert "run.algorithm_state.newton.basis" in by_name(state)


def test_the_order_of_a_save_does_not_matter(fresh, saved):
    found = by_name(read_named(fresh, "run", dict(reversed(saved.items()))))
    jax.tree.map(np.testing.assert_array_equal, found, saved)


def test_a_field_that_the_save_lacks_takes_its_default(fresh, saved):
    del saved["run.tally.alarm_level"]
    tally = read_named(fresh, "run", saved)[0].tally
    assert (tally.alarm_level, tally.steps_taken) == (np.inf, 7)


@pytest.mark.parametrize("change", ["lacks", "has more", "another shape"])
def test_a_save_of_another_chain_is_refused(fresh, saved, change):
    if change == "lacks":
        del saved["run.2"]
    else:
        saved["run.9" if change == "has more" else "run.2"] = np.zeros(9, "float32")
    with pytest.raises(Mismatch):
        read_named(fresh, "run", saved)
