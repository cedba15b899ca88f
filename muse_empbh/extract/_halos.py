"""The halo that the faint Lyα lines of a catalogue have in common.

A faint line is weighted as a point source, which misses most of a halo. No single one shows by how much, but
their stacked image does, and the engine fits that as it fits any source.
"""

from dataclasses import replace

import numpy as np

from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.cube.model import FSF, Floats
from muse_empbh.extract._search import Search
from muse_empbh.extract._sources import SEEN
from muse_empbh.stages._model.extraction import Weightings, extract
from muse_empbh.stages._model.images import Seeing, measure_images, point_sources
from muse_empbh.stages._model.profile import PEDESTAL
from muse_empbh.stages._model.records import Array, Sites
from muse_empbh.stages._numerics.profiles import wide_variance
from muse_empbh.stages._numerics.robust import reciprocal

_FEWEST = 5
"""The stack needs so many lines."""
_REACH = 9
"""It reaches this many FWHM of the FSF."""


def halo_factor(search: Search, z: Array, y: Array, x: Array, width: Array) -> tuple[float, float]:
    """The whole flux of the lines at these voxels over that of a point source, and its relative error.

    They are 1 and 0 if the stack is too faint to show more. ``width`` is each line's FWHM in channels.
    """
    if len(z) < _FEWEST:
        return 1.0, 0.0
    reach, resources = int(_REACH * search.fsf), search.resources
    total, weight = np.zeros((2, 2 * reach + 1, 2 * reach + 1))

    def add(_: int, flux: Floats, own: Floats) -> None:
        # Every spaxel gets the same weights along the spectrum, and counts by the variance of that sum.
        taps = own.mean(axis=(1, 2), keepdims=True)
        taps *= reciprocal(taps.sum())
        valid = (taps * (own > 0)).sum(axis=0) > 0.99
        inverse = valid * reciprocal((taps**2 * reciprocal(own)).sum(axis=0))
        total[:] += inverse * (taps * flux).sum(axis=0)
        weight[:] += inverse

    places = np.rint([z, y, x, width / 2]).T
    map_cutouts(search.cube, [Box.around(k, v, u, half, reach) for k, v, u, half in places], add, resources)

    def read_into(start: int, flux: Floats, inverse: Floats) -> None:
        flux[:], inverse[:] = total * reciprocal(weight), weight / wide_variance(search.correlation[:1])

    fwhm, beta = (np.full((1, 1), values.mean()) for values in Seeing.at(search.cube, z, y, x))
    fsf = FSF(fwhm * search.cube.pixel_scale, beta, "the mean of the stack")
    stack = replace(search.cube, shape=(1, *total.shape), read_into=read_into, fsf=fsf)
    zero, one, middle = np.zeros(1), np.ones(1), np.full(1, float(reach))
    point = point_sources(middle, middle, fwhm[0], search.measuring.reach)
    weighting = Weightings.of(point, Seeing(fwhm[0], beta[0]))
    spectra = extract(stack, None, weighting, point.size, zero.astype(np.intp), search.across, resources)
    as_point, inverse_variance = spectra.values[0, :, 0].tolist()
    if not as_point * np.sqrt(inverse_variance) > SEEN:
        return 1.0, 0.0
    site = Sites(zero, middle, middle, fwhm[0], one, zero, one, zero > 0)
    found, _ = measure_images(stack, site, search.across, search.measuring.reach, resources)
    return float(found.values[0, :PEDESTAL].sum() / as_point), float(np.sqrt(found.total_variance[0]))
