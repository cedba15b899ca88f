"""The voxels over which a nebula is summed: the blobs that found it, widened while they gain flux."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats

Array = NDArray[np.float64]

FIRST_REACH, LAST_REACH = (0.85, 1.0), (2.6, 2.0)
"""FWHM of each blob that the aperture reaches from its centre, on the sky and in wavelength: at first and at
most."""
_STEP, _LOOK_AHEAD = 1.1, 1.35
"""Factors on the reach: of one step, and of the shell whose flux decides on that step."""
_STILL_RISING = fitted("nebulae.rising_on_sky"), fitted("nebulae.rising_in_wavelength")
"""Standard errors that this flux must reach, on the sky and in wavelength."""
_NEGLIGIBLE = 0.01
"""Share of the flux so far that it must reach too."""
_LINK = fitted("nebulae.link_strong"), fitted("nebulae.link_weak")
"""The distance over the sum of their FWHM up to which two blobs overlap: if both are strong, and if not."""
_TAPER = 0.4
"""By this share the square of the reach in wavelength falls toward a blob's rim, where only its peak is
left."""


class Blobs(NamedTuple):
    """Gaussians in the voxels of a box, with their FWHM."""

    z: Array
    y: Array
    x: Array
    size: Array
    width: Array

    def distance(self, shape: tuple[int, ...]) -> Array:
        """Of each spaxel of a box from the nearest blob, in its FWHM."""
        y, x = np.ogrid[: shape[-2], : shape[-1]]
        return functools.reduce(
            np.minimum, (np.hypot(y - v, x - u) / size for _, v, u, size, _ in zip(*self, strict=True))
        )


class Aperture(NamedTuple):
    """(ny, nx): each spaxel's channels, which are none where ``stop`` does not exceed ``start``."""

    start: NDArray[np.intp]
    stop: NDArray[np.intp]

    @property
    def spaxels(self) -> NDArray[np.bool_]:
        """(ny, nx): those that have any."""
        return self.start < self.stop

    @property
    def channels(self) -> slice:
        """From the first of any spaxel to the last."""
        return slice(int(self.start.min()), int(self.stop.max()))

    def total(self, running: Floats) -> Array:
        """(ny, nx): the sums, from the `running_sums` of the box."""
        ends = np.array([self.start, np.maximum(self.stop, self.start)]).clip(0, len(running) - 1)
        return np.diff(np.take_along_axis(running, ends, axis=0).astype(float), axis=0)[0]

    def voxels(self, channels: int) -> NDArray[np.bool_]:
        """The aperture as a mask."""
        z = np.arange(channels)[:, None, None]
        return (z >= self.start) & (z < self.stop)


def connected(blobs: Blobs, strong: NDArray[np.bool_]) -> Blobs:
    """The blobs that a chain of overlaps joins to the first. The rest were joined by noise."""
    apart = np.hypot(blobs.y - blobs.y[:, None], blobs.x - blobs.x[:, None]) / (
        blobs.size + blobs.size[:, None]
    )
    _, label = connected_components(apart < np.where(strong & strong[:, None], *_LINK))
    return Blobs(*(column[label == label[0]] for column in blobs))


def running_sums(values: Floats) -> Floats:
    """Along the first axis, from zero."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]), np.float32)
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def around(blobs: Blobs, reach: tuple[float, float], shape: tuple[int, ...]) -> Aperture:
    """The voxels within ``reach`` of any blob, and those between them in each spectrum."""
    nz, ny, nx = shape
    start, stop = np.full((ny, nx), nz), np.zeros((ny, nx), int)
    for z, y, x, size, width in zip(*blobs, strict=True):
        radius = reach[0] * size
        rows, columns = (
            np.arange(max(int(at - radius), 0), min(int(at + radius) + 2, side))
            for at, side in ((y, ny), (x, nx))
        )
        squared = ((rows[:, None] - y) ** 2 + (columns - x) ** 2) / radius**2
        half, window = reach[1] * width * np.sqrt(1 - _TAPER * np.minimum(squared, 1)), np.ix_(rows, columns)
        start[window] = np.minimum(start[window], np.where(squared <= 1, np.rint(z - half), nz))
        stop[window] = np.maximum(stop[window], np.where(squared <= 1, np.rint(z + half) + 1, 0))
    return Aperture(start.clip(0, nz), stop.clip(0, nz))


def free_of(others: list[Blobs], own: Blobs, shape: tuple[int, ...]) -> Aperture:
    """The voxels that are not another nebula's: up to halfway to it, in wavelength or on the sky."""
    nz, ny, nx = shape
    start, stop = np.zeros((ny, nx), int), np.full((ny, nx), nz)

    for other in others:
        offset, halfway = other.z[0] - own.z[0], round((other.z[0] + own.z[0]) / 2)
        if abs(offset) < (other.width[0] + own.width[0]) / 2:
            stop[other.distance(shape) < own.distance(shape)] = 0
        elif offset > 0:
            np.minimum(stop, halfway, out=stop, where=other.distance(shape) < LAST_REACH[0])
        else:
            np.maximum(start, halfway, out=start, where=other.distance(shape) < LAST_REACH[0])
    return Aperture(start, stop)


def grow(blobs: Blobs, free: Aperture, flux: Floats, variance: Floats) -> Aperture:
    """Follow the curve of growth on the sky and in wavelength by turns. ``variance`` is that in a sum."""
    sums = running_sums(flux), running_sums(variance)

    def aperture(reach: Array) -> Aperture:
        start, stop = around(blobs, (reach[0], reach[1]), flux.shape)
        return Aperture(np.maximum(start, free.start), np.minimum(stop, free.stop))

    def totals(reach: Array) -> Array:
        inside = aperture(reach)
        return np.array([inside.total(running).sum() for running in sums])

    reach, growing = np.array(FIRST_REACH), True
    while growing:
        growing = False
        for axis, along in enumerate(np.eye(2)):
            within = totals(reach)
            gain, noise = totals(reach * _LOOK_AHEAD**along) - within
            rising = gain > max(_STILL_RISING[axis] * np.sqrt(max(noise, 0)), _NEGLIGIBLE * abs(within[0]))
            if rising and reach[axis] * _STEP <= LAST_REACH[axis]:
                reach, growing = reach * _STEP**along, True
    return aperture(reach)
