"""Everything that shines in a mock is a sum of patches: a spectrum times a small image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from muse_empbh.cube.model import Floats

__all__ = ["Corner", "Patch", "Patches"]

Corner = tuple[int, int, int]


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
        low = np.maximum(self._low, corner)
        high = np.minimum(self._high, np.add(corner, box.shape))
        for index in np.flatnonzero((low < high).all(axis=1)).tolist():
            patch, span = self._patches[index], np.array([low[index], high[index]])
            z, y, x = map(slice, *(span - patch.corner).tolist())
            into = tuple(map(slice, *(span - corner).tolist()))
            box[into] += patch.spectrum[z, None, None] * patch.image[y, x]

    def draw(self, shape: tuple[int, int, int]) -> tuple[Floats, Corner]:
        """The smallest box within a cube of this shape that holds every patch, and its corner."""
        low = np.clip(self._low.min(axis=0), 0, shape)
        high = np.clip(self._high.max(axis=0), low, shape)
        box, corner = np.zeros(high - low, np.float32), tuple(low.tolist())
        self.add_to(box, corner)
        return box, corner
