"""The step-up rule that every procedure ends with, decided exactly."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.fdr._ranks import blocks

__all__ = ["qvalues_from_counts", "step_up"]

# Far more than the rounding error of an estimate. Closer to the level than this, fractions decide.
_DOUBT = 1e-14


def step_up(
    estimates: NDArray[np.float64], exact_estimate: Callable[[int], Fraction], level: Fraction
) -> NDArray[np.float64]:
    """Turn the FDP estimates of ever longer lists into q-values, in place.

    A q-value is at most ``float(level)`` exactly when its list, or a longer one, has an exact estimate
    of at most ``level``. Where rounding would say otherwise, the q-value's last digit gives way.
    """
    alpha = float(level)
    kept = 0
    for index in np.flatnonzero(estimates <= alpha * (1 + _DOUBT))[::-1]:
        if estimates[index] < alpha * (1 - _DOUBT) or exact_estimate(int(index)) <= level:
            kept = int(index) + 1
            break
    np.minimum.accumulate(estimates[::-1], out=estimates[::-1])
    np.minimum(estimates[:kept], alpha, out=estimates[:kept])
    estimates[kept:].clip(math.nextafter(alpha, 1), 1, out=estimates[kept:])
    return estimates


def qvalues_from_counts(
    counts: NDArray[np.integer[Any]], offset: int, ratio: Fraction, level: Fraction
) -> NDArray[np.float64]:
    """The q-values of the estimate (V + offset)/K · ratio, given V for each test score.

    Scores with the same V are kept or dropped together, so one estimate for each value of V is enough.
    """
    if counts.size == 0:
        return np.empty(0)
    kept = np.bincount(counts)
    np.cumsum(kept, out=kept)
    # With one division of two whole numbers, an estimate of 1/5 comes out as the float 0.2.
    whole = max(ratio.numerator, ratio.denominator) < 2**53
    above, below = map(float, ratio.as_integer_ratio() if whole else (ratio, 1))
    estimates = np.empty(kept.size)
    first = int(kept.searchsorted(1))
    estimates[:first] = np.inf
    for block in blocks(kept.size, start=first):
        false = np.arange(block.start + offset, block.stop + offset, dtype=float)
        estimates[block] = false * above / (kept[block] * below)
    step_up(estimates, lambda count: ratio * (count + offset) / int(kept[count]), level)

    qvalues = np.empty(counts.size)
    for block in blocks(counts.size):
        estimates.take(counts[block], out=qvalues[block], mode="clip")
    return qvalues
