"""A cube without the surroundings of some peaks."""

import numpy as np
from numpy.typing import ArrayLike

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.products import Peaks, Template

_FAINT = 0.5
"""A peak is blanked out to where its light has fallen to this S/N."""
_BETA = 2.8
"""That distance is reckoned for a Moffat profile with this β."""


def blanked(cube: Cube, peaks: Peaks, templates: tuple[Template, ...], margin: ArrayLike = 1.0) -> Cube:
    """``cube`` without data in a cylinder around each peak: as far as its light reaches, times ``margin``."""
    z, y, x = (values.astype(int) for values in (peaks.z, peaks.y, peaks.x))
    width, size = np.multiply(peaks.shapes(templates), margin)
    contrast = np.maximum(peaks.score / _FAINT, 2)
    fwhm = size * cube.fsf.fwhm[cube.fsf.field_at(y, x), z] / cube.pixel_scale
    radius = fwhm * np.sqrt((contrast ** (1 / _BETA) - 1) / (4 * (2 ** (1 / _BETA) - 1)))
    reach = np.ceil(width / cube.channel_width / FWHM_PER_SIGMA * np.sqrt(2 * np.log(contrast))).astype(int)

    def blank(start: int, flux: Floats, weight: Floats) -> None:
        for k in np.flatnonzero((z + reach >= start) & (z - reach < start + len(flux))).tolist():
            centre, half = np.array([z[k] - start, y[k], x[k]]), np.array([reach[k], *[int(radius[k])] * 2])
            box = tuple(map(slice, np.maximum(centre - half, 0), np.minimum(centre + half + 1, flux.shape)))
            v, u = np.ogrid[box[1:]]
            inside = (v - y[k]) ** 2 + (u - x[k]) ** 2 <= radius[k] ** 2
            flux[box][:, inside] = weight[box][:, inside] = 0

    return cube.then(blank) if len(peaks) else cube
