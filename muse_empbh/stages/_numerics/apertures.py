"""Whole spectra at thousands of places, weighted as a compact source is, from one pass over the cube."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics import loops
from muse_empbh.stages._numerics.convolve import fold
from muse_empbh.stages._numerics.plain_code import RUN
from muse_empbh.stages._numerics.profiles import mirror, spatial_profiles, spatial_variance
from muse_empbh.stages._numerics.spectra import Spectra

APERTURE = 1.2
"""FWHM of the weighting over that of the FSF. It loses under 2 % of the S/N from a point to 1.5 FWHM."""


class Apertures:
    """The weighting in each channel of ``cube``. A mosaic gets that of its median FSF."""

    def __init__(self, cube: Cube, correlation: NDArray[np.float64]) -> None:
        fwhm, beta = np.median(cube.fsf.fwhm, axis=0) / cube.pixel_scale, np.median(cube.fsf.beta, axis=0)
        profiles, self._which = spatial_profiles(APERTURE * fwhm, beta)
        profiles = [profile[: max(cube.shape[1:])] for profile in profiles]
        self._cube, self._lengths = cube, np.array([len(profile) for profile in profiles])
        self._taps = np.zeros((len(profiles), 2, self._lengths.max()), np.float32)
        for taps, profile in zip(self._taps, profiles, strict=True):
            taps[:, : len(profile)] = fold(profile), fold(profile**2)
        self._variance = np.array([spatial_variance(mirror(p), correlation) for p in profiles])[self._which]
        self._caught = np.empty(len(fwhm))
        for index, profile in enumerate(profiles):
            channels = self._which == index
            self._caught[channels] = _caught(mirror(profile), fwhm[channels].mean(), beta[channels].mean())

    def spectra(self, y: np.ndarray, x: np.ndarray, resources: Resources) -> Spectra:
        """Those of a point source at each place."""
        places, spectra = _Places.of(y, x), Spectra(len(y), self._cube.shape[0], resources.max_memory)
        columns = np.argsort(places.order)

        def sample(start: int, flux: Floats, weight: Floats) -> None:
            sums = self._sums(start, flux, weight, places)
            spectra.put(start, sums, columns, self._variance[start:], self._caught[start:])

        map_blocks(self._cube, sample, resources)
        return spectra

    def flux(self, image: Floats, channel: int, y: np.ndarray, x: np.ndarray) -> Floats:
        """The flux of a point source at each place in an image, which is zero where it has no data."""
        places, (values, valid) = _Places.of(y, x), np.array([[image], [image != 0]], np.float32)
        [[signal, weight]], flux = self._sums(channel, values, valid, places), np.empty(len(y), np.float32)
        flux[places.order] = signal / np.where(weight > 0, weight * np.float32(self._caught[channel]), np.inf)
        return flux

    def _sums(self, start: int, flux: Floats, weight: Floats, places: "_Places") -> Floats:
        sums = np.empty((len(flux), 2, len(places.y)), np.float32)
        _weigh_places(flux, weight, self._taps, self._lengths, self._which[start:], places.y, places.x, sums)
        return sums


class _Places(NamedTuple):
    """Row by row, with the index that each had."""

    y: NDArray[np.intp]
    x: NDArray[np.intp]
    order: NDArray[np.intp]

    @classmethod
    def of(cls, y: np.ndarray, x: np.ndarray) -> Self:
        order = np.argsort(y, kind="stable")
        return cls(np.asarray(y, np.intp)[order], np.asarray(x, np.intp)[order], order)


def _caught(taps: NDArray[np.float64], fwhm: float, beta: float) -> float:
    """Σ k P / Σ k², for the weighting k and a Moffat P of unit flux."""
    squares, steep = (np.arange(len(taps)) - len(taps) // 2) ** 2, 4 * (2 ** (1 / beta) - 1) / fwhm**2
    moffat = (1 + steep * (squares[:, None] + squares)) ** -beta * max(beta - 1, 0.1) * steep / math.pi
    return float(taps @ (moffat / max(moffat.sum(), 1)) @ taps / (taps @ taps) ** 2)


@kernel
def _weigh_places(
    flux: Floats,
    weight: Floats,
    taps: Floats,
    lengths: np.ndarray,
    which: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
    sums: Floats,
) -> None:
    """Σ k w flux and Σ k² w as (channels, 2, places). Rows are filtered along y, but only places along x."""
    (nz, ny, nx), margin = flux.shape, taps.shape[2]
    padded = np.zeros((2, (ny + 2 * margin) * nx + RUN), np.float32)
    rows = np.zeros((2, nx + 2 * margin + RUN), np.float32)
    for z in range(nz):
        own, length, place, copied = taps[which[z]], lengths[which[z]], 0, 0
        while place < len(ys):
            y = ys[place]
            # Just before they are needed, so that the rows are still in the cache.
            for v in range(max(copied, y - length + 1), min(y + length, ny)):
                signal, total = padded[0, (margin + v) * nx :], padded[1, (margin + v) * nx :]
                for i in range(uint64(nx)):
                    signal[i], total[i] = flux[z, v, i] * weight[z, v, i], weight[z, v, i]
            copied = y + length
            for kind in range(2):
                loops.symmetric_filter(
                    padded[kind], (margin + y) * nx, nx, own[kind], length, rows[kind, margin:], nx
                )
                for i in range(uint64(margin)):
                    rows[kind, uint64(margin + nx) + i] = 0
            while place < len(ys) and ys[place] == y:
                centre, first, second = uint64(margin + xs[place]), np.float32(0), np.float32(0)
                for j in range(uint64(length)):
                    first += own[0, j] * (rows[0, centre + j] + rows[0, centre - j])
                    second += own[1, j] * (rows[1, centre + j] + rows[1, centre - j])
                sums[z, 0, place], sums[z, 1, place] = first, second
                place += 1
