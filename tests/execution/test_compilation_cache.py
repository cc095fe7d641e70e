import os
import subprocess
import sys

import pytest

PROGRAM = """
import jax, rdsa_jax as rdsa
loss = lambda x, key: x @ x + jax.random.normal(key)
method = rdsa.first_order(rdsa.bernoulli(), 0.1, 0.1)
rdsa.minimize(loss, [1.0, 2.0], 100, method=method, runs=16)
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    def programs_after_a_run(hash_seed):
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "PYTHONHASHSEED": hash_seed,
        }
        subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | settings, check=True)
        return {path.name for path in tmp_path.iterdir()}

    first = programs_after_a_run("1")
    assert len(first) >= 3  # to start, advance and finish
    assert programs_after_a_run("2") == first
