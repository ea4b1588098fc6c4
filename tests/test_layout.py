import ast
import pickle
from pathlib import Path

import numpy as np

import jaxlens as jl

PACKAGE = Path(jl.__file__).parent
LAYERS = [
    ("_base",),
    ("grids",),
    ("fourier",),
    ("_native",),
    ("_primitives",),
    ("alm",),
    ("_operations", "_solvers"),
    ("_fields",),
    ("_spectra", "distortions"),
    ("_data",),
    ("_filters",),
    ("_consistency",),
    ("_estimators",),
    ("_bandpowers",),
    ("io",),
    ("_analysis", "plot", "compat", "cobaya"),
    ("__init__",),
    ("_cli", "demo"),
    ("__main__",),
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "jaxlens":
                    yield rest[0] if rest and rest[0] in DEPTH else "__init__"


def test_imports_point_to_earlier_layers_only():
    backwards = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        used = set(imported_parts(path)) - {own}
        backwards += [(path.name, part) for part in used if DEPTH[part] >= DEPTH[own]]
    assert backwards == []


def test_released_pickles_of_grids_and_spectra_load():
    stored = (Path(__file__).parent / "fixtures" / "grid-and-spectra.pickle").read_bytes()
    grid, spectra = pickle.loads(stored)
    assert type(spectra) is jl.Spectra and spectra.tt is None
    np.testing.assert_array_equal(spectra.ee, [0, 0, 1, 2])
    np.testing.assert_allclose(grid.angles(), jl.grids.healpix(2).angles())
