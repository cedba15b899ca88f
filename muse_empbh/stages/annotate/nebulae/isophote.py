"""The voxels of a nebula that stand above the noise once smoothed, and its velocity and width there."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.distance import pdist

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.convolve import filter_channels, filter_planes, gaussian_taps, unfold
from muse_empbh.stages._numerics.profiles import spatial_variance, variance_factor, wide_variance
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.annotate.nebulae.cleaning import Cleaned, Setting
from muse_empbh.stages.annotate.nebulae.moments import match_gaussians

Array = NDArray[np.float64]

_CLEAR = 8.0
"""The peak S/N that the smoothing is to reach, so that the 2σ isophote lies well down the nebula."""
_STEP, _MOST = 1.4, 0.7
"""Ratio of the smoothings that are tried, from the FSF up, and the largest over the strongest blob's FWHM."""
_ISLAND = 3.5
"""The S/N that a part of the mask must reach somewhere. Noise fills 2 % of any volume with weaker ones."""
_MAPPED = 3.0
"""The S/N of a smoothed spectrum from which its velocity and width are given."""
_RIM_SPAXELS = 500
"""Spaxels of the outline among which its greatest length is sought."""


class Isophote(NamedTuple):
    """The images are in channels, and NaN where the line is too faint."""

    voxels: NDArray[np.bool_]
    smoothing: float
    """Its FWHM in spaxels."""
    light: Array
    """(ny, nx): the smoothed flux in those voxels."""
    centre: Array
    width: Array

    @property
    def extent(self) -> float:
        """The greatest length of its outline, in spaxels."""
        spaxels = self.voxels.any(axis=0)
        rim = np.argwhere(spaxels & ~ndimage.binary_erosion(spaxels))
        return float(pdist(rim[:: len(rim) // _RIM_SPAXELS + 1]).max(initial=0)) + 1 if len(rim) else 0.0


def find_isophote(box: Cleaned, inside: NDArray[np.bool_], setting: Setting, level: float) -> Isophote:
    """The parts of the aperture ``inside`` whose smoothed S/N exceeds ``level``."""
    flux, variance, snr, smoothing = _smoothed(box, inside, setting)
    labels, _ = ndimage.label(inside & (snr > level))
    strong = np.unique(labels[inside & (snr >= min(_ISLAND, snr[inside].max()))])
    voxels = np.isin(labels, strong[strong > 0])

    spaxels = voxels.any(axis=0)
    guess = np.where(inside, snr, -np.inf)[:, spaxels].argmax(axis=0).astype(float)
    spectra = (flux * box.free.voxels(len(flux)))[:, spaxels]
    noise = variance[:, spaxels] * wide_variance(setting.correlation[:1])
    lines = match_gaussians(spectra, noise, guess, box.blobs.width[:1])
    centre, width = np.full((2, *spaxels.shape), np.nan)
    centre[spaxels], width[spaxels] = np.where(lines.snr > _MAPPED, [lines.centre, lines.fwhm], np.nan)
    return Isophote(voxels, smoothing, (np.maximum(flux, 0) * voxels).sum(axis=0), centre, width)


def _smoothed(
    box: Cleaned, inside: NDArray[np.bool_], setting: Setting
) -> tuple[Floats, Floats, Floats, float]:
    """The planes smoothed as little as will do, their variance, their S/N over the line, and that FWHM."""
    fwhm, line, weight = setting.compact.fsf, max(float(box.blobs.width.min()) * _MOST, 2), box.trusted
    along = variance_factor(unfold(gaussian_taps(line)), setting.correlation[0])
    while True:
        signal, total = (filter_planes(values, gaussian_taps(fwhm)) for values in (box.flux * weight, weight))
        power = filter_planes(weight, gaussian_taps(fwhm, 2))
        power *= spatial_variance(unfold(gaussian_taps(fwhm)), setting.correlation)
        snr = filter_channels(signal, gaussian_taps(line))
        snr *= np.sqrt(reciprocal(along * filter_channels(power, gaussian_taps(line, 2))))
        if snr[inside].max() > _CLEAR or fwhm * _STEP > _MOST * box.blobs.size[0]:
            inverse = reciprocal(total)
            return signal * inverse, power * inverse * inverse, snr * (weight > 0), fwhm
        fwhm *= _STEP
