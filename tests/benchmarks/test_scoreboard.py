import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from benchmarks.scoreboard.contenders import ROOT
from benchmarks.scoreboard.fields import Truth
from benchmarks.scoreboard.judging import Score, judge
from benchmarks.scoreboard.purity import expected_error, purity_holds
from benchmarks.scoreboard.situations import SITUATIONS
from benchmarks.scoreboard.tables import purity_failures
from muse_empbh import empbh
from muse_empbh._data import fitted_constants, read_data
from scripts.refit_constants import package_with


def test_five_wholly_false_catalogues_and_five_clean_ones_are_not_pure():
    assert not purity_holds([0] * 5 + [60] * 5, [60] * 5 + [0] * 5, 0.2, errors=3)
    assert purity_holds([60] * 10, [15] * 10, 0.2, errors=0.01)


def test_the_expected_error_is_the_scatter_of_empbh():
    rng, shares = np.random.default_rng(0), []
    for _ in range(400):
        kept = empbh(np.r_[np.full(100, 9.0), rng.random(2600)], rng.random(2000), 0.2).rejected
        shares.append(kept[100:].sum() / kept.sum())
    # 400 draws give a standard deviation to 3.5 %.
    assert expected_error([100], 0.2) == pytest.approx(np.std(shares), rel=0.11)


def test_a_catalogue_is_judged_row_by_row(monkeypatch):
    monkeypatch.setattr("benchmarks.scoreboard.judging._FEWEST_FLUXES", 1)
    names = ("X_PIX", "Y_PIX", "Z_PIX", "FLUX")
    true = Table(
        rows=[(10, 10, 100, 50, 20, 1), (10, 10, 400, 9, 5, 1), (40, 9, 70, 9, 5, 0)],
        names=(*names, "SNR", "OBJECT_ID"),
    )
    rows = [
        (10, 10, 100, 55, 20, 0.01, 1),
        (11, 10, 101, 20, 9, 0.01, 1),  # a repeat
        (10, 10, 400, 30, 6, 0.1, 1),
        (30, 30, 300, 9, 5, 0.1, 2),  # false
        (30, 30, 600, 9, 5, 0.1, 3),  # on emission that the truth does not list
    ]
    lines = Table(rows=rows, names=(*names, "SCORE", "QVALUE", "SOURCE_ID"))
    lines["OBVIOUS"], lines["LBDA_OBS"] = False, 5000 + lines["Z_PIX"]
    sources = Table(rows=[(10, 10, 0.5), (30, 30, 1.0)], names=("X_PIX", "Y_PIX", "Z_BEST"))
    truth = Truth(true, galaxies=[(10, 10, 0.501), (30, 30, 3.0)], unlisted=[(5590, 5610)])
    score = judge(lines, sources, False, 1.0, truth, per_source=False)
    assert score[:7] == (3, 1, 1, 0, 3, 1, 1)
    assert score.flux_bias == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("before", "after", "fails"),
    [(None, 15, False), (None, 60, True), (15, 60, True), (60, 60, False), (60, 90, True)],
)
def test_the_gate_fails_on_a_new_or_grown_fault_alone(before, after, fails):
    def scores(false):
        return {"field": [Score(60, false + seed % 2, 50, 0) for seed in range(6)]}

    assert purity_failures(scores(after), before and scores(before)) == (["field"] if fails else [])


def test_the_command_compares_two_recipes_on_the_same_fields(tmp_path):
    (tmp_path / "strict.toml").write_text("[select]\nmin_score = 99\nobvious = 'none'\n")
    command = [sys.executable, "-m", "benchmarks.scoreboard", ".", f".:{tmp_path / 'strict.toml'}"]
    options = ["--only", "^faint lines", "--seeds", "2", "--processes", "1"]
    out = subprocess.check_output([*command, *options], cwd=Path(__file__).parents[2], text=True)
    usual, strict, change = (
        float(row.split("|")[4].split()[0]) for row in out.splitlines() if row.startswith("| faint")
    )
    assert (usual > 15, strict, change) == (True, 0, -usual)


def test_the_table_of_fitted_constants_holds_just_those_that_the_code_reads():
    source = "".join(path.read_text() for path in (ROOT / "muse_empbh").rglob("*.py"))
    table = read_data("fitted_constants")
    assert sorted(table["NAME"]) == sorted(re.findall(r'\bfitted\("([^"]+)"\)', source))
    assert fitted_constants() == dict(table.iterrows("NAME", "VALUE"))
    for judged_by, situations in table.iterrows("JUDGED_BY", "JUDGED_ON"):
        if judged_by.endswith(".py"):
            assert (ROOT / judged_by).is_file()
        else:
            assert judged_by in Score._fields
            assert all(any(re.search(part, name) for name in SITUATIONS) for part in situations.split("|"))


def test_a_trial_of_a_constant_changes_it_in_a_copy_alone(tmp_path):
    tree = package_with(tmp_path, "grouping.leeway", 3.5)
    tables = Table.read(tree / "data/fitted_constants.ecsv"), read_data("fitted_constants")
    changed = tables[0][tables[0]["VALUE"] != tables[1]["VALUE"]]
    assert list(changed.iterrows("NAME", "VALUE")) == [("grouping.leeway", 3.5)]
