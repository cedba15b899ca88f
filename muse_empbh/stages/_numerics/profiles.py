"""The shapes of the templates, and what correlated noise does to their variance."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.model import Cube

WHITE_NOISE = np.ones((3, 1))
"""`Noise.correlation` for independent voxels."""
RESOLUTION_CHANNELS = 2
"""A resolution element is taken to span this many channels, as in MUSE and most other spectrographs."""

_WIDTH_STEP = 1.02
"""Ratio of neighbouring widths in the table of spatial profiles. An error of 1 % in width costs no S/N."""
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
"""Of a Gaussian."""
_LINE_REACH = 2.6
"""Standard deviations to each side of a line template. Under 0.1 % of its power lies beyond."""
_SPATIAL_REACH = 1.8
"""FWHM to each side of a spatial template. Under 1 % of a Moffat's power lies beyond."""
LEAST_VARIANCE = 0.1
"""Floor of `variance_factor`, since a measured correlation need not be positive definite."""


def line_profile(fwhm: float) -> NDArray[np.float64]:
    """A Gaussian of ``fwhm`` channels, at distances 0, 1, 2... from its peak."""
    sigma = fwhm / FWHM_PER_SIGMA
    return np.exp(-0.5 * (np.arange(max(int(_LINE_REACH * sigma), 3) + 1) / sigma) ** 2)


def spatial_profile(fwhm: float, beta: float) -> NDArray[np.float64]:
    """The profile p, at distances 0, 1, 2..., for which p(x) p(y) is closest to a Moffat of ``fwhm`` pixels.

    A separable kernel costs a tenth of a round one, and loses under 1 % of the signal-to-noise ratio.
    """
    return spatial_profiles(np.array([fwhm]), np.array([beta]))[0][0]


def spatial_profiles(
    fwhm: np.ndarray, beta: np.ndarray
) -> tuple[list[NDArray[np.float64]], NDArray[np.intp]]:
    """The few distinct `spatial_profile` that serve many widths, and which of them serves each."""
    # Neither grid has a boundary on a round number, where rounding noise in a header would pick the side.
    steps = np.rint(np.broadcast_arrays(np.log(fwhm) / np.log(_WIDTH_STEP), 10 * beta + 1e-6)).astype(int)
    distinct, which = np.unique(steps.reshape(2, -1).T, axis=0, return_inverse=True)
    return [_leading_factor(width, b / 10) for width, b in distinct.tolist()], which.reshape(steps.shape[1:])


def spatial_variance(taps: NDArray[np.float64], correlation: NDArray[np.float64]) -> float:
    """`variance_factor` over both spatial axes, given `Noise.correlation`."""
    return math.prod(variance_factor(taps, row) for row in correlation[1:])


@lru_cache(maxsize=512)
def _leading_factor(width_steps: int, beta: float) -> NDArray[np.float64]:
    fwhm = _WIDTH_STEP**width_steps
    half = max(int(_SPATIAL_REACH * fwhm), 2)
    squares = np.arange(-half, half + 1) ** 2
    moffat = (1 + (squares[:, None] + squares) * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** -beta
    factor = moffat[half]
    for _ in range(8):  # power iteration
        factor = (moffat * factor).sum(axis=1)
        factor /= factor[half]
    return factor[half:]


def typical_profile(cube: Cube) -> NDArray[np.float64]:
    """The spatial profile of a point source in the middle of the cube."""
    return spatial_profile(np.median(cube.fsf.fwhm) / cube.pixel_scale, np.median(cube.fsf.beta))


def mirror(profile: NDArray[np.float64]) -> NDArray[np.float64]:
    """Both sides of a profile."""
    return np.concatenate([profile[:0:-1], profile])


def variance_factor(taps: NDArray[np.float64], correlation: NDArray[np.float64]) -> float:
    """The variance of Σ taps × noise along one axis, over what it would be for independent voxels."""
    overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 :][: len(correlation)]
    return max(2 * float(overlaps @ correlation[: len(overlaps)]) / overlaps[0] - 1, LEAST_VARIANCE)


def smooth_variance(sigma: ArrayLike, correlation: NDArray[np.float64]) -> NDArray[np.float64]:
    """`variance_factor` for Gaussian taps of each ``sigma``."""
    overlaps = np.exp(-np.square(np.arange(len(correlation)) / (2 * np.asarray(sigma)[..., None])))
    return np.maximum(2 * (overlaps * correlation).sum(axis=-1) - 1, LEAST_VARIANCE)


def wide_variance(correlation: NDArray[np.float64]) -> float:
    """`variance_factor` for a sum over many voxels, along some rows of `Noise.correlation`."""
    return math.prod(max(2 * float(lags.sum()) - 1, LEAST_VARIANCE) for lags in correlation)
