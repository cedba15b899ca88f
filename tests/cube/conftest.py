"""A small field whose true values are known, to be saved in each of the forms that users have."""

import numpy as np
import pytest
from astropy.io import fits

from muse_empbh.cube import LoadParameters, load_cube, sky_position
from muse_empbh.errors import InputError

SKY = {
    **{"CTYPE1": "RA---TAN", "CUNIT1": "deg", "CRPIX1": 4.0, "CRVAL1": 150.0, "CD1_1": -0.2 / 3600},
    **{"CTYPE2": "DEC--TAN", "CUNIT2": "deg", "CRPIX2": 6.0, "CRVAL2": 60.0, "CD2_2": 0.2 / 3600},
}
SPECTRAL = {"CTYPE3": "AWAV", "CUNIT3": "Angstrom", "CRPIX3": 1.0, "CRVAL3": 6000.0, "CD3_3": 1.25}
FSF = {"FSFMODE": "MOFFAT1", "FSF00BET": 2.6, "FSF00FWA": 0.9, "FSF00FWB": -3e-5}


class Field:
    """Change the arrays or the cards, then ``save``, ``load`` or ``refusal``."""

    def __init__(self, folder, shape=(64, 12, 14)):
        rng = np.random.default_rng(0)
        self.folder = folder
        self.variance = rng.uniform(100, 400, shape).astype(np.float32)
        self.flux = rng.normal(0, np.sqrt(self.variance)).astype(np.float32)
        self.wavelength = 6000 + 1.25 * np.arange(shape[0])
        self.cards = SKY | SPECTRAL | {"BUNIT": "10**(-20)*erg/s/cm**2/Angstrom"}
        self.primary_cards = dict(FSF)

    def header(self, **changes):
        return fits.Header({key: value for key, value in (self.cards | changes).items() if value is not None})

    def primary(self):
        primary = fits.PrimaryHDU()
        for key, value in self.primary_cards.items():
            primary.header[key if len(key) <= 8 else f"HIERARCH {key}"] = value
        return primary

    def data(self, values=None, name="DATA", **changes):
        return fits.ImageHDU(self.flux if values is None else values, self.header(**changes), name=name)

    def stat(self, values=None, name="STAT", **cards):
        return fits.ImageHDU(self.variance if values is None else values, fits.Header(cards), name=name)

    def save(self, *hdus, name="cube.fits"):
        hdus = hdus or (self.data(), self.stat())
        first = [] if isinstance(hdus[0], fits.PrimaryHDU) else [self.primary()]
        fits.HDUList([*first, *hdus]).writeto(self.folder / name, overwrite=True)
        return self.folder / name

    def save_image(self, values, name="image.fits", **changes):
        fits.PrimaryHDU(values, fits.Header(SKY | changes)).writeto(self.folder / name, overwrite=True)
        return str(self.folder / name)

    def load(self, *hdus, **params):
        return load_cube(self.save(*hdus), LoadParameters(**params))

    def refusal(self, source=None, **params):
        with pytest.raises(InputError) as caught:
            load_cube(source or self.save(), LoadParameters(**params))
        assert "\n" not in str(caught.value)
        return str(caught.value)

    def check(self, cube, invalid=False, tolerance=0.0, notes=0):
        """Assert that ``cube`` is this field, except at the ``invalid`` voxels."""
        flux, weight = cube.read()
        with np.errstate(all="ignore"):
            true_flux, true_weight = np.where(invalid, 0, [self.flux, 1 / self.variance])
        np.testing.assert_allclose(flux, true_flux, rtol=1e-6, atol=15 * tolerance)
        np.testing.assert_allclose(weight, true_weight, rtol=1e-6 + tolerance)
        np.testing.assert_allclose(cube.wavelength, self.wavelength, rtol=1e-12)
        # Ten pixels east of the reference pixel are 2″, which at Dec 60° is 4″ of right ascension.
        np.testing.assert_allclose(sky_position(cube.wcs, -7, 5), (150 + 4 / 3600, 60), rtol=0, atol=1e-7)
        assert len(cube.notes) == notes, cube.notes


@pytest.fixture
def field(tmp_path):
    return Field(tmp_path)


@pytest.fixture
def large_field(tmp_path):
    return Field(tmp_path, (400, 30, 32))
