"""The manual's examples run, and the names in it are true."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from networks import tolled_city

import roadopt
from roadopt.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Shell lines that start with `roadopt` run first, and then the Python blocks as one program of their own."""
    monkeypatch.chdir(tmp_path)
    for line in (line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("roadopt ")):
        done = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
        assert done.exit_code == 0, (line, done.stderr[-2000:])
    if program := "\n".join(blocks(page, "python")):
        done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr[-2000:]
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


MODELS = {
    "pricing": lambda: [roadopt.price_model(tolled_city(0), formulation=name) for name in ("tight", "paper")],
    "assignment": lambda: [roadopt.assign_model("sioux-falls", curve="piecewise")],
    "decomposition": lambda: [roadopt.assign_model("sioux-falls", regions=2)],
    "selection": lambda: [roadopt.select_model(tolled_city(0))],
    "expansion": lambda: [
        roadopt.expand_model("sasaki-10"),
        roadopt.expand_model("sasaki-10", follower="system", curve="piecewise"),
    ],
    "reliability": lambda: [roadopt.reliability_model("hou-7")],
    "dedication": lambda: [
        roadopt.dedicate_model(roadopt.town(5), 0.5, formulation=name) for name in ("tight", "paper")
    ],
}


@pytest.mark.parametrize("page", MODELS)
def test_component_names_in_the_manual_exist(page):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    rows = text.partition("| equation | component")[2].partition("\n\n")[0].splitlines()[2:]
    named = {name for row in rows for name in re.findall(r"`(\w+)", row.split("|")[2])}
    present = {component.local_name for model in MODELS[page]() for component in model.component_objects()}
    assert len(named) > 5
    assert named <= present


def test_the_public_surface_is_listed():
    text = (ROOT / "docs/interface.md").read_text("utf-8")
    assert [name for name in roadopt.__all__ if f"`{name}" not in text or not getattr(roadopt, name)] == []
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    flags = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    assert [flag for flag in flags if flag.startswith("--") and flag not in manual] == []
