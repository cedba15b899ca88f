"""Hot pixels and cosmic rays: voxels that stand out from their neighbours more than any source could."""

import numpy as np

from muse_empbh._data import fitted
from muse_empbh.cube.model import BlockFunction, Cube, Floats
from muse_empbh.jit import kernel, part, uint64

_FSF_MARGIN = fitted("nuisance.fsf_margin")
"""A source is no spike down to this share of the stated FSF's width, in case that is overstated."""
_NEIGHBOUR_DISTANCE2 = 1.5
"""This is the median squared distance of a spaxel's eight neighbours."""
_SILENCED = 1e-6
"""A spike's weight is multiplied by this. It is not zero, so that a line can still peak on that voxel."""
_RUN = 64
"""A vectorised loop screens this many voxels at a time. Few such runs hold a large value."""


def spike_remover(cube: Cube, threshold: float) -> BlockFunction:
    """A block function that silences spikes of either sign and the eight voxels around each."""
    fwhm = _FSF_MARGIN * cube.fsf.fwhm.min(axis=0) / cube.pixel_scale
    beta = cube.fsf.beta.min(axis=0)
    # This is the peak of a point source over its value at the median distance of the eight neighbours.
    contrast = (1 + _NEIGHBOUR_DISTANCE2 * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** beta

    def remove(start: int, flux: Floats, weight: Floats) -> None:
        _silence_spikes(flux, weight, contrast[start : start + len(flux)], threshold)

    return remove


@kernel
def _silence_spikes(flux: Floats, weight: Floats, contrast: np.ndarray, threshold: float) -> None:
    """A spike is ``threshold`` sigma beyond its channel's ``contrast`` times the median of its neighbours."""
    nz, ny, nx = flux.shape
    limit = np.float32(threshold * threshold)
    workspace, found = np.empty(8, np.float32), np.empty(ny * nx, np.int32)
    for z in range(nz):
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        spikes = 0
        for begin in range(0, ny * nx, _RUN):
            end = min(begin + _RUN, ny * nx)
            large = np.int32(0)
            for i in range(uint64(begin), uint64(end)):
                large |= np.int32(f[i] * f[i] * w[i] > limit)
            if not large:
                continue
            for k in range(begin, end):
                if f[k] * f[k] * w[k] > limit:
                    allowed = contrast[z] * _neighbours_median(flux[z], weight[z], k // nx, k % nx, workspace)
                    if (abs(f[k]) - allowed) * np.sqrt(w[k]) > threshold:
                        found[spikes] = k
                        spikes += 1
        # They are silenced only now, or each hole would make spikes of its neighbours and eat through a line.
        for k in found[:spikes]:
            for v in range(max(k // nx - 1, 0), min(k // nx + 2, ny)):
                for u in range(max(k % nx - 1, 0), min(k % nx + 2, nx)):
                    if flux[z, v, u] != 0:  # only once, or a cluster's weights would underflow
                        flux[z, v, u] = 0
                        weight[z, v, u] *= _SILENCED


@part
def _neighbours_median(flux: Floats, weight: Floats, y: int, x: int, ordered: Floats) -> float:
    """The median of the valid neighbours in one plane, signed as the voxel itself, and at least zero."""
    sign, count = np.float32(1 if flux[y, x] > 0 else -1), 0
    for v in range(max(y - 1, 0), min(y + 2, flux.shape[0])):
        for u in range(max(x - 1, 0), min(x + 2, flux.shape[1])):
            if weight[v, u] > 0 and (v != y or u != x):
                value, slot = sign * flux[v, u], count
                while slot > 0 and ordered[slot - 1] > value:  # an insertion sort
                    ordered[slot] = ordered[slot - 1]
                    slot -= 1
                ordered[slot] = value
                count += 1
    return max(ordered[(count - 1) // 2] + ordered[count // 2], 0) / 2 if count else 0.0
