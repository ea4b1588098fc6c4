"""A file may claim half of what the process's control group allows, not half of the machine."""

from types import SimpleNamespace

import healpy as hp
import numpy as np
import proclimits
import pytest

import jaxlens as jl


def test_a_control_groups_memory_limits_what_is_read(tmp_path, monkeypatch):
    def allow(size):
        monkeypatch.setattr(proclimits, "get_memory_budget", lambda: SimpleNamespace(limit=size))

    path, values = tmp_path / "map.fits", np.arange(12.0 * 64**2)
    hp.write_map(path, values, dtype=float)
    monkeypatch.delenv("JAXLENS_READ_LIMIT_GB", raising=False)
    allow(values.nbytes)
    with pytest.raises(ValueError, match=r"map\.fits.*expected at most 0\.000197 GB"):
        jl.io.read_map(path)
    allow(100 * values.nbytes)
    np.testing.assert_array_equal(np.ravel(jl.io.read_map(path)[0]), values)
