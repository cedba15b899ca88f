"""What the continuum fit leaves of bright scattered light, above all of its curvature at the cube's ends.

It is faint in any one spaxel, but has one sign over the whole field, and so would shift every score.
"""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.robust import running_quantile, significant
from muse_empbh.stages.correct.nuisance.cells import CELL
from muse_empbh.stages.correct.nuisance.levels import Cells, zero_level
from muse_empbh.stages.correct.nuisance.patterns import OUTLIER
from muse_empbh.stages.products import Noise

_CHANNELS = 41
"""Channels in the residual's running median: over twice the width of a bright line with its wings."""
_ROUNDS = 4
"""Of the fit. Each takes up what the last one clipped, and what its median lost at the cube's ends."""
_SIGNIFICANCE = 2
"""Standard errors of a mean, or 1.6 of a median, that it must exceed."""


def take_out_scattered_light(
    light: Floats,
    noise: Noise,
    cells: Cells,
    sample: NDArray[np.intp],
    row_of: NDArray[np.intp],
    cell_noise: float,
) -> tuple[Floats, Floats]:
    """Loadings (nz, 2) and maps (2, spaxels) of a level and of the light's image, over the voxels' noise.

    They are taken out of ``cells``, whose zero levels are found again: the light made its channels uneven,
    so that those levels came and went.
    """
    maps = np.nan_to_num([1 / noise.depth, light / noise.depth])
    response = _cell_response(maps, cell_noise)
    level, image = response[:, sample]
    overlap = (level * image).sum() / (level**2).sum()
    maps[1] -= overlap * maps[0]
    response[1] -= overlap * response[0]

    unlevelled = cells.sampled + np.nan_to_num(cells.zero[:, None] / cells.errors, copy=False)
    loadings = _fit(unlevelled, response[:, sample], noise.spectrum)
    lit = np.flatnonzero(loadings.any(axis=1))
    errors = cells.errors[lit]
    means = (unlevelled[lit] - _model(loadings[lit], response[:, sample])) * errors
    zero = zero_level(means, errors.copy())

    # The errors of the other cells were not kept, but are about ``spectrum`` over the level's response.
    changes = loadings[lit]
    changes[:, 0] += (zero - cells.zero[lit]) / noise.spectrum[lit]
    for row, change in zip(row_of[lit], changes, strict=True):
        if row >= 0:
            cells.in_sky_lines[row] -= _model(change, response) * (cells.in_sky_lines[row] != 0)
    cells.zero[lit], cells.sampled[lit] = zero, np.nan_to_num((means - zero[:, None]) / errors)
    return loadings, maps.reshape(2, -1).astype(np.float32)


def _cell_response(maps: Floats, cell_noise: float) -> Floats:
    """(maps, cells): what ``maps`` of flux over the voxels' noise add to each cell, over its own."""
    _, ny, nx = maps.shape
    padded = np.pad(maps, ((0, 0), (0, -ny % CELL), (0, -nx % CELL)))
    sums = padded.reshape(len(maps), -1, CELL, padded.shape[2] // CELL, CELL).sum(axis=(2, 4), dtype=float)
    return (sums.reshape(len(maps), -1) / (CELL * cell_noise)).astype(np.float32)


def _model(loadings: Floats, response: Floats) -> Floats:
    """No matrix product, whose rounding depends on the threads."""
    return loadings[..., :1] * response[0] + loadings[..., 1:] * response[1]


def _fit(cells: Floats, response: Floats, spectrum: NDArray[np.float64]) -> Floats:
    """The smooth amplitudes (nz, 2) of two orthogonal images in ``cells``, where they are significant."""
    errors, loadings = (response**2).sum(axis=1) ** -0.5, np.zeros((len(cells), 2), np.float32)
    for _ in range(_ROUNDS):
        clipped = np.clip(cells - _model(loadings, response), -OUTLIER, OUTLIER)
        for loading, image, error in zip(loadings.T, response, errors, strict=True):
            # The light is smooth in flux, and not over the noise, which rises on each sky line.
            flux = np.einsum("zc,c->z", clipped, image) * error**2 * spectrum
            loading += np.nan_to_num(running_quantile(flux, _CHANNELS) / spectrum)
    return significant(loadings, _SIGNIFICANCE * errors / np.sqrt(_CHANNELS)).astype(np.float32)
