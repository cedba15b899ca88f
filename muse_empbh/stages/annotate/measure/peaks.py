"""The asymmetry of a line, and the separation of its peaks if it has two."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.jit import allocating_part, kernel, part
from muse_empbh.stages._numerics.algebra import inverse, variance_of
from muse_empbh.stages.annotate.measure.models import PEAKS, fit_profile
from muse_empbh.stages.annotate.measure.records import Spectrum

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
    separation: float
    separation_error: float
    second_centre: float
    deviation: float
    """The standard deviation of either of two peaks."""


@kernel
def fit_shape(spectrum: Spectrum, gaussian: Array, first: int, last: int, speed: float, lags: Array) -> Shape:
    """Fit two half-Gaussians joined at their peak, and then a mirror image of them as a second peak.

    No other listed line claims the channels ``first`` to ``last``, and a channel is ``speed`` km/s wide.
    """
    flux, sigma, nz = spectrum.flux, spectrum.sigma, len(spectrum.flux)
    weight, mine = np.empty(nz), np.zeros(nz)
    for z in range(nz):
        weight[z] = inverse(sigma[z] * sigma[z])
        mine[z] = weight[z] if first <= z < last else 0.0
    start = gaussian[0], gaussian[1], gaussian[2], 0.0, 0.0
    single = fit_profile(PEAKS, flux, mine, _parameters(start, nz)[:4])
    one, other = _two_maxima(flux, weight, speed)
    if other:
        width = math.log(max(min(math.exp(gaussian[2]), abs(other - one) / 3), _NARROWEST))
        start = flux[one], float(one), width, flux[other], float(other)
        double, gain = fit_profile(PEAKS, flux, weight, _parameters(start, nz)), 0.0
        values, model, dips = double.values, double.model, False
        for z in range(nz):
            gain += weight[z] * (model[z] - single.model[z]) * (2 * flux[z] - model[z] - single.model[z])
            dips |= (z - one) * (z - other) < 0 and model[z] < min(model[one], model[other])
            double.influence[5, z] -= double.influence[1, z]
        if double.determined and gain > _SECOND_PEAK and values[4] > 0 and dips:
            return Shape(
                values[3],
                math.sqrt(variance_of(double.influence[3], sigma, lags)),
                abs(values[5] - values[1]),
                math.sqrt(variance_of(double.influence[5], sigma, lags)),
                values[5],
                math.exp(values[2]),
            )
    known = 1.0 if single.determined else np.nan
    error = math.sqrt(variance_of(single.influence[3], sigma, lags))
    return Shape(known * single.values[3], known * error, np.nan, np.nan, np.nan, np.nan)


@part
def _two_maxima(flux: Array, weight: Array, speed: float) -> tuple[int, int]:
    """The maximum nearest to the middle, and the most significant other one near that. 0 for none."""
    middle, first, second, best = len(flux) // 2, 0, 0, _HINT
    for z in range(1, len(flux) - 1):
        if _hint(flux, weight, z) > _HINT and abs(z - middle) < abs(first - middle):
            first = z
    for z in range(1, len(flux) - 1 if first else 0):
        if z != first and abs(z - first) * speed < _FURTHEST and _hint(flux, weight, z) > best:
            second, best = z, _hint(flux, weight, z)
    return first, second


@part
def _hint(flux: Array, weight: Array, z: int) -> float:
    """The S/N of three channels at a maximum of the spectrum, and zero elsewhere."""
    if not flux[z - 1] < flux[z] >= flux[z + 1]:
        return 0.0
    signal = flux[z] * weight[z] + (flux[z - 1] * weight[z - 1] + flux[z + 1] * weight[z + 1]) / 2
    return signal * math.sqrt(inverse(weight[z] + (weight[z - 1] + weight[z + 1]) / 4))


@allocating_part
def _parameters(start: tuple[float, float, float, float, float], nz: int) -> Array:
    """As `fit_profile` takes them, from all but the asymmetry."""
    peak, centre, width, other_peak, other_centre = start
    shift = max(math.exp(width), 1.5)
    return np.array(
        (
            (peak, -np.inf, np.inf, np.inf),
            (centre, centre - 2 * shift, centre + 2 * shift, shift),
            (width, min(math.log(_NARROWEST), width), math.log(nz / 4), _WIDTH_PRIOR),
            (0.0, -_MOST_ASYMMETRY, _MOST_ASYMMETRY, _ASYMMETRY_PRIOR),
            (other_peak, -np.inf, np.inf, np.inf),
            (other_centre, other_centre - 2 * shift, other_centre + 2 * shift, shift),
        )
    )
