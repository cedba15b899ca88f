"""The command ``extract``: the tables that it reads, and the file that it writes."""

import json

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from muse_empbh import InputError, read_result
from muse_empbh.cube import example_path
from muse_empbh.extract import extract, read_extraction
from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.tables.objects import ObjectList

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")


def test_every_row_comes_back_in_order_with_its_own_columns(small_mock, small_cube, small_run, cli, tmp_path):
    (first, second), corner = small_mock.truth[:2], small_mock.cube.wcs.pixel_to_world_values(0, 0)
    rows = [
        "id,ra,dec,mag,z,score,name",
        f"7,{first['RA']},{first['DEC']},25.1,{first['LBDA_OBS'] / 3727.4 - 1},1,<b>é",
        f",{second['RA']},{second['DEC']},>29.5,-99,2,b",
        "9,10.0,10.0,...,0.3,3,far",
        "10,,,24,,4,nowhere",
        f"11,{corner[0]},{corner[1]},24,0.3,5,corner",
    ]
    (tmp_path / "hst.csv").write_text("\n".join(rows), "utf-8")
    run = cli("extract", small_cube, tmp_path / "hst.csv", "-o", tmp_path, "--result", small_run, "--stack")
    assert (run.status, "2 of 5 targets have emission lines" in run.out) == (0, True)

    targets = Table.read(tmp_path / "targets.fits", "TARGETS")
    assert targets["id"].tolist() == [7, None, 9, 10, 11]
    assert targets["mag"].tolist() == ["25.1", ">29.5", "...", "24", "24"]
    assert targets["INPUT_score"].tolist() == targets["TARGET"].tolist() == [1, 2, 3, 4, 5]
    assert targets["DETECTED"].tolist() == [True, True, False, False, False]
    assert targets["OFF_FIELD"].tolist() == [False, False, True, True, False]
    assert targets["MASKED"].tolist() == [False, False, False, False, True]
    assert targets["Z_KNOWN"].tolist()[:2] == [True, False]
    assert (targets["SOURCE_ID"] > 0).tolist() == [True, True, False, False, False]
    assert set(fits.getdata(tmp_path / "targets.fits", "FLUXES")["TARGET"]) == {1, 2}

    saved = read_extraction(tmp_path)
    assert np.isfinite(saved.spectra.flux).any(axis=1).tolist() == [True, True, False, False, False]
    np.testing.assert_allclose(saved.spectrum(1)["LBDA_OBS"], small_mock.cube.wavelength)
    assert saved.targets["id"].mask.tolist() == [False, True, False, False, False]
    assert saved.provenance["STAGE"][[0, -1]].tolist() == ["load", "extract"]
    assert json.loads(saved.provenance["COUNTS"][-1])["redshift_columns"] == ["z"]
    assert "&lt;b&gt;" in saved._repr_html_()
    assert (tmp_path / "stack.png").is_file()
    assert "already exists" in cli("extract", small_cube, tmp_path / "hst.csv", "-o", tmp_path).err


def test_the_numbers_depend_neither_on_the_threads_nor_on_a_finished_run(small_mock, small_cube, small_run):
    table = small_mock.truth["RA", "DEC"]
    table["Z"] = np.where(np.arange(12) % 2, small_mock.truth["LBDA_OBS"] / 3727.4 - 1, np.nan)
    anew, reused = extract(small_cube, table, threads=1), extract(None, table, result=small_run, threads=2)
    np.testing.assert_array_equal(anew.spectra.flux, reused.spectra.flux)
    np.testing.assert_array_equal(anew.targets["QVALUE"], reused.targets["QVALUE"])
    np.testing.assert_array_equal(anew.fluxes["FLUX"], reused.fluxes["FLUX"])
    positions = read_result(small_run).extract(SkyCoord(table["RA"], table["DEC"], unit=units.deg).galactic)
    np.testing.assert_allclose(positions.targets["X_CUBE"], small_mock.truth["X_PIX"], atol=1e-3)


def test_a_real_galaxy_has_the_fluxes_of_the_catalogue():
    result = run_recipe(example_path("abell478"), load_recipe(fwhm=1.0))
    found = result.extract(Table({"X_PIX": [20], "Y_PIX": [19], "z": [0.086]}))
    for name in ("HALPHA", "HBETA", "SII6717"):
        [ours], listed = (
            found.fluxes[found.fluxes["LINE"] == name],
            result.expected[result.expected["LINE"] == name][0],
        )
        assert (ours["FLUX"], ours["EW"]) == pytest.approx((listed["FLUX"], listed["EW"]), rel=0.01)


@pytest.mark.parametrize(
    ("columns", "redshifts", "errors"),
    [
        ({"z_spec": [1, -1], "z_phot": [2, 3.0]}, [1, 3], [np.nan, 0.2]),
        ({"Z": [1, 99], "e_Z": [1e-3, 1]}, [1, np.nan], [1e-3, np.nan]),
        ({"redshift": ["0.5", "..."], "z_err": [0.1, 0.1]}, [0.5, np.nan], [0.1, np.nan]),
        ({"Z_PIX": [5, 6]}, [np.nan, np.nan], [np.nan, np.nan]),
    ],
)
def test_redshifts_are_found_under_their_usual_names(columns, redshifts, errors):
    found = ObjectList(Table(columns), "table", "--{}").redshifts(2, None, None)
    np.testing.assert_allclose(found[:2], [redshifts, errors])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"ra": [10.0], "dec": [10.0]}, {}, "None of the 1 targets lies on the data"),
        ({"a": [1], "b": [2]}, {}, "no column of RA. Name one with --ra-column"),
        ({"X_PIX": [9], "Y_PIX": [9], "z": [24.5]}, {}, "holds no redshifts"),
        ({"X_PIX": [9], "Y_PIX": [9], "zphot": [1.0]}, {"stack": True}, "--stack needs redshifts"),
        ({"X_PIX": [9], "Y_PIX": [9]}, {"fwhm": 1.0}, "--result gives the recipe"),
        ({"X_PIX": [], "Y_PIX": []}, {}, "has no rows"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(small_run, tmp_path, table, options, message):
    with pytest.raises(InputError, match=message):
        extract(None, Table(table), result=small_run, output=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
