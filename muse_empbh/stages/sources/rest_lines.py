"""The emission lines that a redshift may rest on, and what each implies about the others."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

LIGHT_SPEED = 299_792.458
"""In km/s."""


class RestLine(NamedTuple):
    """A line, or a doublet too close to be counted as two."""

    name: str
    wavelength: float
    """In vacuum, in Å."""
    implies: dict[str, float]
    """Other lines, each with the least flux that it can have when this one has a flux of 1."""
    leading: bool = False
    """Whether it can be the strongest line of a spectrum. Every solution needs such a line."""
    slack: float = 0.0
    """How far it may lie from the systemic velocity, beyond the usual tolerance, in km/s."""


# The ratios are loose on purpose: they must admit dust, active nuclei and metal-poor dwarfs alike.
REST_LINES = (
    RestLine("LYALPHA", 1215.67, {}, leading=True, slack=400),
    RestLine("NV1240", 1240.81, {"LYALPHA": 4}, slack=400),
    RestLine("CIV1549", 1549.48, {"LYALPHA": 2.5, "CIII1909": 0.2}, leading=True, slack=300),
    RestLine("HEII1640", 1640.42, {"LYALPHA": 4, "CIII1909": 0.5}),
    RestLine("OIII1666", 1666.15, {"LYALPHA": 4, "CIII1909": 1}),
    RestLine("CIII1909", 1907.71, {"LYALPHA": 2.5}, leading=True, slack=170),
    RestLine("MGII2796", 2796.35, {"OII3727": 2, "MGII2803": 0.4}, leading=True),
    RestLine("MGII2803", 2803.53, {"MGII2796": 0.8}),
    RestLine("OII3727", 3728.48, {"HALPHA": 0.4, "HBETA": 0.1}, leading=True, slack=110),
    RestLine("NEIII3869", 3869.86, {"OIII5007": 5, "OII3727": 0.7}),
    RestLine("H8", 3890.15, {"HGAMMA": 1.5, "OII3727": 2}),
    RestLine("HEPSILON", 3970.2, {"HGAMMA": 1.3, "OII3727": 2}, slack=100),
    RestLine("HDELTA", 4102.89, {"HGAMMA": 1.5, "OII3727": 1.5}),
    RestLine("HGAMMA", 4341.68, {"HBETA": 2, "OII3727": 1}),
    RestLine("OIII4363", 4364.44, {"OIII5007": 20, "HGAMMA": 1.5}),
    RestLine("HBETA", 4862.68, {"HALPHA": 2.7, "OII3727": 0.3}),
    RestLine("OIII4959", 4960.30, {"OIII5007": 2.9}),
    RestLine("OIII5007", 5008.24, {"OIII4959": 0.33, "HALPHA": 0.25, "HBETA": 0.08}, leading=True),
    RestLine("NI5199", 5200.5, {"HALPHA": 5, "NII6584": 5}, slack=70),
    RestLine("HEI5876", 5877.25, {"HALPHA": 10}),
    RestLine("OI6300", 6302.05, {"HALPHA": 2, "SII6717": 0.7}),
    RestLine("OI6364", 6365.54, {"OI6300": 3}),
    RestLine("NII6548", 6549.86, {"NII6584": 2.9}),
    RestLine("HALPHA", 6564.61, {}, leading=True),
    RestLine("NII6584", 6585.27, {"HALPHA": 0.3, "NII6548": 0.33}, leading=True),
    RestLine("SII6717", 6718.29, {"HALPHA": 1.2, "SII6731": 0.65}),
    RestLine("SII6731", 6732.67, {"HALPHA": 1.5, "SII6717": 0.45}),
    RestLine("ARIII7136", 7137.76, {"HALPHA": 10}),
    RestLine("SIII9069", 9071.1, {"HALPHA": 3}),
)

USUAL_PAIRS = {
    frozenset((line, partner))
    for line, partners in {
        "LYALPHA": ("CIV1549", "HEII1640", "CIII1909"),
        "CIII1909": ("CIV1549",),
        "MGII2796": ("MGII2803",),
        "OII3727": ("MGII2796", "NEIII3869", "HGAMMA", "HBETA", "OIII5007"),
        "OIII5007": ("HBETA", "OIII4959"),
        "HALPHA": ("OII3727", "HBETA", "OIII5007", "NII6584", "SII6717"),
    }.items()
    for partner in partners
}
"""The pairs that are often the two strongest lines in view. Any other is too likely to be chance."""


def least_ratios() -> NDArray[np.float64]:
    """``[i, j]``: the least flux of line j when line i has a flux of 1, through any chain of lines."""
    ratios = np.array([[line.implies.get(other.name, 0.0) for other in REST_LINES] for line in REST_LINES])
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
