"""Results that are kept must not bring the process to Linux's limit on memory maps."""

import gc
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM, assert_same


def distance_to(centre):
    return lambda x: jnp.sum((x - centre) ** 2)


@pytest.mark.last
@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_near_the_limit_kept_results_give_up_their_code_and_still_resume(monkeypatch):
    monkeypatch.setattr("rdsa_jax._run.cache._MOST_OF_MAP_LIMIT", 0)
    results, maps = [], []
    for centre in range(5):
        results.append(rdsa.minimize(distance_to(centre + 1), [0, 0], 40, method=PERM))
        gc.collect()
        maps.append(Path("/proc/self/maps").read_text().count("\n"))
    assert maps[-1] - maps[1] < 30
    resumed = rdsa.minimize(distance_to(1), [0, 0], 400, method=PERM, resume=results[0])
    assert_same(resumed.x, jnp.ones(2), 1e-4)
