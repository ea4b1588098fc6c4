"""Prints the requirements of one of the project's extras, with those that it includes."""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path


def requirements(extras: dict[str, list[str]], name: str) -> Iterator[str]:
    for requirement in extras[name]:
        if requirement.startswith("jaxlens["):
            for included in requirement.removeprefix("jaxlens[").removesuffix("]").split(","):
                yield from requirements(extras, included)
        else:
            yield requirement


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    print(*requirements(project["optional-dependencies"], sys.argv[1]), sep="\n")
