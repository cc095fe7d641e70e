"""Small states and blocks for the tests of single functions."""

import numpy as np

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton import tally

N = 4
SLOPES, BENDS = np.array([1.0, -2, 3, 0.5]), np.array([2.0, 4, 6, 8])
ONES = np.ones(N, "float32")
SPACE = Space(ONES, ONES, 0 * ONES, 30 * ONES, ONES < 0, None)


def block(slopes=SLOPES, bends=BENDS, centres=(0.01, -0.01)):
    return 5 + np.concatenate([bends / 2 + slopes, bends / 2 - slopes, centres], dtype="float32")


def known(fresh, **fields):
    usual = {"bend": 2, "bend_error": 1e-3, "scatter": 1e-4, "doubt": 1e-4, "noise": 1e-4}
    fields = usual | {"freedom": 1e3, "level": 0, "bend_weight": 10} | fields
    return fresh.last._replace(**{name: np.float32(value) for name, value in fields.items()})


def sums(**fields):
    return tally.Sums(**dict.fromkeys(tally.Sums._fields, 0.0) | fields)


def settled(fresh, **fields):
    usual = {"window": 100.0, "rounds": 4.0, "far_window": 25.0, "far_bend": 1.0, "wander": ONES}
    return fresh.average._replace(**usual | fields)
