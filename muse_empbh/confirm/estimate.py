"""The share of real detections, from their S/N in independent data."""

import math

import numpy as np
from numpy.typing import NDArray

CUT = 0.5
"""S/N in the other half under which a detection counts as absent. Seven in ten false ones fall below it, and
one in fifty of the faintest real ones."""


def real_share(detections: NDArray[np.float64], troughs: NDArray[np.float64]) -> tuple[float, float]:
    """The number of real detections over all, and its standard error, from the count of the absent ones.

    ``troughs`` are the same measurements of peaks that are known to be false. They give the share of
    false detections that fall under `CUT`, so the noise need be neither Gaussian nor independent.
    """
    if not len(detections):
        return math.nan, math.nan
    below = (np.count_nonzero(troughs < CUT) + 1) / (len(troughs) + 2)
    absent = np.count_nonzero(detections < CUT)
    # With one more than were seen, so that the error does not vanish when none is.
    variance = (absent + 1) * (1 - below) / below**2 * (1 + (absent + 1) / below / (len(troughs) + 2))
    return max(1 - absent / below / len(detections), 0), math.sqrt(variance) / len(detections)
