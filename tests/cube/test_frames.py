"""The frame of a mask, a segmentation map or a field map, where ICRS and FK5 lie a pixel apart."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from muse_empbh.cube import read_image

NARROW = {"CD1_1": -0.025 / 3600, "CD2_2": 0.025 / 3600, "CRVAL1": 200.0, "CRVAL2": -10.0}
IMAGE = np.eye(12, 14, dtype=np.int16)
CENTRE = SkyCoord(200, -10, unit="deg", frame="fk5")


@pytest.fixture
def field(field):
    """As from ESO: the frame stands in the primary header alone."""
    assert CENTRE.icrs.separation(SkyCoord(200, -10, unit="deg")).arcsec > 0.025 / 2
    field.cards |= NARROW
    field.primary_cards |= {"RADESYS": "FK5", "EQUINOX": 2000.0}
    return field


def converted(frame):
    centre = CENTRE.transform_to(frame)
    return {"RADESYS": frame.upper(), "CRVAL1": centre.ra.deg, "CRVAL2": centre.dec.deg}


@pytest.mark.parametrize(
    "cards", [{}, {"RADESYS": "FK5"}, {"RADESYS": "ICRS"}, converted("icrs"), converted("fk4")], ids=str
)
def test_an_image_on_the_cubes_grid_is_taken(field, cards):
    path = field.save_image(IMAGE, **NARROW | cards)
    np.testing.assert_array_equal(field.load(mask=path).read()[1][0] == 0, IMAGE)
    np.testing.assert_array_equal(read_image(path, field.load()), IMAGE)


def test_an_image_without_a_frame_takes_any_that_the_cube_has(field):
    field.primary_cards |= {"RADESYS": "FK4", "EQUINOX": 1950.0}
    np.testing.assert_array_equal(read_image(field.save_image(IMAGE, **NARROW), field.load()), IMAGE)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"CRPIX1": 5.0}, "1.0 pixels away"),
        ({"CRPIX1": 5.0, "RADESYS": "ICRS"}, "1.0 pixels away"),
        ({"RADESYS": "FK4"}, "pixels away"),
        ({"EQUINOX": 1950.0}, "pixels away"),
    ],
)
def test_a_shift_or_another_stated_frame_is_still_refused(field, cards, cause):
    assert cause in field.refusal(mask=field.save_image(IMAGE, **NARROW | cards))


def test_the_frame_in_an_images_own_primary_header_is_stated(field):
    primary = fits.PrimaryHDU(header=fits.Header({"RADESYS": "FK4"}))
    mask = field.save(primary, field.data(IMAGE), name="mask.fits")
    assert "pixels away" in field.refusal(mask=str(mask))


def test_a_field_map_is_not_shifted(field):
    field.primary_cards |= {"NFIELDS": 2}
    for k, width in ((1, 0.06), (2, 0.1)):
        field.primary_cards |= {f"FSF0{k}BET": 2.8, f"FSF0{k}FWA": width, f"FSF0{k}FWB": 0.0}
    bits = 2 + 2 * IMAGE
    larger = field.save_image(np.pad(bits, 3), **NARROW, CRPIX1=7.0, CRPIX2=9.0)
    own = field.load(field.data(), field.stat(), field.data(bits, "FIELDMAP"))
    for fsf in (own.fsf, field.load(field_map=larger).fsf):
        np.testing.assert_allclose(fsf.fwhm[fsf.field_map, 0], np.where(IMAGE, 0.1, 0.06))
