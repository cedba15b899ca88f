"""The compiled passes that sum the voxels in cells, project them onto the patterns, and subtract those."""

import numpy as np

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, uint64

CELL = 4
"""A cell has this many spaxels on a side, which is about the FSF, so that a line stands out in its cell."""
_STRIP = 1024
"""This many spaxels are handled at a time, so that their maps stay in the processor's cache."""


@kernel
def sum_cells(flux: Floats, weight: Floats, sums: Floats) -> None:
    """Add up each cell's fluxes over their errors, its inverse errors, and its valid voxels."""
    nz, ny, nx = flux.shape
    across = -(-nx // CELL)
    strip = np.zeros((3, across * CELL), np.float32)
    value, inverse, valid = strip[0], strip[1], strip[2]
    for z in range(nz):
        for y in range(ny):
            f, w = flux[z, y], weight[z, y]
            for x in range(uint64(nx)):
                root = np.sqrt(w[x])
                value[x] += f[x] * root
                inverse[x] += root
                valid[x] += np.float32(root > 0)
            if y % CELL == CELL - 1 or y == ny - 1:
                for k in range(3):
                    columns, out = strip[k], sums[z, k, (y // CELL) * across :]
                    for c in range(uint64(across)):
                        for j in range(uint64(CELL)):
                            out[c] += columns[c * uint64(CELL) + j]
                    for x in range(uint64(nx)):
                        columns[x] = 0


@kernel
def add_projection(
    flux: Floats,
    weight: Floats,
    zero: Floats,
    outlier: np.ndarray,
    model: Floats,
    loadings: Floats,
    maps: Floats,
) -> None:
    """Add ``loadings`` times the flux over its error to ``maps``, with ``model`` in the outlying cells."""
    nz, ny, nx = flux.shape
    across = -(-nx // CELL)
    for z in range(nz):
        f, w, level = flux[z].reshape(-1), weight[z].reshape(-1), zero[z]
        for i in range(uint64(len(f))):
            f[i] = (f[i] - level) * np.sqrt(w[i])
        for cell in range(outlier.shape[1]):
            if outlier[z, cell]:
                top, left = cell // across * CELL, cell % across * CELL
                for y in range(top, min(top + CELL, ny)):
                    for x in range(left, min(left + CELL, nx)):
                        flux[z, y, x] = model[z, cell]
    for begin in range(0, ny * nx, _STRIP):
        for k in range(len(maps)):
            out = maps[k, begin : begin + _STRIP]
            for z in range(nz):
                f, factor = flux[z].reshape(-1)[begin:], loadings[z, k]
                for i in range(uint64(len(out))):
                    out[i] += factor * f[i]


@kernel
def subtract_model(flux: Floats, weight: Floats, zero: Floats, loadings: Floats, maps: Floats) -> None:
    """Subtract each channel's zero level, and its error times its row of ``loadings`` times ``maps``."""
    model, nothing = np.empty(_STRIP, np.float32), np.float32(0)
    # Each channel's list of patterns is filled up with a factor of zero, since four are added at a time.
    used = np.zeros((len(flux), len(maps) + 4), np.intp)
    factors = np.zeros(used.shape, np.float32)
    for z in range(len(flux)):
        count = 0
        for k in range(len(maps)):
            if loadings[z, k] != 0:
                used[z, count], factors[z, count] = k, loadings[z, k]
                count += 1
    fluxes, weights = flux.reshape(len(flux), -1), weight.reshape(len(flux), -1)
    # The channels are innermost, so that a strip of the maps is fetched from memory once for the whole block.
    for begin in range(0, maps.shape[1], _STRIP):
        first, size = uint64(begin), uint64(min(_STRIP, maps.shape[1] - begin))
        for z in range(len(flux)):
            level, k = zero[z], 0
            if factors[z, 0] == 0 and level == 0:
                continue
            for i in range(size):
                model[i] = 0
            while factors[z, k] != 0:
                a, b, c, d = (
                    maps[used[z, k]],
                    maps[used[z, k + 1]],
                    maps[used[z, k + 2]],
                    maps[used[z, k + 3]],
                )
                p, q, r, s = factors[z, k], factors[z, k + 1], factors[z, k + 2], factors[z, k + 3]
                for i in range(size):
                    model[i] += p * a[first + i] + q * b[first + i] + r * c[first + i] + s * d[first + i]
                k += 4
            f, w = fluxes[z], weights[z]
            for i in range(size):
                cleaned = f[first + i] - level - model[i] / np.sqrt(w[first + i])
                f[first + i] = cleaned if w[first + i] > 0 else nothing
