"""Other spectrographs than MUSE: their FSF, their line-spread function and their units."""

import numpy as np
import pytest
from astropy import units as u

from muse_empbh.cube import LoadParameters, load_cube, write_cube
from muse_empbh.cube.exposures import open_exposure
from muse_empbh.cube.instruments import instruments, lsf_fwhm, resolution_channels


def observed_with(field, start, step, pixel=0.2, **cards):
    field.primary_cards = cards
    field.cards |= {"CRVAL3": start, "CD3_3": step, "CD1_1": -pixel / 3600, "CD2_2": pixel / 3600}
    field.wavelength = start + step * np.arange(len(field.flux))


@pytest.mark.parametrize(
    ("axes", "cards", "name", "fwhm", "lsf", "noted"),
    [
        ((7000, 1.25), {}, "MUSE", 0.7, 2.5, True),
        ((7000, 2.5), {}, "MUSE", 0.7, 5, True),
        ((4800, 1.25), {"INSTRUME": "MUSE"}, "MUSE", 0.7 * (48 / 70) ** -0.3, 2.98, True),
        ((7000, 1.25, 0.025), {"INSTRUME": "MUSE"}, "MUSE-NFM", 0.0875, 2.5, True),
        ((4e4, 6.65, 0.1), {"INSTRUME": "NIRSPEC", "GRATING": "G395H"}, "NIRSpec", 0.136, 4e4 / 2700, False),
        (
            (3e4, 50, 0.1),
            {"INSTRUME": "NIRSPEC", "GRATING": "PRISM"},
            "NIRSpec-prism",
            0.114,
            3e4 / 100,
            False,
        ),
        ((25e4, 60, 0.35), {"INSTRUME": "MIRI"}, "MIRI", 0.033 * 25 + 0.106, 25e4 / (4603 - 128 * 25), False),
        ((5000, 1, 0.6), {"INSTRUME": "KCWI", "IFUNAM": "Large"}, "KCWI-large", 1.2, 4.5, True),
        ((5000, 1, 0.45), {"INSTRUME": "KCRM", "IFUNAM": "Medium"}, "KCWI", 1.0, 2.3, True),
        ((2e4, 2.8), {"INSTRUME": "KMOS", "ESO TEL IA FWHM": 1.0}, "KMOS", 4**-0.3, 5.6, True),
    ],
)
def test_the_header_chooses_the_fsf_and_the_line_spread_function(field, axes, cards, name, fwhm, lsf, noted):
    observed_with(field, *axes, **cards)
    cube = field.load()
    assert (cube.instrument, bool(cube.notes)) == (name, noted)
    assert (cube.fsf.fwhm[0, 0], lsf_fwhm(cube)[0]) == pytest.approx((fwhm, lsf), rel=0.02)
    assert resolution_channels(cube) == pytest.approx(lsf / axes[1], abs=0.6)
    write_cube(cube, field.folder / "again.fits")
    assert load_cube(field.folder / "again.fits").instrument == name


def test_muse_has_the_published_line_spread_function():
    muse, wavelength = instruments()["MUSE"], np.linspace(4650, 9350, 100)
    published = 5.866e-8 * wavelength**2 - 9.187e-4 * wavelength + 6.040  # Bacon et al. 2017
    np.testing.assert_allclose(np.interp(wavelength, muse.lsf_at, muse.lsf), published, atol=0.005)


@pytest.mark.parametrize(("axes", "cards"), [((6000, 1.25), {"INSTRUME": "GMOS-S"}), ((2e4, 2.8), {})])
def test_an_unknown_instrument_is_asked_for_its_fsf(field, axes, cards):
    observed_with(field, *axes, SKY_RES=0.9, **cards)
    assert f"at {field.wavelength.mean():.0f} Å with --fwhm" in field.refusal()
    cube = field.load(fwhm=0.5)
    assert cube.instrument == "unknown"
    np.testing.assert_allclose(cube.fsf.fwhm, 0.5)
    assert field.load(instrument="kmos").instrument == "KMOS"
    assert "one of: MUSE-NFM" in field.refusal(instrument="SINFONI")


@pytest.mark.parametrize(("instrument", "start", "at"), [("MIRI", 2e5, 2e5 + 315), ("KCWI", 6700, 7000)])
def test_fwhm_is_the_width_at_a_wavelength_of_the_cube(field, instrument, start, at):
    observed_with(field, start, 10, INSTRUME=instrument)
    cube = field.load(fwhm=0.9)
    assert np.interp(at, cube.wavelength, cube.fsf.fwhm[0]) == pytest.approx(0.9)
    assert (cube.fsf.fwhm[0, -1] > 0.9) == (instrument == "MIRI")


@pytest.mark.parametrize("stated", ["MJy/sr", "uJy", "1e-17 erg/(s cm2 Angstrom arcsec2)", None])
def test_flux_per_frequency_or_solid_angle_becomes_flux_per_wavelength_and_spaxel(field, stated):
    observed_with(field, 5e4, 300, 0.3, INSTRUME="MIRI")
    field.cards["BUNIT"] = stated
    unit = u.Unit(stated or "MJy/sr")
    per_spaxel = 1 * unit if stated == "uJy" else (0.3 * u.arcsec) ** 2 * unit
    cube = field.load()
    factor = per_spaxel.to_value(cube.flux_unit, u.spectral_density(field.wavelength[:, None, None] * u.AA))
    assert u.Unit(cube.flux_unit).is_equivalent("erg / (s cm2 Angstrom)")
    np.testing.assert_allclose(
        cube.read(), [field.flux * factor, 1 / (field.variance * factor**2)], rtol=1e-5
    )
    assert bool(cube.notes) == (stated is None)

    boxes = open_exposure(field.save(), cube, LoadParameters()).read_boxes(np.array([[40, 2, 3]]), (5, 4, 4))
    np.testing.assert_allclose(boxes[0], (field.flux * factor)[40:45, 2:6, 3:7], rtol=1e-5)
