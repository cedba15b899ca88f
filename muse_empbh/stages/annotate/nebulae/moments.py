"""The centre and width of the line in many spectra at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages._numerics.robust import reciprocal

Array = NDArray[np.float64]

_ROUNDS = 12
"""Each about halves the distance to the solution."""
_NARROWEST = 0.7
"""Channels: the least standard deviation, a little under that of the line-spread function."""


class Line(NamedTuple):
    """In channels."""

    centre: Array
    fwhm: Array
    snr: Array


def match_gaussians(spectra: np.ndarray, variance: np.ndarray, centre: Array, fwhm: Array) -> Line:
    """The Gaussian that fits each column of ``spectra`` best, from a first guess.

    Plain moments would be ruled by the noise of the outer channels. These are weighted by the Gaussian
    itself.
    """
    z, sigma, widest = np.arange(len(spectra))[:, None], fwhm / FWHM_PER_SIGMA, len(spectra) / 4
    for _ in range(_ROUNDS):
        offset = z - centre
        weighted = spectra * np.exp(-0.5 * (offset / sigma) ** 2)
        inverse = reciprocal(weighted.sum(axis=0))
        first, second = ((weighted * offset**power).sum(axis=0) * inverse for power in (1, 2))
        centre = np.clip(centre + np.clip(first, -sigma, sigma), 0, len(spectra) - 1)
        # The product of two equal Gaussians has half their variance.
        sigma = np.sqrt(np.clip(2 * second, sigma**2 / 2, 2 * sigma**2)).clip(
            _NARROWEST, max(widest, _NARROWEST)
        )
    shape = np.exp(-0.5 * ((z - centre) / sigma) ** 2)
    snr = (shape * spectra).sum(axis=0) * np.sqrt(reciprocal((shape**2 * variance).sum(axis=0)))
    return Line(centre, FWHM_PER_SIGMA * sigma, snr)
