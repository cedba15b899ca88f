"""Symmetric filters along any axis, from one vectorised loop."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from muse_empbh.cube.model import Floats
from muse_empbh.jit import intrinsic, kernel, uint64

_LANES = 16
"""Floats in a vector: 512 bits, the widest that processors have."""
_VECTORS = 4
"""Sums kept side by side, so that one need not wait for the multiply-add of another."""
RUN = _LANES * _VECTORS
"""`symmetric_filter` writes this many values at a time."""


def fold(profile: np.ndarray) -> Floats:
    """The taps that `symmetric_filter` takes for a profile given at distances 0, 1, 2..."""
    taps = profile.astype(np.float32)
    taps[0] /= 2
    return taps


def unfold(taps: Floats) -> np.ndarray:
    """Both sides of the profile that `fold` was given."""
    return np.concatenate([taps[:0:-1], 2 * taps[:1], taps[1:]], dtype=float)


def gaussian_taps(fwhm: float, power: int = 1) -> Floats:
    """The taps of a Gaussian with a peak of 1, or of a power of it, out to 3 standard deviations."""
    return fold(np.exp2(-4 * power * (np.arange(int(1.28 * fwhm) + 2) / fwhm) ** 2))


@intrinsic
def symmetric_filter(typing: Any, source: Any, first: Any, step: Any, taps: Any, out: Any, count: Any) -> Any:
    """``out[i] = Σ_j taps[j] (source[first + i + j step] + source[first + i - j step])``, inside a kernel.

    ``i`` runs to ``count`` rounded up to a multiple of `RUN`, and the contiguous float32 arrays must allow
    for that. The vector code is spelled out because the compiler cannot prove that the arrays do not
    overlap, and its scalar loop is ten times slower. LLVM maps it to whatever vectors the processor has.
    """
    floats = types.float32[::1]
    signature = types.void(floats, types.intp, types.intp, floats, floats, types.intp)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        source, taps, out = (context.make_array(floats)(context, builder, arguments[k]) for k in (0, 3, 4))
        first, step, count = (arguments[k] for k in (1, 2, 5))
        vector, index, fused = ir.VectorType(ir.FloatType(), _LANES), first.type, ("contract",)
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
        sums = [cgutils.alloca_once(builder, vector) for _ in range(_VECTORS)]

        def address(array: Any, start: Any, k: int) -> Any:
            element = builder.gep(array.data, [builder.add(start, index(k * _LANES))])
            return builder.bitcast(element, vector.as_pointer())

        with cgutils.for_range_slice(builder, index(0), count, index(RUN)) as (i, _):
            centre = builder.add(first, i)
            for total in sums:
                builder.store(vector(None), total)
            with cgutils.for_range(builder, taps.nitems) as loop:
                tap = builder.insert_element(
                    vector(None), builder.load(builder.gep(taps.data, [loop.index])), index(0)
                )
                tap = builder.shuffle_vector(tap, tap, lane_zero)
                offset = builder.mul(loop.index, step)
                sides = builder.add(centre, offset), builder.sub(centre, offset)
                for k, total in enumerate(sums):
                    pair = builder.fadd(*(builder.load(address(source, side, k), align=4) for side in sides))
                    term = builder.fmul(tap, pair, flags=fused)
                    builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
            for k, total in enumerate(sums):
                builder.store(builder.load(total), address(out, i, k), align=4)

    return signature, generate


@kernel
def filter_into(image: Floats, taps: Floats, margin: int, work: Floats, out: Floats) -> None:
    """`filter_plane`, with the ``margin`` and ``work`` of `plane_work`. ``out`` may be ``image``."""
    ny, nx = image.shape
    width = nx + margin
    first, count = (margin + 1) * width, ny * width
    padded, across, result = work[0], work[1], work[2]
    for y in range(ny):
        row = padded[first + y * width :]
        for x in range(uint64(nx)):
            row[x] = image[y, x]
    symmetric_filter(padded, first, 1, taps, across[first:], count)
    for i in range(RUN):  # what the last run wrote past the image
        across[first + count + i] = 0
    symmetric_filter(across, first, width, taps, result, count)
    for y in range(ny):
        row = result[y * width :]
        for x in range(uint64(nx)):
            out[y, x] = row[x]


def plane_work(shape: tuple[int, ...], taps: int) -> tuple[int, Floats]:
    """Room to filter any number of images of one shape, with at most this many taps."""
    return taps, np.zeros((3, (shape[0] + 2 * taps + 2) * (shape[1] + taps) + RUN), np.float32)


def filter_plane(image: Floats, taps: Floats) -> Floats:
    """The image filtered along both axes, with zeros beyond the edges."""
    out = np.empty_like(image)
    filter_into(image, taps, *plane_work(image.shape, len(taps)), out)
    return out


def filter_planes(planes: Floats, taps: Floats) -> Floats:
    """`filter_plane` for each of several."""
    planes, taps = np.array(planes, np.float32, order="C"), taps[: max(planes.shape[1:])]
    work = plane_work(planes.shape[1:], len(taps))
    for plane in planes:
        filter_into(plane, taps, *work, plane)
    return planes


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
    symmetric_filter(source, first, step, taps, out, count)
