"""Small boxes of a cube, gathered in passes over whole planes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from muse_empbh._counting import counting
from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.rows import only_rows, runs_of
from muse_empbh.jit import kernel, uint64
from muse_empbh.resources import Resources

__all__ = ["Box", "map_cutouts"]

R = TypeVar("R")
_LEAST_PROGRESS = 1 / 8
"""Share of the boxes in hand that a round must finish. Failing that, it finishes them all."""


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

    def call(index: int, flux: Floats, weight: Floats) -> R:
        return function(index, flux.copy(), weight.copy())

    return lend_cutouts(cube, boxes, call, resources, memory, callers=Resources(threads=1))


def lend_cutouts(
    cube: Cube,
    boxes: Sequence[Box],
    function: Callable[[int, Floats, Floats], R],
    resources: Resources,
    memory: int,
    callers: Resources,
) -> list[R]:
    """`map_cutouts`, with the calls on the threads of ``callers``, and arrays that are reused after each."""
    order = sorted(range(len(boxes)), key=lambda index: boxes[index].z)
    places = np.array([(*boxes[index][:3], *boxes[index].shape) for index in order], np.int64).reshape(-1, 6)
    sizes, room = 2 * places[:, 3:].prod(axis=1), min(memory, (resources.max_memory or 4 * memory) // 4) // 4
    store = np.empty(min(sizes.sum(), sizes.max(initial=room)), np.float32)
    laid_out = _end_to_end(sizes, len(store))
    starts = laid_out % max(len(store), 1)
    beyond = (places[:, :3] < 0) | (places[:, :3] + places[:, 3:] > cube.shape)

    def arrays(box: int) -> Floats:
        return store[starts[box] : starts[box] + sizes[box]].reshape(2, *places[box, 3:])

    results: dict[int, R] = {}
    with counting(len(boxes)) as reached:
        for held, new, finished, channels in _rounds(places, laid_out, sizes, len(store), cube.shape[0]):
            resources.map(lambda box: arrays(box).fill(0), [box for box in new if beyond[box].any()])
            _gather(cube, places[held], starts[held], store, channels, resources)
            found = callers.map(lambda box: function(order[box], *arrays(box)), finished)
            results |= {order[box]: result for box, result in zip(finished, found, strict=True)}
            reached(len(results))
    return [results[index] for index in range(len(boxes))]


def _end_to_end(sizes: NDArray[np.int64], room: int) -> NDArray[np.int64]:
    """Where each box starts in a store that is used over and over, counted on from one use to the next."""
    starts, end = np.empty_like(sizes), 0
    for box, size in enumerate(sizes.tolist()):
        starts[box] = end if end % room + size <= room else end + -end % room
        end = starts[box] + size
    return starts


def _rounds(
    places: NDArray[np.int64], laid_out: NDArray[np.int64], sizes: NDArray[np.int64], room: int, nz: int
) -> Iterator[tuple[slice, range, range, range]]:
    """The boxes in hand, the new ones among them, those that will be whole, and the channels to read.

    A round reads as far as the first box that has no room yet, so that no channel need be read twice.
    """
    first = end = reached = 0
    while first < len(places):
        known, end = end, int(np.searchsorted(laid_out + sizes, laid_out[first] + room, "right"))
        horizon = min(max(places[end, 0], reached), nz) if end < len(places) else nz
        last = np.maximum.accumulate(places[first:end, 0] + places[first:end, 3]).clip(max=nz)
        whole = first + int(np.searchsorted(last, horizon, "right"))
        if whole - first < _LEAST_PROGRESS * (end - first):
            whole, horizon = end, nz
        yield slice(first, end), range(known, end), range(first, whole), range(reached, horizon)
        first, reached = whole, horizon if whole < end else 0


def _gather(
    cube: Cube, places: np.ndarray, starts: np.ndarray, store: Floats, channels: range, resources: Resources
) -> None:
    """Copy these channels of the boxes into the store."""
    needed = np.zeros(cube.shape[:2], bool)
    for z, y, _, depth, height, _ in places.tolist():
        first, end = max(z, channels.start), min(max(z + depth, 0), channels.stop)
        needed[first:end, max(y, 0) : max(y + height, 0)] = True
    runs = runs_of(np.logical_or.reduce(needed, axis=1)).tolist()
    blocks = [block for run in runs for block in channel_ranges(cube, resources, *run)]
    map_blocks(only_rows(cube, needed), partial(_copy, places, starts, store), resources, blocks)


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
