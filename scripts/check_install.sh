#!/usr/bin/env bash
# Installs the last commit as users do, each way in a new environment outside the checkout, and
# runs the demo there.
set -euo pipefail
repository="$(cd "$(dirname "$0")/.." && pwd)"
folder="$(mktemp -d)"
trap 'rm -rf "$folder"' EXIT
cd "$folder"
unset PYTHONPATH
for name in builder from-wheel from-git; do "${PYTHON:-python3}" -m venv $name; done

echo "A wheel built from the sdist, with only the core dependencies"
git clone --quiet "$repository" clone
builder/bin/pip install --quiet build
builder/bin/python -m build --outdir dist clone > build.log 2>&1 || { cat build.log; exit 1; }
rm -rf clone
from-wheel/bin/pip install --quiet dist/*.whl
from-wheel/bin/jaxlens info
from-wheel/bin/python - <<'PYTHON'
from importlib.resources import files

import jaxlens as jl

assert files("jaxlens").joinpath("py.typed").is_file()
for extra, call in {
    "io": lambda: jl.io.read_map("map.fits"),
    "car": lambda: jl.io.to_enmap([0.0] * 32, jl.grids.fejer1(4, 8)),
    "plot": lambda: jl.plot.sky([0.0] * 12, jl.grids.healpix(1)),
}.items():
    try:
        call()
    except ModuleNotFoundError as error:
        assert f"jaxlens[{extra}]" in str(error), error
    else:
        raise AssertionError(f"The extra {extra} was not asked for.")
PYTHON
from-wheel/bin/pip install --quiet "$(echo dist/*.whl)[plot]"
from-wheel/bin/python -m jaxlens.demo

echo "From git"
from-git/bin/pip install --quiet "git+file://$repository" matplotlib
from-git/bin/python -m jaxlens.demo
