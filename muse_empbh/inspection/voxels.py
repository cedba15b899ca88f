"""A copy of the corrected cube in a temporary file, from which a small box is read at once.

The corrections work on whole planes, and the images of one source would need a hundred of those.
"""

import math
import os
from dataclasses import replace

import numpy as np

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.boxes import read_boxes
from muse_empbh.cube.cutouts import Box
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.stacks import Stack, scratch_file
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.spectra import unpack


class Voxels:
    """Each holds the upper halves of its flux and of its weight, as `unpack` reads them."""

    def __init__(self, cube: Cube, resources: Resources) -> None:
        plane = 4 * math.prod(cube.shape[1:])

        def write(start: int, flux: Floats, weight: Floats) -> None:
            high, low = flux.view(np.uint32), weight.view(np.uint32)
            high += 0x8000
            low += 0x8000
            high &= 0xFFFF0000
            low >>= 16
            file.write(start * plane, np.bitwise_or(high, low, out=high))

        with scratch_file("The page's copy of the cube", plane * cube.shape[0]) as file:
            map_blocks(cube, write, resources)
            os.fsync(file.descriptor)  # or the first decisions would wait for the disk
        self._stack = Stack.on_disk(file, 0, cube.shape, np.dtype(np.float32))
        self.cube = replace(cube, read_into=self._read_into)

    def box(self, box: Box) -> Floats:
        """Flux and weight as one array of shape (2, *box.shape). Both are zero outside the cube."""
        return _unpacked(np.nan_to_num(read_boxes(self._stack, np.array([box[:3]]), box.shape)[0]))

    def _read_into(self, start: int, flux: Floats, weight: Floats) -> None:
        flux[:], weight[:] = _unpacked(self._stack.values(start, len(flux)))


def _unpacked(packed: Floats) -> Floats:
    both = np.empty((2, packed.size), np.float32)
    unpack(packed.reshape(-1).view(np.uint32), *both)
    return both.reshape(2, *packed.shape)
