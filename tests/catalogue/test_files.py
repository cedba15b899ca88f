import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from muse_empbh import InputError, detect
from muse_empbh.catalogue import extrema_file, read_result
from muse_empbh.pipeline import load_recipe, reselect, run_recipe
from muse_empbh.report import write_report

VERSION_1 = Path(__file__).parent / "format-1"
PROMISED = "ID SOURCE_ID RA DEC LBDA_OBS X_PIX Y_PIX Z_PIX SCORE PVALUE QVALUE PURITY EMPBH ORIGIN FLAGS"


@pytest.fixture
def folder(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "copy")


@pytest.mark.parametrize("alpha", [0.2, 0.001])
def test_astropy_verifies_the_files_without_a_warning(small_cube, tmp_path, alpha):
    result = run_recipe(small_cube, load_recipe(set=["select.obvious=none"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        reselect(result, alpha).write(tmp_path)
        with fits.open(tmp_path / "extrema.fits") as hdus:
            hdus.verify("exception")
        with fits.open(tmp_path / "catalogue.fits", checksum=True) as hdus:
            hdus.verify("exception")
            assert {(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus} == {(1, 1)}
            assert set(PROMISED.split()) <= set(hdus["LINES"].columns.names)
            assert bool(len(hdus["LINES"].data)) == (alpha == 0.2)
            for hdu in hdus[1:]:
                assert len(hdu.header["TCOMM*"]) == len(Table.read(hdu).columns)


def test_mpdaf_reads_the_sources(small_run):
    from mpdaf.sdetect import Catalog

    catalog = Catalog.read(small_run / "catalogue.fits", hdu="SOURCES")
    assert set(catalog["ID"]) == set(read_result(small_run).lines["SOURCE_ID"])
    assert catalog.to_skycoord()[0].ra.deg == catalog["RA"][0]


def test_a_result_comes_back_as_it_was_written(small_cube, tmp_path, monkeypatch, assert_same_tables):
    monkeypatch.setattr(extrema_file, "_ROWS", 37)
    cube = shutil.copy(small_cube, tmp_path / f"l'étoile 12:30 [b] {'long' * 20}.fits")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = detect(cube)
        result.write(tmp_path / "out")
    back = read_result(tmp_path / "out" / "catalogue.fits")

    assert_same_tables(result, back, ("lines", "sources", "candidates", "symmetry"))
    assert dict(back.header) == dict(result.header)
    assert (back.input_path, back.grid.name, back.recipe) == (cube, cube.name, result.recipe)
    assert back.lines["LBDA_OBS"].unit == "Angstrom"
    assert back.lines["SCORE"].description == result.lines["SCORE"].description
    assert back.extrema.templates == result.extrema.templates
    np.testing.assert_allclose(back.grid.wcs.all_pix2world(3, 9, 0), result.grid.wcs.all_pix2world(3, 9, 0))
    np.testing.assert_array_equal(back.background.mask, result.background.mask)
    for name in ("maxima", "minima"):
        table = fits.getdata(tmp_path / "out" / "extrema.fits", name)
        for field, column in {"score": "SCORE", "x": "X_PIX", "y": "Y_PIX", "z": "Z_PIX"}.items():
            expected = getattr(getattr(result.extrema, name), field)
            np.testing.assert_array_equal(table[column], expected)
            np.testing.assert_array_equal(getattr(getattr(back.extrema, name), field), expected)


@pytest.mark.parametrize("name", ["catalogue.fits", "extrema.fits"])
@pytest.mark.parametrize("damage", ["flipped", "cut", "emptied", "removed"])
def test_a_damaged_result_is_refused_by_name(folder, name, damage):
    data = bytearray((folder / name).read_bytes())
    with fits.open(folder / name) as hdus:
        data[hdus[1].fileinfo()["datLoc"] + 2] ^= 1
    (folder / name).unlink()
    if damage != "removed":
        (folder / name).write_bytes({"flipped": data, "cut": data[:7000], "emptied": b""}[damage])
    with pytest.raises(InputError, match=name):
        read_result(folder)


def test_a_newer_format_is_refused_by_name(folder):
    fits.setval(folder / "catalogue.fits", "FORMATV", value=3)
    with pytest.raises(InputError, match=r"format version 3 .* Upgrade"):
        read_result(folder)


def test_a_result_of_format_version_1_still_opens(tmp_path):
    stored = fits.getdata(VERSION_1 / "catalogue.fits", "LINES")
    result = read_result(VERSION_1)
    assert result.header["FORMATV"] == 1
    assert list(result.lines["FLUX"]) == list(stored["FLUX"])

    again = reselect(result, method="origin")
    assert len(again.lines) == result.header["NORIGIN"] >= 12
    np.testing.assert_allclose(again.lines["RA"][:12], stored["RA"][:12], rtol=0, atol=1e-9)
    assert np.isfinite([again.lines["P_REAL"][0], again.sources["Z_BEST"][0]]).all()
    again.write(tmp_path)
    write_report(result, tmp_path / "old.html")
    assert (tmp_path / "old.html").read_text().count('<tr id="source-') == len(result.sources)


def test_a_result_of_format_version_2_still_opens():
    folder = VERSION_1.with_name("format-2")
    result, stored = read_result(folder), fits.getdata(folder / "catalogue.fits", "SOURCES")
    assert len(result.expected) == len(fits.getdata(folder / "catalogue.fits", "EXPECTED")) > 12
    again = reselect(result, per="source")
    assert len(again.sources) == result.header["NSOURCES"] >= 12
    assert result.sources["Z_BEST"].tolist() == stored["Z_BEST"].tolist()
    # A new selection takes each redshift from the fitted centre of its line, which moves it a little.
    shifts = (1 + again.sources["Z_BEST"].value) / (1 + stored["Z_BEST"][:10, None]) - 1
    assert np.nanmin(np.abs(shifts), axis=1).max() < 3e-4
