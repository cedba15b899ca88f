"""One threaded pass over a cube."""

import math
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources

__all__ = ["channel_ranges", "map_blocks"]

R = TypeVar("R")
CACHED_VOXELS = 450_000
_FEWEST_CHANNELS, _MOST_VOXELS = 4, 4_000_000
"""In a block of a wide field. Its maps, such as the continuum's, come from memory once for each block."""
_BLOCKS_SHARE = 32
"""Under a memory cap, such blocks take one part in this many."""


def channel_ranges(
    cube: Cube, resources: Resources, start: int = 0, stop: int | None = None, voxels: int = CACHED_VOXELS
) -> list[range]:
    """Split channels into blocks, by default small enough for the processor's cache, or of a few planes."""
    return _split(cube, range(start, cube.shape[0] if stop is None else stop), resources, voxels=voxels)


def _split(
    cube: Cube, channels: range, resources: Resources, shared: bool = True, voxels: int = CACHED_VOXELS
) -> list[range]:
    """If the channels are ``shared`` among the threads, each must get a block."""
    spaxels = math.prod(cube.shape[1:])
    most = min(_MOST_VOXELS, (resources.max_memory or math.inf) / (_BLOCKS_SHARE * 8 * resources.threads))
    fewest = min(_FEWEST_CHANNELS, int(most / spaxels), len(channels) // (resources.threads if shared else 1))
    size = resources.block or max(1, voxels // spaxels, fewest)
    return [channels[z : z + size] for z in range(0, len(channels), size)]


def scan_channels(
    cube: Cube, function: Callable[[int, Floats, Floats], None], resources: Resources, start: int, stop: int
) -> None:
    """`map_blocks` over some channels, in order and on this thread, while the other threads scan theirs."""
    blocks = _split(cube, range(start, stop), resources, shared=False)
    map_blocks(cube, function, Resources(threads=1), blocks)


def map_blocks(
    cube: Cube,
    function: Callable[[int, Floats, Floats], R],
    resources: Resources,
    blocks: Iterable[range] | None = None,
) -> list[R]:
    """Call ``function(first_channel, flux, weight)`` on each block, and return the results in order.

    The calls run on several threads at once, and the two arrays are reused once a call returns.
    """
    blocks = channel_ranges(cube, resources) if blocks is None else list(blocks)
    longest = max(map(len, blocks), default=0)
    local = threading.local()

    def visit(channels: range) -> R:
        if not hasattr(local, "buffer"):
            local.buffer = np.empty((2, longest, *cube.shape[1:]), np.float32)
        flux, weight = local.buffer[:, : len(channels)]
        cube.read_into(channels.start, flux, weight)
        return function(channels.start, flux, weight)

    return resources.map(visit, blocks)
