"""A field's noise for a line, at each wavelength and place, and the S/N that it gives a source."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube import Cube
from muse_empbh.cube.model import Floats
from muse_empbh.simulate.profiles import FWHM_PER_SIGMA, lsf_fwhm
from muse_empbh.stages._numerics.discs import HALF_LIGHT_PER_SCALE
from muse_empbh.stages.depth import spaxel_weights
from muse_empbh.stages.products import Extrema, SavedNoise
from muse_empbh.stages.rest_lines import LIGHT_SPEED

Array = NDArray[np.float64]
_NORM = 4
"""The S/N of a galaxy is this norm of those of its lines: the strongest counts most, and others add a little.
It was chosen by trial on two mock fields."""


@dataclass(frozen=True, eq=False)
class Depth:
    """The noise is taken to be a spectrum times an image."""

    name: str
    wavelength: Array
    air: bool
    width: float
    """The FWHM in Å of the line for which ``precision`` holds."""
    precision: Array
    """(nz,): one over the error of that line's flux, as a point source. It is 0 where nothing is tested."""
    seeing: Array
    """(nz,): the area in square arcseconds over which a point source collects noise."""
    noise_map: Floats
    """(ny, nx): the factor on that error. It is NaN outside the field's part of the sky."""
    wcs: Any
    area: float
    """Of that part, in square arcminutes."""
    threshold: float

    def snr(self, wavelength: Array, shapes: Mapping[str, Any]) -> Array:
        """The S/N of a unit flux where ``noise_map`` is 1. The shapes' last axis is over their lines."""
        place = wavelength[..., None] * shapes["RATIO"]
        own = np.hypot(lsf_fwhm(place), place * shapes["SPEED"] / LIGHT_SPEED)
        width = np.where(np.isnan(shapes["FWHM"]), own, shapes["FWHM"])
        seeing = np.interp(place, self.wavelength, self.seeing)

        def dilution(size: Array) -> Array:
            """An exponential disc collects the noise of 8π times its scale length squared."""
            return (1 + 8 * np.pi * (size / HALF_LIGHT_PER_SCALE) ** 2 / seeing) ** -0.5

        halo = shapes["HALO"]
        image = (1 - halo) * dilution(shapes["SIZE"]) + halo * dilution(shapes["HALO_SIZE"])
        precision = np.interp(place, self.wavelength, self.precision, 0, 0) * np.sqrt(self.width / width)
        return np.linalg.norm(shapes["SHARE"] * image * precision, _NORM, axis=-1)

    def tested(self, bluest: float) -> Array:
        """The wavelengths of the channels that were tested, from ``bluest`` on."""
        return self.wavelength[(self.precision > 0) & (self.wavelength >= bluest)]

    def covers(self, wavelength: Array) -> NDArray[np.bool_]:
        """Whether the channel at each wavelength was tested."""
        return np.interp(wavelength, self.wavelength, self.precision > 0, 0, 0) > 0.5

    def at(self, x: Any, y: Any) -> Floats:
        """``noise_map`` at these pixels, and NaN off the field."""
        (ny, nx), x, y = self.noise_map.shape, np.rint(x), np.rint(y)
        inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
        return np.where(inside, self.noise_map[tuple(np.where(inside, [y, x], 0).astype(int))], np.nan)


def depth_of(
    name: str,
    grid: Cube,
    noise: SavedNoise,
    correlation: Any,
    extrema: Extrema,
    tested: tuple[NDArray[np.bool_], NDArray[np.bool_]],
    width: float,
    threshold: float,
) -> Depth:
    """``correlation`` is that of neighbours along each axis, and ``tested`` the channels and the spaxels."""
    channels, spaxels = tested
    spectrum = noise.spectrum
    by_spaxel = np.ones(grid.shape[1:], np.float32) if noise.depth is None else noise.depth
    if calibration := extrema.calibration:  # the residuals of the sky and of objects are noise too
        spectrum = spectrum * calibration.by_channel.mean(axis=0)
        by_spaxel = by_spaxel * calibration.by_spaxel.mean(axis=0)

    # A matched filter weighs the inverse variance with the square of the source's profile.
    sigma = width / FWHM_PER_SIGMA / grid.channel_width
    weight = ndimage.gaussian_filter1d(np.nan_to_num(spectrum**-2.0), sigma / math.sqrt(2), mode="constant")
    fwhm, beta = np.median(grid.fsf.fwhm, axis=0), np.median(grid.fsf.beta, axis=0)
    seeing = np.pi * fwhm**2 / (4 * (2 ** (1 / beta) - 1)) * (2 * beta - 1) / (beta - 1) ** 2
    voxels = (
        2 * math.sqrt(math.pi) * sigma * seeing / grid.pixel_scale**2 * np.prod(1 + 2 * np.array(correlation))
    )
    precision = np.sqrt(weight / voxels) / grid.channel_width * (channels & np.isfinite(spectrum))

    weights = spaxel_weights(grid, extrema.valid_channels > 0, by_spaxel, 1 / math.sqrt(2))
    noise_map = (np.where(spaxels & (weights > 0), weights, np.nan) ** -0.5).astype(np.float32)
    area = np.isfinite(noise_map).sum() * (grid.pixel_scale / 60) ** 2
    return Depth(
        name, grid.wavelength, grid.air, width, precision, seeing, noise_map, grid.wcs, area, threshold
    )
