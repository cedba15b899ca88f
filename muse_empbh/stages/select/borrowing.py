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

_MOST = 30
"""Each channel borrows at most so many, itself included. A single line then passes at α = 0.05."""
_ALIKE = 1.25
"""The sky line in a borrowed channel may be weaker than that in the window's by this factor in noise."""
_RANKS, _P_VALUE = (2, 3, 10, 30), 0.005
"""Nothing is borrowed if, at one of these ranks, the window's own minima are deeper with that p-value."""


def alike_channels(tested: Mask, allowed: Mask, noise: NDArray[np.float64], minima: Peaks) -> Mask | None:
    """The ``tested`` channels and some of the ``allowed`` ones, or None if none can be borrowed.

    ``noise`` is that of each channel. Every tested channel gets as many as any other, so the sky lines have
    the same share of the null sample as of the window.
    """
    level = ndimage.maximum_filter1d(sky_level_of(noise), 2 * RESOLUTION_CHANNELS + 1)
    channels = np.flatnonzero((tested | allowed) & np.isfinite(noise))
    channels = channels[np.argsort(-level[channels], kind="stable")]
    own = np.flatnonzero(tested[channels])
    for factor in range(min(_MOST, len(channels) // len(own)) if len(own) else 0, 1, -1):
        # Each takes the next places in that order that are still free, and leaves room for the rest.
        wanted, steps = np.repeat(own, factor), np.arange(factor * len(own))
        taken = np.minimum(np.maximum.accumulate(wanted - steps), len(channels) - len(steps)) + steps
        if np.all(_ALIKE * level[channels[taken]] >= level[channels[wanted]]):
            chosen = tested | np.isin(np.arange(len(noise)), channels[taken])
            return (
                None
                if _deeper(minima.score[tested[minima.z]], minima.score[(chosen & ~tested)[minima.z]])
                else chosen
            )
    return None


def _deeper(own: np.ndarray, borrowed: np.ndarray) -> bool:
    """Whether the window's own minima are deeper than chance allows, as where it has residuals of its own."""
    share, deepest = len(own) / max(len(own) + len(borrowed), 1), np.sort(own)[::-1]
    return any(
        bdtrc(rank - 1, rank + np.count_nonzero(borrowed >= deepest[rank - 1]), share) < _P_VALUE
        for rank in _RANKS
        if rank <= len(own)
    )
