"""The exported files, as their readers see them."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from mpdaf.obj import Cube, Spectrum, airtovac

from muse_empbh import read_result
from muse_empbh.export import export


def test_the_cubes_hold_the_scores_of_the_catalogue_and_corrected_noise(small_run, small_mock, cli, tmp_path):
    assert cli("export", small_run, "cubes", "-o", tmp_path).status == 0
    lines = (result := read_result(small_run)).lines
    lines = lines[~np.isin(lines["Z_PIX"], result.extrema.vetoed["Z_PIX"])]
    score, snr = (Cube(str(tmp_path / name), ext=1) for name in ("score.fits", "snr.fits"))
    voxels = lines["Z_PIX"], lines["Y_PIX"], lines["X_PIX"]
    np.testing.assert_allclose(score.data[voxels], lines["SCORE"], rtol=0.02)
    np.testing.assert_allclose(score.wcs.pix2sky(np.transpose(voxels[1:]))[:, 1], lines["RA"], atol=1e-7)
    assert np.all(snr.data <= score.data + 0.5)
    assert np.percentile(snr.data.compressed(), [16, 84]) == pytest.approx([-1, 1], abs=0.12)
    # FELINE takes the first wavelength from CRVAL3 alone.
    assert (snr.wave.get_crval(), snr.wave.get_crpix()) == (4750, 1)

    corrected = Cube(str(tmp_path / "corrected.fits"))
    assert (corrected.data / np.sqrt(corrected.var)).std() == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(corrected.mask, small_mock.cube.read()[1] == 0)
    assert "already exists" in cli("export", small_run, "cubes", "-o", tmp_path).err


@pytest.mark.parametrize("vacuum", [False, True])
def test_a_spectrum_holds_its_line_at_the_right_wavelength_in_air_or_vacuum(small_run, cli, tmp_path, vacuum):
    assert cli("export", small_run, "spectra", "-o", tmp_path, "--vacuum" if vacuum else "--air").status == 0
    result, path = read_result(small_run), tmp_path / "spectrum-source-00001.fits"
    assert len(list(tmp_path.iterdir())) == len(result.sources)
    spectrum, line = Spectrum(str(path)), result.lines[0]
    wavelength = airtovac(result.grid.wavelength) if vacuum else result.grid.wavelength
    np.testing.assert_allclose(spectrum.wave.coord(), wavelength, atol=0.01)
    near = slice(line["Z_PIX"] - 6, line["Z_PIX"] + 7)
    error = 1.25 * np.sqrt(spectrum.var[near].sum())
    assert 1.25 * spectrum.data[near].sum() == pytest.approx(line["FLUX"], abs=2 * error + line["FLUX_ERR"])
    with fits.open(path) as hdus:  # as specutils reads it
        assert WCS(hdus[0].header).wcs.ctype[0] == ("WAVE" if vacuum else "AWAV")
        np.testing.assert_array_equal(hdus["VAR"].data, hdus["STAT"].data)


def test_the_spectra_of_targets_are_exported_without_the_cube(small_run, small_mock, tmp_path):
    found = read_result(small_run).extract(small_mock.truth["RA", "DEC"], output=tmp_path)
    [path] = export(tmp_path, "spectra", tmp_path / "spectra", ids=[3])
    np.testing.assert_array_equal(fits.getdata(path), found.spectra.flux[2])


def test_a_result_of_an_earlier_release_gets_a_warning(small_run, cli, tmp_path):
    run = shutil.copytree(small_run, tmp_path / "run")
    fits.setval(run / "catalogue.fits", "CREATOR", value="muse-empbh 0.2.0")
    assert "may differ from those of that run" in cli("export", run, "spectra", "--id", 1).err
    assert "There is no source 99" in cli("export", run, "spectra", "--id", 99).err


def test_the_figure_is_a_vector_pdf_of_two_columns_with_embedded_fonts(cli, small_cube, tmp_path):
    assert cli("detect", small_cube, "-o", tmp_path, "--no-report").status == 0
    assert cli("export", tmp_path, "figure").status == 0
    content = (tmp_path / "figure" / "ranked-scores.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 510.2" in content  # 180 mm
    assert b"/FontFile2" in content
    assert b"/Type3" not in content
    assert b"/Subtype /Image" not in content
