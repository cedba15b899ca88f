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
from muse_empbh.stages._numerics.plain_code import TILE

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
    return np.where(np.arange(table.shape[2]) < lengths[..., None], table, np.float32(0)), lengths


def tallies_of(lengths: np.ndarray) -> tuple:
    """Tuples of these lengths. Those are then part of a kernel's type, and it is compiled for them."""
    return tuple(tuple((0,) * length for length in pair) for pair in lengths.tolist())


@kernel
def score_tiles(
    tiles: Floats,
    taps: Floats,
    tallies: tuple,
    count: int,
    first_tile: int,
    sky: Floats,
    best: Floats,
    choice: np.ndarray,
    by_lane: Floats,
    by_spaxel: Floats,
) -> None:
    """Score ``count`` channels of some tiles, add to the sums of `loops.score_tile`, and slide the tiles.

    ``by_lane`` has those sums for each of the channels, and ``by_spaxel`` for each tile of the field.
    """
    halo, (_, layers, length) = (taps.shape[2] - 1) * TILE, tiles.shape
    spare, spare_choice = np.empty((2, 1, TILE), np.float32), np.empty((2, 1, TILE), np.uint8)
    for tile in range(len(tiles)):
        window, origin = tiles[tile].reshape(-1), (first_tile + tile) * TILE
        inside = min(TILE, best.shape[2] - origin)
        # A tile that sticks out of the field would write into the next channel.
        whole = inside == TILE
        scores, labels, start = (best, choice, origin) if whole else (spare, spare_choice, 0)
        for z in range(count):
            at = z * whole
            loops.score_tile(
                window, halo + z * TILE, length, layers // 2, taps, tallies, sky[origin:],
                by_spaxel[first_tile + tile], by_lane[z],
                scores[0, at, start:], scores[1, at, start:], labels[0, at, start:], labels[1, at, start:],
            )  # fmt: skip
            for side in range(0 if whole else 2):
                for i in range(inside):
                    best[side, z, origin + i], choice[side, z, origin + i] = (
                        spare[side, 0, i],
                        spare_choice[side, 0, i],
                    )

        for layer in range(layers):
            kept, ahead = tiles[tile, layer], tiles[tile, layer, count * TILE :]
            for i in range(uint64(2 * halo)):
                kept[i] = ahead[i]
