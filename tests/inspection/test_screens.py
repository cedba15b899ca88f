"""What is shown of a source, against what was put into the cube."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from muse_empbh import detect, read_result
from muse_empbh.cube import from_arrays
from muse_empbh.inspection.imaging import counterparts_near, cut_white, open_picture
from muse_empbh.inspection.inspection import open_inspection
from muse_empbh.inspection.redshifts import Identification
from muse_empbh.inspection.screens import Screens
from muse_empbh.inspection.subjects import Line, Subject
from muse_empbh.inspection.viewer import Viewer
from muse_empbh.pipeline.reselection import as_searched
from muse_empbh.resources import Resources
from muse_empbh.simulate import simulate

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")


@pytest.fixture(scope="module")
def screens(pristine, tmp_path_factory):
    decisions = tmp_path_factory.mktemp("screens") / "decisions.sqlite"
    return Screens(open_inspection(pristine, False, decisions), Resources())


def test_the_spectrum_holds_the_lines_flux_and_its_noise_is_the_scatter(screens):
    spectrum, wavelength = screens.viewer.spectrum(0), 4750 + 1.25 * np.arange(400)
    assert 1.25 * spectrum.flux[np.abs(wavelength - 5107) < 6].sum() == pytest.approx(24000, rel=0.1)
    quiet = (spectrum.flux / spectrum.error)[:150]
    assert quiet.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(quiet)))


def test_a_spectrum_on_empty_sky_holds_neither_the_skys_residuals_nor_the_objects_light():
    """A residual of one sign would betray every decoy, in which it is negated."""
    cube = simulate((400, 40, 40), seed=4, emitters=0, edges=False, sky_lines=False).cube
    flux, weight = cube.read()
    sigma = np.median(weight) ** -0.5
    flux[200:204] += 2 * sigma
    flux[:, :, 26:] += 3 * sigma * np.exp(-0.5 * ((np.arange(26, 40) - 33) / 3) ** 2)
    cube = from_arrays(flux, 1 / weight, wavelength=cube.wavelength, fsf=cube.fsf)
    subjects = [Subject((Line(50, y, 8, 3.2, 1.0),), 5.0) for y in (8, 20, 32)]
    viewer = Viewer(subjects, as_searched(detect(cube), cube), Resources())
    flux, error, continuum = np.stack([viewer.spectrum(k) for k in range(3)], axis=1)
    assert abs(np.mean((flux / error)[:, 200:204])) < 4 * 1.2 / np.sqrt(12)
    assert abs(np.mean(continuum / error)) < 4 * 1.2 / np.sqrt(flux.size)


def test_a_wrong_redshift_puts_its_marks_beside_the_lines(screens):
    z = 1.02 * (1 + 400 / 3e5) - 1
    bands = screens.lines(0, Identification(z, "OIII5007"), False)["bands"]
    marks = {band["label"]: band for band in bands if band["label"]}
    assert marks["[O III] 5007"]["wavelength"] == pytest.approx(5006.84 * (1 + z), abs=0.1)
    assert not any(band["detected"] for band in marks.values())
    assert [round(band["wavelength"]) for band in bands if band["leading"]] == [pytest.approx(5107, abs=1)]


def test_any_place_has_a_spectrum_and_a_reason(screens):
    spectrum = screens.viewer.spectrum_at(25, 12)
    np.testing.assert_array_equal(spectrum, screens.viewer.spectrum(0))
    assert screens.why(25, 12, None)["wavelength"] == pytest.approx(5107, abs=1)
    assert (screens.why(25, 12, 5107)["reason"], screens.why(25, 12, 4800)["reason"] != "listed") == (
        "listed",
        True,
    )


def test_each_predicted_line_has_an_image_and_another_identification_moves_them(screens):
    best = screens.source(0)["options"][0]
    assert (best["label"], best["z"]) == ("[O III] 5007", pytest.approx(0.02, abs=2e-4))
    bands = screens.lines(0, Identification(best["z"], best["line"]), False)["bands"]
    assert [band["label"] for band in bands] == ["Hβ", "[O III] 4959", "[O III] 5007"]
    assert [band["wavelength"] for band in bands] == pytest.approx([4958.6, 5058.1, 5107.0], abs=0.7)
    assert min(band["snr"] for band in bands) > 10
    assert len(screens.lines(0, Identification(best["z"], best["line"]), True)["bands"]) > 3

    other = screens.lines(0, Identification(5108.4 / 1215.67 - 1, "LYALPHA"), False)["bands"]
    assert [band["label"] for band in other] == ["", "", "Lyα", "N V 1240"]
    # Lyα's red peak lies 200 km/s above the systemic velocity.
    assert other[3]["wavelength"] == pytest.approx(5107 * 1240.81 / 1215.67 * (1 - 200 / 3e5), abs=0.2)
    assert (other[3]["detected"], abs(other[3]["snr"]) < 4) == (False, True)


def test_an_image_is_centred_on_its_source(screens):
    [stamp] = screens.viewer.stamps(0, screens.viewer.bands(0, None)[-1:])
    assert np.unravel_index(np.nanargmax(stamp.image), stamp.image.shape) == (len(stamp.image) // 2,) * 2


def finer_image(grid, path, shift=0.0):
    """Pixels of 0.05″, turned by 30° and mirrored, with one star at x = 15, y = 21 of the cube."""
    centre, turn = grid.wcs.pixel_to_world(20, 20).icrs, np.radians(30)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [200, 150]
    wcs.wcs.crval = centre.ra.deg, centre.dec.deg + shift
    wcs.wcs.cd = 0.05 / 3600 * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    x, y = wcs.world_to_pixel(grid.wcs.pixel_to_world(15, 21))
    v, u = np.indices((300, 400))
    star = np.exp(-((u - x) ** 2 + (v - y) ** 2) / 8).astype("f4")
    images = [fits.ImageHDU(data, wcs.to_header(), name) for name, data in (("WHT", 0 * star), ("SCI", star))]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path)
    return path


def test_the_users_image_the_white_light_and_the_counterparts_share_the_cubes_axes(pristine, tmp_path):
    grid, lead = read_result(pristine).grid, Line(0, 25, 12, 3.0, 1.0)
    cut = open_picture(finer_image(grid, tmp_path / "hst.fits"), grid, [lead]).cut(0, 10)
    row, column = (np.array(np.unravel_index(np.nanargmax(cut), cut.shape)) + 0.5) * 21 / len(cut) - 10.5
    assert len(cut) >= 4 * 21
    assert (column, row) == pytest.approx((3, -4), abs=0.2)

    white = np.zeros((40, 40))
    white[21, 15] = 1
    assert np.argwhere(cut_white(white, lead, 10) == 1).tolist() == [[10 - 4, 10 + 3]]
    objects = Table({"ID": ["far", "star"], "X_PIX": [39.0, 15.0], "Y_PIX": [0.0, 21.0]})
    assert counterparts_near(objects, lead, 10) == [("star", 3, -4)]


def test_an_image_that_cannot_be_placed_is_refused_by_name(run, cli, tmp_path):
    finer_image(read_result(run).grid, tmp_path / "elsewhere.fits", shift=1.0)
    fits.writeto(tmp_path / "bare.fits", np.ones((9, 9)))
    for name, cause in (
        ("elsewhere", "none of the sources"),
        ("bare", "no sky coord"),
        ("absent", "no such file"),
    ):
        refused = cli("inspect", run, "--image", tmp_path / f"{name}.fits")
        assert (refused.status, f"{name}.fits" in refused.err, cause in refused.err) == (2, True, True)


def test_a_table_with_other_columns_is_refused_with_an_option_that_inspect_has(run, cli, tmp_path):
    Table({"east": [53.16], "north": [-27.78]}).write(path := tmp_path / "objects.ecsv")
    refused = cli("inspect", run, "--counterparts", path)
    assert ("--counterparts-ra NAME" in refused.err, "--set" in refused.err) == (True, False)
    assert (
        "--counterparts-dec NAME"
        in cli("inspect", run, "--counterparts", path, "--counterparts-ra", "east").err
    )


def test_without_the_cube_it_says_how_to_point_to_it(pristine, field, cli, tmp_path):
    replace(read_result(pristine), input_path=tmp_path / "gone.fits").write(tmp_path / "run")
    refused = cli("inspect", tmp_path / "run")
    assert (refused.status, "gone.fits is not there" in refused.err, "--cube" in refused.err) == (
        2,
        True,
        True,
    )
    moved = shutil.copy(field, tmp_path / "moved.fits")
    assert Screens(open_inspection(tmp_path / "run", False, None), Resources(), moved).source(0)["pictures"]


def test_a_cube_without_sky_coordinates_is_vetted_by_its_pixels(field, tmp_path):
    with fits.open(field) as hdus:
        for hdu in (hdus["DATA"], hdus["STAT"]):
            hdu.header["CTYPE1"] = hdu.header["CTYPE2"] = "PIXEL"
        hdus.writeto(tmp_path / "bare.fits")
    detect(tmp_path / "bare.fits", output=tmp_path / "run", report=False)
    inspection = open_inspection(tmp_path / "run", False, None)
    inspection.ledger.decide("a", 2, {"grade": 1})
    assert open_inspection(tmp_path / "run", False, None).ledger.grades()[2] == 1
    assert "RA" not in dict(Screens(inspection, Resources()).source(0)["facts"])
