"""The filter's sliding window of spatially filtered planes, and the scores computed from it.

The window is an array (tiles, layers, channels × TILE). The layers are a numerator and a variance for each
size of template, then the weight.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.stages._numerics import loops
from muse_empbh.stages._numerics.convolve import fold
from muse_empbh.stages._numerics.robust import CAP

TILE = 2 * loops.RUN
"""Spaxels whose spectra lie together, so that filtering them along the wavelength stays in the cache."""
_CACHE_LINE = 64
"""Bytes that the processor fetches at a time."""


def new_window(tiles: int, layers: int, channels: int) -> Floats:
    """An empty window that starts on a cache line, so that no vector load straddles two."""
    size, spare = tiles * layers * channels * TILE, _CACHE_LINE // 4
    memory = np.zeros(size + spare, np.float32)
    first = -memory.ctypes.data % _CACHE_LINE // 4
    return memory[first : first + size].reshape(tiles, layers, -1)


def tap_table(profiles: Sequence[np.ndarray], variance_factors: ArrayLike) -> tuple[Floats, np.ndarray]:
    """For each profile, the taps of the numerator and of the variance, and how many there are of each."""
    table = np.zeros((len(profiles), 2, max(map(len, profiles))), np.float32)
    # The squares of the outermost quarter hold under 1 % of the variance.
    lengths = np.array([[len(profile), len(profile) * 3 // 4 + 1] for profile in profiles])
    for row, profile, factor in zip(table, profiles, np.asarray(variance_factors), strict=True):
        row[:, : len(profile)] = fold(profile), fold(factor * profile**2)
    return table, lengths


@kernel
def score_tiles(
    tiles: Floats,
    taps: Floats,
    lengths: np.ndarray,
    count: int,
    first_tile: int,
    sky: Floats,
    best: Floats,
    choice: np.ndarray,
    by_channel: np.ndarray,
    first: int,
    by_spaxel: Floats,
) -> None:
    """Score ``count`` channels of some tiles, add them to the sums of capped squares, and slide the tiles.

    ``by_channel`` and ``by_spaxel`` have one table for positive scores and one for negative ones. The last
    row of the first counts the voxels.
    """
    halo, templates = (taps.shape[2] - 1) * TILE, by_spaxel.shape[1] - 1
    # Rows of one array of a known size cannot overlap, so the loops over them vectorise.
    work = np.empty((4, TILE), np.float32)
    signal, variance, valid, is_sky = work[0], work[1], work[2], work[3]
    # The best score and its template so far, for each sign. Each template writes to the other copy: a value
    # that may stay as it is compiles to a masked store, which on some processors triples the time.
    leaders = np.empty((2, 4, TILE), np.float32)
    zero, cap, nothing = np.float32(0), np.float32(CAP * CAP), np.float32(-np.inf)
    for tile in range(len(tiles)):
        window, origin = tiles[tile], uint64((first_tile + tile) * TILE)
        for i in range(uint64(TILE)):
            is_sky[i] = sky[origin + i]

        for z in range(count):
            centre, total = halo + z * TILE, zero
            for i in range(uint64(TILE)):
                valid[i] = np.float32(window[-1, uint64(centre) + i] > 0)
                leaders[0, 0, i], leaders[0, 1, i] = nothing, nothing
            for i in range(uint64(TILE)):
                by_spaxel[0, templates, origin + i] += valid[i]
                total += valid[i] * is_sky[i]
            by_channel[0, templates, first + z] += total

            for size in range(len(window) // 2):
                for width in range(len(taps)):
                    for kind in range(2):
                        used = taps[width, kind, : lengths[width, kind]]
                        loops.symmetric_filter(window[2 * size + kind], centre, TILE, used, work[kind], TILE)
                    template, above, below = size * len(taps) + width, zero, zero
                    label, old, new = np.float32(template), leaders[template & 1], leaders[~template & 1]
                    for i in range(uint64(TILE)):
                        ratio = signal[i] / np.sqrt(variance[i])
                        score = ratio if (valid[i] > 0) & (variance[i] > 0) else zero
                        high, low, high_at, low_at = old[0, i], old[1, i], old[2, i], old[3, i]
                        new[0, i], new[2, i] = max(high, score), label if score > high else high_at
                        new[1, i], new[3, i] = max(low, -score), label if -score > low else low_at
                        signal[i] = score
                    for i in range(uint64(TILE)):
                        square = min(signal[i] * signal[i], cap)
                        positive = square if signal[i] > 0 else zero
                        negative = square if signal[i] < 0 else zero
                        by_spaxel[0, template, origin + i] += positive
                        by_spaxel[1, template, origin + i] += negative
                        above += positive * is_sky[i]
                        below += negative * is_sky[i]
                    by_channel[0, template, first + z] += above
                    by_channel[1, template, first + z] += below

            inside = uint64(min(TILE, best.shape[2] - (first_tile + tile) * TILE))
            for side in range(2):
                scores, labels = leaders[templates & 1, side], leaders[templates & 1, 2 + side]
                for i in range(inside):
                    best[side, z, origin + i] = scores[i] + (zero if valid[i] > 0 else nothing)
                for i in range(inside):
                    choice[side, z, origin + i] = np.int32(labels[i])

        for layer in range(len(window)):
            kept, ahead = window[layer], window[layer, count * TILE :]
            for i in range(uint64(2 * halo)):
                kept[i] = ahead[i]
