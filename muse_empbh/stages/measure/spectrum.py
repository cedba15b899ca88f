"""The extent and the flux of a line at the centre of a short spectrum, whose errors are ``sigma``."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.measure.models import GAUSSIAN, Fit, evaluate, fit_profile

Array = NDArray[np.float64]

LEAST_QUIET = 8
"""The fewest line-free channels from which a local continuum is worth its noise. Fitted."""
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


def away_from(busy: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The channels more than two away from any that is ``busy``."""
    return np.convolve(busy, np.ones(5), "same") == 0


def own_channels(spectrum: Array, others: Array) -> tuple[int, int]:
    """The channels between the valleys that part this line from the next on each side."""
    nz, centre = len(spectrum), len(spectrum) // 2
    below, above = others[(others < centre) & (others >= 0)], others[(others > centre) & (others < nz)]
    first, last = 0, nz
    if len(below):
        first = _valley(spectrum, int(below.max()), centre)
    if len(above):
        last = _valley(spectrum, centre, int(above.min()))
    return first, last


def _valley(spectrum: Array, left: int, right: int) -> int:
    """The first channel of the right-hand line. Only the middle half is searched, or noise would decide."""
    margin = (right - left) // 4
    return left + margin + 1 + int(np.argmin((spectrum[:-1] + spectrum[1:])[left + margin : right - margin]))


def fit_spectrum(spectrum: Array, sigma: Array, width: float, first: int, last: int) -> Fit:
    """A Gaussian through channels ``first`` to ``last``, from a first guess of its FWHM."""
    centre, log_sigma, shift = len(spectrum) // 2, np.log(width / FWHM_PER_SIGMA), max(width, 3)
    weight = np.zeros(len(spectrum))
    weight[first:last] = reciprocal(sigma[first:last] ** 2)
    start = np.array([1, centre, log_sigma])
    shape = evaluate(GAUSSIAN, start, len(spectrum))
    start[0] = (shape * weight) @ spectrum / ((shape * weight) @ shape)
    low, high = (
        [-np.inf, centre - shift, min(np.log(_NARROWEST), log_sigma)],
        [np.inf, centre + shift, np.log(centre / 3)],
    )
    prior = np.diag([0, shift**-2, _WIDTH_PRIOR**-2])
    return fit_profile(GAUSSIAN, spectrum, weight, start, prior, np.array([low, high]))


def window(spectrum: Array, sigma: Array, fit: Fit, first: int, last: int) -> tuple[int, int, bool]:
    """The channels to sum, and whether another line cut them short.

    They cover the Gaussian, and any tail or close second peak that continues it.
    """
    centre, width = fit.values[1], np.exp(fit.values[2])
    reach, step = _CORE * width, max(2, round(width))
    start, stop = max(first, round(centre - reach)), min(last, round(centre + reach) + 1)
    stop, red = _grow(spectrum[:last], sigma[:last], stop, step, centre)
    nz = len(spectrum)
    mirrored, blue = _grow(spectrum[first:][::-1], sigma[first:][::-1], nz - start, step, nz - 1 - centre)
    start = nz - mirrored
    return start, stop, red or blue or start == first > 0 or stop == last < nz


def _grow(spectrum: Array, sigma: Array, stop: int, step: int, centre: float) -> tuple[int, bool]:
    """Move the window's end outward while there is flux. Also say if it met the rise of another line."""
    while stop < len(spectrum):
        ahead, noise = spectrum[stop : stop + step].sum(), np.linalg.norm(sigma[stop : stop + step])
        if not ahead > _TAIL_SNR * noise:
            break
        if stop - centre > _DOUBLET and ahead > spectrum[stop - step : stop].sum() + _OTHER_LINE_SNR * noise:
            return stop, True
        stop = min(stop + step, len(spectrum))
    return stop, False


def integrate(
    spectrum: Array, sigma: Array, fit: Fit, start: int, stop: int, taken: NDArray[np.bool_]
) -> tuple[float, Array]:
    """The flux, and its response to each channel.

    The Gaussian stands in for the data outside the window, in gaps, and in part on sky lines.
    """
    weight = reciprocal(sigma**2)
    trust = np.zeros(len(spectrum))
    shape = fit.jacobian[0]
    trust[start:stop] = np.minimum(1, _TRUSTED_VARIANCE * weight[start:stop] * shape.sum() / (shape @ weight))
    response = trust + (fit.jacobian @ (1 - trust)) @ fit.influence
    flux = trust @ spectrum + (1 - trust) @ fit.model

    # A continuum estimate is drawn up by the line itself. The line-free channels measure by how much.
    busy = taken | (np.abs(spectrum) > _OTHER_LINE_SNR * sigma)
    busy[start:stop] = True
    weight *= away_from(busy)
    if np.count_nonzero(weight) >= max(LEAST_QUIET, stop - start):
        baseline = weight * response.sum() / weight.sum()
        flux, response = flux - baseline @ spectrum, response - baseline
    return float(flux), response
