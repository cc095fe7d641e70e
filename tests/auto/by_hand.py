"""Small states and blocks for the tests of single functions."""

import numpy as np

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton.round_sums import RoundMeans

N = 4
SLOPES, BENDS = np.array([1.0, -2, 3, 0.5]), np.array([2.0, 4, 6, 8])
ONES = np.ones(N, "float32")
SPACE = Space(ONES, ONES, 0 * ONES, 30 * ONES, ONES < 0, None)


def block(slopes=SLOPES, bends=BENDS, centres=(0.01, -0.01)):
    return 5 + np.concatenate([bends / 2 + slopes, bends / 2 - slopes, centres], dtype="float32")


def known(fresh, **fields):
    usual = {"curvature": 2, "curvature_error": 1e-3, "curvature_weight": 10, "loss": 0}
    noise = {"slope_variance": 1e-4, "mean_slope_variance": 1e-4, "centre_noise": 1e-4}
    fields = usual | noise | {"slope_freedom": 1e3} | fields
    return fresh.last_estimate._replace(
        **{name: np.float32(value) for name, value in fields.items()}
    )


def sums(**fields):
    return RoundMeans(**dict.fromkeys(RoundMeans._fields, 0.0) | fields)


def settled(fresh, **fields):
    usual = {
        "window": 100.0,
        "rounds": 4.0,
        "far_window": 25.0,
        "far_curvature": 1.0,
        "dispersion": ONES,
    }
    return fresh.average._replace(**usual | fields)
