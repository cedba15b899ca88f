"""Each reason for a missing row, on a field in which it was put there on purpose."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.table import Table, vstack

from muse_empbh import InputError, MuseEmpbhWarning, read_result
from muse_empbh.cube import sky_position
from muse_empbh.explain import explain
from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.simulate import inject, simulate, truth_table

PLACES = {
    "bright": (12, 12, 5000, 40),
    "beside": (18, 12, 5000, 14),
    "faint": (30, 30, 5100, 4.6),
    "spike": (30, 12, 4900, 0),
    "blank": (12, 30, 4870, 0),
    "masked": (38, 20, 5000, 0),
    "outside": (99, 20, 5000, 0),
    "too red": (20, 20, 7000, 0),
}


@pytest.fixture(scope="module")
def field():
    table = Table(rows=list(PLACES.values()), names=("X_PIX", "Y_PIX", "LBDA_OBS", "SNR"), dtype=[float] * 4)
    cube = simulate((400, 44, 44), 2, emitters=0, edges=False).cube
    others = Table(
        {"X_PIX": [5, 15, 25] * 3, "Y_PIX": np.repeat([5, 20, 38], 3), "LBDA_OBS": [5200] * 9, "SNR": [9] * 9}
    )
    lines = truth_table(cube, vstack([table[table["SNR"] > 0], others]))

    def add_spike(start, flux, weight):
        if start <= 120 < start + len(flux):
            flux[120 - start, 12:14, 30:32] += 12 / np.sqrt(weight[120 - start, 12, 30])

    mask = np.zeros((44, 44), bool)
    mask[:, 36:] = True
    recipe = load_recipe(set={"nuisance.spike_threshold": 0}, mask=mask)
    return table, lines, run_recipe(inject(cube, lines).then(add_spike).in_memory(), recipe)


def test_each_place_gets_its_reason_and_its_flux(field):
    table, lines, result = field
    rows = dict(zip(PLACES, result.explain(table).table, strict=True))
    reasons = (
        "listed",
        "merged",
        "below threshold",
        "vetoed",
        "no peak",
        "masked",
        "off the field",
        "off the field",
    )
    assert tuple(row["REASON"] for row in rows.values()) == reasons
    [listed] = result.lines[result.lines["ID"] == rows["bright"]["LINE_ID"]]
    assert (listed["X_PIX"], listed["FLUX"]) == (12, rows["bright"]["FLUX"])
    assert f"row {listed['ID']} of LINES" in rows["beside"]["TEXT"]
    assert (rows["spike"]["RULE"], np.isnan(rows["spike"]["SCORE_LEFT"])) == ("sharp", True)
    for name, true in (("beside", lines["FLUX"][1]), ("faint", lines["FLUX"][2]), ("blank", 0)):
        assert rows[name]["FLUX"] == pytest.approx(true, abs=3 * rows[name]["FLUX_ERR"])
    assert "a line is fainter than" in rows["blank"]["TEXT"]
    assert np.isnan(rows["masked"]["FLUX"])


def test_a_peak_that_repeats_an_unlisted_one_gets_the_answer_of_that_one(field):
    result = field[2]
    repeats = result.extrema.vetoed[result.extrema.vetoed["RULE"] == "repeat"]
    faint = repeats[(repeats["SIGN"] > 0) & (repeats["SCORE"] > 3.1) & (repeats["VALUE"] < 4)]
    rows = result.explain(faint["X_PIX", "Y_PIX", "Z_PIX"]).table
    assert set(rows["REASON"]) == {"below threshold"}
    assert np.all(rows["SCORE"] > faint["SCORE"])


@pytest.mark.parametrize("per", ["line", "source"])
def test_the_level_that_it_names_is_the_least_that_keeps_a_candidate(field, per):
    result = field[2].select(per=per)
    candidate = result.candidates[0]
    [row] = result.explain(candidate["ID"]).table
    named = float(row["TEXT"].split("kept at α = ")[1].split(". ")[0])

    def is_kept(alpha):
        lines = result.select(alpha).lines
        return bool(np.any((lines["Z_PIX"] == candidate["Z_PIX"]) & (lines["X_PIX"] == candidate["X_PIX"])))

    assert (row["REASON"], is_kept(named), is_kept(0.9 * named)) == ("below threshold", True, False)


def test_a_place_may_be_given_in_any_form_and_be_drawn(field):
    result = field[2]
    sky = result.grid.wcs.pixel_to_world(12, 12)
    found = result.explain(sky, 500 * units.nm)
    assert found.table["LINE_ID"] == result.explain((12, 12)).table["LINE_ID"] == 1
    titles = [ax.get_title() for ax in found.plot().axes if ax.get_title()]
    assert titles == ["as loaded", "after variance", "after continuum", "after noise", "after nuisance"]
    assert result.select(wavelength=(5050, 5200)).explain((12, 12), 5000).table["REASON"] == "not tested"
    with pytest.raises(InputError, match="There is no row 999"):
        result.explain(999)


def test_the_command_prints_draws_and_saves(small_run, cli, tmp_path):
    line, grid = (result := read_result(small_run)).lines[1], result.grid
    ra, dec = sky_position(grid.wcs, line["X_PIX"], line["Y_PIX"])
    files = "--plot", tmp_path / "a.png", "-o", tmp_path / "a.csv"
    run = cli("explain", small_run, "--sky", ra, dec, "--wavelength", line["LBDA_OBS"], *files)
    assert (run.status, "It is row 2 of LINES" in run.out) == (0, True)
    assert Table.read(tmp_path / "a.csv")["LINE_ID"].tolist() == [2]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "one of --sky, --pixel, --id and --table" in cli("explain", small_run).err


def test_a_result_of_an_earlier_release_is_explained_without_its_cube_and_says_so(tmp_path):
    old = read_result(shutil.copytree(Path(__file__).parents[1] / "catalogue" / "format-2", tmp_path / "old"))
    for result in (old, old.select(0.1)):
        with pytest.warns(MuseEmpbhWarning) as caught:
            assert explain(result, 1).table["REASON"] == "listed"
        assert "made by muse-empbh 0.2.0" in str(caught[0].message)
        assert "is not there" in str(caught[1].message)
