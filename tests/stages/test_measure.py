"""Measurements against injected lines, whose shapes are not the model's."""

import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from photutils.aperture import CircularAperture, aperture_photometry
from scipy.signal import fftconvolve

from muse_empbh.cube import from_arrays
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.resources import Resources
from muse_empbh.simulate import inject, simulate, truth_table
from muse_empbh.simulate.lines import emitter_shapes
from muse_empbh.stages._numerics.discs import disc_profile
from muse_empbh.stages.annotate.measure import COLUMNS, measure_lines
from muse_empbh.stages.flags import LineFlag
from muse_empbh.stages.products import Background, Noise


@pytest.fixture(scope="module")
def field():
    """900 lines of S/N 10 to 40 in correlated noise, with the continuum and noise estimated as in a run."""
    rng = np.random.default_rng(0)
    noise = simulate((3681, 90, 90), 0, emitters=0, edges=False).cube.in_memory()
    z, y, x = (a.ravel() for a in np.meshgrid(np.arange(40, 3640, 36), [15, 45, 75], [15, 45, 75]))
    truth = Table([v + rng.uniform(-0.5, 0.5, len(z)) for v in (x, y, z)], names=("X_PIX", "Y_PIX", "Z_PIX"))
    truth.update(emitter_shapes(rng, noise.wavelength[z]))
    truth["SIZE"] = np.where(np.arange(len(z)) % 2, rng.uniform(0.3, 0.6, len(z)), 0)
    truth["SNR"] = 10 * 4 ** rng.uniform(0, 1, len(z))
    truth = truth_table(noise, truth)
    cube = inject(noise, truth).in_memory()
    products = run_stages(cube, load_recipe("default"), until="noise")
    arguments = cube, truth["X_PIX", "Y_PIX", "Z_PIX"], products["continuum"], products["noise"]
    return truth, measure_lines(*arguments), arguments


def covered(residual, error):
    return np.mean(np.abs(np.asarray(residual)) < np.asarray(error))


@pytest.mark.parametrize(("extended", "tolerance"), [(False, 0.05), (True, 0.15)])
def test_flux_is_unbiased_and_its_error_covers(field, extended, tolerance):
    truth, found, _ = field
    truth, found = (table[(truth["SIZE"] > 0) == extended] for table in (truth, found))
    assert np.mean(found["FLUX"].value / truth["FLUX"].value) == pytest.approx(1, abs=tolerance)
    # With 450 lines, the coverage is known to 2.2 %.
    assert 0.60 <= covered(found["FLUX"] - truth["FLUX"], found["FLUX_ERR"]) <= 0.76


@pytest.fixture(scope="module")
def halos():
    """360 skewed lines of S/N 15 to 60, with 30 to 80 % of their flux in halos of scale 0.3 to 0.9″."""
    rng = np.random.default_rng(1)
    noise = simulate((3681, 84, 84), 1, emitters=0, edges=False).cube.in_memory()
    z, corner = np.arange(40, 3640, 10), np.tile([[22, 22], [61, 61], [22, 61], [61, 22]], (90, 1))
    truth = Table([*(corner + rng.uniform(-0.5, 0.5, corner.shape)).T, z], names=("X_PIX", "Y_PIX", "Z_PIX"))
    truth.update(emitter_shapes(rng, noise.wavelength[z]))
    truth["SIZE"], truth["SNR"] = rng.uniform(0, 0.2, len(z)), 15 * 4 ** rng.uniform(0, 1, len(z))
    truth["HALO"], truth["HALO_SIZE"] = rng.uniform(0.3, 0.8, len(z)), 1.678 * rng.uniform(0.3, 0.9, len(z))
    truth = truth_table(noise, truth)
    cube = inject(noise, truth).in_memory()
    products = run_stages(cube, load_recipe("default"), until="noise")
    return truth, measure_lines(
        cube, truth["X_PIX", "Y_PIX", "Z_PIX"], products["continuum"], products["noise"]
    )


def test_the_flux_includes_the_halo_and_its_error_covers(halos):
    truth, found = halos
    assert np.median(found["FLUX"].value / truth["FLUX"].value) == pytest.approx(1, abs=0.05)
    # With 360 lines, the coverage is known to 2.5 %.
    assert 0.60 <= covered(found["FLUX"] - truth["FLUX"], found["FLUX_ERR"]) <= 0.76


def test_halos_are_given_where_they_are_and_not_on_points(halos, field):
    truth, found = halos
    seen = np.isfinite(found["HALO_SHARE"])
    assert seen.mean() > 0.4
    assert np.median((found["HALO_SHARE"] - truth["HALO"])[seen]) == pytest.approx(0, abs=0.07)
    assert np.median((1.678 * found["HALO_SCALE"] / truth["HALO_SIZE"])[seen]) == pytest.approx(1, abs=0.15)
    assert np.isfinite(field[1]["HALO_SHARE"][field[0]["SIZE"] == 0]).mean() < 0.03


def test_the_asymmetry_is_the_injected_skew_and_single_lines_have_no_separation(halos):
    truth, found = halos
    assert np.median(found["ASYMMETRY"] - truth["SKEW"]) == pytest.approx(0, abs=0.05)
    assert 0.60 <= covered(found["ASYMMETRY"] - truth["SKEW"], found["ASYMMETRY_ERR"]) <= 0.76
    assert np.isfinite(found["PEAK_SEP"]).mean() < 0.03


def test_errors_that_ignore_the_correlation_cover_too_little(field):
    truth, right, (cube, lines, continuum, _) = field
    found = measure_lines(cube, lines, continuum)
    shares = [covered(table["FLUX"] - truth["FLUX"], table["FLUX_ERR"]) for table in (found, right)]
    # With 900 lines, each share is known to 1.6 %.
    assert shares[0] < shares[1] - 0.05


def test_positions_beat_the_pixel_grid_and_their_errors_cover(field):
    truth, found, (cube, *_) = field
    offsets = np.concatenate([found[f"{axis}_FIT"] - truth[f"{axis}_PIX"] for axis in "XY"])
    assert np.median(np.abs(offsets)) < 0.2  # rounding to the nearest spaxel gives 0.25
    assert 0.60 <= covered(offsets * cube.pixel_scale, np.tile(found["POS_ERR"], 2)) <= 0.76
    assert np.median(np.abs(found["DEC_FIT"] - truth["DEC"])) * 3600 < 0.05


def test_the_sky_flag_follows_the_noise_spectrum(field):
    truth, found, (*_, noise) = field
    flagged = found["FLAGS"] & LineFlag.SKY_LINE > 0
    sigma, red = noise.spectrum[np.rint(truth["Z_PIX"]).astype(int)], truth["LBDA_OBS"] > 7000
    assert np.mean(sigma[flagged & red]) > 1.3 * np.mean(sigma[~flagged & red])
    assert not flagged[truth["LBDA_OBS"] < 5500].any()


def test_blank_places_have_signed_fluxes_with_the_stated_scatter():
    cube = simulate((1200, 60, 60), 2, emitters=0, edges=False).cube.in_memory()
    products = run_stages(cube, load_recipe(), until="noise")
    z, y, x = (a.ravel() for a in np.meshgrid(np.arange(20, 1180, 12), *[[10, 23, 36, 49]] * 2))
    places = Table({"X_PIX": x, "Y_PIX": y, "Z_PIX": z})
    found = measure_lines(cube, places, products["continuum"], products["noise"])
    pulls = found["FLUX"].value / found["FLUX_ERR"].value
    assert pulls.mean() == pytest.approx(0, abs=3 / np.sqrt(len(z)))
    assert pulls.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(z)))


def test_threads_blocks_and_memory_change_nothing(field):
    *_, (cube, lines, continuum, noise) = field
    tables = [
        measure_lines(cube, lines[:60], continuum, noise, resources=resources)
        for resources in (Resources(1), Resources(3, max_memory=4_000_000, block=5))
    ]
    assert tables[0].as_array().tobytes() == tables[1].as_array().tobytes()


def measure_clean(rows, listed=None, variance=1.0, **products):
    """Measure bright lines without noise. Each row is x, y, z, flux, FWHM and half-light radius."""
    truth = Table(rows=rows, names=("X_PIX", "Y_PIX", "Z_PIX", "FLUX", "FWHM", "SIZE"))
    cube = inject(from_arrays(np.zeros((300, 60, 60), np.float32), variance, fsf=0.7), truth)
    return measure_lines(cube, truth["X_PIX", "Y_PIX", "Z_PIX"][:listed], **products), cube


def test_a_point_source_has_the_width_of_its_line_and_the_size_of_the_fsf():
    (line,), cube = measure_clean([(30.3, 28.6, 150.4, 1e4, 6.0, 0)])
    assert (line["X_FIT"], line["Y_FIT"]) == pytest.approx((30.3, 28.6), abs=0.01)
    assert line["LBDA_FIT"] == pytest.approx(4750 + 1.25 * 150.4, abs=0.02)
    assert line["FWHM"] == pytest.approx(6.0, rel=0.02)
    assert line["SIZE"] == pytest.approx(cube.fsf.fwhm[0, 150], rel=0.01)
    assert line["FLUX"] == pytest.approx(1e4, rel=0.01)
    assert line["FLAGS"] == 0
    assert line.table["FLUX"].unit == units.Unit("1e-20 erg / (s cm2)")


@pytest.mark.parametrize(("fwhm", "size"), [(45.0, 0), (4.0, 1.2)])
def test_a_line_much_larger_than_the_first_box_keeps_its_flux(fwhm, size):
    (line,), _ = measure_clean([(30, 30, 150, 1e5, fwhm, size)])
    assert line["FLUX"] == pytest.approx(1e5, rel=0.15)


def test_the_curve_of_growth_is_the_flux_in_its_circle():
    (line,), cube = measure_clean([(30, 30, 150, 1e4, 6.0, 0.6)])
    circle = CircularAperture((30, 30), line["R_COG"] / cube.pixel_scale)
    expected = aperture_photometry(1.25 * cube.read()[0].sum(axis=0), circle)["aperture_sum"][0]
    assert line["FLUX_COG"] == pytest.approx(expected, rel=0.005)
    assert 0.97e4 < expected < 1e4


def test_a_blue_peak_gives_the_separation_and_adds_to_the_flux():
    (line,), cube = measure_clean([(30, 30, 150, 1e4, 3.0, 0), (30, 30, 142.5, 3e3, 3.0, 0)], listed=1)
    assert line["PEAK_SEP"] == pytest.approx(299_792 * 7.5 * 1.25 / cube.wavelength[150], rel=0.01)
    assert line["FLUX"] == pytest.approx(1.3e4, rel=0.02)


def test_a_close_doublet_listed_once_is_measured_whole():
    (line,), _ = measure_clean([(30, 30, 150, 1e4, 2.8, 0), (30, 30, 145, 7e3, 2.8, 0)], listed=1)
    assert line["FLUX"] == pytest.approx(1.7e4, rel=0.02)


@pytest.mark.parametrize(
    ("other", "listed"),
    [((30, 30, 159), 2), ((30, 30, 162), 1), ((38, 30, 150), 2)],
    ids=["in the spectrum", "in the spectrum but not listed", "on the sky"],
)
def test_neighbours_keep_their_own_flux_and_are_flagged(other, listed):
    found, _ = measure_clean([(30, 30, 150, 1e4, 6.0, 0), (*other, 6e3, 6.0, 0)], listed)
    np.testing.assert_allclose(found["FLUX"], [1e4, 6e3][:listed], rtol=0.05)
    assert all(found["FLAGS"] == LineFlag.BLENDED)


def test_lines_cut_by_a_border_or_a_gap_are_flagged_and_made_whole():
    variance = np.ones((300, 1, 1))
    variance[201:230] = np.nan
    rows = [(0.2, 30, 100, 1e4, 5.0, 0), (30, 30, 199.5, 1e4, 5.0, 0), (30, 30, 1, 1e4, 5.0, 0)]
    found, _ = measure_clean(rows, variance=variance)
    assert all(found["FLAGS"] == LineFlag.EDGE)
    np.testing.assert_allclose(found["FLUX"], 1e4, rtol=0.05)


def test_a_fit_does_not_run_off_to_a_sky_residual():
    rows = [(20, 30, 150, 100, 3.0, 0), (32, 30, 150, 2e4, 2.5, 1.5)]
    level = np.where(np.abs(np.arange(300) - 150) < 3, 4.0, 1.0)
    noise = Noise(lambda *_: None, {}, np.ones((3, 1)), level, np.ones((60, 60), np.float32), level)
    (line,), _ = measure_clean(rows, listed=1, noise=noise)
    assert line["FLAGS"] & LineFlag.POOR_FIT
    assert line["FLUX"] < 2000
    assert abs(line["X_FIT"] - 20) < 4


def test_only_a_line_on_a_segment_is_on_a_continuum_object():
    segmentation = np.zeros((60, 60), np.int32)
    segmentation[10:20, 35:45] = 3
    rows = [(40, 15, 100, 1e4, 4.0, 0), (15, 40, 200, 1e4, 4.0, 0)]
    found, _ = measure_clean(rows, background=Background(segmentation == 0, segmentation, {}))
    assert found["FLAGS"].tolist() == [LineFlag.CONTINUUM, 0]


@pytest.mark.parametrize("count", [0, 2])
def test_rows_without_a_line_stay_and_are_flagged(count):
    variance = np.ones((120, 1, 1))
    variance[:80] = np.nan
    lines = Table({"ID": [7, 3], "X_PIX": [5, 5], "Y_PIX": [5, 5], "Z_PIX": [110, 10]})[:count]
    found = measure_lines(from_arrays(np.zeros((120, 12, 12)), variance), lines)
    assert found.colnames == lines.colnames + list(COLUMNS)
    assert found["ID"].tolist() == [7, 3][:count]
    np.testing.assert_array_equal(found["FLUX"], [0, np.nan][:count])  # the second row has no data
    assert all(found["FLAGS"] & LineFlag.POOR_FIT)


def test_rows_anywhere_in_a_hostile_field_are_measured_or_flagged():
    cube = simulate((300, 30, 30), 5, "hostile", first_wavelength=5700).cube.in_memory()
    z, y, x = np.random.default_rng(0).integers(0, cube.shape, (300, 3)).T
    found = measure_lines(cube, Table({"X_PIX": x, "Y_PIX": y, "Z_PIX": z}))
    assert 50 < np.isfinite(found["FLUX"]).sum() < 300
    assert all(found["FLAGS"][np.isnan(found["FLUX"])] & LineFlag.POOR_FIT)


@pytest.mark.parametrize("scale", [0.7, 3.0])
def test_a_blurred_disc_agrees_with_a_convolution(scale):
    radius = np.hypot(*(np.indices((801, 801)) - 400)) / 5
    disc, fsf = np.exp(-radius / scale), (1 + (2 ** (1 / 2.8) - 1) * (radius / 1.75) ** 2) ** -2.8
    expected = 25 * fftconvolve(disc / disc.sum(), fsf / fsf.sum(), "same")[400, 400:480:10]
    np.testing.assert_allclose(disc_profile(np.arange(0, 16, 2), scale, 3.5, 2.8), expected, rtol=0.01)
