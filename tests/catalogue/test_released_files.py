"""What users stored with release 546fb70 opens whole. The samples are from scripts/make_format_sample.py."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from muse_empbh.inspection.inspection import open_inspection
from muse_empbh.pipeline import Recipe, read_result, reselect
from muse_empbh.report import write_report

HERE = Path(__file__).parent
RELEASE = HERE / "release-546fb70"

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")


@pytest.mark.parametrize("sample", ["sources", "nebulae"])
def test_every_table_and_image_survives_reading_and_writing(sample, tmp_path):
    read_result(RELEASE / sample).write(tmp_path)
    for path in (RELEASE / sample).glob("*.fits"):
        with fits.open(path) as stored, fits.open(tmp_path / path.name) as written:
            for hdu in stored[1:]:
                if hdu.is_image:
                    np.testing.assert_array_equal(written[hdu.name].data, hdu.data, err_msg=hdu.name)
                    continue
                for name in hdu.columns.names:
                    np.testing.assert_array_equal(written[hdu.name].data[name], hdu.data[name], err_msg=name)


@pytest.mark.parametrize("sample", ["sources", "nebulae"])
def test_a_stored_result_can_be_tested_again_and_reported(sample, tmp_path):
    stored = fits.getdata(RELEASE / sample / "catalogue.fits", "LINES")
    again = reselect(read_result(RELEASE / sample))
    for name in ("X_PIX", "Y_PIX", "Z_PIX", "QVALUE", "FLUX"):
        np.testing.assert_array_equal(again.lines[name], stored[name])
    write_report(again, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count('<tr id="source-') == len(again.sources) > 0


@pytest.mark.parametrize(
    "path", sorted(HERE.rglob("*.toml")), ids=lambda path: path.relative_to(HERE).as_posix()
)
def test_a_stored_recipe_keeps_each_value_or_says_that_it_no_longer_acts(path):
    stored = tomllib.loads(path.read_text("utf-8"))
    recipe = Recipe.from_toml(path.read_text("utf-8"))
    now, notes = tomllib.loads(recipe.to_toml()), " ".join(recipe.notes)
    for stage in stored["stages"]:
        if stage not in recipe.names:
            assert repr(stage) in notes
            continue
        for key, value in stored.get(stage, {}).items():
            if f"{stage}.{key}" in ("exposures.files", "counterparts.file"):
                assert len(np.atleast_1d(now[stage][key])) == len(np.atleast_1d(value))  # made absolute
            else:
                assert now[stage].get(key) == value or f"{stage}.{key}" in notes


def test_stored_decisions_still_lie_on_their_sources(cli, tmp_path):
    run = shutil.copytree(RELEASE / "sources", tmp_path / "run")
    assert cli("inspect", run, "--export", tmp_path / "open.fits").status == 0
    [kept] = Table.read(tmp_path / "open.fits", "SOURCES")
    assert (kept["ID"], kept["CONFID"], kept["Z_VET"], kept["INSPECTOR"]) == (1, 2, 3.1, "b")
    ledger = open_inspection(run, False, None).ledger
    assert ledger.verdict(0).entry.comment == "Lyα, skewed"
    np.testing.assert_array_equal(ledger.grades()[:3], [2, -1, np.nan])


def test_a_stored_blind_inspection_is_still_finished_and_has_the_same_decoys(tmp_path):
    blind = open_inspection(shutil.copytree(RELEASE / "sources", tmp_path / "run"), True, None)
    assert (blind.ledger.is_finished, blind.ledger.unplaced) == (True, set())
    # Its inspector gave 2 to each peak, and 0 to each decoy.
    np.testing.assert_array_equal(blind.ledger.grades() == 0, blind.outcome.decoy)
    assert blind.outcome.kept.sum() >= len(blind.result.sources)
