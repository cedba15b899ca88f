"""Symmetric filters along any axis, from one vectorised loop."""

import numpy as np

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.stages._numerics import loops
from muse_empbh.stages._numerics.plain_code import RUN


def fold(profile: np.ndarray) -> Floats:
    """The taps that `loops.symmetric_filter` takes for a profile given at distances 0, 1, 2..."""
    taps = profile.astype(np.float32)
    taps[0] /= 2
    return taps


def unfold(taps: Floats) -> np.ndarray:
    """Both sides of the profile that `fold` was given."""
    return np.concatenate([taps[:0:-1], 2 * taps[:1], taps[1:]], dtype=float)


def gaussian_taps(fwhm: float, power: int = 1) -> Floats:
    """The taps of a Gaussian with a peak of 1, or of a power of it, out to 3 standard deviations."""
    return fold(np.exp2(-4 * power * (np.arange(int(1.28 * fwhm) + 2) / fwhm) ** 2))


@kernel
def _filter_into(image: Floats, taps: Floats, work: Floats, out: Floats) -> None:
    (ny, nx), margin = image.shape, len(taps)
    width = nx + margin
    first, count = (margin + 1) * width, ny * width
    padded, across, result = work[0], work[1], work[2]
    for y in range(ny):
        row = padded[first + y * width :]
        for x in range(uint64(nx)):
            row[x] = image[y, x]
    loops.symmetric_filter(padded, first, 1, taps, len(taps), across[first:], count)
    for i in range(RUN):  # what the last run wrote past the image
        across[first + count + i] = 0
    loops.symmetric_filter(across, first, width, taps, len(taps), result, count)
    for y in range(ny):
        row = result[y * width :]
        for x in range(uint64(nx)):
            out[y, x] = row[x]


def filter_plane(image: Floats, taps: Floats) -> Floats:
    """The image filtered along both axes, with zeros beyond the edges."""
    return filter_planes(image[None], taps)[0]


def filter_planes(planes: Floats, taps: Floats) -> Floats:
    """`filter_plane` for each of several."""
    (_, ny, nx), taps = planes.shape, taps[: max(planes.shape[1:])]
    planes, out = np.ascontiguousarray(planes, np.float32), np.empty(planes.shape, np.float32)
    work = np.zeros((3, (ny + 2 * len(taps) + 2) * (nx + len(taps)) + RUN), np.float32)
    for plane, filtered in zip(planes, out, strict=True):
        _filter_into(plane, taps, work, filtered)
    return out


def filter_channels(planes: Floats, taps: Floats) -> Floats:
    """The planes filtered along the first axis, with zeros beyond its ends."""
    step, size = planes[0].size, planes.size
    margin = (len(taps) - 1) * step
    padded, out = np.zeros(size + 2 * margin + RUN, np.float32), np.empty(size + RUN, np.float32)
    padded[margin : margin + size].reshape(planes.shape)[:] = planes
    _filter_along(padded, margin, step, taps, out, size)
    return out[:size].reshape(planes.shape)


@kernel
def _filter_along(source: Floats, first: int, step: int, taps: Floats, out: Floats, count: int) -> None:
    loops.symmetric_filter(source, first, step, taps, len(taps), out, count)
