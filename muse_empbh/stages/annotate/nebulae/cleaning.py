"""A nebula's box without what is not the nebula, and with what the earlier fits took of it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.bank import Bank, Slab
from muse_empbh.stages._numerics.compact import Compact
from muse_empbh.stages._numerics.convolve import filter_planes, gaussian_taps
from muse_empbh.stages._numerics.profiles import wide_variance
from muse_empbh.stages._numerics.refit import Patterns, refit_patterns
from muse_empbh.stages._numerics.robust import reciprocal, spread
from muse_empbh.stages.annotate.nebulae.aperture import LAST_REACH, Aperture, Blobs, around, free_of

_LOST = 0.003
"""Share of its spaxel's mean weight under which a voxel is dropped: its noise would rule a plain sum."""
_OWN_CLUMPS = 0.8, 0.8
"""FWHM of the blobs, on the sky and in wavelength, within which a compact line is a clump of the nebula."""
_OTHER_LINE = 3.5
"""Standard deviations at which a channel beside the nebula holds a line, and gives no baseline."""
_BROAD, _BROAD_VARIANCE = 5, 1.3
"""Channels over which a fainter line is sought, and what their correlation multiplies the variance by."""
_FEWEST_QUIET = 20
"""Channels that a baseline needs to be worth its noise."""
_SKY_REACH, _LEAST_SKY = (2.4, 2.0, 1.7, 1.4, 1.2), 0.35
"""FWHM of the blobs beyond which the patterns are fitted again: the first to leave this share of the box."""
_FEATURES = fitted("nebulae.features")
"""Share of an object's continuum that its features reach."""
_RESIDUAL = fitted("nebulae.residual")
"""What is left of a star or a compact line, over the noise that the search counted for it."""


class Setting(NamedTuple):
    """What is known of a box."""

    blobs: Blobs
    """The nebula's, the strongest first."""
    others: list[Blobs]
    """Those of the other nebulae nearby."""
    objects: Floats
    """(ny, nx): their continuum."""
    patterns: Patterns
    correlation: NDArray[np.float64]
    compact: Compact


class Cleaned(NamedTuple):
    """The channels of a box that the aperture can reach."""

    channels: slice
    flux: Floats
    variance: Floats
    trusted: Floats
    """The weights, with the residuals of stars and compact lines counted as noise."""
    blobs: Blobs
    free: Aperture
    """The voxels that no other nebula claims."""
    quiet: int
    """The channels behind the baseline, or 0 without one."""
    across: float
    """The variance of a wide sum on the sky over that of independent voxels, as measured in those."""


def clean_box(flux: Floats, weight: Floats, trusted: Floats, setting: Setting) -> Cleaned:
    """Also takes the compact lines and the baseline out of the whole of ``flux``, and lowers the weights."""
    lost = weight < _LOST * weight.mean(axis=0)
    weight[lost] = trusted[lost] = 0
    blobs, across = setting.blobs, wide_variance(setting.correlation[1:])
    spared = around(blobs, _OWN_CLUMPS, flux.shape).voxels(len(flux))
    bank = Bank(1, (float(blobs.width.min()),), setting.correlation)
    setting.compact.subtract_bright(Slab(flux, trusted), bank, setting.objects, spared)
    flux *= weight > 0
    quiet, excess = _subtract_baseline(flux, trusted, around(blobs, (1, LAST_REACH[1]), flux.shape), across)

    near, free = around(blobs, LAST_REACH, flux.shape).channels, free_of(setting.others, blobs, flux.shape)
    blobs = blobs._replace(z=blobs.z - near.start)
    free = Aperture(free.start - near.start, free.stop - near.start)
    flux, weight, trusted, variance = flux[near], weight[near], trusted[near], reciprocal(weight[near])
    doubt = _RESIDUAL**2 * np.maximum(reciprocal(trusted) - variance, 0) + (_FEATURES * setting.objects) ** 2
    sky = free.voxels(len(flux)) & (doubt < variance) & (setting.objects == 0) & _beside(blobs, flux.shape)
    flux = _interpolated(refit_patterns(flux, weight, sky, setting.patterns.cut(near)), weight, doubt, blobs)
    return Cleaned(near, flux, variance, trusted, blobs, free, quiet, across * excess)


def _subtract_baseline(flux: Floats, weight: Floats, line: Aperture, across: float) -> tuple[int, float]:
    """Subtract each spaxel's mean over the channels beside ``line`` that are empty in its spaxels.

    Returns their number, and the factor by which their sums vary more than the noise predicts.
    """
    power = weight[:, line.spaxels].sum(axis=1, dtype=float)
    spectrum = (flux[:, line.spaxels] * weight[:, line.spaxels]).sum(axis=1, dtype=float) * reciprocal(power)
    quiet = power > 0
    quiet[line.channels] = False
    if quiet.sum() < _FEWEST_QUIET:
        return 0, 1.0
    scores = (spectrum - np.median(spectrum[quiet])) * np.sqrt(power / across)
    scatter = max(spread(scores[quiet]), 1)
    broad = ndimage.uniform_filter1d(scores * quiet, _BROAD) * np.sqrt(_BROAD / _BROAD_VARIANCE)
    busy = np.maximum(np.abs(scores * quiet), np.abs(broad)) > _OTHER_LINE * scatter
    quiet &= ~ndimage.binary_dilation(busy, iterations=_BROAD)
    if quiet.sum() < _FEWEST_QUIET:
        return 0, scatter**2
    flux -= (flux[quiet] * weight[quiet]).sum(axis=0) * reciprocal(weight[quiet].sum(axis=0)) * (weight > 0)
    return int(quiet.sum()), max(spread(scores[quiet]), 1) ** 2


def _beside(blobs: Blobs, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The spaxels that are as far from the nebula as the box allows."""
    distance = blobs.distance(shape)
    return distance > next((r for r in _SKY_REACH if (distance > r).mean() > _LEAST_SKY), _SKY_REACH[-1])


def _interpolated(flux: Floats, weight: Floats, doubt: Floats, blobs: Blobs) -> Floats:
    """The flux, with the surroundings standing in where the variance ``doubt`` outweighs the nebula."""
    core = around(blobs, (0.5, 0.5), flux.shape).voxels(len(flux)) & (weight > 0)
    if not core.any() or not (level := abs(float(flux[core].mean()))):
        return flux
    # An object in the core may have raised that mean, and would then be trusted.
    level = (
        min(level, abs(float(np.average(flux[core], weights=1 / (1 + doubt[core] / level / level))))) or level
    )
    trust = ((weight > 0) / (1 + doubt / level / level)).astype(np.float32)
    taps = gaussian_taps(blobs.size[0] / 2)
    nearby = filter_planes(flux * trust, taps) * reciprocal(filter_planes(trust, taps))
    return np.where(weight > 0, trust * flux + (1 - trust) * nearby, np.float32(0))
