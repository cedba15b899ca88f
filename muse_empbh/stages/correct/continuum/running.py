"""Running statistics along the first axis of binned spectra (bins, ny, nx).

A bin's weight is zero where it has no data, and negated where it is flagged as holding a line.
"""

from collections.abc import Callable
from itertools import pairwise, starmap

import numpy as np

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, part, uint64
from muse_empbh.resources import Resources
from muse_empbh.scratch import release_pages
from muse_empbh.stages._numerics.sums import ordered_sum

HALF_WINDOW = 4
"""A window reaches this many bins to each side. The median of nine withstands lines in up to four."""
CLIP_SIGMA = 3.5
"""A bin this many sigma from the running median holds a line. Noise gets that far in 1 bin of 2,000."""
_STRIP = 256
"""This many spaxels are handled at a time, so that their bins stay in the processor's cache."""
_PARTIAL_SUMS = 8
"""A sum is split into a fixed number of parts, so that it adds up in one order on any number of threads."""


def sum_over_bins(term: Callable[[int], Floats], bins: np.ndarray, resources: Resources) -> Floats:
    """The sum of ``term(b)`` over some bins."""
    return ordered_sum(term, bins, _PARTIAL_SUMS, resources)


@kernel
def running_median(mean: Floats, weight: Floats, b: int, out: Floats) -> None:
    """The median of the valid bins around ``b``, by a sorting network, which vectorises."""
    values, weights, medians = mean.reshape(len(mean), -1), weight.reshape(len(mean), -1), out.reshape(-1)
    work = np.empty((2 * HALF_WINDOW + 2, _STRIP), np.float32)
    filler, infinite = work[-1], np.float32(np.inf)
    for begin in range(0, len(medians), _STRIP):
        count = uint64(min(_STRIP, len(medians) - begin))
        for i in range(count):
            filler[i] = infinite
        # Bins without data count as +∞ and -∞ in turn, which leaves the valid ones in the middle.
        for j in range(2 * HALF_WINDOW + 1):
            k = min(max(b + j - HALF_WINDOW, 0), len(mean) - 1)
            value, known, inside = values[k, begin:], weights[k, begin:], k == b + j - HALF_WINDOW
            for i in range(count):
                own, other, valid = value[i], filler[i], inside & (known[i] != 0)
                work[j, i] = own if valid else other
                filler[i] = other * (np.float32(2) * np.float32(valid) - np.float32(1))
        for i in range(count):
            below, middle = _middle_two(work, i)
            median = (middle + (middle if filler[i] > 0 else below)) * np.float32(0.5)
            work[0, i] = median if abs(median) < infinite else np.float32(0)
        for i in range(count):
            medians[uint64(begin) + i] = work[0, i]


@part
def _middle_two(rows: Floats, i: int) -> tuple[float, float]:
    """The fourth and fifth smallest of nine values, from a 3 × 3 table that is sorted both ways."""
    a, b, c = _sorted(rows[0, i], rows[1, i], rows[2, i])
    d, e, f = _sorted(rows[3, i], rows[4, i], rows[5, i])
    g, h, k = _sorted(rows[6, i], rows[7, i], rows[8, i])
    (_, d, g), (b, e, _), (c, _, _) = _sorted(a, d, g), _sorted(b, e, h), _sorted(c, f, k)
    low, middle, _ = _sorted(c, e, g)
    return max(low, max(b, d)), middle


@part
def _sorted(a: float, b: float, c: float) -> tuple[float, float, float]:
    low, high = min(a, b), max(a, b)
    return min(low, c), max(low, min(high, c)), max(high, c)


def clipped_mean(mean: Floats, weight: Floats, b: int, out: Floats) -> None:
    """The mean of the unflagged bins near the running median, which follows a break without smearing it."""
    running_median(mean, weight, b, out)
    _move_to_mean(mean, weight, b, out)


@kernel
def _move_to_mean(mean: Floats, weight: Floats, b: int, out: Floats) -> None:
    nx = uint64(mean.shape[2])
    work = np.empty((2, mean.shape[2]), np.float32)
    offset, total = work[0], work[1]
    for y in range(mean.shape[1]):
        level = out[y]
        for x in range(nx):
            offset[x], total[x] = 0, 0
        for k in range(max(b - HALF_WINDOW, 0), min(b + HALF_WINDOW + 1, len(mean))):
            m, w = mean[k, y], weight[k, y]
            for x in range(nx):
                d = m[x] - level[x]
                used = w[x] if (w[x] > 0) & (d * d * w[x] < np.float32(CLIP_SIGMA**2)) else np.float32(0)
                offset[x] += used * d
                total[x] += used
        for x in range(nx):
            level[x] += offset[x] / total[x] if total[x] > 0 else np.float32(0)


def running_mean(knots: Floats, weight: Floats, half: int, out: Floats, resources: Resources) -> None:
    """The mean of the valid knots within ``half`` bins. It goes bin by bin, as arrays on disk need."""
    knots, weight, out = (array.reshape(len(knots), -1) for array in (knots, weight, out))

    def slide(spaxels: slice) -> None:
        total, used = np.zeros((2, spaxels.stop - spaxels.start))
        for b in range(-half, len(knots)):
            for k, sign in ((b + half, 1.0), (b - half - 1, -1.0)):
                if 0 <= k < len(knots):
                    _add_valid(knots[k, spaxels], weight[k, spaxels], sign, total, used)
            if b >= 0:
                _mean_of(total, used, out[b, spaxels])
            release_pages()

    cuts = np.linspace(0, knots.shape[1], resources.threads + 1).astype(int)
    resources.map(slide, starmap(slice, pairwise(cuts)))


@kernel
def _add_valid(values: Floats, weight: Floats, sign: float, total: np.ndarray, used: np.ndarray) -> None:
    for i in range(uint64(len(values))):
        step = sign if weight[i] != 0 else 0.0
        total[i] += step * values[i]
        used[i] += step


@kernel
def _mean_of(total: np.ndarray, used: np.ndarray, out: Floats) -> None:
    for i in range(uint64(len(out))):
        out[i] = total[i] / used[i] if used[i] > 0 else 0.0
