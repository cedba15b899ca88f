"""The diffuse part of the white-light image. The features that it leaves reach the null sample too."""

import numpy as np
from scipy import ndimage

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages.products import Continuum

_DIFFUSE_SCALE = 9
"""FWHM of the FSF on a side of the running median that gives the diffuse light: about 6″. Fitted."""


def compact_share(cube: Cube, continuum: Continuum) -> Floats:
    """(ny, nx): the share of the continuum that stands above the light around it. A gradient has none."""
    fwhm, blank = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale, continuum.white_weight <= 0
    nearest = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
    image = ndimage.gaussian_filter(continuum.white[*nearest], fwhm / 2, mode="nearest")
    step = max(1, round(fwhm))
    # Up to the last row and column, or a gradient would end in a step.
    picked = [np.linspace(0, size - 1, -(-size // step)).round().astype(int) for size in image.shape]
    coarse = ndimage.median_filter(image[np.ix_(*picked)], _DIFFUSE_SCALE, mode="nearest")
    places = [
        np.interp(np.arange(n), at, np.arange(len(at))) for n, at in zip(image.shape, picked, strict=True)
    ]
    grid = np.meshgrid(*places, indexing="ij")
    diffuse = ndimage.map_coordinates(coarse, grid, order=1, mode="nearest")
    return np.clip(1 - diffuse / np.where(image != 0, image, np.inf), 0, 1)
