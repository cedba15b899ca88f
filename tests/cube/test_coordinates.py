"""Wavelengths and sky positions."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy.stats import norm

from muse_empbh.cube import example_path, load_cube, sky_position

PIXEL = 0.2 / 3600
NO_CD = {"CD1_1": None, "CD2_2": None}


@pytest.mark.parametrize(
    ("cards", "notes"),
    [
        ({"CD3_3": None, "CDELT3": 1.25}, 0),
        ({"CD3_3": None, "CDELT3": 2.5, "PC3_3": 0.5}, 0),
        ({"CD3_3": None, "PC3_3": 1.25}, 0),
        ({"CDELT3": 1.0}, 0),
        ({"CDELT3": 1.25, "PC3_3": 1.0}, 0),
        ({"CDELT3": 2.0}, 1),
        ({"CRPIX3": -7.0, "CRVAL3": 5990.0}, 0),
        ({"CRPIX3": 10.5, "CRVAL3": 6011.875}, 0),
        ({"CRPIX3": None}, 1),
        ({"CUNIT3": "angstroms"}, 0),
        ({"CUNIT3": "nm", "CRVAL3": 600.0, "CD3_3": 0.125}, 0),
        ({"CUNIT3": "um", "CRVAL3": 0.6, "CD3_3": 1.25e-4}, 0),
        ({"CUNIT3": "MICRON", "CRVAL3": 0.6, "CD3_3": 1.25e-4}, 0),
        ({"CUNIT3": "m", "CRVAL3": 6e-7, "CD3_3": 1.25e-10}, 0),
        ({"CUNIT3": None}, 1),
        ({"CUNIT3": None, "CRVAL3": 6e-7, "CD3_3": 1.25e-10}, 1),
        ({**NO_CD, "CDELT1": -PIXEL, "CDELT2": PIXEL}, 0),
        ({**NO_CD, "CDELT1": 1.0, "CDELT2": 1.0, "PC1_1": -PIXEL, "PC2_2": PIXEL}, 0),
        ({"CDELT1": 1.0, "CDELT2": 1.0, "PC1_1": 1.0, "PC2_2": 1.0}, 0),
        ({"CUNIT1": "DEGREES", "CUNIT2": None, "RADECSYS": "FK5", "EQUINOX": 2000.0}, 0),
    ],
)
def test_each_way_to_write_the_axes(field, cards, notes):
    field.cards |= cards
    field.check(field.load(), notes=notes)


@pytest.mark.parametrize(
    ("kind", "air", "notes"), [("AWAV", True, 0), ("WAVE", False, 0), ("LINEAR", True, 1)]
)
def test_air_or_vacuum(field, kind, air, notes):
    field.cards["CTYPE3"] = kind
    field.check(field.load(), notes=notes)
    assert field.load().air is air
    assert field.load(air=not air).air is not air


def test_a_descending_axis_is_turned_round_with_its_flags_and_mask(field):
    flagged, masked = np.zeros((2, *field.flux.shape), np.uint8)
    flagged[5, 3, 3] = masked[9, 4, 4] = 1
    field.cards |= {"CRVAL3": field.wavelength[-1], "CD3_3": -1.25}
    hdus = field.data(field.flux[::-1]), field.stat(field.variance[::-1]), field.stat(flagged[::-1], "DQ")
    field.check(field.load(*hdus, mask=field.save_image(masked[::-1])), flagged | masked, notes=1)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"DC-FLAG": 1}, "cannot be right"),
        ({"CTYPE3": "WAVE-F2W"}, "not equal steps"),
        ({"CRVAL3": 3.778, "CD3_3": 1e-4}, "logarithmic"),
        ({"CRVAL3": 3.778, "CD3_3": 1e-4, "CUNIT3": None}, "logarithmic"),
        ({"CTYPE3": "WAVE-TAB", "PS3_0": "WCS-TABLE"}, "'WCS-TABLE' is missing"),
        ({"CTYPE3": "FREQ"}, "FREQ"),
        ({"CTYPE1": "AWAV", "CTYPE3": "RA---TAN"}, "Transpose"),
        ({"CD3_1": 0.01}, "across the field"),
        ({"CRVAL3": "blue"}, "CRVAL3"),
        ({"CRVAL1": None}, "lack CRVAL1"),
        (NO_CD, "lack CD1_1"),
        ({"CD2_2": 0.0}, "singular"),
        ({"CTYPE1": "RA---XYZ"}, "sky coordinates cannot be read"),
        ({"PC1_1": PIXEL, "PC2_2": PIXEL}, "CD and PC"),
    ],
)
def test_axes_that_would_be_misread_are_refused(field, cards, cause):
    field.cards |= cards
    assert cause in field.refusal()


@pytest.mark.parametrize(
    ("cards", "options"),
    [
        ({"CUNIT3": "nm", "CRVAL3": 6e-7, "CD3_3": 1.25e-10}, {"wavelength_unit": "m"}),
        ({"CUNIT3": "furlong"}, {"wavelength_unit": "Angstrom"}),
        ({"PC3_3": 2.0}, {"wavelength_step": 1.25}),
        ({"CD3_3": None}, {"wavelength_step": 1.25}),
        ({"CTYPE3": "WAVE-TAB"}, {"wavelength_start": 6000, "wavelength_step": 1.25}),
        ({"CRVAL3": None}, {"wavelength_start": 6000, "wavelength_step": 1.25}),
    ],
)
def test_the_option_that_a_refusal_names_settles_it(field, cards, options):
    field.cards |= cards
    assert all(f"load.{option}" in field.refusal() for option in options)
    field.check(field.load(**options))


def test_a_cube_without_sky_coordinates_still_loads(field):
    field.cards |= {"CTYPE1": None, "CTYPE2": None, **NO_CD}
    cube = field.load(pixel_scale=0.1)
    assert cube.pixel_scale == 0.1
    assert np.isnan(sky_position(cube.wcs, [1, 2], [3, 4])).all()
    assert "no sky coordinates" in cube.notes[0]


def test_galactic_coordinates_are_converted(field):
    field.cards |= {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}
    expected = SkyCoord(150, 60, unit="deg", frame="galactic").icrs
    np.testing.assert_allclose(sky_position(field.load().wcs, 3, 5), (expected.ra.deg, expected.dec.deg))


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("name", ["abell478", "udf"])
def test_real_cubes_agree_with_astropy(name):
    cube = load_cube(example_path(name))
    with fits.open(example_path(name)) as hdus:
        ra, dec, metres = WCS(hdus["DATA"].header).all_pix2world(28, 9, 87, 0)
        expected = np.nan_to_num([hdus["DATA"].data, 1 / hdus["STAT"].data])
    np.testing.assert_array_equal(cube.read(), expected)
    np.testing.assert_allclose(sky_position(cube.wcs, 28, 9), (ra, dec), rtol=0, atol=1e-10)
    assert cube.wavelength[87] == pytest.approx(metres * 1e10)
    assert cube.pixel_scale == pytest.approx(0.2)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE3": "ANGSTROMS"},
        {"CTYPE3": "Microns", "CUNIT3": None, "CRVAL3": 0.6, "CD3_3": 1.25e-4},
        {"CTYPE3": "OBS_LAMBDA"},
    ],
)
def test_an_axis_of_any_other_name_is_linear(field, cards):
    field.cards |= cards
    field.check(cube := field.load(), notes=1)
    assert "air is assumed" in cube.notes[0]


LOGARITHMIC = 6000 * 10 ** (4e-4 * np.arange(400))
IN_TABLE = {"CTYPE3": "WAVE-TAB", "PS3_0": "WCS-TABLE", "PS3_1": "wavelength", "CUNIT3": "um", "CD3_3": None}


def wavelength_table(values):
    """As JWST's pipeline writes it: one row."""
    column = fits.Column(
        "wavelength", f"{len(values)}E", "um", dim=f"(1,{len(values)})", array=[values / 1e4]
    )
    return fits.BinTableHDU.from_columns([column], name="WCS-TABLE")


@pytest.mark.parametrize(
    ("cards", "table", "order"),
    [
        ({"CTYPE3": "WAVE-LOG", "CUNIT3": "m", "CRVAL3": 6e-7, "CD3_3": 6e-7 * 4e-4 * np.log(10)}, None, 1),
        ({"CTYPE3": "WAVE", "DC-FLAG": 1, "CRVAL3": np.log10(6000), "CD3_3": 4e-4}, None, 1),
        ({"CTYPE3": "WAVE-LOG", "CRVAL3": np.log10(6000), "CD3_3": 4e-4}, None, 1),
        (IN_TABLE | {"CRVAL3": None, "CRPIX3": None}, LOGARITHMIC, 1),
        (IN_TABLE | {"CRVAL3": None, "CRPIX3": None}, LOGARITHMIC[::-1], -1),
        (IN_TABLE | {"CRVAL3": 1.0, "CRPIX3": -9.0}, 6000 * 10 ** (4e-4 * np.arange(-10, 420)), 1),
    ],
)
def test_an_uneven_axis_is_rebinned_and_keeps_each_line_and_its_flux(large_field, cards, table, order):
    field, centres = large_field, (6100.0, 7333.3, 8500.0)
    spectrum = sum(1e6 * norm.pdf(LOGARITHMIC, centre, 12) for centre in centres)
    field.flux[:, 5, 5] = spectrum
    field.flux[200, 9, 9] = np.nan
    field.cards |= cards
    hdus = [field.data(field.flux[::order]), field.stat(field.variance[::order])]
    cube = field.load(*hdus, *([] if table is None else [wavelength_table(table)]))
    assert "rebinned" in cube.notes[-1]
    assert not cube.air

    flux, weight = cube.read()
    for centre in centres:
        line = flux[:, 5, 5] * (np.abs(cube.wavelength - centre) < 80)
        assert line.sum() * cube.channel_width == pytest.approx(1e6, rel=1e-3)
        assert np.average(cube.wavelength, weights=line) == pytest.approx(centre, abs=0.1)
    assert np.sum(weight[:, 9, 9] == 0) == 1
    noise = (flux * np.sqrt(weight))[:, 10:]
    assert noise.std() == pytest.approx(1, abs=4 / np.sqrt(noise.size))
    np.testing.assert_array_equal(cube.read(123, 125), (flux[123:125], weight[123:125]))


@pytest.mark.parametrize("cards", [{"EPOCH": 1950.0}, {"EQUINOX": "B1950"}, {"EQUINOX": 1950, "EPOCH": 2000}])
def test_coordinates_of_1950_are_converted(field, cards):
    field.cards |= cards
    true = SkyCoord(150, 60, unit="deg", frame="fk4").icrs
    np.testing.assert_allclose(sky_position(field.load().wcs, 3, 5), (true.ra.deg, true.dec.deg), atol=1e-6)


def test_a_date_of_observation_in_epoch_is_no_equinox(field):
    field.cards["EPOCH"] = 2019.34
    field.check(field.load())


def test_right_ascension_is_never_negative(field):
    field.cards["CRVAL1"] = -210.0
    field.check(field.load())
