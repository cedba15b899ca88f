"""What a blind page must not show.

A decoy is seen in the negated cube, where a neighbour's emission is a hole and a galaxy's absorption a line.
So whatever is significant and not the subject's own is hidden, whichever its sign.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_SIGNIFICANT = 4.0
"""The S/N from which a feature is hidden. Noise reaches it in about one spectrum in five."""
_OUTLINE = 1.5
"""The S/N down to which it is followed."""


def foreign(snr: NDArray[np.floating], own: NDArray[np.bool_], margin: int) -> NDArray[np.bool_]:
    """Where a smoothed spectrum or image is to be hidden: its features, and ``margin`` samples around them.

    A positive feature whose summit lies within ``own`` is spared, and so is ``own`` itself.
    """
    hidden = np.zeros(snr.shape, bool)
    for sign in (1, -1):
        height = sign * snr
        if height.max() < _SIGNIFICANT:
            continue
        labels, count = ndimage.label(height > _OUTLINE)
        summit, within = np.zeros((2, count + 1), height.dtype)
        np.maximum.at(summit, labels, height)
        np.maximum.at(within, labels[own], snr[own])
        hidden |= ((summit >= _SIGNIFICANT) & (within < summit))[labels]
    return ndimage.binary_dilation(hidden, iterations=margin) & ~own
