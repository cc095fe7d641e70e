"""Warnings and messages about a start."""

import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM


@pytest.mark.parametrize(
    ("switch", "shown"),
    [(True, "1"), (np.False_, "0"), (np.array([True, False]), "start"), ([0.5, True], "start")],
)
def test_a_boolean_start_is_shown_the_integer_to_write(switch, shown):
    with pytest.warns(UserWarning, match=rf"x0\['on'\].*rdsa.integer\({shown}, 0, 1\)"):
        rdsa.AskTell({"on": switch, "x": 0.0}, 40, method=PERM)


def test_a_boolean_that_is_frozen_or_declared_gets_no_warning():
    rdsa.AskTell({"on": True, "x": 0.0}, 40, method=PERM, mask={"on": False, "x": True})
    rdsa.AskTell({"on": rdsa.integer(True, 0, 1), "x": 0.0}, 40, method=PERM)


def test_the_message_says_that_every_measurement_failed():
    result = rdsa.minimize(rdsa.host(lambda x: np.nan), [0, 0], 1500)
    assert "Every measurement failed" in result.message
