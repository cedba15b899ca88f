"""Where the FSF comes from."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from muse_empbh.cube import example_path, load_cube


def at_7000(cube):
    slope, level = np.polyfit(np.log(cube.wavelength / 7000), np.log(cube.fsf.fwhm[0]), 1)
    assert slope < 0
    return np.exp(level)


def two_fields(field):
    field.primary_cards = {"FSFMODE": "MOFFAT1", "NFIELDS": 2}
    for k, width in ((1, 0.6), (2, 1.0)):
        field.primary_cards |= {f"FSF0{k}BET": 2.8, f"FSF0{k}FWA": width, f"FSF0{k}FWB": 0.0}
    bits = np.zeros((12, 14), np.int16)
    bits[:, 1:8] += 2
    bits[:, 6:] += 4
    return bits


def test_the_linear_model(field):
    fsf = field.load().fsf
    np.testing.assert_allclose(fsf.fwhm, [0.9 - 3e-5 * field.wavelength])
    np.testing.assert_array_equal(fsf.beta, np.full((1, 64), 2.6))


def test_the_polynomial_model(field):
    field.primary_cards = {"FSFMODE": 2, "FSFLB1": 5000, "FSFLB2": 9000, "FSF99FNC": 3, "FSF99BNC": 2}
    field.primary_cards |= {
        "FSF99F00": 0.1,
        "FSF99F01": -0.2,
        "FSF99F02": 0.6,
        "FSF99B00": 0.4,
        "FSF99B01": 2,
    }
    fsf, t = field.load().fsf, (field.wavelength - 7000) / 4000
    np.testing.assert_allclose([fsf.fwhm[0], fsf.beta[0]], [0.1 * t**2 - 0.2 * t + 0.6, 0.4 * t + 2])


@pytest.mark.parametrize("degrees", [(0, 0), (1, 0), (3, 2), None])
def test_the_keywords_mean_what_they_do_to_mpdaf(field, degrees):
    from mpdaf.MUSE import FSFModel, MoffatModel2

    if degrees:
        rng = np.random.default_rng(degrees)
        widths, indices = (
            [*rng.uniform(-0.2, 0.2, n), last] for n, last in zip(degrees, (0.7, 2.6), strict=True)
        )
        field.primary_cards = dict(MoffatModel2(widths, indices, (4800, 9300), 0.2).to_header())
    theirs, ours = FSFModel.read(fits.Header(field.primary_cards), pixstep=0.2), field.load().fsf
    np.testing.assert_array_equal(ours.fwhm[0], theirs.get_fwhm(field.wavelength))
    np.testing.assert_array_equal(ours.beta[0], theirs.get_beta(field.wavelength))


def test_reading_a_model_neither_imports_mpdaf_nor_prints():
    code = (
        "import sys; from muse_empbh.cube import example_path, load_cube;"
        "width = load_cube(example_path('udf')).fsf.fwhm[0, 0];"
        "print(round(width, 4), any('.MUSE' in name for name in sys.modules), 'matplotlib' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (run.stdout, run.stderr) == (f"{0.823 - 2.92e-5 * 4750:.4f} False False\n", "")


def test_each_spaxel_of_the_real_mosaic_has_the_mean_of_its_fields():
    from mpdaf.MUSE import FieldsMap, FSFModel

    path = str(example_path("udf"))
    cube, models, fields = load_cube(path), FSFModel.read(path), FieldsMap(path, extname="FIELDMAP")
    for y, x in np.ndindex(30, 30):
        widths = [models[k].get_fwhm(cube.wavelength) for k in fields.get_pixel_fields_indexes(y, x)]
        np.testing.assert_allclose(cube.fsf.fwhm[cube.fsf.field_at(y, x)], np.mean(widths, axis=0))


def test_a_field_map_in_the_cube_or_cut_from_a_larger_one(field):
    bits = two_fields(field)
    larger = field.save_image(np.pad(bits, ((2, 1), (3, 5))), CRPIX1=7.0, CRPIX2=8.0)
    own = field.load(field.data(), field.stat(), fits.ImageHDU(bits, name="FIELDMAP"))
    for fsf in (own.fsf, field.load(field_map=larger).fsf):
        np.testing.assert_allclose(fsf.fwhm[fsf.field_at([0] * 4, [0, 5, 6, 8]), 0], [0.8, 0.6, 0.8, 1.0])
    assert "does not cover" in field.refusal(field_map=field.save_image(bits, CRPIX1=9.0))


def test_a_mosaic_without_its_map_uses_the_mean(field):
    two_fields(field)
    cube = field.load()
    np.testing.assert_allclose(cube.fsf.fwhm, np.full((1, 64), 0.8))
    assert "load.field_map" in cube.notes[0]


def test_the_header_comes_before_fwhm_unless_it_is_turned_off(field):
    cube = field.load(fwhm=1.5)
    assert cube.fsf.fwhm.max() < 0.8
    assert "load.header_fsf=false" in cube.notes[0]
    assert at_7000(field.load(fwhm=1.5, header_fsf=False)) == pytest.approx(1.5)


def test_fwhm_comes_before_the_seeing_and_needs_no_note(field):
    field.primary_cards = {"SKY_RES": 0.9}
    cube = field.load(fwhm=0.5, beta=2.0)
    assert (at_7000(cube), cube.fsf.beta[0, 0], cube.notes) == (pytest.approx(0.5), 2.0, ())


@pytest.mark.parametrize(
    ("cards", "fwhm", "origin"),
    [
        ({"SKY_RES": 0.9, "ESO TEL IA FWHM": 2.0}, 0.9, "SKY_RES"),
        ({"ESO TEL AMBI FWHM START": -1.0, "ESO TEL AMBI FWHM END": 1.0}, 1.4**-0.3, "AMBI FWHM END"),
        ({"SKY_RES": 0.9, "ESO QC SCIPOST FWHM MEDIAN": 0.6}, 0.6, "SCIPOST"),
        ({"ESO QC EXPCOMB FWHM MEDIAN": 0.65, "ESO QC SCIPOST FWHM MEDIAN": 0.6}, 0.65, "EXPCOMB"),
        ({"SKY_RES": 0.9, "ESO QC EXPCOMB FWHM MEDIAN": 0.0, "ESO OCS SGS AG FWHMX MED": 0.8}, 0.8, "SGS"),
        ({"SKY_RES": 0.853823}, 0.7, "default"),
        ({"ESO TEL AMBI FWHM START": -1.0}, 0.7, "default"),
    ],
)
def test_the_seeing_or_the_default_comes_with_a_note(field, cards, fwhm, origin):
    field.primary_cards = cards
    cube = field.load()
    assert at_7000(cube) == pytest.approx(fwhm)
    assert origin in cube.notes[0]
    assert "--fwhm" in cube.notes[0]


def test_narrow_field_pixels_do_not_take_the_seeing(field):
    field.primary_cards = {"ESO TEL IA FWHM": 0.8}
    field.cards |= {"CD1_1": -0.025 / 3600, "CD2_2": 0.025 / 3600}
    cube = field.load()
    assert (cube.pixel_scale, at_7000(cube)) == (0.025, pytest.approx(0.7 / 8))
    assert "--fwhm in arcseconds" in field.refusal(fwhm=3)


@pytest.mark.parametrize(("stated", "fwhm"), [(0.06, 0.06), (0.25, 0.25), (-1.0, 0.0875), (0.9, 0.0875)])
def test_narrow_field_pixels_take_a_resolution_measured_in_the_cube(field, stated, fwhm):
    field.primary_cards = {"SKY_RES": stated, "ESO TEL AMBI FWHM START": 0.4, "ESO OCS SGS AG FWHMX MED": 0.3}
    field.cards |= {"CD1_1": -0.025 / 3600, "CD2_2": 0.025 / 3600}
    assert at_7000(field.load()) == pytest.approx(fwhm)


@pytest.mark.parametrize("cards", [{"FSFMODE": 7}, {"FSFMODE": 2}, {"FSF00FWA": "wide"}, {"FSF00FWA": 0.1}])
def test_a_broken_model_is_refused_with_a_way_round_it(field, cards):
    field.primary_cards |= cards
    assert "load.header_fsf=false" in field.refusal()
    field.check(field.load(header_fsf=False, fwhm=0.7))
