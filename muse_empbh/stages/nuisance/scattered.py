"""What the continuum fit leaves of bright scattered light, above all of its curvature at the cube's ends.

It is faint in any one spaxel, but has one sign over the whole field, and so would shift every score.
"""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.robust import running_quantile, significant
from muse_empbh.stages.nuisance.cells import CELL
from muse_empbh.stages.nuisance.patterns import OUTLIER

_CHANNELS = 41
"""Channels in the residual's running median: over twice the width of a bright line with its wings."""
_SIGNIFICANCE = 2
"""Standard errors of a mean, or 1.6 of a median, that it must exceed."""


def cell_response(
    maps: Floats, shape: tuple[int, int], sample: NDArray[np.intp], cell_noise: float
) -> NDArray[np.float64]:
    """(maps, sample): what flat ``maps`` of flux over the voxels' noise add to some cells, over theirs."""
    ny, nx = shape
    padded = np.pad(maps.reshape(-1, ny, nx), ((0, 0), (0, -ny % CELL), (0, -nx % CELL)))
    _, rows, columns = padded.shape
    sums = padded.reshape(len(maps), rows // CELL, CELL, columns // CELL, CELL).sum(axis=(2, 4), dtype=float)
    return sums.reshape(len(maps), rows * columns // CELL**2)[:, sample] / (CELL * cell_noise)


def fit_scattered_light(
    light: Floats, depth: Floats, cells: np.ndarray, sample: NDArray[np.intp], cell_noise: float
) -> tuple[Floats, Floats]:
    """Loadings (nz, 2) and maps (2, spaxels) of a level and of the light's image, over the voxels' noise.

    ``cells`` (nz, sample) holds the flux over its noise that the rest of the model leaves in cells of sky.
    """
    maps = np.nan_to_num([1 / depth, light / depth]).reshape(2, -1)
    response = cell_response(maps, light.shape, sample, cell_noise)
    overlap = (response[0] * response[1]).sum() / (response[0] ** 2).sum()
    maps[1] -= overlap * maps[0]
    response[1] -= overlap * response[0]

    clipped, loadings = np.clip(cells, -OUTLIER, OUTLIER), []
    for image in response:
        error = (image**2).sum() ** -0.5
        amplitude = running_quantile((clipped * image).sum(axis=1) * error**2, _CHANNELS)
        loadings.append(significant(amplitude, _SIGNIFICANCE * error / np.sqrt(_CHANNELS)))
    return np.array(loadings, np.float32).T, maps.astype(np.float32)
