"""The emission lines that a redshift may rest on, and wavelengths in air and in vacuum."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh._data import read_data

LIGHT_SPEED = 299_792.458
"""The speed of light is in km/s."""
BLUEST = -0.003
"""The lowest redshift: that of the galaxies which approach us fastest."""


REST_LINES = read_data("galaxy_lines")
"""The one list of lines. A doublet too close to be counted as two is one line."""
LABELS: dict[str, str] = dict(REST_LINES.iterrows("NAME", "LABEL"))
"""Each line's name as it is printed, without its wavelength."""


def air_to_vacuum(wavelength: ArrayLike) -> NDArray[np.float64]:
    """Convert Å in standard air to Å in vacuum, with the refractive index of Ciddor (1996)."""
    air = np.asarray(wavelength, float)
    # The formula has poles in the far ultraviolet, where no wavelength is quoted in air.
    wavenumber2 = (1e4 / np.maximum(air, 2000)) ** 2
    return air * (1 + 0.05792105 / (238.0185 - wavenumber2) + 0.00167917 / (57.362 - wavenumber2))


def vacuum_to_air(wavelength: ArrayLike) -> NDArray[np.float64]:
    """The reverse of `air_to_vacuum`, to 0.001 Å."""
    return np.square(np.asarray(wavelength, float)) / air_to_vacuum(wavelength)
