"""Small boxes of a cube, gathered in passes over whole planes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources

__all__ = ["Box", "map_cutouts"]

R = TypeVar("R")
_BYTES_PER_VOXEL = 8
_BLOCK_VOXELS = 700_000  # more than usual, since every box costs a copy from each block that it crosses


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
    for batch in _batches(boxes, memory):
        arrays = _gather(cube, [boxes[index] for index in batch], resources)
        # On one thread: work on small arrays holds the GIL, and is slower when threads fight over it.
        results.update({index: function(index, *array) for index, array in zip(batch, arrays, strict=True)})
        del arrays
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
    arrays = [np.zeros((2, *box.shape), np.float32) for box in boxes]
    corner = np.array([box[:3] for box in boxes])
    low, high = np.clip([corner, corner + np.array([box.shape for box in boxes])], 0, cube.shape)
    needed = np.zeros(cube.shape[0], bool)
    for start, stop in zip(low[:, 0], high[:, 0], strict=True):
        needed[start:stop] = True
    runs = np.flatnonzero(np.diff(needed, prepend=False, append=False)).reshape(-1, 2).tolist()
    windows = [
        (np.s_[y0:y1, x0:x1], np.s_[y0 - box.y : y1 - box.y, x0 - box.x : x1 - box.x])
        for box, (_, y0, x0), (_, y1, x1) in zip(boxes, low.tolist(), high.tolist(), strict=True)
    ]
    inside = (low < high).all(axis=1)

    def copy(start: int, flux: Floats, weight: Floats) -> None:
        stop = start + len(flux)
        for index in np.flatnonzero(inside & (low[:, 0] < stop) & (high[:, 0] > start)).tolist():
            box, (of_cube, of_box) = boxes[index], windows[index]
            first, last = max(start, box.z), min(stop, box.z + box.shape[0])
            for target, block in zip(arrays[index], (flux, weight), strict=True):
                target[first - box.z : last - box.z, *of_box] = block[first - start : last - start, *of_cube]

    blocks = [
        block for run in runs for block in channel_ranges(cube, resources, run[0], run[1], _BLOCK_VOXELS)
    ]
    map_blocks(cube, copy, resources, blocks)
    return arrays
