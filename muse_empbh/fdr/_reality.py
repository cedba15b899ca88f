"""The probability that one score comes from a signal: one minus its local false discovery rate.

Among the highest scores, the odds of a test score against a null score are (m / n) (1 + r), where r is the
ratio of signals to noise peaks there. Its logarithm is taken to be linear in the score, and is averaged over
every line that fits. Unlike the FDR this is an estimate, with no guarantee.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, logsumexp, softmax

from muse_empbh._data import fitted

_TAIL, _FEWEST = 100, 10
"""Null scores, at least, that the fit reaches down to; and without which nothing is estimated."""
_SLOPE, _SLOPE_SCATTER = fitted("reality.slope"), fitted("reality.slope_scatter")
"""Of ln r, for each factor e by which the null scores thin out, and the scatter of its logarithm. It would be
1 if the signals' scores were spread evenly, but the faint ones are more common."""
_SIGMAS = np.arange(-3, 4)
_SLOPES = _SLOPE * np.exp(_SLOPE_SCATTER * _SIGMAS)
_LEVELS = np.arange(-12, 7, 0.3)
"""ln r at the foot of the fit, from no signal in the field to little else."""
_LOWERED = {0.9: fitted("reality.chance_of_0.9"), 0.8: fitted("reality.chance_of_0.8")}
_STRICTNESS = {1.0: 1 - sum(_LOWERED.values()), **_LOWERED}
"""The false scores over what the null sample predicts, with its prior. The stages lower the peaks on objects
more than need be, so it is often under 1."""
_ARTEFACTS = {0.0: 0.9, 0.02: 0.05, 0.1: 0.03, 0.3: 0.02}
"""The share of the strongest scores that are false all the same, with its prior."""
_PLACES = np.r_[np.arange(-8, 24, 0.2), np.geomspace(24, 200, 12)]
"""Scores at which the curve is kept, from that foot and in units of the null's scale."""

Reality = Callable[[ArrayLike], Any]


def estimate_reality(test: NDArray[Any], null: NDArray[Any], kept: int) -> Reality:
    """The probability as a function of the score. It is fitted to well below the ``kept`` strongest."""
    if len(null) < _FEWEST or not len(test):
        return partial(np.full_like, fill_value=np.nan, dtype=float)
    count = min(max(_TAIL, kept * len(null) // len(test)), len(null) // 2)
    tail = np.sort(np.partition(null, -count - 1)[-count - 1 :]).astype(float)
    foot, scale = tail[0], (tail[count // 2] - tail[0]) / np.log(2)
    if not scale > 0:
        return partial(np.full_like, fill_value=np.nan, dtype=float)
    edges = foot + scale * (_PLACES[1:] + _PLACES[:-1]) / 2
    tests, nulls = (
        np.bincount(edges.searchsorted(s[s > foot]), minlength=len(_PLACES)) for s in (test, tail)
    )

    (artefacts, by_artefacts), (strictness, by_strictness) = (
        np.array(list(prior.items())).T for prior in (_ARTEFACTS, _STRICTNESS)
    )
    # (levels, slopes, artefacts, places), and then with the strictness in front.
    real = expit(_LEVELS[:, None, None, None] + _SLOPES[:, None, None] * _PLACES) * (1 - artefacts[:, None])
    used = tests + nulls > 0
    false, odds = np.maximum(1 - real[..., used], 1e-12), strictness * len(test) / len(null)
    # A score at each place is a test score or a null one in the ratio odds : false.
    either = np.log(np.add.outer(odds, false))
    fit = np.add.outer(tests.sum() * np.log(odds), (nulls[used] * np.log(false)).sum(axis=3))
    fit -= ((tests + nulls)[used] * either).sum(axis=4)
    fit = logsumexp(fit, axis=0, b=by_strictness[:, None, None, None]) + np.log(by_artefacts)
    fit -= 0.5 * _SIGMAS[:, None] ** 2
    curve = (softmax(fit)[..., None] * real).sum(axis=(0, 1, 2))
    return partial(np.interp, xp=foot + scale * _PLACES, fp=np.minimum(curve, 1))
