"""Symmetric filters along any axis, from one vectorised loop."""

import numpy as np
from numba import uint64

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel

__all__ = ["PlaneFilter", "fold", "symmetric_filter"]

_STRIP = 2048  # values filtered at a time, so that the partial sums stay in the first-level cache


def fold(profile: np.ndarray) -> Floats:
    """The taps that `symmetric_filter` takes for a profile given at distances 0, 1, 2..."""
    taps = np.zeros(-(-len(profile) // 4) * 4, np.float32)
    taps[: len(profile)] = profile
    taps[0] /= 2
    return taps


@kernel
def symmetric_filter(source: Floats, first: int, step: int, taps: Floats, out: Floats, count: int) -> None:
    """``out[i] = Σ_j taps[j] (source[first + i + j step] + source[first + i - j step])`` for i < count.

    Unsigned indices and four taps at a time are what let the compiler keep this in vector registers.
    """
    s1, s2, s3 = uint64(step), uint64(2 * step), uint64(3 * step)
    for begin in range(0, count, _STRIP):
        strip = out[begin : min(begin + _STRIP, count)]
        for i in range(uint64(len(strip))):
            strip[i] = 0
        for j in range(0, len(taps), 4):
            up, down = uint64(first + begin + j * step), uint64(first + begin - (j + 3) * step)
            a, b, c, d = taps[j], taps[j + 1], taps[j + 2], taps[j + 3]
            for i in range(uint64(len(strip))):
                strip[i] += (
                    a * (source[up + i] + source[down + s3 + i])
                    + b * (source[up + s1 + i] + source[down + s2 + i])
                    + c * (source[up + s2 + i] + source[down + s1 + i])
                    + d * (source[up + s3 + i] + source[down + i])
                )


@kernel
def _filter_plane(image: Floats, taps: Floats, margin: int, work: Floats, out: Floats) -> None:
    ny, nx = image.shape
    width = nx + margin
    first, count = (margin + 1) * width, ny * width
    padded, across, result = work[0], work[1], work[2]
    for y in range(ny):
        row = padded[first + y * width :]
        for x in range(uint64(nx)):
            row[x] = image[y, x]
    symmetric_filter(padded, first, 1, taps, across[first:], count)
    symmetric_filter(across, first, width, taps, result, count)
    for y in range(ny):
        row = result[y * width :]
        for x in range(uint64(nx)):
            out[y, x] = row[x]


class PlaneFilter:
    """Separable filtering of images of one shape, with zeros beyond the edges. One per thread."""

    def __init__(self, shape: tuple[int, ...], longest: int) -> None:
        self._margin = longest
        self._work = np.zeros((3, (shape[0] + 2 * longest + 2) * (shape[1] + longest)), np.float32)

    def __call__(self, image: Floats, taps: Floats, out: Floats | None = None) -> Floats:
        out = np.empty_like(image) if out is None else out
        _filter_plane(image, taps, self._margin, self._work, out)
        return out
