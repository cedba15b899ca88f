"""The filter's sliding window of spatially filtered planes, and the scores computed from it.

The window is an array (tiles, layers, channels × TILE). The layers are a numerator and a variance for each
size of template, then the weight.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray, njit, types
from numba.core import cgutils
from numpy.typing import ArrayLike

from muse_empbh.cube.model import Floats
from muse_empbh.jit import intrinsic, kernel, uint64
from muse_empbh.stages._numerics.convolve import RUN, fold, symmetric_filter
from muse_empbh.stages._numerics.robust import CAP

TILE = 2 * RUN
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
def score_tile(
    window: Floats,
    taps: Floats,
    lengths: np.ndarray,
    count: int,
    origin: int,
    sky: Floats,
    best: Floats,
    choice: np.ndarray,
    by_channel: np.ndarray,
    first: int,
    by_spaxel: Floats,
) -> None:
    """Score ``count`` channels of one tile, add them to the sums of capped squares, and slide the window.

    ``by_channel`` and ``by_spaxel`` have one table for positive scores and one for negative ones. The last
    row of the first counts the voxels.
    """
    halo = (taps.shape[2] - 1) * TILE
    templates = by_spaxel.shape[1] - 1
    # Arrays of a fixed size on the stack cannot overlap the others, so the loops over them vectorise.
    signal, variance, valid, is_sky = _scratch(), _scratch(), _scratch(), _scratch()
    high, low, high_at, low_at = _scratch(), _scratch(), _scratch(), _scratch()
    zero, cap, nothing = np.float32(0), np.float32(CAP * CAP), np.float32(-np.inf)
    for i in range(uint64(TILE)):
        is_sky[i] = sky[uint64(origin) + i]

    for z in range(count):
        centre, total = halo + z * TILE, zero
        for i in range(uint64(TILE)):
            valid[i] = np.float32(window[-1, uint64(centre) + i] > 0)
            high[i], low[i], high_at[i], low_at[i] = nothing, nothing, zero, zero
        for i in range(uint64(TILE)):
            by_spaxel[0, templates, uint64(origin) + i] += valid[i]
            total += valid[i] * is_sky[i]
        by_channel[0, templates, first + z] += total

        for template in range(templates):
            layer, width = 2 * (template // len(taps)), template % len(taps)
            symmetric_filter(window[layer], centre, TILE, taps[width, 0, : lengths[width, 0]], signal, TILE)
            symmetric_filter(
                window[layer + 1], centre, TILE, taps[width, 1, : lengths[width, 1]], variance, TILE
            )
            label = np.float32(template)
            for i in range(uint64(TILE)):
                ratio = signal[i] / np.sqrt(variance[i])
                score = ratio if (valid[i] > 0) & (variance[i] > 0) else zero
                top, top_at, bottom, bottom_at = high[i], high_at[i], low[i], low_at[i]
                high[i], high_at[i] = (score if score > top else top), (label if score > top else top_at)
                low[i], low_at[i] = (
                    (-score if -score > bottom else bottom),
                    (label if -score > bottom else bottom_at),
                )
                square = score * score if score * score < cap else cap
                signal[i], variance[i] = (square if score > 0 else zero), (square if score < 0 else zero)
            for side, squares in enumerate((signal, variance)):
                total = zero
                for i in range(uint64(TILE)):
                    by_spaxel[side, template, uint64(origin) + i] += squares[i]
                    total += squares[i] * is_sky[i]
                by_channel[side, template, first + z] += total

        inside = uint64(min(TILE, best.shape[2] - origin))
        for i in range(inside):
            top, bottom = high[i], low[i]
            best[0, z, uint64(origin) + i] = top if valid[i] > 0 else nothing
            best[1, z, uint64(origin) + i] = bottom if valid[i] > 0 else nothing
        for i in range(inside):
            choice[0, z, uint64(origin) + i] = np.int32(high_at[i])
            choice[1, z, uint64(origin) + i] = np.int32(low_at[i])

    for layer in range(len(window)):
        kept, ahead = window[layer], window[layer, count * TILE :]
        for i in range(uint64(2 * halo)):
            kept[i] = ahead[i]


@intrinsic
def _stack_memory(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = cgutils.alloca_once(builder, context.get_data_type(types.float32), size=TILE)
        memory.align = _CACHE_LINE
        return memory

    return types.CPointer(types.float32)(), generate


@njit(inline="always")
def _scratch() -> Floats:
    return carray(_stack_memory(), TILE)
