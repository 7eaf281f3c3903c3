"""The examples of the README, the manual and the vignettes run."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm.report.cli import main
from vignettes.pages import run_page

ROOT = Path(__file__).parent.parent
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("vignettes/*.md")),
    ]
}


def numbers(text):
    text = re.sub(r"in \d+ iterations", "", text or "")
    return [float(each) for each in re.findall(r"-?\d+\.?\d*(?:e-?\+?\d+)?", text)]


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = list(run_page(PAGES[page], with_r=False))
    assert blocks
    for block in blocks:
        if block.match["output"] or page.startswith("vignettes"):
            assert_allclose(numbers(block.output), numbers(block.match["output"]), rtol=1e-3)
            assert bool(block.figure) == bool(block.match["figure"])


@pytest.mark.parametrize("page", ["README.md", "docs/command-line.md"])
def test_commands_and_analysis_files_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = PAGES[page].replace("\\\n", "")
    commands = [shlex.split(each) for each in re.findall(r"pymcglm (report example:.*)", text)]
    for number, analysis in enumerate(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)):
        Path(f"{number}.toml").write_text(analysis)
        commands.append(["report", f"{number}.toml"])
    assert {main(command) for command in commands} == {0}
    assert "MANOVA" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([\w./-]+)\)", PAGES[page])
    assert [link for link in links if not (ROOT / page).parent.joinpath(link).exists()] == []


def test_every_public_name_is_in_the_manual():
    methods = [
        n
        for c in (pm.McGLMResult, pm.LikelihoodResult)
        for n, _ in inspect.getmembers(c)
        if n[0] != "_"
    ]
    native = [*pm.__all__, *pm.plots.__all__, *methods]
    assert [name for name in native if f"`{name}`" not in PAGES["docs/api.md"]] == []
    assert [name for name in pm.rcompat.__all__ if name not in PAGES["docs/r-users.md"]] == []
