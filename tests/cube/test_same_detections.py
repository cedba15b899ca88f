"""Through the whole default recipe, other forms of a cube give the detections of the clean one."""

import numpy as np
import pytest
from astropy.io import fits

from muse_empbh import detect

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")
LINES = [(40 * k + 20, 8 + 5 * (k % 4), 7 + 6 * (k % 3)) for k in range(9)]


@pytest.fixture
def field(large_field):
    z, y, x = np.indices(large_field.flux.shape)
    for z0, y0, x0 in LINES:
        large_field.flux += 45 * np.exp(-((z - z0) ** 2 + (y - y0) ** 2 + (x - x0) ** 2) / 6)
    return large_field


def packed_in_other_units(field):
    data = field.data(field.flux[None, ::-1] * np.float64(1e-22), "Flux", BUNIT="W m-2 nm-1")
    data.header.update(CUNIT3="nm", CRVAL3=field.wavelength[-1] / 10, CD3_3=-0.125)
    inverse = field.stat(1e44 / field.variance[None, ::-1].astype("f8"), "IVAR")
    return field.save(inverse, data, name="a: é.fits.gz")


def quantised(field):
    tiles = {"tile_shape": (1, 30, 32), "dither_seed": 1}
    return field.save(fits.CompImageHDU(field.flux, field.header(), **tiles), field.stat())


def without_variance(field):
    return field.save(field.data())


def padded(field):
    margin = ((0, 0), (0, 4), (0, 5))
    return field.save(
        field.data(np.pad(field.flux, margin)), field.stat(np.pad(field.variance, margin, "edge"))
    )


def narrow_field(field):
    field.primary_cards |= {"FSF00FWA": 0.9 / 8, "FSF00FWB": -3e-5 / 8}
    return field.save(field.data(CD1_1=-0.025 / 3600, CD2_2=0.025 / 3600), field.stat())


def strong_lines(path):
    lines = detect(path, threads=1).lines
    lines = lines[lines["SCORE"] > 6]
    lines.sort("Z_PIX")
    return lines


@pytest.mark.parametrize(
    ("form", "tolerance"),
    [
        (packed_in_other_units, 1e-3),
        (narrow_field, 1e-3),
        (quantised, 0.02),
        (padded, 0.02),
        (without_variance, 0.25),  # this field's variance differs from voxel to voxel, which no estimate sees
    ],
)
def test_the_same_lines_are_found(field, form, tolerance):
    clean, other = strong_lines(field.save()), strong_lines(form(field))
    for lines in (clean, other):
        np.testing.assert_allclose(np.transpose([lines[f"{axis}_PIX"] for axis in "ZYX"]), LINES, atol=1.01)
    np.testing.assert_allclose(other["SCORE"], clean["SCORE"], rtol=tolerance)
    np.testing.assert_allclose(other["FLUX"], clean["FLUX"], rtol=2 * tolerance)
    # These Gaussians lack the wings of the stated FSF, which add about a quarter to their measured flux.
    np.testing.assert_allclose(clean["FLUX"], 45 * (6 * np.pi) ** 1.5 * 1.25, rtol=0.45)
