import subprocess
import sys

import pytest
from matplotlib.image import imread


@pytest.mark.large
def test_a_small_demo_prints_correlations_and_draws(tmp_path):
    command = [sys.executable, "-m", "jaxlens.demo", "--lmax", "48", "--output", tmp_path / "a.png"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    rows = {line.split()[0]: line.split()[1:] for line in lines if line}
    assert rows["L"] == ["10-60"] and -1 < float(rows["MAP"][0]) < 1
    assert imread(tmp_path / "a.png").std() > 0.1
