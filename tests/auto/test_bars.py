"""Error bars of parameters that are coupled."""

import numpy as np
import pytest

from tests.driving import drive


def test_a_flat_valley_through_three_parameters_gives_them_no_bars():
    def loss(x, rng):
        across = x[..., :3].sum(-1) ** 2 + (x[..., 2] - x[..., 0]) ** 2
        return rng.normal(across + (x[..., 3] - 1) ** 2, 0.05)

    given = np.isfinite(drive(loss, [1, -1, 0, 0], 2000, runs=100, bounds=(-4, 4)).x_stderr)
    assert given[:, :3].mean() <= 0.03
    assert given[:, 3].mean() > 0.3


@pytest.mark.slow
def test_bars_hold_before_the_shape_is_learned():
    rng, curvatures = np.random.default_rng(40), np.logspace(-1, 1, 30)
    turn, best = np.linalg.qr(rng.normal(size=(30, 30))).Q, rng.normal(size=30)

    def loss(x, rng):
        return rng.normal(((x - best) @ turn) ** 2 @ curvatures, 0.1)

    result = drive(loss, np.zeros(30), 6000, runs=16)
    errors = np.abs(result.x - best) / result.x_stderr
    errors = errors[np.isfinite(errors)]
    assert np.mean(errors < 1.96) >= 0.9
    assert errors.max() < 5
