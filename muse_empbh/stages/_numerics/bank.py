"""The scores of a slab of channels under round Gaussian templates, and their peaks, called blobs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.convolve import filter_channels, filter_planes, gaussian_taps, unfold
from muse_empbh.stages._numerics.profiles import variance_factor, wide_variance
from muse_empbh.stages._numerics.robust import reciprocal, significant

Array = NDArray[np.float64]

_BASELINE = 8, 15
"""Channels in a bin, and bins in the running median that is a spectrum's baseline. A line fills two or
three."""
_BASELINE_SIGNIFICANCE = 2.5
"""Standard errors of a mean, or two of a median, that a baseline must exceed to be subtracted."""
_NEIGHBOURS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)])
"""The 26 steps from a voxel."""


class Slab(NamedTuple):
    """(channels, rows, columns) of cells. The variance is that of independent voxels."""

    flux: Floats
    weight: Floats


@dataclass(frozen=True)
class Bank:
    """How a slab is filtered."""

    cell: int
    """Spaxels on the side of a cell."""
    widths: tuple[float, ...]
    """FWHM of the lines, in channels."""
    correlation: Array

    def spatial_variance(self, fwhm: float) -> float:
        """What correlated noise multiplies the variance by, under a Gaussian of ``fwhm`` cells."""
        taps = unfold(gaussian_taps(fwhm)).repeat(self.cell)
        return math.prod(variance_factor(taps, lags) for lags in self.correlation[1:])

    def scores(self, slab: Slab, fwhm: float, step: int = 1, baseline: bool = False) -> Iterator[Floats]:
        """For each width, the S/N under a template of ``fwhm`` cells, at every ``step``-th cell."""
        sampled = np.s_[:, step // 2 :: step, step // 2 :: step]
        signal = np.ascontiguousarray(filter_planes(slab.flux * slab.weight, gaussian_taps(fwhm))[sampled])
        variance = filter_planes(slab.weight, gaussian_taps(fwhm, 2))[sampled] * np.float32(
            self.spatial_variance(fwhm)
        )
        if baseline:
            signal -= _baseline(signal, variance, wide_variance(self.correlation[:1])) * variance
        for width in self.widths:
            taps = gaussian_taps(width)
            factor = np.float32(variance_factor(unfold(taps), self.correlation[0]))
            yield filter_channels(signal, taps) * np.sqrt(
                reciprocal(filter_channels(variance, factor * gaussian_taps(width, 2)))
            )


def _baseline(signal: Floats, variance: Floats, correlation: float) -> Floats:
    """What the continuum fit leaves: the slices' slow drift, and its hollow beside a bright nebula."""
    (length, bins), nz = _BASELINE, len(signal)
    starts = np.arange(0, nz, length)
    if len(starts) < bins:
        return np.zeros_like(signal)
    weight = np.add.reduceat(variance, starts)
    level = ndimage.median_filter(np.add.reduceat(signal, starts) * reciprocal(weight), (bins, 1, 1))
    error = np.sqrt(correlation * reciprocal(ndimage.uniform_filter1d(weight, bins, axis=0)) / bins)
    return significant(level, _BASELINE_SIGNIFICANCE * error).astype(np.float32).repeat(length, axis=0)[:nz]


def find_peaks(scores: Floats, least: float) -> NDArray[np.intp]:
    """(3, peaks): the local maxima above ``least`` and the local minima below its negative."""
    places = np.argwhere(np.abs(scores) > least)
    own = scores[*places.T]
    for step in _NEIGHBOURS:
        other = scores[*np.clip(places + step, 0, np.subtract(scores.shape, 1)).T]
        keep = (own - other) * own >= 0
        places, own = places[keep], own[keep]
    return places.T


def cover(scores: Floats, least: float, step: int) -> NDArray[np.intp]:
    """(3, places): the peaks in wavelength, of either sign and beyond ``least``, at every ``step``-th cell.

    A ridge has few peaks of its own, so these follow it.
    """
    lattice = scores[:, ::step, ::step]
    z, y, x = np.nonzero(np.abs(lattice) > least)
    own, (before, after) = (
        lattice[z, y, x],
        (lattice[np.clip(z + k, 0, len(scores) - 1), y, x] for k in (-1, 1)),
    )
    return np.array([z, step * y, step * x])[:, ((own - before) * own >= 0) & ((own - after) * own >= 0)]


def refined(scores: Floats, places: NDArray[np.intp]) -> tuple[Array, Array]:
    """The scores at the top of a parabola through each place along y and x, and (2, places) where that is."""
    z, y, x = places
    own = scores[z, y, x].astype(float)
    top, position = own.copy(), places[1:].astype(float)
    for axis, (dy, dx) in enumerate(np.eye(2, dtype=int)):
        inside = (places[axis + 1] > 0) & (places[axis + 1] < scores.shape[axis + 1] - 1)
        below, above = (scores[z, y + sign * dy * inside, x + sign * dx * inside] for sign in (-1, 1))
        slope, bend = (above - below) / 2, 2 * own - above - below
        shift = np.clip(slope * np.sign(own) * reciprocal(bend * np.sign(own)), -0.5, 0.5)
        top += slope * shift - bend * shift**2 / 2
        position[axis] += shift
    return top, position
