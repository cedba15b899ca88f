import re
import runpy
import shlex
from pathlib import Path

from muse_empbh.pipeline import load_recipe

ROOT = Path(__file__).parent.parent


def blocks(page):
    """The language and text of each block of code."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.M | re.S)


def test_the_tutorial_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    for language, code in blocks("tutorial.md"):
        if language == "python":
            exec(code, variables)
        else:
            program, *arguments = shlex.split(code)
            assert (program, cli(*arguments).status) == ("muse-empbh", 0)
    assert variables["true"] > len(variables["result"].lines) / 2
    assert (tmp_path / "run" / "report.html").is_file()


def test_the_reference_page_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["reference"](), "run scripts/make_reference.py"


def test_the_examples_of_the_recipes_page_work(tmp_path):
    examples = dict(blocks("recipes.md"))
    (tmp_path / "mine.toml").write_text(examples["toml"])
    assert load_recipe(tmp_path / "mine.toml")["select"].params.candidates == 200
    tested = (ROOT / "tests" / "pipeline" / "plugin" / "tiny_stages.py").read_text()
    assert examples["python"][examples["python"].index("class ") :] in tested


def test_the_stages_run_alone_as_the_architecture_page_shows():
    variables = {}
    exec(dict(blocks("architecture.md"))["python"], variables)
    maxima = variables["extrema"].maxima
    assert abs(variables["cube"].wavelength[maxima.z[maxima.score.argmax()]] - 4859) < 2


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
