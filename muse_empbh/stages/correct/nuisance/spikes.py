"""Hot pixels and cosmic rays: voxels that stand out from their neighbours more than any source could."""

import numpy as np

from muse_empbh.cube.model import BlockFunction, Cube, Floats
from muse_empbh.jit import kernel, uint64

_FSF_MARGIN = 0.6
"""Share of the stated FSF's width down to which a source is no spike, should it be overstated. Fitted."""
_NEIGHBOUR_DISTANCE2 = 1.5
"""Square spaxels: the median squared distance of the eight neighbours."""
_LIT, _LIT_CONTRAST = 2.5, 8.0
"""Standard deviations of the neighbours' median from which they hold a source, whose peak may then be this
many times as high whatever the FSF. A resampled cosmic ray leaves them less. Fitted."""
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
    around, found = np.empty(8, np.float32), np.empty(ny * nx, np.int32)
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
                lit = median * np.sqrt(w[k]) > _LIT
                allowed = median * (max(contrast[z], _LIT_CONTRAST) if lit else contrast[z])
                if (sign * f[k] - allowed) * np.sqrt(w[k]) > threshold:
                    found[spikes] = k
                    spikes += 1
        # Only now, or each hole would make spikes of the voxels beside it, and eat through a bright line.
        for k in found[:spikes]:
            for v in range(max(k // nx - 1, 0), min(k // nx + 2, ny)):
                for u in range(max(k % nx - 1, 0), min(k % nx + 2, nx)):
                    if flux[z, v, u] != 0:  # once, or a cluster's weights would underflow
                        flux[z, v, u] = 0
                        weight[z, v, u] *= _SILENCED
