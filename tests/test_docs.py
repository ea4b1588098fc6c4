import re
import shlex
from pathlib import Path

import pytest

import jaxlens as jl
from jaxlens._cli.arguments import parsers
from jaxlens._cli.settings_file import options_of
from jaxlens.compat import lenspyx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    page.name: "\n".join(blocks)
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(EXAMPLES[page], page, "exec"), {})


def test_the_commands_are_valid(tmp_path, monkeypatch):
    text = (ROOT / "docs" / "command.md").read_text().replace("\\\n", "")
    monkeypatch.chdir(tmp_path)
    survey, simulations = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    Path("survey.toml").write_text(simulations + survey)
    lines = re.findall(r"^jaxlens (.*)", text, re.MULTILINE)
    commands = {options_of(shlex.split(line, True)).run.__name__ for line in lines}
    assert commands == set(parsers().commands)


@pytest.mark.parametrize(
    "module", [jl, jl.alm, jl.distortions, jl.fourier, jl.grids, jl.io, jl.plot, lenspyx]
)
def test_the_api_page_has_every_public_name(module):
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in module.__all__ if not re.search(rf"`[\w.]*\b{name}[`(]", page)] == []


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for path, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
