import functools
import gc
import os
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import jaxlens as jl
from jaxlens._filters import temperature
from jaxlens._filters.map_inverse import map_inverse

jax.config.update("jax_enable_x64", True)
# Given no folder at all, the command would keep its programs in the user's home.
jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))
os.environ.setdefault("MPLBACKEND", "Agg")
# Most of the suite's time is compilation of small programs. `make test` runs the tests that are
# marked `optimized` with empty flags, as users have them.
_FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it has dropped
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# Tracing makes millions of objects. At Python's own thresholds, scanning them takes 7% of the time.
gc.set_threshold(20_000, 10, 100)
# Real maps of T are too large for the direct solver, so only the tiniest tests get it.
DIRECT_MODES, temperature._DIRECT_MODES = temperature._DIRECT_MODES, 17**2

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@functools.lru_cache(maxsize=1)
def _count_mappings(second):
    """It takes longer than most tests."""
    mappings = Path("/proc/self/maps")
    return mappings.read_bytes().count(b"\n") if mappings.exists() else 0


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """Each takes memory mappings. Linux allows a process 65530, and XLA crashes without them."""
    if _count_mappings(int(time.monotonic())) > 50_000:
        jax.clear_caches()
        gc.collect()
        _count_mappings.cache_clear()


@pytest.fixture
def rng():
    return np.random.default_rng(20230420)


def _with_direct_modes(monkeypatch, count):
    monkeypatch.setattr(temperature, "_DIRECT_MODES", count)
    map_inverse.clear_cache()
    yield
    map_inverse.clear_cache()


@pytest.fixture
def neighbour_regression(monkeypatch):
    """Even the tiniest maps of T are filtered as large ones are."""
    yield from _with_direct_modes(monkeypatch, 0)


@pytest.fixture
def direct_inverse(monkeypatch):
    """Small maps of T are filtered as they are for users."""
    yield from _with_direct_modes(monkeypatch, DIRECT_MODES)


@pytest.fixture
def restore_threads():
    before = jl.num_threads()
    yield
    jl.set_num_threads(before)
