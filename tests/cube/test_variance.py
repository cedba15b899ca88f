"""The variance in each of its forms, or estimated; and the unit of the flux."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits

from muse_empbh.cube import example_path, from_arrays, load_cube

MUSE_UNIT = u.Unit("1e-20 erg / (s cm2 Angstrom)")


@pytest.mark.parametrize(
    ("name", "power", "cards"),
    [
        ("VAR", 1, {}),
        ("VARIANCE", 1, {}),
        ("ERR", 0.5, {}),
        ("SIGMA", 0.5, {}),
        ("IVAR", -1, {}),
        ("OTHER", 0.5, {"HDUCLAS3": "RMSE"}),
        ("UNCERT", -1, {"UTYPE": "InverseVariance"}),
    ],
)
def test_the_kind_is_read_from_the_name_or_the_header(field, name, power, cards):
    field.check(field.load(field.data(), field.stat(field.variance**power, name, **cards)))


def test_errdata_names_the_variance(field):
    field.check(
        field.load(field.data(ERRDATA="MINE"), field.stat(name="MINE"), field.stat(field.flux, "RMS"))
    )


@pytest.mark.parametrize(("power", "kind"), [(0.5, "sigma"), (-1, "inverse")])
def test_a_mislabelled_variance_is_caught_by_the_scatter_of_the_flux(field, power, kind):
    hdus = field.data(), field.stat(field.variance**power)
    assert f"load.variance_kind={kind}" in field.refusal(field.save(*hdus))
    field.check(field.load(*hdus, variance_kind=kind))
    assert "scatters" in field.load(*hdus, variance_kind="variance").notes[0]


def test_a_variance_that_is_off_by_a_factor_of_two_is_taken_as_it_is(field):
    field.variance /= 2
    field.check(field.load())


def test_a_variance_in_an_unstated_other_unit_is_refused(field):
    field.variance *= 1e-30
    assert "load.estimate_variance" in field.refusal()


def test_variance_in_another_file_replaces_the_cubes_own(field):
    bare = field.save(fits.PrimaryHDU(field.variance), name="var.fits.gz")
    full = field.save(field.data(), field.stat(field.variance**0.5, "ERR"), name="full.fits")
    for path in (bare, full):
        field.check(field.load(field.data(), field.stat(2 * field.variance), variance=str(path)))


@pytest.mark.parametrize(("name", "power"), [("STAT", 1), ("ERR", 0.5), ("IVAR", -1)])
def test_impossible_variances_invalidate_their_voxels(field, name, power):
    stored = field.variance**power
    stored[5, 5, 2:9] = 0, -3, np.inf, -np.inf, np.nan, 1e-35, 3e38
    invalid = np.zeros(stored.shape, bool)
    invalid[5, 5, 2:9] = True
    field.check(field.load(field.data(), field.stat(stored, name)), invalid)


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        ("erg/s/cm2/Angstrom", 1e-20),
        ("1E-17 erg/s/cm^2/Ang/spaxel", 1e-3),
        ("10^-16 ergs/s/cm^2/A", 1e-4),
        ("10**-20 Angstrom-1 cm-2 erg s-1", 1),
        ("1e-20 ERG/S/CM2/ANGSTROM", 1),
        ("10^{-20} erg s^{-1} cm^{-2} AA^{-1}", 1),
        ("FLAM", 1e-20),
        ("FLAM16", 1e-4),
        ("flam17/pixel", 1e-3),
        ("1e-16 FLAM", 1e-4),
        ("W m-2 nm-1", 1e-22),
        ("W/m3", 1e-13),
    ],
)
def test_known_units_become_muses(field, unit, scale):
    flux, variance = field.flux.astype("f8") * scale, field.variance.astype("f8") * scale**2
    cube = field.load(field.data(flux, BUNIT=unit), field.stat(variance))
    field.check(cube)
    assert u.Unit(cube.flux_unit, format="fits") == MUSE_UNIT


@pytest.mark.parametrize(
    ("name", "unit", "power"),
    [
        ("VAR", "FLAM16**2", 2),
        ("VAR", "FLAM16^2", 2),
        ("VAR", "(FLAM16)**2", 2),
        ("SIG", "FLAM16", 1),
        ("IVAR", "FLAM16**(-2)", -2),
    ],
)
def test_a_power_of_flam16_is_converted_to_the_unit_of_the_flux(field, name, unit, power):
    stored = (np.sqrt(field.variance.astype("f8")) * 1e-4) ** power
    field.check(field.load(field.data(), field.stat(stored, name, BUNIT=unit)))


def test_a_surface_brightness_in_flam16_becomes_a_flux_per_spaxel(field):
    cube = field.load(field.data(BUNIT="FLAM16/arcsec2"), field.stat())
    in_flam16 = cube.read()[0] * u.Unit(cube.flux_unit).to("1e-16 erg / (s cm2 Angstrom)")
    np.testing.assert_allclose(in_flam16, field.flux * 0.2**2, rtol=1e-6)


def test_a_subnormal_float32_variance_is_still_used(field):
    flux, variance = field.flux * np.float32(1e-21), (field.variance.astype("f8") * 1e-42).astype("f4")
    assert variance.max() < np.finfo("f4").smallest_normal
    cube = field.load(field.data(flux, BUNIT="10 erg/s/cm2/Angstrom"), field.stat(variance))
    field.check(cube, tolerance=1e-4)


@pytest.mark.parametrize("scale", [1e-23, 1e-25])
def test_a_variance_lost_to_underflow_is_estimated(field, scale):
    flux, variance = field.flux * np.float32(scale), (field.variance.astype("f8") * scale**2).astype("f4")
    cube = field.load(field.data(flux, BUNIT="W m-2 Angstrom-1"), field.stat(variance))
    flux, weight = cube.read()
    assert "estimated" in cube.notes[0]
    assert np.mean(flux**2 * weight) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("scale", [1, 1e-20, 1e12])
@pytest.mark.parametrize(("unit", "base", "notes"), [(None, "", 1), ("who knows", "", 1), ("adu", "adu", 0)])
def test_other_units_are_rescaled_by_a_stated_power_of_ten(field, unit, base, notes, scale):
    flux, variance = field.flux.astype("f8") * scale, field.variance.astype("f8") * scale**2
    cube = field.load(field.data(flux, BUNIT=unit), field.stat(variance))
    read, weight = cube.read()
    np.testing.assert_allclose(read.astype("f8") * u.Unit(cube.flux_unit).to(base), flux, rtol=1e-6)
    np.testing.assert_allclose(read**2 * weight, field.flux**2 / field.variance, rtol=1e-5)
    assert 1e-7 < np.median(weight) < 1e7
    assert len(cube.notes) == notes


def test_an_unlikely_unit_is_noted_and_can_be_replaced(field):
    field.cards["BUNIT"] = "erg/s/cm2/Angstrom"
    assert "load.flux_unit" in field.load().notes[0]
    field.check(field.load(flux_unit="1e-20 erg/s/cm2/A"))


@pytest.mark.parametrize("scale", [1, 1e-40])
def test_the_variances_own_unit_counts_only_when_the_data_bear_it_out(field, scale):
    stat = field.stat(field.variance.astype("f8") * scale, BUNIT="erg2 s-2 cm-4 Angstrom-2")
    field.check(field.load(field.data(), stat))


def test_scores_need_no_variance_and_keep_their_values(field):
    field.flux[3, 3, 3] = np.nan
    cube = load_cube(field.save(field.data(BUNIT="W/m3")), need_variance=False)
    np.testing.assert_array_equal(cube.read(), [np.nan_to_num(field.flux), np.isfinite(field.flux)])
    assert cube.notes == ()


def test_the_estimate_follows_sky_lines_and_depth_but_not_sources(large_field):
    z, y, x = np.indices(large_field.flux.shape)
    sigma = np.where(z % 50 < 2, 4.0, 1.0) * np.where(x < 8, 2.0, 1.0) * (1 + z / 400)
    star = 300 * np.exp(-((x - 20) ** 2 + (y - 10) ** 2) / 8) * (1 + z / 100)
    nebula = 100 * np.exp(-((z - 225) ** 2) / 8) * (1 + x / 30)
    flux = np.random.default_rng(1).normal(star + nebula, sigma)
    cube = large_field.load(large_field.data(flux))
    assert "estimated" in cube.notes[0]
    ratio = cube.read()[1] ** -0.5 / sigma
    # One spaxel's noise is measured on 340 curvatures, to about 7 %, and one channel's to about 5 %.
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert ratio.std() < 0.1
    for part in (z % 50 < 2, x < 8, star > 300, nebula > 50):
        assert ratio[part].mean() == pytest.approx(1, abs=0.07)
    np.testing.assert_array_equal(from_arrays(-flux).read()[1], cube.read()[1])


def test_the_estimate_agrees_with_the_stat_of_a_real_cube():
    flux, weight = load_cube(example_path("udf")).read()
    low, middle, high = np.percentile(np.sqrt(weight / from_arrays(flux).read()[1]), [5, 50, 95])
    assert 0.8 < low < middle < high < 1.25


def test_the_estimate_can_be_asked_for(field):
    cube = field.load(field.data(), field.stat(1e4 * field.variance), estimate_variance=True)
    assert np.median(1 / cube.read()[1]) == pytest.approx(250, rel=0.15)
