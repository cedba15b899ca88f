"""The recipe `extended`, on nebulae and compact lines that are not the shapes it fits."""

from dataclasses import astuple

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage

from muse_empbh import InputError, detect, read_result
from muse_empbh.cube import example_path, from_arrays, write_cube
from muse_empbh.pipeline import load_recipe, reselect, run_stages
from muse_empbh.resources import Resources
from muse_empbh.simulate import inject, match_nebulae, simulate
from muse_empbh.stages._numerics.convolve import filter_channels, gaussian_taps, unfold
from muse_empbh.stages._numerics.refit import Patterns, refit_patterns
from muse_empbh.stages.correct import subtract_stars

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")
RECIPE = load_recipe("extended")


@pytest.fixture(scope="module")
def field():
    """Seven nebulae and a quasar's, among compact emitters, stars, galaxies and sky residuals."""
    switches = {"nebulae": 7, "min_nebula_snr": 20, "emitters": 40, "max_snr": 60, "first_wavelength": 6500}
    mock = simulate((1100, 110, 110), 7, "nebulae", **switches)
    cube = mock.cube.in_memory()
    return mock, cube, detect(cube, recipe="extended")


def test_each_nebula_is_one_row_with_its_flux(field):
    mock, _, result = field
    matched = match_nebulae(result.lines, mock.nebulae, mock.cube)
    assert matched.found[mock.nebulae["SIZE"] > 0.8].all()
    assert matched.n_repeated == 0
    true = matched.line >= 0
    ratio = result.lines["FLUX"].value[true] / mock.nebulae["FLUX"].value[matched.line[true]]
    # One flux scatters by about 17 %, and so the median of seven by 8 %.
    assert np.median(ratio) == pytest.approx(1, abs=0.2)
    assert ((ratio > 0.5) & (ratio < 1.5)).all()


def test_both_signs_are_treated_alike(field):
    _, cube, _ = field
    cube = cube.in_memory()
    negated = cube.then(lambda start, flux, weight: np.negative(flux, out=flux))
    plus, minus = (run_stages(each, RECIPE, until="diffuse")["extrema"] for each in (cube, negated))
    assert len(plus.minima) > 100
    for one, other in ((plus.maxima, minus.minima), (plus.minima, minus.maxima)):
        for first, second in zip(astuple(one), astuple(other), strict=True):
            np.testing.assert_array_equal(first, second)


def test_blocks_and_threads_change_nothing(field):
    _, cube, result = field
    other = run_stages(cube, RECIPE, Resources(threads=1, block=37))
    np.testing.assert_array_equal(other["extrema"].minima.score, result.extrema.minima.score)
    for name in result.lines.colnames:
        np.testing.assert_array_equal(other["lines"][name], result.lines[name], err_msg=name)


def test_compact_lines_do_not_pass_for_nebulae_however_bright():
    mock = simulate((700, 90, 90), 1, emitters=60, min_snr=5, max_snr=3000, first_wavelength=5000)
    extrema = run_stages(mock.cube.in_memory(), RECIPE, until="diffuse")["extrema"]
    assert (mock.truth["SNR"] > 100).sum() > 20
    # Noise alone reaches about 4.5 here, and the default recipe scores these lines as their S/N.
    assert extrema.maxima.score.max() < 6


@pytest.fixture(scope="module")
def rotating(tmp_path_factory):
    """A Gaussian of known flux, size, width and velocity gradient in white noise, saved and read back."""
    grid = simulate((260, 80, 90), emitters=0, first_wavelength=6000).cube
    z, y, x = np.ogrid[:260, :80, :90]
    image = np.exp(-0.5 * (((x - 50) / 9) ** 2 + ((y - 35) / 6) ** 2))
    light = image * np.exp(-0.5 * ((z - 130 - (x - 50) / 8) / 2) ** 2)
    flux = 2 * light + np.random.default_rng(0).standard_normal(light.shape)
    folder = tmp_path_factory.mktemp("rotating")
    cube = from_arrays(flux, 1.0, wavelength=grid.wavelength, wcs=grid.wcs, fsf=0.7)
    write_cube(cube, folder / "cube.fits")
    made = detect(folder / "cube.fits", recipe="extended", output=folder / "run")
    return made, folder, 2 * light.sum() * 1.25


def test_a_lone_nebula_has_its_flux_place_and_limit(rotating):
    result, _, flux = rotating
    [row] = result.lines
    assert row["FLUX"] == pytest.approx(flux, rel=0.1)
    assert (row["X_FIT"], row["Y_FIT"]) == pytest.approx((50, 35), abs=1)
    assert row["LBDA_FIT"] == pytest.approx(6000 + 130 * 1.25, abs=0.3)
    assert row["SIZE"] == pytest.approx(2.355 * np.sqrt(9 * 6) * 0.2, rel=0.15)
    mask = result.nebulae[1].mask
    assert row["AREA"] == pytest.approx((mask == 2).any(axis=0).sum() * 0.04)
    # Unit noise, summed over the aperture's channels and 25 spaxels, and a little more from the baseline.
    channels = np.median((mask > 0).sum(axis=0)[mask.any(axis=0)])
    assert 1 < row["SB_LIMIT"] / (2 * 1.25 * np.sqrt(channels * 25)) < 1.25


def test_the_maps_have_the_velocity_width_and_brightness_at_their_coordinates(rotating):
    result, folder, _ = rotating
    speed = 299_792 * 1.25 / result.lines["LBDA_FIT"][0]
    with fits.open(folder / "run" / "nebula-maps.fits") as hdus:
        velocity, width, brightness = (hdus[f"{name}_1"].data.copy() for name in ("VEL", "FWHM", "SB"))
        sky = WCS(hdus["VEL_1"].header).pixel_to_world(*np.indices(velocity.shape)[::-1])
        channel = np.flatnonzero((hdus["MASK_1"].data == 2).any(axis=(1, 2))).mean()
        wavelength = WCS(hdus["MASK_1"].header).wcs_pix2world(0, 0, channel, 0)[2] * 1e10
        assert units.Unit(hdus["SB_1"].header["BUNIT"]) == units.Unit("1e-20 erg / (s cm2 arcsec2)")
    x, y = result.grid.wcs.world_to_pixel(sky)
    inner = np.hypot((x - 50) / 9, (y - 35) / 6) < 1.3
    slope, offset = np.polyfit(x[inner] - 50, velocity[inner], 1)
    assert slope == pytest.approx(speed / 8, rel=0.15)
    assert abs(offset) < 10
    assert np.median(width[inner]) == pytest.approx(2.355 * 2 * speed, rel=0.1)
    true = (
        2 * np.exp(-0.5 * (((x - 50) / 9) ** 2 + ((y - 35) / 6) ** 2)) * 2 * np.sqrt(2 * np.pi) * 1.25 / 0.04
    )
    assert brightness[inner].mean() == pytest.approx(true[inner].mean(), rel=0.07)
    assert wavelength == pytest.approx(6162.5, abs=2)


def test_the_maps_are_read_back_shown_and_kept_by_select_without_the_cube(rotating, tmp_path):
    made, folder, _ = rotating
    saved = read_result(folder / "run")
    page = (folder / "run" / "report.html").read_text("utf-8")
    assert page.count('<svg class="map"') == 3
    again = reselect(saved, 0.1)
    (folder / "cube.fits").rename(tmp_path / "moved.fits")
    without = reselect(saved, 0.1)
    assert "was not run again" in without.notes[-1]
    for other in (saved, again, without):
        for first, second in zip(astuple(made.nebulae[1]), astuple(other.nebulae[1]), strict=True):
            np.testing.assert_array_equal(first, second)

    without.write(tmp_path / "copy")
    with open(tmp_path / "copy" / "nebula-maps.fits", "r+b") as file:
        file.seek(6000)
        file.write(b"x")
    with pytest.raises(InputError, match=r"nebula-maps\.fits is damaged"):
        read_result(tmp_path / "copy")


def test_a_quasar_goes_and_its_nebula_stays():
    mock = simulate((900, 70, 70), 2, emitters=0, quasars=1, min_nebula_snr=30, edges=False)
    z = round(mock.nebulae["Z_PIX"][0])
    cube = mock.cube.in_memory()
    stars = subtract_stars(cube)
    before, after = ((c.read()[0] - mock.noise.read()[0]).sum(axis=(1, 2)) for c in (cube, stars.apply(cube)))
    nebula = mock.nebulae["FLUX"][0] / 1.25
    assert before[z - 20 : z + 21].sum() > 5 * nebula
    assert after[z - 20 : z + 21].sum() == pytest.approx(nebula, rel=0.25)
    assert abs(after[z + 20 : z + 60].sum()) < 0.02 * before[z + 20 : z + 60].sum()


def test_a_starburst_galaxy_is_not_taken_for_a_star():
    y, x = np.ogrid[:50, :50]
    line = Table({"X_PIX": [25], "Y_PIX": [25], "Z_PIX": [200], "FLUX": [1e5], "SIZE": [0.3]})
    counts = []
    for fwhm in (3.5, 4.2):
        flux = 30 * np.exp2(-4 * ((x - 25) ** 2 + (y - 25) ** 2) / fwhm**2) * np.ones((400, 1, 1))
        flux += np.random.default_rng(0).standard_normal(flux.shape)
        counts.append(subtract_stars(inject(from_arrays(flux, 1.0, fsf=0.7), line)).summary["stars"])
    assert counts == [1, 0]


def test_the_patterns_give_back_what_they_took():
    rng = np.random.default_rng(0)
    y, x = np.indices((40, 40))
    stripe, nebula = (x < 20) - 0.5, 3.0 * (np.hypot(x - 10, y - 20) < 8)
    data = nebula + 10 * stripe + 0.1 * rng.standard_normal(x.shape)
    loading = (data * stripe).sum() / (stripe**2).sum()
    left = (data - loading * stripe - data.mean())[None].astype(np.float32)
    patterns = Patterns(stripe[None], np.array([[loading]]), *np.ones((2, 1), bool))
    mended = refit_patterns(left, np.ones_like(left), nebula[None] == 0, patterns)
    assert left[0][nebula > 0].mean() < 2.4
    assert mended[0][nebula > 0].mean() == pytest.approx(3, abs=0.05)


def test_the_filter_along_the_channels_agrees_with_scipy():
    planes = np.random.default_rng(1).standard_normal((9, 5, 7)).astype(np.float32)
    taps = gaussian_taps(6.0)
    expected = ndimage.convolve1d(planes, unfold(taps), axis=0, mode="constant")
    np.testing.assert_allclose(filter_channels(planes, taps), expected, atol=1e-5)
    assert unfold(taps)[len(taps) - 1 + 3] == pytest.approx(0.5)


def test_abell_478_has_each_line_once_and_the_atomic_ratio():
    lines = detect(example_path("abell478"), recipe="extended", fwhm=1.0).lines
    names = lines["LINE"].tolist()
    assert [names.count(n) for n in ("HALPHA", "NII6548", "NII6584", "SII6717", "SII6731", "OI6300")] == [
        1
    ] * 6
    weak, strong = (lines["FLUX"][names.index(name)] for name in ("NII6548", "NII6584"))
    assert strong / weak == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("shape", [(2, 4, 4), (40, 12, 30), (400, 6, 6)])
def test_tiny_cubes_run(shape):
    assert len(detect(simulate(shape, emitters=0, edges=False).cube, recipe="extended").lines) == 0


def test_too_little_memory_is_refused():
    with pytest.raises(InputError, match="the search for nebulae needs"):
        detect(simulate((450, 120, 120), emitters=0).cube, recipe="extended", max_memory="430MB")


def test_a_test_per_source_is_refused_before_the_search():
    with pytest.raises(InputError, match="each row is already one"):
        load_recipe("extended", per="source")
