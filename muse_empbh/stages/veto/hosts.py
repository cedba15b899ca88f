"""The continuum that can host a false peak: that of stars and galaxies, not the sky or scattered light."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.robust import evenly
from muse_empbh.stages.products import Background, Continuum

_SAMPLED_SPAXELS = 2000
"""Spaxels of empty sky whose median gives its continuum, to 3 % of one spaxel's noise."""
_DIFFUSE_SCALE = 9
"""FWHM of the FSF on a side of the running median that gives the diffuse light: about 6″. Fitted."""


class Hosts:
    """A continuum less that of the empty sky, whose features the null sample shares."""

    def __init__(self, cube: Cube, continuum: Continuum, background: Background | None) -> None:
        self.centres, self._knots, valid = continuum.centres, continuum.knots, continuum.white_weight > 0
        sky = valid & (background.segmentation == 0) if background else np.zeros_like(valid)
        self._sky = evenly(np.flatnonzero(sky), _SAMPLED_SPAXELS)

        nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
        fwhm = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
        image = ndimage.gaussian_filter(self._above_sky(continuum.white)[*nearest], fwhm / 2, mode="nearest")
        step = max(1, round(fwhm))
        coarse = ndimage.median_filter(image[::step, ::step], _DIFFUSE_SCALE, mode="nearest")
        diffuse = ndimage.map_coordinates(coarse, np.indices(image.shape) / step, order=1, mode="nearest")
        self.compact_share = np.clip(1 - diffuse / np.where(image != 0, image, np.inf), 0, 1)
        """(ny, nx): how much of that continuum stands above the diffuse light around it."""

    def planes(self) -> Iterator[tuple[Floats, Floats]]:
        """For each knot: the continuum (1, ny, nx), and a weight of 1 where it is known."""
        for plane in self._knots:
            yield self._above_sky(plane)[None], (plane != 0).astype(np.float32)[None]

    def _above_sky(self, plane: Floats) -> Floats:
        sample = plane.ravel()[self._sky]
        return plane - np.median(sample[sample != 0]) if sample.any() else plane
