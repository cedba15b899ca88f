"""The extent and the flux of a line at the centre of a short spectrum."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.jit import kernel, part
from muse_empbh.stages._numerics.algebra import dot, inverse, total, variance_of
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.annotate.measure.models import GAUSSIAN, Fit, amplitude, evaluate, fit_profile
from muse_empbh.stages.annotate.measure.neighbours import NEIGHBOUR_WIDTHS, own_channels
from muse_empbh.stages.annotate.measure.records import Spectrum
from muse_empbh.stages.annotate.measure.voxels import LEAST_QUIET, occupy

Array = NDArray[np.float64]

_DOUBLET = 6
"""Channels. The two peaks of [O II] or of Lyα lie closer than this, and Hα and [N II] further."""
_WIDTH_PRIOR = 0.7
"""Standard deviation of ln(width) before the fit: a factor of 2, about the step between templates."""
_NARROWEST = 0.4
"""Channels: the least standard deviation of the Gaussian, half that of the line-spread function."""
_CORE = 3
"""Standard deviations of the Gaussian that are always summed. They hold 99.7 % of it."""
_TAIL_SNR = 2
"""S/N that the next few channels need for the window to take them in. Fitted."""
_OTHER_LINE_SNR = 3.5
"""S/N of a rise, or of one channel, that marks another line. Noise reaches it in 1 of 2,000."""
_TRUSTED_VARIANCE = 3
"""A channel's variance over the line's, beyond which the Gaussian stands in for part of it. Fitted."""


class Window(NamedTuple):
    """The channels that no other listed line claims, and those of them to sum."""

    first: int
    last: int
    start: int
    stop: int
    crowded: bool
    """Whether another line cut the latter short."""


class Integral(NamedTuple):
    """A line's flux, and its variances under the correlated noise."""

    flux: float
    flux_variance: float
    centre_variance: float
    log_width_variance: float
    seen: float
    """The mean of `Spectrum.seen` under the line."""


@kernel
def fit_spectrum(spectrum: Spectrum, to_neighbour: Array, width: float) -> tuple[Fit, Window] | None:
    """A Gaussian through the line's own channels, from a first guess of its FWHM.

    The window covers it, and any tail or close second peak that continues it.
    """
    flux, sigma, nz = spectrum.flux, spectrum.sigma, len(spectrum.flux)
    first, last = own_channels(flux, to_neighbour)
    weight = np.zeros(nz)
    for z in range(first, last):
        weight[z] = inverse(sigma[z] * sigma[z])
    centre, log_sigma, shift = float(nz // 2), math.log(width / FWHM_PER_SIGMA), max(width, 3.0)
    peak = amplitude(evaluate(GAUSSIAN, np.array((1.0, centre, log_sigma)), nz), flux, weight)
    parameters = (
        (peak, -np.inf, np.inf, np.inf),
        (centre, centre - shift, centre + shift, shift),
        (log_sigma, min(math.log(_NARROWEST), log_sigma), math.log(centre / 3), _WIDTH_PRIOR),
    )
    fit = fit_profile(GAUSSIAN, flux, weight, np.array(parameters))
    if not fit.determined:
        return None

    centre, deviation = fit.values[1], math.exp(fit.values[2])
    reach, step = _CORE * deviation, max(2, round(deviation))
    start, stop = max(first, round(centre - reach)), min(last, round(centre + reach) + 1)
    stop, red = _grow(flux[:last:1], sigma[:last:1], stop, step, centre)
    mirrored, blue = _grow(flux[first:][::-1], sigma[first:][::-1], nz - start, step, nz - 1 - centre)
    start = nz - mirrored
    return fit, Window(first, last, start, stop, red or blue or start == first > 0 or stop == last < nz)


@part
def _grow(flux: Array, sigma: Array, stop: int, step: int, centre: float) -> tuple[int, bool]:
    """Move the window's end outward while there is flux. Also say if it met the rise of another line."""
    while 0 <= stop < len(flux):
        ahead = behind = variance = 0.0
        for z in range(stop, min(stop + step, len(flux))):
            ahead += flux[z]
            variance += sigma[z] * sigma[z]
        for z in range(max(stop - step, 0), stop):
            behind += flux[z]
        if not ahead > _TAIL_SNR * math.sqrt(variance):
            break
        if stop - centre > _DOUBLET and ahead > behind + _OTHER_LINE_SNR * math.sqrt(variance):
            return stop, True
        stop = min(stop + step, len(flux))
    return stop, False


@kernel
def integrate(
    spectrum: Spectrum, fit: Fit, start: int, stop: int, to_neighbour: Array, width: float, lags: Array
) -> Integral:
    """The flux from ``start`` to ``stop``. ``width`` is the first guess of the FWHM.

    The Gaussian stands in for the data outside those channels, in gaps, and in part on sky lines.
    """
    data, sigma, shape = spectrum.flux, spectrum.sigma, fit.jacobian[0]
    weight, response, quiet = np.empty(len(data)), np.zeros(len(data)), np.empty(len(data), np.bool_)
    for z in range(len(data)):
        weight[z], quiet[z] = inverse(sigma[z] * sigma[z]), sigma[z] > 0
    typical_weight, trust = dot(shape, weight) / total(shape), np.zeros(len(data))
    for z in range(start, stop):
        response[z] = trust[z] = min(_TRUSTED_VARIANCE * weight[z] / typical_weight, 1.0)
    flux = dot(trust, data) + total(fit.model) - dot(trust, fit.model)
    for i in range(len(fit.values)):
        standing_in = total(fit.jacobian[i]) - dot(trust, fit.jacobian[i])
        for z in range(len(data)):
            response[z] += standing_in * fit.influence[i, z]

    # A continuum estimate is drawn up by the line itself. The line-free channels measure by how much.
    for z in range(len(data)):
        taken = start <= z < stop or to_neighbour[z] <= NEIGHBOUR_WIDTHS * width
        if taken or abs(data[z]) > _OTHER_LINE_SNR * sigma[z]:
            occupy(quiet, z, z + 1)
    count = 0
    for z in range(len(data)):
        weight[z] *= quiet[z]
        count += quiet[z]
    if count >= max(LEAST_QUIET, stop - start):
        factor = total(response) / total(weight)
        flux -= factor * dot(weight, data)
        for z in range(len(data)):
            response[z] -= factor * weight[z]
    return Integral(
        flux,
        variance_of(response, sigma, lags),
        variance_of(fit.influence[1], sigma, lags),
        variance_of(fit.influence[2], sigma, lags),
        dot(shape, spectrum.seen) / total(shape),
    )
