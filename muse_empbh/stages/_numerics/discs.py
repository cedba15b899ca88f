"""Round exponential discs as the FSF blurs them.

A Moffat profile and an exponential disc are each a mixture of Gaussians whose variances follow a gamma law.
Blurring then only adds variances, and needs no image.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

HALF_LIGHT_PER_SCALE = 1.678
"""The radius that holds half the light of an exponential disc, over its scale length."""
_NODES = np.exp(np.arange(-7.0, 3.5, 0.7))
"""Values of a gamma variate, evenly spaced in the logarithm. They give the profiles to about 0.1 %."""


def disc_profile(radii: ArrayLike, scale: float, fwhm: float, beta: float, smoothing: float = 0.0) -> Array:
    """The surface brightness at ``radii`` of a disc of unit flux. A ``scale`` length of 0 is a point.

    The FSF has ``fwhm`` and ``beta``, and ``smoothing`` is the variance of a further Gaussian blur.
    """
    alpha_squared = fwhm**2 / (4 * (2 ** (1 / beta) - 1))
    variances = (alpha_squared / (2 * _NODES[:, None]) + 2 * scale**2 * _NODES + smoothing).ravel()
    shares = np.outer(_gamma_shares(beta - 1), _gamma_shares(1.5)).ravel()
    squares = np.square(radii)[..., None]
    return (np.exp(-squares / (2 * variances)) * (shares / (2 * np.pi * variances))).sum(axis=-1)


def _gamma_shares(shape: float) -> Array:
    density = _NODES**shape * np.exp(-_NODES)
    return density / density.sum()
