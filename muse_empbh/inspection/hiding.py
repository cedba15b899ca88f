"""What a blind page shows: a subject's own lines, and nothing around them that has a sign.

A decoy is negated, so anything in the sky that is not symmetric would betray it: a neighbour's line would be
a hole. Leaving the surroundings upright is no better, since they are correlated with the peak or the trough.
So outside the subject's own lines, the page gets only what does not change when the cube is negated.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube.model import Floats
from muse_empbh.inspection.redshifts import Identification
from muse_empbh.inspection.subjects import Subject
from muse_empbh.inspection.viewer import Band, Spectrum, Stamp, Viewer

_OWN = 1.5
"""A line's own part of a spectrum or an image reaches this many FWHM from its peak."""
_FEWEST_CHANNELS = 5
"""It reaches at least this many channels, so that a doublet or the tail of Lyα can be seen."""
_SIGNIFICANT = 4.0
"""The S/N from which a feature is greyed out. Noise reaches it in about one spectrum in five."""
_OUTLINE = 1.5
"""The S/N down to which it is followed."""
_NAN = np.float32("nan")


class BlindViewer:
    """Stands in for a `Viewer` whose subjects have the same strongest lines."""

    def __init__(self, subjects: list[Subject], viewer: Viewer) -> None:
        self.subjects, self._viewer = subjects, viewer

    def spectrum(self, index: int) -> Spectrum:
        """The noise of every channel, but the flux only of the subject's lines, and no continuum."""
        subject, (flux, error, continuum) = self.subjects[index], self._viewer.spectrum(index)
        flux, weight = _signed(flux, subject.sign), np.nan_to_num(error**-2)
        shown = np.zeros(len(flux), bool)
        for line in subject.lines:
            width, distance = self._viewer.channels(line.width), np.abs(np.arange(len(flux)) - line.z)
            snr = self._viewer.smoothed(np.nan_to_num(flux) * weight, weight, width)
            window = distance <= max(_OWN * width, _FEWEST_CHANNELS)
            shown |= window & ~foreign(snr, distance <= width, round(width / 2))
        return Spectrum(np.where(shown & (weight > 0), flux, _NAN), error, np.zeros_like(continuum))

    def bands(self, index: int, choice: Identification | None, weak: bool = False) -> list[Band]:
        """Only the subject's own lines, whatever the ``choice``: the others would show other things."""
        return self._viewer.bands_of(self.subjects[index], None, False)

    def stamps(self, index: int, bands: list[Band]) -> list[Stamp]:
        """A disc around the line. Beyond it the image is zero, or NaN where it is strong with either sign."""
        subject, stamps = self.subjects[index], []
        for band, (image, matched, size) in zip(bands, self._viewer.stamps(index, bands), strict=True):
            line, (v, u) = band.line or subject.lead, np.indices(image.shape) - len(image) // 2
            distance = np.hypot(v + subject.lead.y - line.y, u + subject.lead.x - line.x)
            snr, margin = _signed(np.nan_to_num(matched), subject.sign), math.ceil(size / 2)
            own = distance <= _OWN * size
            grey = np.where(own, foreign(snr, distance <= size, margin), foreign(snr, np.zeros_like(own), 0))
            image, matched = (
                np.where(grey | np.isnan(values), _NAN, np.where(own, _signed(values, subject.sign), 0))
                for values in (image, matched)
            )
            stamps.append(Stamp(image, matched, size))
        return stamps


def foreign(snr: NDArray[np.floating], own: NDArray[np.bool_], margin: int) -> NDArray[np.bool_]:
    """The strong features of a smoothed spectrum or image, with ``margin`` samples around them.

    A positive feature whose summit lies within ``own`` is spared, and so is ``own`` itself.
    """
    hidden = np.zeros(snr.shape, bool)
    for sign in (1, -1):
        height = sign * snr
        if height.max() < _SIGNIFICANT:
            continue
        labels, count = ndimage.label(height > _OUTLINE)
        summit, within = np.zeros((2, count + 1), height.dtype)
        np.maximum.at(summit, labels, height)
        np.maximum.at(within, labels[own], snr[own])
        hidden |= ((summit >= _SIGNIFICANT) & (within < summit))[labels]
    return (ndimage.binary_dilation(hidden, iterations=margin) if margin else hidden) & ~own


def _signed(values: Floats, sign: int) -> Floats:
    """Adding zero turns -0 into 0, whose bits would otherwise mark a decoy."""
    return np.float32(sign) * values + np.float32(0)
