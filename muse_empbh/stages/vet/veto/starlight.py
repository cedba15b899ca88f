"""The errors of a continuum are proportional to its light, and add to the noise of the peaks on it.

Every continuum has a least error. That rises near a *feature*, which is a peak that is weaker than its
continuum: one of the other sign in the same spectrum shows a break or an absorption line, and several at one
wavelength show a telluric band or an error of the flux calibration.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.model import Cube
from muse_empbh.scratch import release_pages
from muse_empbh.stages._numerics.profiles import RESOLUTION_CHANNELS
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages._wording import wavelengths_of
from muse_empbh.stages.products import Continuum
from muse_empbh.stages.vet.veto.neighbours import pairs
from muse_empbh.stages.vet.veto.probes import Places, Probes

Array = NDArray[np.float64]

_FEATURE_SIGMA = fitted("starlight.feature_sigma")
"""A feature is taken to be this many standard errors of its continuum."""
_NOISE_SNR = 3.5
"""This much of a feature's S/N is put down to noise."""
_NEAR = 4000
"""The fit of a continuum spreads a break or an absorption line over this many km/s to each side."""
_OBJECTS = 3
"""It takes this many features at one wavelength to blame the calibration. Two may be knots of one galaxy."""


class Starlight:
    """The standard ``error`` of the continuum at each peak, in S/N.

    Only a ``distinct`` peak counts as a feature. ``least`` is the least error, and ``largest`` the largest
    feature that is allowed for, both as shares of the continuum.
    """

    def __init__(
        self, own: Probes, continuum: Continuum | None, distinct: np.ndarray, least: float, largest: float
    ) -> None:
        peaks, snr = own.places, own.snr()
        light = _continuum_snr(own, continuum) if continuum else np.zeros(len(snr))
        share = np.maximum(snr - _NOISE_SNR, 0) * reciprocal(light) * (distinct & (snr < light))
        weak = share * (share < largest)
        feature = _at_each_wavelength(peaks, weak)
        evident = _at_each_wavelength(peaks, weak * (snr > 2 * _NOISE_SNR)) > 0
        self._miscalibrated = peaks.z[evident & (peaks.sign > 0)]

        centre, other = pairs(peaks, np.flatnonzero(share), peaks.fwhm, _NEAR / peaks.channel_speed)
        opposed = peaks.sign[centre] != peaks.sign[other]
        np.maximum.at(feature, other[opposed], share[centre[opposed]])
        self.error = light * np.minimum(np.maximum(feature / _FEATURE_SIGMA, least), largest / _FEATURE_SIGMA)

    def notes(self, cube: Cube) -> tuple[str, ...]:
        """A warning, if several bright objects have a weak maximum at one wavelength."""
        if not len(self._miscalibrated):
            return ()
        marked = np.isin(np.arange(cube.shape[0]), self._miscalibrated)
        places = wavelengths_of(cube, ndimage.binary_dilation(marked, iterations=2 * RESOLUTION_CHANNELS))
        return (
            f"Starlight shows the same weak peak in several places, at {places}. That is a telluric "
            "residual or an error of the flux calibration, unless it is a faint line of one large galaxy. "
            "The scores of those peaks were lowered, but any that are still listed may be false and raise "
            "the FDR. To leave them out, pass --exclude-wavelength LOW HIGH.",
        )


def _continuum_snr(own: Probes, continuum: Continuum) -> Array:
    """The S/N that the continuum at each peak would have under the peak's template."""
    peaks, knots = own.places, continuum.knots
    nearest = np.rint(np.interp(peaks.z, continuum.centres, np.arange(len(knots)))).astype(np.intp)
    probes = Probes(replace(peaks, z=nearest, line=np.ones((len(nearest), 1), np.float32)))
    for index in np.unique(nearest).tolist():
        plane = knots[index : index + 1]
        probes.fill(index, plane, (plane != 0).astype(np.float32))
        release_pages()
    return np.abs(probes.signal * reciprocal(probes.weight))[:, 0] * own.response()


def _at_each_wavelength(peaks: Places, share: Array) -> Array:
    """For each peak, the ``share`` that `_OBJECTS` peaks of its sign reach within a resolution element."""
    key, rows = 2 * peaks.z + (peaks.sign > 0), np.flatnonzero(share)
    steps = 2 * np.arange(-RESOLUTION_CHANNELS, RESOLUTION_CHANNELS + 1)
    keys, shares = (key[rows, None] + steps).ravel(), share[rows].repeat(len(steps))
    order = np.lexsort((-shares, keys))
    keys, shares = np.append(keys[order], np.iinfo(np.intp).max), np.append(shares[order], 0)
    last = np.minimum(keys.searchsorted(key) + _OBJECTS - 1, len(keys) - 1)
    return np.where(keys[last] == key, shares[last], 0)
