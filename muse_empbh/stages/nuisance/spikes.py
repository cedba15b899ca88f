"""Hot pixels and cosmic rays: voxels that stand out from their neighbours more than any source could."""

import numpy as np

from muse_empbh.cube.model import BlockFunction, Cube, Floats
from muse_empbh.jit import kernel, uint64

_FSF_MARGIN = 0.6
"""Share of the stated FSF's width down to which a source is no spike, should it be overstated. Fitted."""
_NEIGHBOUR_DISTANCE2 = 1.5
"""Square spaxels: the median squared distance of the eight neighbours."""
_SILENCED = 1e-6
"""Factor on a spike's weight. It is not zero: the voxel stays valid, so a line can still peak on it."""
_RUN = 64
"""Voxels screened at a time by a vectorised loop. Few runs hold a large value."""


def spike_remover(cube: Cube, threshold: float) -> BlockFunction:
    """A block function that silences spikes of either sign and the eight voxels around each."""
    fwhm = _FSF_MARGIN * cube.fsf.fwhm.min(axis=0) / cube.pixel_scale
    beta = cube.fsf.beta.min(axis=0)
    # The peak of a point source over its value at the median distance of the eight neighbours.
    contrast = (1 + _NEIGHBOUR_DISTANCE2 * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** beta

    def remove(start: int, flux: Floats, weight: Floats) -> None:
        _silence_spikes(flux, weight, contrast[start : start + len(flux)], threshold)

    return remove


@kernel
def _silence_spikes(flux: Floats, weight: Floats, contrast: np.ndarray, threshold: float) -> None:
    nz, ny, nx = flux.shape
    limit = np.float32(threshold * threshold)
    around = np.empty(8, np.float32)
    for z in range(nz):
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        for begin in range(0, ny * nx, _RUN):
            end = min(begin + _RUN, ny * nx)
            large = np.int32(0)
            for i in range(uint64(begin), uint64(end)):
                large |= np.int32(f[i] * f[i] * w[i] > limit)
            if not large:
                continue
            for k in range(begin, end):
                if f[k] * f[k] * w[k] <= limit:
                    continue
                y, x = k // nx, k % nx
                rows, columns = range(max(y - 1, 0), min(y + 2, ny)), range(max(x - 1, 0), min(x + 2, nx))
                sign, count = np.float32(1 if f[k] > 0 else -1), 0
                for v in rows:
                    for u in columns:
                        if weight[z, v, u] > 0 and (v != y or u != x):
                            value, slot = sign * flux[z, v, u], count
                            while slot > 0 and around[slot - 1] > value:
                                around[slot] = around[slot - 1]
                                slot -= 1
                            around[slot] = value
                            count += 1
                median = max(around[(count - 1) // 2] + around[count // 2], 0) / 2 if count else 0.0
                if (sign * f[k] - contrast[z] * median) * np.sqrt(w[k]) > threshold:
                    for v in rows:
                        for u in columns:
                            flux[z, v, u] = 0
                            weight[z, v, u] *= _SILENCED
