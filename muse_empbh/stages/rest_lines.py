"""The emission lines that a redshift may rest on, and wavelengths in air and in vacuum."""

from typing import Any

import numpy as np
from astropy import units
from numpy.typing import ArrayLike, NDArray

from muse_empbh._data import read_data
from muse_empbh.errors import InputError

LIGHT_SPEED = 299_792.458
"""The speed of light is in km/s."""
BLUEST = -0.003
"""The lowest redshift: that of the galaxies which approach us fastest."""


REST_LINES = read_data("galaxy_lines")
"""The one list of lines. A doublet too close to be counted as two is one line."""
LABELS: dict[str, str] = dict(REST_LINES.iterrows("NAME", "LABEL"))
"""Each line's name as it is printed, without its wavelength."""


def rest_wavelength(line: Any) -> float:
    """In Å and in vacuum, of a line that is given by its name, in any letter case, or by that wavelength."""
    if isinstance(line, str):
        known = dict(REST_LINES.iterrows("NAME", "WAVELENGTH"))
        if line.upper() not in known:
            raise InputError(
                f"There is no line called {line!r}. Give a name as in the catalogue, such as LYALPHA, "
                "OII3727, OIII5007 or HALPHA, or a rest wavelength in Å."
            )
        return float(known[line.upper()])
    if not 0 < (wavelength := float(units.Quantity(line, units.AA).value)) < np.inf:
        raise InputError(f"A rest wavelength cannot be {line}. Give a positive one, in Å.")
    return wavelength


def air_to_vacuum(wavelength: ArrayLike) -> NDArray[np.float64]:
    """Convert Å in standard air to Å in vacuum, with the refractive index of Ciddor (1996)."""
    air = np.asarray(wavelength, float)
    # The formula has poles in the far ultraviolet, where no wavelength is quoted in air.
    wavenumber2 = (1e4 / np.maximum(air, 2000)) ** 2
    return air * (1 + 0.05792105 / (238.0185 - wavenumber2) + 0.00167917 / (57.362 - wavenumber2))


def vacuum_to_air(wavelength: ArrayLike) -> NDArray[np.float64]:
    """The reverse of `air_to_vacuum`, to 0.001 Å."""
    return np.square(np.asarray(wavelength, float)) / air_to_vacuum(wavelength)
