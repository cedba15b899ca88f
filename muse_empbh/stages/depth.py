"""How the depth for a point source varies over a field."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA


def spaxel_weights(
    grid: Cube, valid: NDArray[np.bool_], noise: Floats | None, widths: float
) -> NDArray[np.float64]:
    """The inverse variance of a point source's flux at each spaxel, over that at a typical one.

    ``noise`` is the relative noise of each spaxel. It is averaged over ``widths`` times the FWHM of the FSF,
    and the light that falls off the ``valid`` spaxels is lost.
    """
    weight = valid * (1.0 if noise is None else np.nan_to_num(noise.astype(float) ** -2))
    typical, seeing = np.median(grid.fsf.fwhm), np.median(grid.fsf.fwhm, axis=1)
    sigma = widths * typical / grid.pixel_scale / FWHM_PER_SIGMA
    smoothed = ndimage.gaussian_filter(weight, sigma, mode="constant")
    return valid * smoothed * (typical / seeing[grid.fsf.field_at(*np.indices(valid.shape))]) ** 2
