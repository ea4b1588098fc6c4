"""What pyproject.toml declares is what `make test-versions` tries."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]


def versions(lines):
    requirements = (Requirement(line) for line in lines if not line.startswith(("#", "jaxlens")))
    return {r.name: [Version(limit.version) for limit in r.specifier] for r in requirements}


def test_the_oldest_versions_are_the_declared_minima():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = project["dependencies"] + extras["io"] + extras["plot"]
    tested = (ROOT / "scripts" / "oldest-versions.txt").read_text().splitlines()
    assert versions(tested) == versions(declared)
