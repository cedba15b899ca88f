"""The whole path, on the four cubes that come with mpdaf."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from muse_empbh.catalogue import read_result
from muse_empbh.cube import example_path

OTHERS = example_path("udf").parent.parent / "obj"


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_demo_finds_the_lines_of_abell_478(cli, tmp_path):
    run = cli("demo", "-o", tmp_path, "--no-report")
    result = read_result(tmp_path)
    lines = result.lines
    assert run.status == 0
    assert run.err.count("--fwhm") == 1
    assert "trusted? Only the obvious lines." in run.said
    assert f"demo --mock -o {tmp_path / 'mock'}" in run.out
    # The demo names the obvious lines: Hβ, [O I], [N II], Hα, [N II] and [S II] at z = 0.086.
    known = 1.0858 * np.array([4861.3, 6300.3, 6548.1, 6562.8, 6583.5, 6716.4, 6730.8])
    np.testing.assert_allclose(np.sort(lines["LBDA_OBS"][lines["OBVIOUS"]]), known, atol=3)
    assert any("--fwhm" in note for note in result.notes)
    for wavelength in (7126, 7149, 7292, 7309):  # Hα, [N II] and the [S II] doublet
        assert np.any(abs(lines["LBDA_OBS"] - wavelength) <= 5), wavelength
    assert not np.any(abs(lines["LBDA_OBS"] - 5577) <= 5)

    wcs = WCS(fits.getheader(example_path("abell478"), "DATA"))
    expected = wcs.all_pix2world(lines["X_PIX"], lines["Y_PIX"], lines["Z_PIX"], 0)
    np.testing.assert_allclose([lines["RA"], lines["DEC"], lines["LBDA_OBS"] * 1e-10], expected, rtol=1e-9)
    assert result.sources["Z"][0] == pytest.approx(0.086, abs=0.001)


def test_the_one_line_of_the_ultra_deep_field_is_obvious(cli, tmp_path):
    run = cli("detect", example_path("udf"), "-o", tmp_path, "--no-report")
    result = read_result(tmp_path)
    [line] = result.lines
    assert abs(line["LBDA_OBS"] - 4859) < 3
    assert (line["OBVIOUS"], line["EMPBH"], result.header["NEMPBH"], result.header["NOBVIOUS"]) == (
        1,
        0,
        0,
        1,
    )
    assert "Found: 1 emission line in 1 source. The list holds only what is obvious" in run.said
    assert "keeps 0" not in run.said
    assert result.notes == ()


def test_without_that_rule_it_is_hidden_by_the_floor(cli, tmp_path):
    pure = "--no-report", "--set", "select.obvious=none"
    run = cli("detect", example_path("udf"), "-o", tmp_path / "empbh", *pure)
    result = read_result(tmp_path / "empbh")
    best = result.candidates[0]
    assert (run.status, len(result.lines)) == (0, 0)
    assert abs(best["LBDA_OBS"] - 4859) < 3
    assert np.hypot(best["X_PIX"] - 28.5, best["Y_PIX"] - 8.5) < 2
    assert "because of the resolution floor" in run.out
    assert f"{best['LBDA_OBS']:.1f}" in run.out

    cli("detect", example_path("udf"), "-o", tmp_path / "origin", *pure, "--method", "origin")
    assert read_result(tmp_path / "origin").lines["LBDA_OBS"][0] == best["LBDA_OBS"]


@pytest.mark.parametrize("name", ["CUBE.fits", "Central_Datacube_bkg.fits"])
def test_the_odd_cubes_give_a_result(cli, tmp_path, name):
    assert cli("detect", OTHERS / name, "-o", tmp_path, "--no-report").status == 0
    assert read_result(tmp_path).header["NTEST"] > 0
