import contextlib
import os
import re
import runpy
import shlex
import sys
from glob import glob
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from benchmarks.scoreboard.situations import make_field
from muse_empbh.cli import main
from muse_empbh.cube import load_cube
from muse_empbh.inspection import server
from muse_empbh.pipeline import check_signs, read_result
from scripts.run_guide import DOCS, PAGES, blocks, run_page

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")

ROOT = DOCS.parent
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))
README = (ROOT / "README.md").read_text("utf-8")
SMALLER = {
    "--shape 3681 100 100": "--shape 1200 56 56 --set population=3",
    "--shape 1800 120 120": "--shape 300 70 70 --set nebulae=3 --set min_nebula_snr=25",
    "4 --shape 3681 80 80": "2 --shape 300 44 44 --set population=6",
    "4 --shape 3681 110 110": "2 --shape 400 56 56 --set population=6",
    "--shape 1200 64 64": "--shape 400 40 40",
    "emitters=90 --set cosmic_rays=40": "emitters=30 --set min_snr=6 --set cosmic_rays=10",
    " sky-03.fits sky-04.fits": "",
    "--count 200": "--count 20",
    "--count 800": "--count 25",
    "--export vetted-blind.fits": "--export vetted-blind.fits --finish",
}
"""What is changed in the guide's commands, so that they run quickly and ask nothing."""


def smaller(command):
    for written, replacement in SMALLER.items():
        command = command.replace(written, replacement)
    return command


def shell(command):
    """Run it in this process, with the shell's quotes, comments and globs."""
    words = shlex.split(smaller(command), comments=True)
    words = [name for word in words for name in (f"'{word}'" not in command and sorted(glob(word))) or [word]]
    with pytest.raises(SystemExit) as end:
        main(words[1:])
    assert (words[0], end.value.code or 0) == ("muse-empbh", 0), command


def accept_everything(service, listener, ready):
    """It stands in for the server and its user. The page has its own tests, in a browser."""
    ready("the address")
    for index in range(len(service._inspection.subjects)):
        service._inspection.ledger.decide("me", index, {"grade": 3})


@pytest.fixture(scope="module")
def folder(tmp_path_factory, packed_run):
    """The reader's folder, in which they have run the pages that the others build on."""
    folder = tmp_path_factory.mktemp("guide")
    (folder / "origin-run").symlink_to(packed_run)
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setattr("muse_empbh.cli.commands.demo._MOCK_SHAPE", (400, 40, 40))
        for page in PAGES[:3]:
            run_page(page, shell, {})
    return folder


def python_of(page):
    variables = {}
    for language, code in blocks(DOCS / page):
        if language == "python":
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
    # The demo cannot be made smaller from here, and is run with the rest of the guide.
    notebook.cells = [cell for cell in notebook.cells if not cell.source.startswith("!muse-empbh demo")]
    for cell in notebook.cells:
        cell.source = smaller(cell.source)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.data["text/html"] for output in outputs if "data" in output]
    true, false = re.search(r"(\d+) true lines and (\d+)", str(outputs)).groups()
    assert int(true) > 2 * int(false)
    assert f"{int(true) + int(false)} emission lines in" in shown[0]


def test_the_first_pages_write_the_files_that_they_name(folder):
    assert PAGES[:3] == ["tutorial", "lines", "galaxies"]
    for name in ("demo/report.html", "results/detections.reg", "why.png", "results/cubes/snr.fits"):
        assert (folder / name).is_file()
    assert read_result(folder / "deeper").header["PER"] == "source"


def written(*names):
    return lambda made: all(Path(name).exists() for name in names)


def has_a_line_at_4859(made):
    maxima = made["extrema"].maxima
    return abs(made["cube"].wavelength[maxima.z[maxima.score.argmax()]] - 4859) < 2


def is_red(made):
    check_signs(made["voxel_snr"], replaces="filter", cube="cube.fits")
    result = read_result("red-again")
    searched = np.count_nonzero(load_cube("cube.fits").read(200)[1])  # from 5000 Å
    return result.lines["LBDA_OBS"].min() >= 5000 and result.header["VOLTEST"] == searched


OUTCOMES = {
    "targets": (
        written("oii.ecsv", "target.png", "distant/stack.png"),
        lambda made: made["measured"].targets["ID"].tolist() == made["targets"]["ID"].tolist(),
        lambda made: made["stacked"].header["NKNOWN"] > 0,
    ),
    "nebulae": (lambda made: np.isfinite(made["maps"].velocity).any(),),
    "vetting": (written("vetted.fits", "vetted-blind.fits", "galaxies/decisions.sqlite"),),
    "purity": (
        lambda made: glob("results/**/ranked-scores.pdf", recursive=True),
        lambda made: len(read_result("strict").lines) < len(read_result("results").lines),
    ),
    "completeness": (written("selection/completeness.png"), lambda made: made["chance"][-1] > 0.5),
    "surveys": (written("mosaic/survey.fits"), lambda made: len(made["unique"].sources) > 0),
    "origin": (written("check/crossval.html", "comparison/comparison.fits"),),
    "exposures": (
        written("confirmed/confirmation.fits"),
        lambda made: len(read_result("cleaned").extrema.sightings.dropped) > 0,
    ),
    "luminosity-function": (written("luminosity-function.png"), lambda made: made["observed"].sum() > 3),
    "python": (
        lambda made: made["result"].header["ALPHA"] == 0.1,
        lambda made: made["blue"].header["LBDAMAX"] == pytest.approx(5200, abs=1.25),
        lambda made: len(made["forced"].targets) == len(made["mock"].truth),
    ),
    "recipes": (
        has_a_line_at_4859,
        lambda made: len(read_result("wider").candidates) == 200,
        lambda made: len(read_result("again").lines) == len(read_result("results").lines),
    ),
    "plugins": (is_red,),
    "scores": (written("found.csv"), lambda made: made["found"].rejected[:50].sum() > 40),
}
"""What must be true once a page has run, given its variables."""


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the empty bins of so small a sky
@pytest.mark.parametrize("page", [page for page in PAGES[3:] if blocks(DOCS / "guide" / f"{page}.md")])
def test_every_command_and_snippet_of_the_guide_runs(folder, page, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(server, "serve", accept_everything)
    run_page(page, shell, variables := {})
    assert [place for place, holds in enumerate(OUTCOMES[page]) if not holds(variables)] == []


def test_the_guide_has_no_page_or_code_that_those_tests_would_miss():
    pages = list((DOCS / "guide").glob("*.md"))
    assert sorted(path.stem for path in pages) == sorted(PAGES)
    assert {language for path in pages for language, _ in blocks(path)} == {"sh", "python", "toml", "ini"}


def test_the_examples_on_mocks_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in blocks(DOCS / "mocks.md"):
        if language == "sh":
            shell(code)
    assert (tmp_path / "more.fits").is_file()
    assert python_of("mocks.md")["outcome"].n_true > 10


def test_the_situation_of_the_contributors_page_adds_its_ghost():
    field = make_field("faint lines", 0, (400, 40, 40))
    before = field.flux.copy()
    python_of("contributing.md")["ghost"](field)
    assert np.max(field.flux - before) == pytest.approx(0.3 * field.noise, rel=0.01)


def test_the_figures_of_the_readme_are_those_of_the_validation():
    figures = re.findall(r"\d\.\d+(?: ± \d\.\d+)?", "".join(re.findall(r"^\|.*", README, re.M)))
    assert len(figures) > 6
    assert [
        each
        for each in figures
        if f" {each} " not in (DOCS / "validation.md").read_text("utf-8").replace("*", "")
    ] == []


def test_links_outside_the_manual_lead_somewhere():
    """Sphinx checks those within it."""
    targets = re.findall(r"\]\(([^)#:]+)[)#]", README)
    for path in (*(ROOT / "muse_empbh").rglob("*.py"), *(ROOT / "pipelines").iterdir()):
        targets += re.findall(r"\b(?:docs|data)/[\w/-]+\.md", path.read_text("utf-8"))
    assert len(targets) > 10
    assert [target for target in targets if not (ROOT / target).exists()] == []
