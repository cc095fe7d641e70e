"""Set-up shared by the tests and the docstring examples."""

import gc
import os
import signal
import sys
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import settings

import rdsa_jax as rdsa

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling takes most of the tests' time. The notebooks and benchmarks run with XLA's defaults.
_QUICK_COMPILATION = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    _QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILATION)
gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.
settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config: pytest.Config) -> None:
    """Workers and child processes share what they compile, for this session only."""

    def share_through(variable: str) -> None:
        if variable not in os.environ:
            folder = tempfile.TemporaryDirectory()
            config.add_cleanup(folder.cleanup)
            os.environ[variable] = folder.name

    share_through("JAX_COMPILATION_CACHE_DIR")
    # In an installation without bytecode, each child would spend seconds on compiling JAX's source.
    if sys.dont_write_bytecode and not os.path.exists(jax.__cached__):
        share_through("PYTHONPYCACHEPREFIX")
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.15)


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    items.sort(key=lambda item: item.get_closest_marker("last") is not None)


@pytest.fixture(autouse=True, scope="session")
def _names_for_docstrings(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, optax=optax, rdsa=rdsa)


@pytest.fixture(autouse=True)
def _unoptimized_unless_heavy(request: pytest.FixtureRequest, monkeypatch: Any) -> None:
    """Most tests measure so little that optimizing their programs would not pay."""
    light = request.node.get_closest_marker("heavy") is None
    jax.config.update("jax_disable_most_optimizations", light)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(light))


@pytest.fixture(autouse=True)
def _no_fallback_from_the_cpus_rewrites(caplog: pytest.LogCaptureFixture) -> Any:
    """A JAX upgrade could break them, and every result would still be right, but far slower."""
    yield
    records = caplog.get_records("call")
    assert not [record.getMessage() for record in records if record.name == "rdsa_jax.cpu"]


@pytest.fixture
def x64() -> Any:
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _ctrl_c_raises() -> Any:
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
