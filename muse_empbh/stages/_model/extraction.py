"""Each site's whole spectrum, weighted by the profile of its core, from one pass over the cube.

Each channel gets its own pedestal, which takes up the residuals of the sky and the light of large neighbours.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.resources import Resources
from muse_empbh.scratch import release_pages, scratch_array
from muse_empbh.stages._model.images import Seeing, draw, overlap
from muse_empbh.stages._model.profile import CORE, GROWTH, PEDESTAL, noise_area
from muse_empbh.stages._model.records import Array, Images, Rows, take
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA, smooth_variance
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.products import Continuum

_DISTINCT = 1e-3
"""This share of a profile's power must be left beside the pedestal, or a channel cannot tell them apart."""


class Weightings(NamedTuple):
    """For each site a square image, which is its core at unit flux."""

    images: list[Floats]
    top: Rows
    left: Rows
    weight: Floats | None = None
    """(ny, nx): the usual weight of each spaxel, for `leaks` and `correlations`. Without it all are alike."""

    @classmethod
    def of(cls, images: Images, seeing: Seeing) -> "Weightings":
        """Those of the fitted images."""
        count = len(images.half)
        cores, (top, left) = [np.empty(0, np.float32)] * count, np.zeros((2, count), np.intp)
        for row, parts, first_y, first_x in draw(images, seeing, np.arange(count)):
            margin = images.side[row] // 2 - images.half[row]
            inner = slice(margin, margin + 2 * images.half[row])
            cores[row], top[row], left[row] = (
                parts[CORE, inner, inner].copy(),
                first_y + margin,
                first_x + margin,
            )
        return cls(cores, top, left)

    def leaks(self, images: Images, seeing: Seeing, own: Rows, other: Rows) -> Array:
        """For each pair of sites: the flux that one's spectrum gets, for each unit of flux in the other's."""

        def light(site: int, parts: Floats) -> np.ndarray:
            fluxes = images.values[site, :PEDESTAL]
            shares = (1, 0) if images.held[site] else images.total[site] * fluxes / fluxes.sum()
            return np.tensordot(shares, parts, 1)

        drawn = draw(images, seeing, np.unique(other[own != other]))
        pictures = ((site, light(site, parts), top, left) for site, parts, top, left in drawn)
        return np.where(own == other, 1, self._overlaps(own, other, pictures))

    def correlations(self, own: Rows, other: Rows) -> Array:
        """For each pair of sites: the correlation of the noise in their spectra."""
        sites = np.union1d(own, other).tolist()
        scaled = {site: self._response(site) * reciprocal(self._weights(site)) for site in sites}
        noise = np.zeros(len(self.images))
        noise[sites] = np.sqrt([(scaled[site] * self._response(site)).sum() for site in sites])
        pictures = ((site, image, self.top[site], self.left[site]) for site, image in scaled.items())
        return self._overlaps(own, other, pictures) * reciprocal(noise[own] * noise[other])

    def _weights(self, site: int) -> Floats:
        side = len(self.images[site])
        if self.weight is None:
            return np.ones((side, side), np.float32)
        weights = np.zeros((side, side), np.float32)
        y, x = (slice(max(first, 0), max(first + side, 0)) for first in (self.top[site], self.left[site]))
        part, top, left = self.weight[y, x], max(-self.top[site], 0), max(-self.left[site], 0)
        weights[top : top + len(part), left : left + part.shape[1]] = part
        return weights

    def _response(self, site: int) -> Floats:
        """What a unit of flux in each spaxel adds to the spectrum. The pedestal makes it negative far out."""
        core, weights = self.images[site], self._weights(site)
        response = weights * (core - (weights * core).sum() / max(weights.sum(), np.finfo(np.float32).tiny))
        return response / max((response * core).sum(), np.finfo(np.float32).tiny)

    def _overlaps(
        self, own: Rows, other: Rows, pictures: Iterable[tuple[int, np.ndarray, int, int]]
    ) -> Array:
        """What each ``own`` spectrum gets from a picture of the ``other``, given with its first y and x."""
        sums, order, response_of = np.zeros(len(own)), np.argsort(other), cache(self._response)
        bounds = np.searchsorted(other[order], np.arange(len(self.images) + 1))
        tops, lefts = self.top.tolist(), self.left.tolist()
        for site, picture, top, left in pictures:
            pairs = order[bounds[site] : bounds[site + 1]]
            for pair, row in zip(pairs.tolist(), own[pairs].tolist(), strict=True):
                response = response_of(row)
                here, there = overlap(len(response), len(picture), top - tops[row], left - lefts[row])
                sums[pair] = (response[here] * picture[there]).sum()
        return sums


class Spectra(NamedTuple):
    """The flux of each site's core in each channel, for the FSF at its strongest line."""

    values: Floats
    """(sites, 2, channels): the flux with the continuum in it, and its inverse variance, 0 without data."""
    coverage: Array
    """The share of each core that falls on spaxels with data."""


def extract(
    cube: Cube,
    continuum: Continuum | None,
    weightings: Weightings,
    sizes: Array,
    channels: Rows,
    correlation: Array,
    resources: Resources,
) -> Spectra:
    """``cube`` has had its ``continuum`` subtracted. The coverage is that in each site's own channel."""
    count, nz = len(weightings.images), cube.shape[0]
    sides = np.array([len(image) for image in weightings.images], np.intp)
    boxes = np.column_stack([weightings.top, weightings.left, sides, np.cumsum(sides**2) - sides**2])
    flat = np.concatenate([np.empty(0, np.float32), *(image.ravel() for image in weightings.images)])
    # The sites are visited row by row, so that the planes are read in order.
    order, coverage = np.argsort(weightings.top, kind="stable"), np.zeros(count)
    by_channel = scratch_array((nz, 2, count), resources.max_memory)

    def weigh(start: int, flux: Floats, weight: Floats) -> None:
        _weigh_boxes(flux, weight, flat, boxes, order, by_channel[start : start + len(flux)])
        for row in np.flatnonzero((channels >= start) & (channels < start + len(flux))):
            core, plane = weightings.images[row], weight[channels[row] - start]
            y, x = (first[row] + np.arange(len(core)) for first in (weightings.top, weightings.left))
            rows, columns = (y >= 0) & (y < plane.shape[0]), (x >= 0) & (x < plane.shape[1])
            seen = core[np.ix_(rows, columns)] * (plane[np.ix_(y[rows], x[columns])] > 0)
            coverage[row] = seen.sum() / core.sum()

    map_blocks(cube, weigh, resources)
    smooth = np.zeros((len(continuum.knots) if continuum else 0, 2, count), np.float32)
    if continuum:
        valid = (continuum.white_weight > 0).astype(np.float32)[None]
        resources.map(
            lambda b: _weigh_boxes(continuum.knots[b : b + 1], valid, flat, boxes, order, smooth[b : b + 1]),
            range(len(smooth)),
        )

    values = scratch_array((count, 2, nz), resources.max_memory)
    correlated = np.prod([smooth_variance(sizes / FWHM_PER_SIGMA, lags) for lags in correlation[1:]], axis=0)
    for first in range(0, nz, 512):
        values[:, :, first : first + 512] = by_channel[first : first + 512].T
        release_pages()
    for row in range(count):
        values[row, 1] /= correlated[row]
        if continuum:
            values[row, 0] += _between_knots(continuum.centres, smooth[:, 0, row], nz)
    release_pages()
    return Spectra(values, coverage)


def _between_knots(centres: Array, knots: Floats, nz: int) -> Array:
    """The continuum in each channel. Beyond the outermost knots it goes on at their slope."""
    at, values = (
        np.pad(np.asarray(each, float), 1, "reflect", reflect_type="odd") for each in (centres, knots)
    )
    return np.interp(np.arange(nz), at, values)


def seeing_correction(
    images: Images, weightings: Weightings, at_lead: Seeing, site: Rows, here: Seeing
) -> Array:
    """The factor on a flux in the spectrum of ``site``, at a wavelength whose FSF is ``here``.

    The overlap of two profiles is about one over the sum of their noise areas, to which the FSF's adds.
    """
    sites, which = np.unique(site, return_inverse=True)
    area = reciprocal(np.array([np.square(weightings.images[own]).sum() for own in sites], float))[which]
    change = noise_area(*here) - noise_area(*take(at_lead, site))
    return 1 + change * np.exp(2 * np.minimum(images.values[site, GROWTH], 0)) / (2 * area)


@kernel
def _weigh_boxes(flux: Floats, weight: Floats, images: Floats, boxes: Rows, order: Rows, out: Floats) -> None:
    """Fit each box's image and a pedestal to each plane. ``out`` takes its flux and inverse variance.

    This is compiled because it is a pass over the cube, in which the boxes cover each plane several times.
    """
    nz, ny, nx = flux.shape
    for z in range(nz):
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        for box in order:
            top, left, side, start = boxes[box, 0], boxes[box, 1], boxes[box, 2], boxes[box, 3]
            first, count = max(left, 0), uint64(max(min(left + side, nx) - max(left, 0), 0))
            w0 = w1 = w2 = d0 = d1 = np.float32(0)
            for y in range(max(top, 0), min(top + side, ny)):
                voxel, spaxel = uint64(y * nx + first), uint64(start + (y - top) * side + first - left)
                for i in range(count):
                    weighted = w[voxel + i] * images[spaxel + i]
                    w0 += w[voxel + i]
                    w1 += weighted
                    w2 += weighted * images[spaxel + i]
                    d0 += w[voxel + i] * f[voxel + i]
                    d1 += weighted * f[voxel + i]
            mean = w1 / w0 if w0 > 0 else np.float32(0)
            power = w2 - w1 * mean
            if power > _DISTINCT * w2:
                out[z, 0, box], out[z, 1, box] = (d1 - d0 * mean) / power, power
