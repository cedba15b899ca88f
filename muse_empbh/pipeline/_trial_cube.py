"""A small mock on which a plug-in is tried. It holds a little of all that a stage may react to."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from muse_empbh.cube import FSF, Cube, from_arrays
from muse_empbh.cube.exposures import sample_planes

_SIDE = 24
"""Spaxels. With MUSE's 3681 channels, the field has some 20,000 peaks of each sign."""
_FEATURES = 60
"""So many lines, and as many hot voxels. Each kind has heights from 1 to 1000 times the noise."""


def trial_cube(like: Cube) -> Cube:
    """Noise, a star, lines and hot voxels, with the wavelengths, seeing and depth of ``like``."""
    nz, ny, nx = like.shape
    shape, rng = (nz, min(ny, _SIDE), min(nx, _SIDE)), np.random.default_rng(0)
    sigma = float(np.median(like.fsf.fwhm)) / like.pixel_scale / 2.355
    heights = np.geomspace(1, 1000, _FEATURES) * np.resize([1, 1, -1], _FEATURES)

    # The lines share a few spaxels, so that they form sources.
    z, y, x = rng.integers(0, shape, (_FEATURES, 3)).T
    lines, star = np.zeros(shape, np.float32), np.zeros(shape[1:], np.float32)
    lines[z, np.resize(y[:8], _FEATURES), np.resize(x[:8], _FEATURES)] = heights
    star[y[0], x[0]] = 5
    flux = _blurred(lines, (1.5, sigma, sigma)) + _blurred(star, (sigma, sigma))
    flux += rng.standard_normal(shape, np.float32)
    flux[tuple(rng.integers(0, shape, (_FEATURES, 3)).T)] += heights

    weight = sample_planes(like)[1]
    noise = np.float32(np.median(weight[weight > 0]) ** -0.5 if weight.any() else 1)
    top, left = (ny - shape[1]) // 2, (nx - shape[2]) // 2
    return replace(
        like,
        shape=shape,
        read_into=from_arrays(flux * noise, noise**2).read_into,
        wcs=None if like.wcs is None else like.wcs[top : top + shape[1], left : left + shape[2]],
        fsf=FSF(like.fsf.fwhm[:1], like.fsf.beta[:1], like.fsf.origin),
    )


def _blurred(points: np.ndarray, sigmas: tuple[float, ...]) -> np.ndarray:
    """Each point becomes a Gaussian of about its height."""
    return ndimage.gaussian_filter(points, sigmas) * np.float32(
        np.prod(np.sqrt(2 * np.pi) * np.array(sigmas))
    )
