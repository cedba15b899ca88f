"""What the command says: its help, its verdict, and the remedies that its messages offer."""

import ast
import json
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import muse_empbh
from muse_empbh import read_result
from muse_empbh.cli import commands
from muse_empbh.cli.summary import print_summary
from muse_empbh.completeness import CompletenessParameters
from muse_empbh.cube import LoadParameters, write_cube
from muse_empbh.pipeline.registry import BUILT_IN, find_stage
from muse_empbh.report.verdict import judge
from muse_empbh.simulate import simulate

PACKAGE = Path(muse_empbh.__file__).parent


def test_the_help_lists_every_command_once_with_the_statistical_ones_apart(cli):
    text = cli("--help").out
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    assert sorted(re.findall(r"^  ([a-z]+)  ", text, re.M)) == sorted(names)
    assert re.findall(r"^  ([a-z]+)  ", text.partition("Statistics on")[2], re.M) == ["test", "plan"]
    exposures = cli("detect", "--help").out.partition("Single exposures:")[2].partition("\n\n")[0]
    assert re.findall(r"^  (--[a-z-]+)", exposures, re.M) == ["--exposure", "--offset-list"]


def test_every_flag_and_parameter_that_a_message_names_exists():
    texts = " ".join(
        node.value
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and ">>>" not in node.value
    )
    surface = runpy.run_path(str(PACKAGE.parent / "scripts" / "store_surface.py"))
    flags = {key.split()[1] for key in surface["flags"]()} | {"--help", "--version", "--plugin"}
    named = set(re.findall(r"(?<![\w`-])--(?:id|[a-z][a-z-]+[a-z])(?![\w-])", texts))
    assert len(named) > 30
    assert named - flags == set()

    models = {name: find_stage(name).parameters for name in BUILT_IN}
    models |= {"load": LoadParameters, "completeness": CompletenessParameters}
    settings = re.findall(r"\b[Ss]et ([a-z_]+)\.([a-z_]+)", texts)
    assert len(settings) > 20
    assert [
        pair for pair in settings if pair[0] in models and pair[1] not in models[pair[0]].model_fields
    ] == []


def test_the_suggested_next_commands_run_as_they_are_printed(cli, small_cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = cli("detect", small_cube, "-o", "my run", "--no-report")
    for _ in range(2):
        [command] = re.findall(r"^    muse-empbh (.*)", run.out, re.M)
        run = cli(*shlex.split(command), "--no-report")
    assert (read_result("by-source").header["PER"], read_result("purer").header["ALPHA"]) == ("source", 0.1)


@pytest.mark.parametrize(
    ("note", "answer"), [("Faint lines are lost.", "Yes"), ("The real FDR may be higher.", "With care")]
)
def test_only_a_warning_on_the_purity_withdraws_the_trust(small_run, note, answer):
    result = read_result(small_run)
    result.provenance["NOTES"] = [json.dumps([note])] * len(result.provenance)
    assert judge(result).figures[2].value.startswith(answer)


def test_a_simulated_null_sample_is_trusted_only_with_care(cli, tmp_path):
    write_cube(simulate((400, 32, 32), 1, emitters=3, min_snr=9).cube, tmp_path / "cube.fits")
    run = cli("detect", tmp_path / "cube.fits", "-o", tmp_path / "run", "--recipe", "blackbox", "--no-report")
    assert "trusted? With care." in run.said


def test_the_mock_demo_sets_the_truth_beside_the_stated_purity(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("muse_empbh.cli.commands.demo._MOCK_SHAPE", (1200, 64, 64))
    run = cli("demo", "--mock", "-o", tmp_path, "--alpha", 0.5)
    lines, truth = read_result(tmp_path).lines, Table.read(tmp_path / "mock.fits", "TRUTH")
    lines.sort("SCORE", reverse=True)
    leads = lines[np.unique(lines["SOURCE_ID"], return_index=True)[1]]
    dx, dy, dz = (leads[name].value[:, None] - truth[name].value for name in ("X_PIX", "Y_PIX", "Z_PIX"))
    false = int(np.sum(~((np.hypot(dx, dy) <= 4) & (np.abs(dz) <= 5)).any(axis=1)))
    assert 0 < false < len(leads)
    assert f"False in truth: {false} of the {len(leads)} sources" in run.said
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (f"{false} of the {len(leads)} sources" in page, page.count(">not real<")) == (True, false)

    before = (tmp_path / "mock.fits").stat().st_mtime_ns
    assert cli("demo", "--mock", "-o", tmp_path).status == 2
    assert (tmp_path / "mock.fits").stat().st_mtime_ns == before


@pytest.mark.parametrize(
    "name", ["format-1", "format-2", "release-546fb70/sources", "release-546fb70/nebulae"]
)
def test_a_result_of_an_earlier_release_gets_all_four_answers(name, capsys):
    result = read_result(PACKAGE.parent / "tests" / "catalogue" / name)
    print_summary(result, "old")
    said = capsys.readouterr().out
    assert re.findall(r"^(Found|Expected|Can this|Next)", said, re.M) == [
        "Found",
        "Expected",
        "Can this",
        "Next",
    ]
    assert f"{len(result.lines)} emission line" in said
