"""Whole spectra at thousands of places, weighted as a compact source is, from one pass over the cube."""

import math

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.blocks import CACHED_VOXELS, channel_ranges, map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.convolve import filter_into, fold, plane_work
from muse_empbh.stages._numerics.profiles import mirror, spatial_profiles, spatial_variance

APERTURE = 1.2
"""FWHM of the weighting over that of the FSF. It loses under 2 % of the S/N from a point to 1.5 FWHM."""
BYTES_PER_CHANNEL = 4
"""Of one packed spectrum."""
_FEWEST_CHANNELS = 8
"""In a block. Each spectrum is written a block at a time, and shorter runs waste the processor's cache."""


class Apertures:
    """The weighting in each channel of ``cube``. A mosaic gets that of its median FSF."""

    def __init__(self, cube: Cube, correlation: NDArray[np.float64]) -> None:
        fwhm, beta = np.median(cube.fsf.fwhm, axis=0) / cube.pixel_scale, np.median(cube.fsf.beta, axis=0)
        profiles, self._which = spatial_profiles(APERTURE * fwhm, beta)
        profiles = [profile[: max(cube.shape[1:])] for profile in profiles]
        self._cube, self._taps = cube, [(fold(profile), fold(profile**2)) for profile in profiles]
        self._variance = np.array([spatial_variance(mirror(p), correlation) for p in profiles])[self._which]
        self._longest, self._caught = max(map(len, profiles)), np.empty(len(fwhm))
        for index, profile in enumerate(profiles):
            channels = self._which == index
            self._caught[channels] = _caught(mirror(profile), fwhm[channels].mean(), beta[channels].mean())

    def spectra(self, y: np.ndarray, x: np.ndarray, resources: Resources) -> NDArray[np.uint32]:
        """(places, nz), for `unpack`: the S/N of each channel, and the inverse error of a point's flux."""
        cube, y, x = self._cube, y.astype(np.intp), x.astype(np.intp)
        packed = np.empty((len(y), cube.shape[0]), np.uint32)

        def sample(start: int, flux: Floats, weight: Floats) -> None:
            flux *= weight
            work = plane_work(flux.shape[1:], self._longest)
            for z in range(len(flux)):
                for image, taps in zip((flux[z], weight[z]), self._taps[self._which[start + z]], strict=True):
                    filter_into(image, taps, *work, image)
            _pack(flux, weight, y, x, self._variance[start:], self._caught[start:], start, packed)

        voxels = max(
            _FEWEST_CHANNELS * math.prod(cube.shape[1:]) if not resources.max_memory else 0, CACHED_VOXELS
        )
        map_blocks(cube, sample, resources, channel_ranges(cube, resources, voxels=voxels))
        return packed

    def flux(self, image: Floats, channel: int, y: np.ndarray, x: np.ndarray) -> Floats:
        """The flux of a point source at each place in an image, which is zero where it has no data."""
        taps, work = self._taps[self._which[channel]], plane_work(image.shape, self._longest)
        planes = np.array([image, image != 0], np.float32)
        for plane, own in zip(planes, taps, strict=True):
            filter_into(plane, own, *work, plane)
        signal, weight = planes[:, y, x]
        return signal / np.where(weight > 0, weight * np.float32(self._caught[channel]), np.inf)


def _caught(taps: NDArray[np.float64], fwhm: float, beta: float) -> float:
    """Σ k P / Σ k², for the weighting k and a Moffat P of unit flux."""
    squares, steep = (np.arange(len(taps)) - len(taps) // 2) ** 2, 4 * (2 ** (1 / beta) - 1) / fwhm**2
    moffat = (1 + steep * (squares[:, None] + squares)) ** -beta * max(beta - 1, 0.1) * steep / math.pi
    return float(taps @ (moffat / max(moffat.sum(), 1)) @ taps / (taps @ taps) ** 2)


@kernel
def _pack(
    signal: Floats,
    weight: Floats,
    y: np.ndarray,
    x: np.ndarray,
    variance: np.ndarray,
    caught: np.ndarray,
    start: int,
    packed: np.ndarray,
) -> None:
    """Keep the upper half of each float: all its range, and a precision of 0.4 %."""
    pair = np.empty(2, np.float32)
    bits = pair.view(np.uint32)
    for place in range(len(y)):
        for z in range(len(signal)):
            root = math.sqrt(max(weight[z, y[place], x[place]], 0) * variance[z])
            pair[0] = signal[z, y[place], x[place]] / root if root > 0 else 0
            pair[1] = root * caught[z] / variance[z]
            packed[place, start + z] = ((bits[0] + 0x8000) & 0xFFFF0000) | ((bits[1] + 0x8000) >> 16)


@kernel
def unpack(packed: np.ndarray, snr: Floats, precision: Floats) -> None:
    """Fill in one spectrum: the S/N of each channel, and the inverse of its error, zero without data."""
    high, low = snr.view(np.uint32), precision.view(np.uint32)
    for z in range(uint64(len(packed))):
        high[z], low[z] = packed[z] & 0xFFFF0000, packed[z] << 16
