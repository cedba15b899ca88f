"""Counts of peaks, by sign and class of score, in any range of channels or set of spaxels."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from muse_empbh.stages.products import Peaks

Counts = NDArray[np.int64]
"""Numbers of peaks. The last two axes are the sign and the class of score."""
Box = NDArray[np.intp]
"""(..., 2, axes): the first index and one past the last, along z or along y and x."""

_CHUNK = 1 << 18
"""This many peaks are counted at a time, so that the temporary arrays add nothing to the peak memory."""
_SMALLEST = {1: 4, 2: 8}
"""The smallest box has this many channels, about a sky line, or spaxels on a side, about twice the FSF."""


class PeakCounts:
    """Two histograms, over channels and over spaxels, from which every part of a cube is summed."""

    def __init__(self, signs: Sequence[Peaks], edges: NDArray[np.floating], shape: tuple[int, int, int]):
        nz, ny, nx = shape
        self._channels = np.zeros((len(signs), len(edges) + 1, nz), np.int32)
        self._spaxels = np.zeros((len(signs), len(edges) + 1, ny, nx), np.int32)
        for peaks, channels, spaxels in zip(signs, self._channels, self._spaxels, strict=True):
            for first in range(0, len(peaks), _CHUNK):
                part = peaks[first : first + _CHUNK]
                level = np.sum([part.score >= edge for edge in edges], axis=0, dtype=np.intp)
                # Minima from another cube may lie beyond this one's edges.
                z, y, x = (
                    a.clip(0, size - 1) for a, size in zip((part.z, part.y, part.x), shape, strict=True)
                )
                np.add.at(channels.reshape(-1), level * nz + z, np.int32(1))
                np.add.at(spaxels.reshape(-1), (level * ny + y) * nx + x, np.int32(1))
        self.total: Counts = self._channels.sum(axis=-1)

    def in_channels(self, chosen: NDArray[np.bool_]) -> Counts:
        """The counts in the channels where ``chosen`` is true."""
        return self._channels.sum(axis=-1, where=chosen)

    def in_spaxels(self, chosen: NDArray[np.bool_]) -> Counts:
        """The counts in the spaxels where ``chosen`` is true."""
        return self._spaxels.sum(axis=(-2, -1), where=chosen)

    def in_boxes(self, boxes: Box) -> Counts:
        """The counts in each range of channels or rectangle of spaxels, from a summed-area table."""
        axes = boxes.shape[-1]
        histogram = self._channels if axes == 1 else self._spaxels
        counts = np.zeros((len(boxes), *self.total.shape), np.int64)
        for index in np.ndindex(self.total.shape):
            summed = np.pad(histogram[index], (1, 0))
            for axis in range(axes):
                summed.cumsum(axis, out=summed)
            for corner in itertools.product((0, 1), repeat=axes):
                at = tuple(boxes[:, side, axis] for axis, side in enumerate(corner))
                counts[:, *index] += (-1) ** (axes - sum(corner)) * summed[at]
        return counts


def tiling(lengths: tuple[int, ...], most: int, least: int) -> list[Box]:
    """Boxes that cover the axes once: at most ``most`` along each, and at least ``least`` long."""
    cuts = [np.linspace(0, size, np.clip(size // least, 1, most) + 1).astype(np.intp) for size in lengths]
    return [np.transpose(box) for box in itertools.product(*map(itertools.pairwise, cuts))]


def sliding_boxes(lengths: tuple[int, ...]) -> Box:
    """Half-overlapping boxes of every size from the smallest up by factors of two, and full-length strips."""
    boxes = []
    smallest = _SMALLEST[len(lengths)]
    for power in range(max(1, (max(lengths) // smallest).bit_length())):
        size = smallest << power
        strips = [(size, lengths[1]), (lengths[0], size)] if len(lengths) == 2 else []
        for sides in ((size,) * len(lengths), *strips):
            starts = [
                np.arange(0, max(n - side // 2, 1), side // 2 or 1)
                for n, side in zip(lengths, sides, strict=True)
            ]
            first = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, len(lengths))
            boxes.append(np.stack([first, np.minimum(first + sides, lengths)], axis=1))
    return np.concatenate(boxes)
