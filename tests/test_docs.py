import os
import re
import runpy
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from muse_empbh.cube import load_cube
from muse_empbh.pipeline import check_signs, load_recipe, read_result

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))


def blocks(page, language):
    """The text of each block of code in that language."""
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S)


def run_blocks(page):
    variables = {}
    for code in blocks(page, "python"):
        exec(code, variables)
    return variables


@pytest.mark.parametrize("page", SCRIPT["PAGES"])
def test_the_generated_pages_are_current(page):
    assert (DOCS / page).read_text("utf-8") == SCRIPT["PAGES"][page](), "run scripts/make_reference.py"


def test_the_tutorial_runs_as_a_notebook_and_its_result_displays_itself(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path / "jupyter"))  # so that no user's kernel is taken
    notebook = nbformat.read(DOCS / "guide" / "tutorial.ipynb", 4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.data["text/html"] for output in outputs if "data" in output]
    true, false = re.search(r"(\d+) true lines and (\d+)", str(outputs)).groups()
    assert int(true) > 2 * int(false)
    assert f"{int(true) + int(false)} emission lines in" in shown[0]
    assert "They are compatible" in str(outputs)
    for folder in ("run", "strict", "from-python", "vetted", "abell478"):
        assert (tmp_path / folder / "report.html").is_file()


def test_the_examples_of_the_recipes_page_work(tmp_path):
    (tmp_path / "mine.toml").write_text(*blocks("guide/recipes.md", "toml"))
    assert load_recipe(tmp_path / "mine.toml")["select"].params.candidates == 200

    variables = run_blocks("guide/recipes.md")
    maxima = variables["extrema"].maxima
    assert abs(variables["cube"].wavelength[maxima.z[maxima.score.argmax()]] - 4859) < 2


def test_the_examples_of_the_plugins_page_work(cli, small_cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "cube.fits").symlink_to(small_cube)
    (tmp_path / "my_stages.py").write_text(blocks("guide/plugins.md", "python")[0])
    for command in blocks("guide/plugins.md", "sh"):
        assert cli(*command.split()[1:], "--no-report").status == 0
    result = read_result("again")
    assert result.lines["LBDA_OBS"].min() >= 5000
    assert result.header["VOLTEST"] == np.count_nonzero(load_cube(small_cube).read(200)[1])  # from 5000 Å
    check_signs(run_blocks("guide/plugins.md")["voxel_snr"], replaces="filter", cube=small_cube)


def test_the_examples_on_mocks_and_on_scores_work(small_cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cube.fits").symlink_to(small_cube)
    assert run_blocks("guide/simulation.md")["outcome"].n_true > 10
    assert run_blocks("guide/scores.md")["found"].rejected[:50].sum() > 40


@pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")
def test_the_example_of_the_nebulae_page_works():
    assert np.nanmax(run_blocks("guide/nebulae.md")["maps"].velocity) > 50


@pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")
def test_the_job_of_the_targets_page_runs_from_start_to_end(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, variables = (DOCS / "guide/targets.md").read_text("utf-8"), {}
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, variables)
        for line in code.replace("3681 100 100", "1200 60 60").splitlines() if language == "sh" else ():
            assert cli(*line.split()[1:]).status == 0
    assert variables["forced"].targets["ID"].tolist() == variables["targets"]["ID"].tolist()
    assert variables["stacked"].header["NKNOWN"] > 0
    for name in ("oii.ecsv", "distant/stack.png", "forced/spectra"):
        assert (tmp_path / name).exists()


@pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")
def test_the_examples_of_the_python_page_work():
    variables = run_blocks("guide/python.md")
    assert variables["result"].header["ALPHA"] == 0.1
    assert variables["blue"].header["LBDAMAX"] == pytest.approx(5200, abs=1.25)
    assert len(variables["forced"].targets) == len(variables["mock"].truth)


@pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning", "ignore::RuntimeWarning")  # of empty bins
def test_the_pages_on_surveys_run_from_a_mosaic_to_its_luminosity_function(cli, tmp_path, monkeypatch):
    """On a small, crowded sky. The benchmark runs the page as it is written, and judges its result."""
    monkeypatch.chdir(tmp_path)
    [commands] = blocks("guide/luminosity-function.md", "sh")
    commands = commands.replace("4 --shape 3681 110 110", "2 --shape 400 56 56 --set population=6")
    for line in (
        commands.replace(" sky-03.fits sky-04.fits", "").replace("count 800", "count 25").splitlines()
    ):
        assert cli(*line.split()[1:]).status == 0
    assert run_blocks("guide/luminosity-function.md")["observed"].sum() > 3
    assert (tmp_path / "luminosity-function.png").is_file()
    assert run_blocks("guide/completeness.md")["over_the_field"][-1] > 0.5
    exec(blocks("guide/surveys.md", "python")[0], {})


def test_links_outside_the_manual_lead_somewhere():
    """Sphinx checks those within it."""
    targets = re.findall(r"\]\(([^)#:]+)[)#]", (ROOT / "README.md").read_text("utf-8"))
    for path in (*(ROOT / "muse_empbh").rglob("*.py"), *(ROOT / "pipelines").iterdir()):
        targets += re.findall(r"\b(?:docs|data)/[\w/-]+\.md", path.read_text("utf-8"))
    assert len(targets) > 10
    assert [target for target in targets if not (ROOT / target).exists()] == []
