import numpy as np
import pytest
from astropy import units
from astropy.table import Table

from muse_empbh import InputError
from muse_empbh.simulate import inject, simulate, truth_table
from muse_empbh.simulate.instrument import empty_cube
from muse_empbh.simulate.noise import MUSE_CORRELATION

BLANK = empty_cube((60, 61, 61), 4750, mosaic=False)
LINE = {"X_PIX": 30.0, "Y_PIX": 30.0, "Z_PIX": 30.0, "FLUX": 1000.0}


def table(*without, **columns):
    return Table([{name: value for name, value in (LINE | columns).items() if name not in without}])


def light(*without, **columns):
    return inject(BLANK, table(*without, **columns)).read()[0].astype(float)


def half_maximum(profile):
    """The two places where a single peak is at half its height."""
    peak, x = profile.argmax(), np.arange(len(profile))
    half = profile[peak] / 2
    return np.interp(half, profile[: peak + 1], x[: peak + 1]), np.interp(-half, -profile[peak:], x[peak:])


@pytest.mark.parametrize("shape", [{}, {"SIZE": 0.3, "AXIS_RATIO": 0.5, "ROTATION": 1.0, "FWHM": 6.0}])
def test_a_line_has_its_flux_and_position(shape):
    flux = light(X_PIX=28.3, Y_PIX=31.6, Z_PIX=25.4, **shape)
    assert flux.sum() * 1.25 == pytest.approx(1000, rel=2e-3)
    centroid = [np.average(axis, weights=flux) for axis in np.indices(flux.shape)]
    assert centroid == pytest.approx([25.4, 31.6, 28.3], abs=0.02)


def test_a_point_source_is_the_moffat_of_the_cube():
    from astropy.modeling.models import Moffat2D

    gamma = BLANK.fsf.fwhm[0, 30] / 0.2 / Moffat2D(gamma=1, alpha=2.8).fwhm
    image = light().sum(axis=0)
    np.testing.assert_allclose(
        image / image.max(), Moffat2D(1, 30, 30, gamma, 2.8)(*np.indices((61, 61))), atol=1e-4
    )


def test_width_and_skew_are_those_of_the_half_maximum():
    blue, red = np.array(half_maximum(light(FWHM=12.5, SKEW=0.4).sum(axis=(1, 2)))) - 30
    assert (blue, red) == pytest.approx((-3, 7), abs=0.1)


def test_size_is_the_half_light_radius_and_angle_turns_the_disc():
    image = light(SIZE=2.0).sum(axis=0) * 1.25
    y, x = np.indices(image.shape) - 30
    assert image[np.hypot(y, x) <= 10.3].sum() == pytest.approx(500, rel=0.05)
    image = light(SIZE=1.0, AXIS_RATIO=0.3, ANGLE=45).sum(axis=0)
    assert image[35, 35] > 3 * image[25, 35]


def test_sky_coordinates_and_other_units_give_the_same_line():
    full = truth_table(BLANK, table(X_PIX=20.0))
    other = Table({"RA": full["RA"], "DEC": full["DEC"], "LBDA_OBS": [478.75] * units.nm})
    other["FLUX"] = [1e-17] * units.Unit("erg / (s cm2)")
    np.testing.assert_allclose(inject(BLANK, other).read()[0], light(X_PIX=20.0), atol=1e-4)


def test_snr_sets_the_flux_and_is_within_two_percent_of_optimal():
    flux = light("FLUX", SNR=10.0, FWHM=5.0)
    solved = flux
    for axis, (_, rho) in enumerate(MUSE_CORRELATION):
        n = flux.shape[axis]
        inverse = np.linalg.inv(np.eye(n) + rho * (np.eye(n, k=1) + np.eye(n, k=-1)))
        solved = np.moveaxis(np.tensordot(inverse, solved, (1, axis)), 0, axis)
    assert 10 <= np.sqrt(np.sum(flux * solved)) < 10.2


def test_invalid_voxels_and_weights_are_left_alone():
    cube = simulate((60, 61, 61), emitters=0).cube
    flux, weight = inject(cube, table(X_PIX=0.0, FLUX=1e6)).read()
    np.testing.assert_array_equal(weight, cube.read()[1])
    assert (weight[30, 25:35, 0] == 0).any()
    assert not flux[weight == 0].any()


def test_no_lines_change_nothing():
    assert not inject(BLANK, table()[:0]).read()[0].any()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (table("X_PIX"), "no position"),
        (table("Z_PIX"), "no wavelength"),
        (table("FLUX"), "no brightness"),
        (table(X_PIX=61.0), "Line 1 .* outside the cube"),
        (table(FLUX=np.nan), "no finite FLUX"),
        (table(FLUX="bright"), "Column FLUX"),
        (table(FWHM=0.0), "FWHM between"),
        (table(FWHM=200 * units.km / units.s), "Column FWHM"),
    ],
)
def test_bad_lines_are_refused(lines, message):
    with pytest.raises(InputError, match=message):
        inject(BLANK, lines)


def test_snr_cannot_be_met_without_data():
    cube = simulate((300, 61, 61), sodium_gap=True, first_wavelength=5700, emitters=0).cube
    with pytest.raises(InputError, match="no data"):
        inject(cube, table("FLUX", SNR=10.0, Z_PIX=150.0))
