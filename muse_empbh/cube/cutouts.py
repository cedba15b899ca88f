"""Small boxes of a cube, gathered in passes over whole planes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from muse_empbh._counting import counting
from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.resources import Resources

__all__ = ["Box", "map_cutouts"]

R = TypeVar("R")
_BYTES_PER_VOXEL = 8


class Box(NamedTuple):
    """A box of voxels, by its first corner and its shape. It may stick out of the cube."""

    z: int
    y: int
    x: int
    shape: tuple[int, int, int]

    @classmethod
    def around(cls, z: int, y: int, x: int, channels: int, spaxels: int) -> Box:
        """The box that reaches so many channels and spaxels to each side of a voxel."""
        side = 2 * int(spaxels) + 1
        return cls(int(z - channels), int(y - spaxels), int(x - spaxels), (2 * int(channels) + 1, side, side))


def map_cutouts(
    cube: Cube,
    boxes: Sequence[Box],
    function: Callable[[int, Floats, Floats], R],
    resources: Resources,
    memory: int = 64_000_000,
) -> list[R]:
    """Call ``function(index, flux, weight)`` on each box, and return the results in order.

    Voxels outside the cube have no flux and no weight. Only the channels under a box are read. The boxes
    held at one time take at most ``memory`` bytes or a quarter of the run's cap, unless one alone is larger.
    """
    memory = min(memory, (resources.max_memory or 4 * memory) // 4)
    results: dict[int, R] = {}
    with counting(len(boxes)) as reached:
        for batch in _batches(boxes, memory):
            arrays = _gather(cube, [boxes[index] for index in batch], resources)
            # On one thread: work on small arrays holds the GIL, and is slower when threads fight over it.
            results |= {index: function(index, *array) for index, array in zip(batch, arrays, strict=True)}
            del arrays
            reached(len(results))
    return [results[index] for index in range(len(boxes))]


def _batches(boxes: Sequence[Box], memory: int) -> Iterator[list[int]]:
    """Boxes that are neighbours in wavelength, so that together the batches read the cube about once."""
    batch: list[int] = []
    held = 0
    for index in sorted(range(len(boxes)), key=lambda index: boxes[index].z):
        nz, ny, nx = boxes[index].shape
        size = _BYTES_PER_VOXEL * nz * ny * nx
        if batch and held + size > memory:
            yield batch
            batch, held = [], 0
        batch.append(index)
        held += size
    if batch:
        yield batch


def _gather(cube: Cube, boxes: list[Box], resources: Resources) -> list[Floats]:
    """For each box, flux and weight as one array of shape (2, *box.shape)."""
    places = np.array([(*box[:3], *box.shape) for box in boxes], np.int64)
    # One allocation, which the system hands over in large pages: small ones would cost more than the copy.
    starts = np.r_[0, np.cumsum(2 * places[:, 3:].prod(axis=1))]
    store = np.zeros(starts[-1], np.float32)
    needed = np.zeros(cube.shape[0], bool)
    for box in boxes:
        needed[max(box.z, 0) : max(box.z + box.shape[0], 0)] = True
    runs = np.flatnonzero(np.diff(needed, prepend=False, append=False)).reshape(-1, 2).tolist()
    blocks = [block for run in runs for block in channel_ranges(cube, resources, *run)]
    map_blocks(cube, partial(_copy, places, starts, store), resources, blocks)
    return [
        part.reshape(2, *box.shape) for box, part in zip(boxes, np.split(store, starts[1:-1]), strict=True)
    ]


@kernel
def _copy(
    places: np.ndarray, starts: np.ndarray, store: Floats, channel: int, flux: Floats, weight: Floats
) -> None:
    """Copy what a block holds of each box. ``places`` has their corners and shapes."""
    nz, ny, nx = flux.shape
    for box in range(len(places)):
        z0, y0, x0 = places[box, 0] - channel, places[box, 1], places[box, 2]
        depth, height, width = places[box, 3], places[box, 4], places[box, 5]
        left, count = uint64(max(x0, 0)), uint64(max(min(x0 + width, nx) - max(x0, 0), 0))
        for z in range(max(z0, 0), min(z0 + depth, nz)):
            for y in range(max(y0, 0), min(y0 + height, ny)):
                row = uint64(starts[box] + ((z - z0) * height + y - y0) * width + max(-x0, 0))
                for i in range(count):
                    store[row + i] = flux[z, y, left + i]
                row += uint64(depth * height * width)
                for i in range(count):
                    store[row + i] = weight[z, y, left + i]
