"""Spectra on one grid of wavelengths, and the FITS images that hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Column, Table
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages.rest_lines import air_to_vacuum, vacuum_to_air


@dataclass(frozen=True, eq=False)
class Spectra:
    """``flux`` and ``variance`` are (spectra, channels), and NaN where there are no data."""

    wavelength: NDArray[np.float64]
    """In Å, in equal steps."""
    flux: Floats
    variance: Floats
    unit: str
    """That of the flux, in FITS form. Empty when unknown."""
    air: bool

    def table(self, row: int) -> Table:
        """One of them, with its error."""
        medium, unit = "air" if self.air else "vacuum", self.unit or None
        return Table(
            [
                Column(self.wavelength, "LBDA_OBS", unit="Angstrom", description=f"Wavelength in {medium}"),
                Column(self.flux[row], "FLUX", unit=unit, description="Flux density of the whole source"),
                Column(np.sqrt(self.variance[row]), "FLUX_ERR", unit=unit, description="Its 1-sigma error"),
            ]
        )

    def in_medium(self, air: bool) -> "Spectra":
        """The same channels with their wavelengths in air or in vacuum.

        Nothing is resampled, which would correlate the noise further. Equal steps in one medium are equal in
        the other to 0.01 Å across MUSE's range, so the new axis is the straight line that fits best.
        """
        if air == self.air:
            return self
        channels = np.arange(len(self.wavelength))
        step, first = np.polyfit(channels, (vacuum_to_air if air else air_to_vacuum)(self.wavelength), 1)
        per_step = np.float32((self.wavelength[1] - self.wavelength[0]) / step)
        flux, variance = self.flux * per_step, self.variance * per_step**2
        return replace(self, wavelength=first + step * channels, flux=flux, variance=variance, air=air)


def spectrum_hdus(
    spectra: Spectra, names: Sequence[str], row: int | slice = slice(None)
) -> list[fits.ImageHDU]:
    """The flux under the first name and the variance under each of the others, with their wavelength axis."""
    step = float(np.ptp(spectra.wavelength) / (len(spectra.wavelength) - 1))
    axis = {"CTYPE1": "AWAV" if spectra.air else "WAVE", "CUNIT1": "Angstrom", "CRPIX1": 1.0}
    axis |= {"CRVAL1": float(spectra.wavelength[0]), "CDELT1": step}
    hdus = []
    for index, name in enumerate(names):
        values, power = (spectra.variance, 2) if index else (spectra.flux, 1)
        hdus.append(fits.ImageHDU(values[row], fits.Header(axis), name))
        if spectra.unit:
            hdus[-1].header["BUNIT"] = (units.Unit(spectra.unit) ** power).to_string("fits")
    return hdus
