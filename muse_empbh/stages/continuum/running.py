"""Running statistics along the first axis of binned spectra (bins, ny, nx).

A bin's weight is zero where it has no data, and negated where it is flagged as holding a line.
"""

import numpy as np

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, uint64

HALF = 4
"""Bins on each side of a window's own. The median of nine withstands a line or a doublet in up to four."""
OUTLIER = 3.5
"""Standard deviations from the running median at which a bin holds a line. Noise does in 1 of 2,000."""


@kernel
def running_median(mean: Floats, weight: Floats, b: int, out: Floats) -> None:
    """The median of the valid bins around ``b``, by counting ranks, which vectorises."""
    first, last = max(b - HALF, 0), min(b + HALF + 1, len(mean))
    nx = uint64(mean.shape[2])
    work = np.empty((3, mean.shape[2]), np.float32)
    balance, low, high = work[0], work[1], work[2]
    one, zero = np.float32(1), np.float32(0)
    for y in range(mean.shape[1]):
        for x in range(nx):
            low[x], high[x] = -np.inf, np.inf
        for j in range(first, last):
            own, own_weight = mean[j, y], weight[j, y]
            for x in range(nx):
                balance[x] = 0
            for k in range(first, last):
                other, other_weight = mean[k, y], weight[k, y]
                for x in range(nx):
                    side = (one if own[x] > other[x] else zero) - (one if own[x] < other[x] else zero)
                    balance[x] += side if other_weight[x] != 0 else zero
            for x in range(nx):
                valid = own_weight[x] != 0
                low[x] = own[x] if valid & (balance[x] <= 0) & (own[x] > low[x]) else low[x]
                high[x] = own[x] if valid & (balance[x] >= 0) & (own[x] < high[x]) else high[x]
        for x in range(nx):
            out[y, x] = (low[x] + high[x]) * np.float32(0.5) if low[x] > -np.inf else zero


@kernel
def clipped_mean(mean: Floats, weight: Floats, b: int, out: Floats) -> None:
    """The mean of the unflagged bins near the running median, which follows a break without smearing it."""
    running_median(mean, weight, b, out)
    nx = uint64(mean.shape[2])
    work = np.empty((2, mean.shape[2]), np.float32)
    offset, total = work[0], work[1]
    for y in range(mean.shape[1]):
        level = out[y]
        for x in range(nx):
            offset[x], total[x] = 0, 0
        for k in range(max(b - HALF, 0), min(b + HALF + 1, len(mean))):
            m, w = mean[k, y], weight[k, y]
            for x in range(nx):
                d = m[x] - level[x]
                used = w[x] if (w[x] > 0) & (d * d * w[x] < np.float32(OUTLIER**2)) else np.float32(0)
                offset[x] += used * d
                total[x] += used
        for x in range(nx):
            level[x] += offset[x] / total[x] if total[x] > 0 else np.float32(0)


@kernel
def running_mean(knots: Floats, weight: Floats, y: int, half: int, out: Floats) -> None:
    """The mean of the valid knots within ``half`` bins, along one row of the field."""
    count, nx = len(knots), uint64(knots.shape[2])
    work = np.zeros((2, knots.shape[2]))
    total, used = work[0], work[1]
    for b in range(-half, count):
        for k, sign in ((b + half, 1.0), (b - half - 1, -1.0)):
            if 0 <= k < count:
                for x in range(nx):
                    step = sign if weight[k, y, x] != 0 else 0.0
                    total[x] += step * knots[k, y, x]
                    used[x] += step
        if b >= 0:
            for x in range(nx):
                out[b, y, x] = total[x] / used[x] if used[x] > 0 else 0.0
