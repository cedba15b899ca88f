"""The asymmetry of a line, and the separation of its peaks if it has two."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.measure.models import PEAKS, Fit, fit_profile

Array = NDArray[np.float64]

_MOST_ASYMMETRY, _ASYMMETRY_PRIOR = 0.9, 0.7
"""Its bound, and its standard deviation before the fit, which keeps that of a faint line within reach."""
_WIDTH_PRIOR, _NARROWEST = 0.7, 0.4
"""The standard deviation of ln(width) before the fit, and the least half-width in channels."""
_FURTHEST = 900
"""km/s between two peaks. Those of Lyα are seldom further apart."""
_HINT = 2.5
"""S/N of three channels from which a second maximum of the spectrum is tried as a peak."""
_SECOND_PEAK = 16
"""The fall in χ² that a second peak must bring. Noise does for about 1 line in 200."""


class Shape(NamedTuple):
    """In channels. The second peak is NaN if there is none."""

    asymmetry: float
    asymmetry_error: float
    separation: float = np.nan
    separation_error: float = np.nan
    second: tuple[float, float] = (np.nan, np.nan)
    """The centre of the second peak, and its standard deviation."""


def fit_shape(
    spectrum: Array, sigma: Array, gaussian: Fit, own: slice, speed: float, correlation: Array
) -> Shape:
    """Fit two half-Gaussians joined at their peak, and then a mirror image of them as a second peak.

    ``own`` are the channels that no other listed line claims, and a channel is ``speed`` km/s wide.
    """
    weight, start = reciprocal(sigma**2), np.r_[gaussian.values, 0]
    mine = np.zeros(len(weight))
    mine[own] = weight[own]
    single = _fit(spectrum, mine, start)
    first, second = _two_maxima(spectrum, weight, speed)
    if second is not None:
        width = np.log(max(min(np.exp(start[2]), abs(second - first) / 3), _NARROWEST))
        double = _fit(spectrum, weight, np.r_[spectrum[first], first, width, 0, spectrum[second], second])
        gain = weight @ ((spectrum - single.model) ** 2 - (spectrum - double.model) ** 2)
        between = double.model[min(first, second) : max(first, second) + 1]
        if gain > _SECOND_PEAK and double.values[4] > 0 and between.min() < between[[0, -1]].min():
            responses = np.array([double.influence[3], double.influence[5] - double.influence[1]]) * sigma
            errors = np.sqrt((responses * (responses @ correlation)).sum(axis=1))
            _, centre, width, asymmetry, _, other = double.values
            return Shape(asymmetry, errors[0], abs(other - centre), errors[1], (other, np.exp(width)))
    response = single.influence[3] * sigma
    return Shape(single.values[3], np.sqrt(response @ correlation @ response))


def _two_maxima(spectrum: Array, weight: Array, speed: float) -> tuple[int, int | None]:
    """The maximum of the spectrum nearest to its middle, and the most significant other one near that."""
    taps = np.array([0.5, 1, 0.5])
    snr = np.convolve(spectrum * weight, taps, "same") * np.sqrt(
        reciprocal(np.convolve(weight, taps**2, "same"))
    )
    inner = spectrum[1:-1]
    maxima = 1 + np.flatnonzero((inner > spectrum[:-2]) & (inner >= spectrum[2:]) & (snr[1:-1] > _HINT))
    if len(maxima) < 2:
        return 0, None
    first = maxima[np.abs(maxima - len(spectrum) // 2).argmin()]
    others = maxima[(maxima != first) & (np.abs(maxima - first) * speed < _FURTHEST)]
    return int(first), int(others[snr[others].argmax()]) if len(others) else None


def _fit(spectrum: Array, weight: Array, start: Array) -> Fit:
    count, shift = len(start), max(np.exp(start[2]), 1.5)
    prior = np.diag([0, shift**-2, _WIDTH_PRIOR**-2, _ASYMMETRY_PRIOR**-2, 0, shift**-2][:count])
    reach = np.array([np.inf, 2 * shift, np.inf, _MOST_ASYMMETRY, np.inf, 2 * shift][:count])
    bounds = np.array([start - reach, start + reach])
    bounds[:, 2] = min(np.log(_NARROWEST), start[2]), np.log(len(spectrum) / 4)
    return fit_profile(PEAKS, spectrum, weight, start, prior, bounds)
