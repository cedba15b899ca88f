"""The grouping of lines whose spectra were never weighed, as under a recipe without the stage ``evidence``.

Each gets a spectrum that is drawn from the list, with its own and its neighbours' lines in it. The one
grouping and the one posterior then treat it like any other.
"""

import numpy as np
from scipy.spatial import KDTree

from muse_empbh._blas import blas_threads
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._model.grouping import Grouper, Seeds
from muse_empbh.stages._model.line_shapes import MARGIN
from muse_empbh.stages._model.posterior import Model
from muse_empbh.stages._model.priors import Axis, load_types
from muse_empbh.stages._model.records import Array
from muse_empbh.stages._numerics.robust import reciprocal

_UNLISTED = 2.5
"""Away from the listed lines the noise counts this many times, since a line under the threshold may be
there."""
_SHAPE_SNR = 4.0
"""A drawn line's shape counts as if it had no more than this S/N, since only its width is real."""
_BATCH = 256
"""So many spectra are drawn at a time."""


def group_listed(cube: Cube, seeds: Seeds, centre: Array, noise: Array | None) -> Grouper:
    """``centre`` is each line's fractional channel, and ``noise`` that of each channel, NaN without data."""
    nz, count = cube.shape[0], len(seeds.z)
    precision = np.ones(nz) if noise is None else reciprocal(np.nan_to_num(noise / np.nanmedian(noise))) ** 2
    precision[seeds.z] = np.where(precision[seeds.z] > 0, precision[seeds.z], 1)
    precision, steps = np.pad(precision, MARGIN), np.arange(-MARGIN, MARGIN + 1)
    channels = seeds.z[:, None] + MARGIN + steps
    shapes = np.exp(-0.5 * ((steps + (seeds.z - centre)[:, None]) / seeds.sigma[:, None]) ** 2)
    light = shapes * (seeds.snr * np.sqrt(reciprocal((shapes**2 * precision[channels]).sum(axis=1))))[:, None]
    tree = KDTree(np.column_stack([seeds.x, seeds.y]))

    def spectrum(row: int) -> Floats:
        near = np.array(tree.query_ball_point(tree.data[row], seeds.fwhm[row], return_sorted=True))
        overlap = np.exp2(-2 * ((tree.data[near] - tree.data[row]) ** 2).sum(axis=1) / seeds.fwhm[row] ** 2)
        flux = np.zeros(len(precision))
        np.maximum.at(flux, channels[near], overlap[:, None] * light[near])
        weight, listed = precision / _UNLISTED**2, channels[near][shapes[near] > 0.01]
        weight[listed] = precision[listed]
        return np.array([flux * weight, weight], np.float32)

    grouper = Grouper(Model.of(Axis.of(cube), load_types(None)), seeds, trusted_snr=_SHAPE_SNR)
    with blas_threads(1):  # a threaded product adds up in another order
        for first in range(0, count, _BATCH):
            grouper.add(
                first, *np.stack([spectrum(row) for row in range(first, min(first + _BATCH, count))], axis=1)
            )
    grouper.doubt_coincidences()
    return grouper
