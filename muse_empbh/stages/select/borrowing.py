"""A larger null sample for a narrow window, from other channels whose noise is like its own.

With its own minima alone, a window has the resolution floor of a whole cube, and too few lines to pass it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import bdtrc

from muse_empbh.stages._numerics.profiles import RESOLUTION_CHANNELS
from muse_empbh.stages._numerics.sky_level import sky_level_of
from muse_empbh.stages.products import Peaks

Mask = NDArray[np.bool_]

_MOST = 29
"""Each channel borrows at most so many others. A single line then passes at α = 0.05."""
_WEAKER, _STRONGER = 1.25, 2.0
"""The noise of a borrowed channel's sky line may be under that of the window's, or over, by these factors."""
_RANKS, _P_VALUE = (2, 3, 10, 30), 0.005
"""Nothing is borrowed if, at one of these ranks, the window's own minima are deeper with that p-value."""


def alike_channels(tested: Mask, allowed: Mask, noise: NDArray[np.float64], minima: Peaks) -> Mask | None:
    """The ``tested`` channels and some of the ``allowed`` ones, or None if none can be borrowed.

    ``noise`` is that of each channel. Every tested channel gets as many as any other, so the sky lines have
    the same share of the null sample as of the window.
    """
    level = ndimage.maximum_filter1d(sky_level_of(noise), 2 * RESOLUTION_CHANNELS + 1)
    own, lenders = (np.flatnonzero(part & np.isfinite(noise)) for part in (tested, allowed & ~tested))
    own, lenders = np.sort(level[own])[::-1], lenders[np.argsort(-level[lenders], kind="stable")]
    nearest, end = (np.searchsorted(-level[lenders], -own / factor) for factor in (1, _WEAKER))
    for count in range(min(_MOST, len(lenders) // len(own)) if len(own) else 0, 0, -1):
        # In that order of the lenders, each takes the next that are free. It moves up if they are too quiet.
        steps = np.arange(count * len(own))
        starts = np.minimum(
            np.maximum.accumulate(nearest.repeat(count) - steps), end.repeat(count) - 1 - steps
        )
        taken = np.minimum.accumulate(starts[::-1])[::-1] + steps
        if taken[0] >= 0 and np.all(level[lenders[taken]] <= _STRONGER * own.repeat(count)):
            borrowed = np.isin(np.arange(len(noise)), lenders[taken])
            deeper = _deeper(minima.score[tested[minima.z]], minima.score[borrowed[minima.z]])
            return None if deeper else tested | borrowed
    return None


def _deeper(own: np.ndarray, borrowed: np.ndarray) -> bool:
    """Whether the window's own minima are deeper than chance allows, as where it has residuals of its own."""
    share, deepest = len(own) / max(len(own) + len(borrowed), 1), np.sort(own)[::-1]
    return any(
        bdtrc(rank - 1, rank + np.count_nonzero(borrowed >= deepest[rank - 1]), share) < _P_VALUE
        for rank in _RANKS
        if rank <= len(own)
    )
