"""The score above which a line is kept although it is one of too few for empBH.

Without signal, the highest of m scores exceeds r times the highest of n null scores with a chance of at most
about (m/n) r^(-ν) if their tail falls as a power ν, and of order 1/√n at r = 1.5 if it falls exponentially.
So r is raised until that chance is small for the power that the null sample shows.
"""

import numpy as np

from muse_empbh.cube.model import Floats

_TAIL = 20
"""The spacing of this many of the highest null scores gives the tail's power to about a quarter (Hill)."""
_FEWEST = 10
"""With fewer null scores than this the tail is unknown, unless a least score says what their unit is."""
_SHARE_OF_ALPHA = 0.05
"""The chance of a false obvious line is aimed at this share of α. Under a tail that falls as a power, it
comes out below a tenth."""


def obvious_score(null: Floats, tested: int, ratio: float, least: float | None, alpha: float) -> float:
    """At least ``ratio`` times the highest null score, none of which counts as less than ``least``.

    It is infinite where no multiple of the null scores has a meaning.
    """
    if len(null) < (1 if least else _FEWEST):
        return np.inf
    start = max(len(null) - _TAIL - 1, 0)
    tail = np.maximum(np.sort(np.partition(null, start)[start:]).astype(float), least or -np.inf)
    if tail[0] <= 0:
        return np.inf
    count, chance = max(len(tail) - 1, 1), _SHARE_OF_ALPHA * alpha / max(tested / len(null), 1)
    # This sum times ν is a gamma variate, which allows for the error of the estimate of ν.
    with np.errstate(over="ignore"):
        needed = np.exp(np.log(tail[1:] / tail[0]).sum() * (chance ** (-1 / count) - 1))
    return float(tail[-1] * max(ratio, needed))
