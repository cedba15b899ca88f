"""Many whole spectra, which arrive channel by channel and are used place by place."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.resources import LIBRARY_BYTES
from muse_empbh.scratch import release_pages, scratch_array

BYTES_PER_CHANNEL = 4
"""Of one packed spectrum."""
_SHARE = 0.35
"""Under a cap: the share of what the libraries leave that the spectra may take, before they go to disk."""
_TILE_SHARE = 1 / 32
"""Of the cap: one tile of places, which is resident while its spectra are read."""
_BATCH = 256
"""Spectra that are laid out at a time, so that they stay in the processor's cache."""


class Spectra:
    """For ``count`` places, the S/N of each channel and the inverse of its error, packed for `unpack`."""

    def __init__(self, count: int, nz: int, max_memory: int | None) -> None:
        cap = max_memory or np.inf
        tiles = 1 + int(count * nz * BYTES_PER_CHANNEL / (_TILE_SHARE * cap))
        shape, share = (tiles, nz, max(-(-count // tiles), 1)), _SHARE * (1 - LIBRARY_BYTES / cap)
        self._tiles, self._count = scratch_array(shape, max_memory, share).view(np.uint32), count

    def put(
        self, start: int, sums: Floats, columns: np.ndarray, variance: np.ndarray, caught: np.ndarray
    ) -> None:
        """Take in a block of channels.

        Parameters
        ----------
        start : int
            Its first channel.
        sums : ndarray
            (channels, 2, places): Σ k w flux and Σ k² w, for the weighting k. They are overwritten.
        columns : ndarray
            Where each of our places lies in ``sums``.
        variance, caught : ndarray
            For each channel, over Σ k² w: the variance of the first sum, and its value for a unit flux.
        """
        _pack(sums, columns, variance, caught, start, self._tiles)

    def batches(self, places: range) -> Iterator[NDArray[np.uint32]]:
        """The spectra of these places in order, as arrays (some places, nz)."""
        _, nz, width = self._tiles.shape
        for first in places[::_BATCH]:
            end = min(first + _BATCH, places.stop)
            packed = np.empty((end - first, nz), np.uint32)
            for left in range(first - first % width, end, width):
                low, high = max(first, left), min(end, left + width)
                packed[low - first : high - first] = self._tiles[left // width, :, low - left : high - left].T
            release_pages()
            yield packed

    def __iter__(self) -> Iterator[NDArray[np.uint32]]:
        for packed in self.batches(range(self._count)):
            yield from packed


@kernel
def _pack(
    sums: Floats, columns: np.ndarray, variance: np.ndarray, caught: np.ndarray, start: int, tiles: np.ndarray
) -> None:
    """Keep the upper half of each float: all its range, and a precision of 0.4 %."""
    width = tiles.shape[2]
    for z in range(len(sums)):
        signal, weight = sums[z, 0], sums[z, 1]
        factor, precision = np.float32(variance[z]), np.float32(caught[z] / variance[z])
        for k in range(uint64(len(columns))):
            root = np.sqrt(weight[k] * factor)
            high = np.float32(signal[k] / root if root > 0 else 0).view(np.uint32)
            low = np.float32(root * precision).view(np.uint32)
            # In place, since the loop that puts them in order cannot be vectorised.
            signal[k] = np.uint32(((high + 0x8000) & 0xFFFF0000) | ((low + 0x8000) >> 16)).view(np.float32)
        for tile in range(len(tiles)):
            own, out = columns[tile * width : (tile + 1) * width], tiles[tile, start + z]
            for k in range(uint64(len(own))):
                out[k] = np.float32(signal[uint64(own[k])]).view(np.uint32)


def unpack(packed: np.ndarray, snr: Floats, precision: Floats) -> None:
    """Fill in some spectra: the S/N of each channel, and the inverse of its error, zero without data."""
    np.bitwise_and(packed, np.uint32(0xFFFF0000), out=snr.view(np.uint32))
    np.left_shift(packed, np.uint32(16), out=precision.view(np.uint32))
