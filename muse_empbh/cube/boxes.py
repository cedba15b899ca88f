"""Many small boxes of an array on disk, read without the rest of their planes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.stacks import CUT_SHORT, Stack, pread
from muse_empbh.errors import InputError
from muse_empbh.jit import kernel, uint64

Corners = NDArray[np.int64]
"""(boxes, 3): the z, y and x of each box's first voxel. A box may stick out of the array."""
Shape = tuple[int, int, int]


def read_boxes(stack: Stack, corners: Corners, shape: Shape) -> NDArray[Any]:
    """(boxes, *shape): the values of ``stack``, which must be on disk, and NaN outside it."""
    assert stack.place is not None
    file, offset = stack.place
    stored = np.zeros((len(corners), *shape), stack.dtype)
    with file.at(offset) as (descriptor, offset):
        if not _gather(descriptor, offset, stack.shape, stack.dtype.itemsize, corners, stored.view(np.uint8)):
            raise InputError(CUT_SHORT)
    values = stack.decoded(stored)
    values = values.astype(np.result_type(values.dtype.newbyteorder("="), np.float32), copy=False)
    for axis, (size, length) in enumerate(zip(stack.shape, shape, strict=True)):
        index = corners[:, axis, None] + np.arange(length)
        np.moveaxis(values, axis + 1, 1)[(index < 0) | (index >= size)] = np.nan
    return values


@kernel
def _gather(descriptor: int, offset: int, shape: Shape, item: int, corners: Corners, out: np.ndarray) -> bool:
    """Copy the bytes of each box, and say whether they were all there."""
    nz, ny, nx = shape
    _, depth, height, width = out.shape
    span = np.empty(height * nx * item, np.uint8)
    for box in range(len(corners)):
        z0, y0, x0 = corners[box, 0], corners[box, 1], corners[box, 2]
        top, bottom = max(y0, 0), min(y0 + height, ny)
        left, right = max(x0, 0), min(x0 + width // item, nx)
        if top >= bottom or left >= right:
            continue
        count = ((bottom - top - 1) * nx + right - left) * item
        for z in range(max(z0, 0), min(z0 + depth, nz)):
            start = offset + ((z * ny + top) * nx + left) * item
            if pread(np.int32(descriptor), span.ctypes.data, np.uintp(count), start) != count:
                return False
            for y in range(top, bottom):
                row, first = out[box, z - z0, y - y0, (left - x0) * item :], uint64((y - top) * nx * item)
                for k in range(uint64((right - left) * item)):
                    row[k] = span[first + k]
    return True
