import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import jaxlens as jl
from jaxlens._filters import temperature
from jaxlens._filters.map_inverse import map_inverse

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")
# Most of the suite's time is compilation of small programs.
_FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it has dropped
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """Each takes memory mappings. Linux allows a process 65530, and XLA crashes without them."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 50_000:
        jax.clear_caches()


@pytest.fixture
def rng():
    return np.random.default_rng(20230420)


@pytest.fixture
def neighbour_regression(monkeypatch):
    """Small maps of T are filtered as large ones are."""
    monkeypatch.setattr(temperature, "_DIRECT_MODES", 0)
    map_inverse.clear_cache()
    yield
    map_inverse.clear_cache()


@pytest.fixture
def restore_threads():
    before = jl.num_threads()
    yield
    jl.set_num_threads(before)
