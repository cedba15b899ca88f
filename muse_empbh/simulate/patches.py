"""Everything that shines in a mock is a sum of patches: a spectrum times a small image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, uint64

__all__ = ["Corner", "Patch", "Patches"]

Corner = tuple[int, int, int]
Voxel = NDArray[np.int_]


@dataclass(frozen=True, eq=False)
class Patch:
    """A spectrum times an image, from the voxel ``corner`` (z, y, x) on. It may overhang the cube."""

    corner: Corner
    spectrum: Floats
    image: Floats


class Patches:
    """Patches that can be drawn into any box of voxels."""

    def __init__(self, patches: Sequence[Patch]) -> None:
        self._patches = patches
        self._low = np.array([p.corner for p in patches], int).reshape(-1, 3)
        sizes = np.array([(len(p.spectrum), *p.image.shape) for p in patches], int).reshape(-1, 3)
        self._high = self._low + sizes

    def add_to(self, box: Floats, corner: Corner) -> None:
        """Add the patches to ``box``, whose first voxel is at ``corner``."""
        start = np.array(corner, int)
        low, high = np.maximum(self._low, start), np.minimum(self._high, start + box.shape)
        for index in np.flatnonzero((low < high).all(axis=1)).tolist():
            patch = self._patches[index]
            _add(box, patch.spectrum, patch.image, self._low[index], low[index], high[index], start)

    def draw(self, shape: tuple[int, int, int]) -> tuple[Floats, Corner]:
        """The smallest box within a cube of this shape that holds every patch, and its corner."""
        low = np.clip(self._low.min(axis=0), 0, shape)
        high = np.clip(self._high.max(axis=0), low, shape)
        box, corner = np.zeros(high - low, np.float32), tuple(low.tolist())
        self.add_to(box, corner)
        return box, corner


@kernel
def _add(
    box: Floats, spectrum: Floats, image: Floats, first: Voxel, low: Voxel, high: Voxel, corner: Voxel
) -> None:
    """Add the voxels from ``low`` to ``high`` of a patch that starts at ``first``."""
    for z in range(low[0], high[0]):
        height = spectrum[z - first[0]]
        for y in range(low[1], high[1]):
            row = box[z - corner[0], y - corner[1], low[2] - corner[2] :]
            light = image[y - first[1], low[2] - first[2] :]
            for x in range(uint64(high[2] - low[2])):
                row[x] += height * light[x]
