"""The emission lines that a redshift may rest on, and what each implies about the others."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh._data import read_data

LIGHT_SPEED = 299_792.458
"""The speed of light is in km/s."""
BLUEST = -0.003
"""The lowest redshift: that of the galaxies which approach us fastest."""


class RestLine(NamedTuple):
    """A line, or a doublet too close to be counted as two."""

    name: str
    wavelength: float
    """In vacuum, in Å."""
    leading: bool
    """Whether it can be the strongest line of a spectrum. Every solution needs such a line."""
    slack: float
    """How far it may lie from the systemic velocity, beyond the usual tolerance, in km/s."""


REST_LINES = tuple(RestLine(*row) for row in read_data("rest_lines").as_array().tolist())
USUAL_PAIRS = {frozenset(pair) for pair in read_data("line_pairs").as_array().tolist()}
"""The pairs that are often the two strongest lines in view. Any other is too likely to be chance."""
LABELS: dict[str, str] = dict(read_data("galaxy_lines").iterrows("NAME", "LABEL"))
"""Each line's name as it is printed, without its wavelength."""


def least_ratios() -> NDArray[np.float64]:
    """``[i, j]``: the least flux of line j when line i has a flux of 1, through any chain of lines."""
    names = [line.name for line in REST_LINES]
    ratios = np.zeros((len(names), len(names)))
    for line, implied, ratio in read_data("line_ratios"):
        ratios[names.index(line), names.index(implied)] = ratio
    for via in range(len(REST_LINES)):
        ratios = np.maximum(ratios, np.outer(ratios[:, via], ratios[via]))
    np.fill_diagonal(ratios, 0)
    return ratios


def air_to_vacuum(wavelength: ArrayLike) -> NDArray[np.float64]:
    """Convert Å in standard air to Å in vacuum, with the refractive index of Ciddor (1996)."""
    air = np.asarray(wavelength, float)
    # The formula has poles in the far ultraviolet, where no wavelength is quoted in air.
    wavenumber2 = (1e4 / np.maximum(air, 2000)) ** 2
    return air * (1 + 0.05792105 / (238.0185 - wavenumber2) + 0.00167917 / (57.362 - wavenumber2))


def vacuum_to_air(wavelength: ArrayLike) -> NDArray[np.float64]:
    """The reverse of `air_to_vacuum`, to 0.001 Å."""
    return np.square(np.asarray(wavelength, float)) / air_to_vacuum(wavelength)
