"""The innermost loops of the filters and of the search, as plain code. Kernels reach them through `loops`."""

import numpy as np

from muse_empbh.cube.model import Floats
from muse_empbh.jit import part, uint64
from muse_empbh.stages._numerics.robust import CAP

LANES = 16
"""Floats in a vector: 512 bits, the widest that processors have."""
RUN = 4 * LANES
"""The filter writes this many values at a time."""
TILE = 2 * RUN
"""Spaxels whose spectra lie together, so that filtering them along the wavelength stays in the cache."""


@part
def symmetric_filter(
    source: Floats, first: int, step: int, taps: Floats, length: int, out: Floats, count: int
) -> None:
    """``out[i] = Σ_j taps[j] (source[first + i + j step] + source[first + i - j step])``, for ``j < length``.

    ``i`` runs to ``count`` rounded up to a multiple of `RUN`, and the contiguous arrays must allow for that.
    """
    for begin in range(0, count, RUN):
        sums = out[begin:]
        for i in range(uint64(RUN)):
            sums[i] = 0
        for j in range(length):
            after, before = source[first + begin + j * step :], source[first + begin - j * step :]
            for i in range(uint64(RUN)):
                sums[i] += taps[j] * (after[i] + before[i])


@part
def fetch_tile(values: Floats, first: int) -> None:
    """A hint that `TILE` values from ``first`` will be needed soon. They may lie beyond the array."""


@part
def hopeful_peaks(scores: Floats, first: int, nx: int, plane: int) -> int:
    """A bit for each of `LANES` voxels of a flat cube: whether it beats its ten nearest neighbours.

    Of equal values, the earlier wins. At the end of a row, some of those are not its neighbours.
    """
    bits = 0
    for k in range(LANES):
        own, hopeful = first + k, True
        for step in (plane, nx + 1, nx, nx - 1, 1):
            hopeful &= (scores[own] > scores[own - step]) & (scores[own] >= scores[own + step])
        bits |= hopeful << k
    return bits


@part
def lowest_bit(bits: int) -> int:
    """The place of the lowest bit that is set. There must be one."""
    place = 0
    while not bits >> place & 1:
        place += 1
    return place


@part
def score_tile(
    window: Floats, centre: int, layer: int, sizes: int, taps: Floats, tallies: tuple, sky: Floats,
    by_spaxel: Floats, by_lane: Floats, high: Floats, low: Floats, high_at: np.ndarray, low_at: np.ndarray,
) -> None:  # fmt: skip
    """Score one channel of a tile under every template, and keep the best of each sign with its template.

    The channel starts at ``centre`` in each ``layer`` values of the flat ``window``. ``taps`` is (widths, 2,
    length), and zero beyond the length of each of the ``tallies``. To the first row of ``by_spaxel`` (rows,
    `TILE`) go the valid voxels, and to two more for each template the capped squares, without and with their
    sign. ``by_lane`` (rows, `LANES`) takes the same over the ``sky``.
    """
    zero, cap = np.float32(0), np.float32(CAP * CAP)
    for i in range(TILE):
        valid, highest, lowest = (
            window[centre + 2 * sizes * layer + i] > 0,
            np.float32(-np.inf),
            np.float32(np.inf),
        )
        by_spaxel[0, i] += valid
        by_lane[0, i % LANES] += valid * sky[i]
        for template in range(sizes * len(taps)):
            own, width = centre + 2 * (template // len(taps)) * layer + i, template % len(taps)
            signal = variance = zero
            for j in range(taps.shape[2]):
                signal += taps[width, 0, j] * (window[own + j * TILE] + window[own - j * TILE])
                variance += taps[width, 1, j] * (
                    window[own + layer + j * TILE] + window[own + layer - j * TILE]
                )
            square = (signal / variance if valid and variance > 0 else zero) * abs(signal)
            if square > highest:
                highest, high_at[i] = square, template
            if square < lowest:
                lowest, low_at[i] = square, template
            capped = max(min(square, cap), -cap)
            for row, term in ((1 + 2 * template, abs(capped)), (2 + 2 * template, capped)):
                by_spaxel[row, i] += term
                by_lane[row, i % LANES] += term * sky[i]
        high[i] = np.copysign(np.sqrt(abs(highest)), highest) if valid else -np.inf
        low[i] = np.copysign(np.sqrt(abs(lowest)), -lowest) if valid else -np.inf
