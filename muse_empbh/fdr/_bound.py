"""How many rows of one list may be false, with a stated confidence.

Going down the merged scores, a signal-free test score comes next with odds of at most m / (n - v), once v
null scores have passed. A bet that they come more often than that is then a supermartingale, so by Ville's
inequality it ever gains 1/δ with a chance of at most δ. The bound holds at all thresholds at once.
"""

import math

import numpy as np

CONFIDENCE = 0.9
_STAKES = {5: 0.15, 50: 0.6, 500: 0.2, 5000: 0.05}
"""The numbers of false rows for which a bet is best, and the share of the stake on each."""


def most_false(kept: int, exceeding: int, m: int, n: int) -> int:
    """The bound for the ``kept`` strongest scores, which ``exceeding`` null scores reach."""
    if not kept or exceeding >= n:
        return kept
    ratio, odds = m / n, m / (n - np.arange(exceeding + 1))
    false, wealth = np.arange(kept + 1), np.zeros(kept + 1)
    for tuned, stake in _STAKES.items():
        tilt = math.exp(math.sqrt(-2 * math.log(stake * (1 - CONFIDENCE)) * (1 + ratio) / tuned))
        gain = tilt * (1 + ratio) / (1 + tilt * ratio)
        left = 1 - odds * (gain - 1)  # of the stake, after each null score
        if left[-1] > 0:
            wealth += stake * np.exp(np.minimum(false * math.log(gain) + np.log(left[:-1]).sum(), 50))
    return int(np.count_nonzero(wealth < 1 / (1 - CONFIDENCE))) - 1
