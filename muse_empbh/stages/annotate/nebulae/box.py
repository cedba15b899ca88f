"""One nebula's flux, mask and maps, from a box of voxels around it. Lengths are in spaxels and channels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.profiles import wide_variance
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.annotate.nebulae.aperture import Aperture, Blobs, around, grow, running_sums
from muse_empbh.stages.annotate.nebulae.cleaning import Cleaned, Setting, clean_box
from muse_empbh.stages.annotate.nebulae.isophote import find_isophote
from muse_empbh.stages.annotate.nebulae.moments import match_gaussians
from muse_empbh.stages.annotate.nebulae.outskirts import flux_beyond

Array = NDArray[np.float64]

_APERTURE_ERROR = fitted("nebulae.aperture_error")
"""Share of the flux that is unknown because the outskirts and the sky's patterns are."""
_CENTRE_ERROR, _WIDTH_ERROR = 0.6, 1.4
"""Those of a Gaussian line, over its FWHM and times its S/N."""
_BLENDED = 1.0, 1.2
"""FWHM of the blobs, on the sky and in wavelength, within which another nebula's claim makes a blend."""


class Measured(NamedTuple):
    """Positions are from the corner of the box, and a flux is a sum of voxels."""

    x: float
    y: float
    z: float
    z_error: float
    flux: float
    flux_error: float
    width: float
    width_error: float
    size: float
    area: float
    extent: float
    limit: float
    """The noise of a wide sum of the narrow-band image, over the root of its area."""
    smoothing: float
    coverage: float
    on_continuum: float
    blended: bool


class Images(NamedTuple):
    """The mask covers the channels from ``first`` on, and the others are (ny, nx) or (nz,)."""

    first: int
    mask: NDArray[np.uint8]
    flux: Array
    flux_error: Array
    centre: Array
    width: Array
    spectrum: Array
    spectrum_error: Array


def measure_box(
    flux: Floats, weight: Floats, trusted: Floats, setting: Setting, level: float
) -> tuple[Measured, Images] | None:
    """None if the aperture has no data. ``trusted`` are the weights with the stars' residuals as noise."""
    box, along = clean_box(flux, weight, trusted, setting), wide_variance(setting.correlation[:1])
    blobs, first, free = box.blobs, box.channels.start, box.free.voxels(len(box.flux))
    aperture = grow(blobs, box.free, box.flux, box.variance * np.float32(box.across * along))
    inside = aperture.voxels(len(box.flux))
    if not (seen := inside & (box.variance > 0)).any():
        return None
    image, variance = _narrow_band(box, aperture, along)
    total, error = _total(box, aperture, image, box.across * variance)
    isophote = find_isophote(box, inside, setting, level)

    core = isophote.voxels.any(axis=0) if isophote.voxels.any() else aperture.spaxels
    spectrum, noise = (values[:, core].sum(axis=1, dtype=float) for values in (flux, reciprocal(weight)))
    noise *= box.across
    own = (box.flux * free)[:, core].sum(axis=1)[:, None]
    line = match_gaussians(own, along * noise[box.channels, None], blobs.z[:1], blobs.width[:1])
    centre, fwhm, snr = line.centre[0], line.fwhm[0], max(line.snr[0], 1)
    x, y, size = _centre_and_size(np.where(aperture.spaxels, np.nan_to_num(image), 0), isophote.light, blobs)
    measured = Measured(
        x=x,
        y=y,
        z=centre + first,
        z_error=_CENTRE_ERROR * fwhm / snr,
        flux=total,
        flux_error=np.hypot(error, _APERTURE_ERROR * total),
        width=fwhm,
        width_error=_WIDTH_ERROR * fwhm / snr,
        size=size,
        area=isophote.voxels.any(axis=0).sum(),
        extent=isophote.extent,
        limit=np.sqrt(box.across * np.nanmedian(variance[aperture.spaxels])),
        smoothing=isophote.smoothing,
        coverage=seen.sum() / inside.sum(),
        on_continuum=(setting.objects[core] > 0).mean(),
        blended=bool((around(blobs, _BLENDED, free.shape).voxels(len(free)) & ~free).any()),
    )
    mask, maps = inside.astype(np.uint8) + isophote.voxels, (isophote.centre + first, isophote.width)
    return measured, Images(first, mask, image, np.sqrt(variance), *maps, spectrum, np.sqrt(noise))


def _narrow_band(box: Cleaned, aperture: Aperture, along: float) -> tuple[Array, Array]:
    """The sum over the aperture's channels, which outside it are its usual ones, and its variance.

    Both are NaN without data.
    """
    inside = aperture.spaxels
    band = Aperture(*(np.where(inside, ends, int(np.median(ends[inside]))) for ends in aperture))
    image, variance = (band.total(running_sums(values)) for values in (box.flux, box.variance))
    variance *= along * (1 + (band.stop - band.start) / box.quiet if box.quiet else 1)
    return np.where(variance > 0, image, np.nan), np.where(variance > 0, variance, np.nan)


def _total(box: Cleaned, aperture: Aperture, image: Array, variance: Array) -> tuple[float, float]:
    """The flux in the aperture and beyond it, and its error."""
    own = box.free.voxels(len(box.flux))[int(box.blobs.z[0])] & np.isfinite(image)
    rest, error = flux_beyond(image, variance, box.blobs.distance(image.shape), own, own & ~aperture.spaxels)
    flux, flux_variance = (np.nansum(values[aperture.spaxels]) for values in (image, variance))
    return float(flux + rest), float(np.sqrt(flux_variance + error**2))


def _centre_and_size(image: Array, light: Array, blobs: Blobs) -> tuple[float, float, float]:
    """The centroid of the smoothed ``light``, and the diameter about it that holds half of ``image``."""
    y, x = ndimage.center_of_mass(light) if light.any() else (blobs.y[0], blobs.x[0])
    rows, columns = np.indices(image.shape)
    ring = np.rint(np.hypot(rows - y, columns - x)).astype(int)
    growth = np.cumsum(np.bincount(ring.ravel(), image.ravel()))
    if not growth[-1] > 0:
        return x, y, float(blobs.size[0])
    radius = np.interp(growth[-1] / 2, np.maximum.accumulate(growth), np.arange(len(growth)) + 0.5)
    return x, y, 2 * float(radius)
