"""The manual's examples run, and the names in it are true."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from networks import tolled_city

import roadopt
from roadopt.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GENERATE = runpy.run_path(str(ROOT / "docs/generate.py"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL)


@pytest.mark.usefixtures("one_pool")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Shell lines that start with `roadopt` run first, and then the Python blocks as one program of their own."""
    monkeypatch.chdir(tmp_path)
    for name, text in GENERATE["files_in"](page).items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text, "utf-8")
    said = ""
    for line in (line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("roadopt ")):
        done = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
        assert done.exit_code == 0, (line, done.stderr[-2000:])
        said += done.stdout
    assert all(shown in said for shown in blocks(page, "output"))
    if program := "\n".join(blocks(page, "python")):
        exec(compile(program, page.name, "exec"), {"__name__": "__main__"})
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
    symbols = text.partition("| symbol | meaning")[2].partition("\n\n")[0].splitlines()[2:]
    named |= {name for row in symbols for name in re.findall(r"`(\w+)", row.split("|")[3])}
    present = {component.local_name for model in MODELS[page]() for component in model.component_objects()}
    present |= {"commodity"}  # A list beside the set `commodities`.
    assert len(named) > 5
    assert named <= present


def test_the_public_surface_is_listed():
    text = (ROOT / "docs/interface.md").read_text("utf-8")
    assert [name for name in roadopt.__all__ if f"`{name}" not in text or not getattr(roadopt, name)] == []


def test_the_pages_that_are_made_from_the_code_are_current():
    """`python docs/generate.py` renews them."""
    assert [path.name for path, text in GENERATE["pages"]().items() if path.read_text("utf-8") != text] == []


def test_the_example_of_settings_is_read(tmp_path):
    roadopt.save(roadopt.load("hou-7"), tmp_path)
    links, demand = tmp_path / "links.csv", tmp_path / "demand.csv"
    links.write_text(links.read_text().replace("capacity", "Kapazitaet"))
    demand.write_text("origin,destination,class,trips\n1,2,car,10\n1,2,lorry,1\n")
    (tmp_path / "instance.toml").write_text(GENERATE["files_in"](ROOT / "docs/files.md")["example/instance.toml"])
    city = roadopt.load(tmp_path)
    assert (city.budget, [vehicle.pce for vehicle in city.classes]) == (5000, [1, 2])


def test_the_citation_and_the_list_of_changes_have_the_version():
    assert f"\nversion: {roadopt.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert roadopt.__version__ in (ROOT / "docs/changes.md").read_text("utf-8").splitlines()[0]
