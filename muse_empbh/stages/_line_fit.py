"""The position, size, width and flux of one line, from a small box of voxels centred on its peak.

The line's image is fitted with an elliptical Moffat profile, which then weights the extraction of its
spectrum. The flux is the sum of that spectrum, so it does not assume that the line is Gaussian.
Every estimate is linear in the noise to first order, which gives its error under any correlation.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._line_models import GAUSSIAN, MOFFAT, Fit, evaluate, fit_profile, moffat_total

__all__ = ["FWHM_PER_SIGMA", "Correlation", "Guess", "LineFit", "fit_line"]

Array = NDArray[np.float64]
Correlation = tuple[tuple[float, ...], ...]
"""Between voxels 0, 1, 2... apart along z, y and x."""

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
# Standard deviations of the priors that keep a faint line's shape sensible. A bright line overrides them.
_SIZE_PRIOR, _WIDTH_PRIOR, _WINGS_PRIOR, _ELLIPTICITY_PRIOR = 0.5, 0.7, 0.03, 0.12
# A blurred exponential disc has weaker wings than the FSF: 1/beta falls by this much per e-fold of size.
_WINGS_PER_SIZE = 0.13
# Fitting the centre and the shape to the noise raises the flux by this much over the square of the S/N.
_NOISE_BIAS = 2.5
# The relative flux error of a fully resolved object, whose outskirts are extrapolated with an assumed profile.
_PROFILE_ERROR = 0.03


class Guess(NamedTuple):
    """What is known before the fit, in spaxels and channels."""

    size: float
    """The spatial FWHM."""
    width: float
    """The spectral FWHM."""
    fsf: float
    """The FWHM of the FSF."""
    beta: float
    neighbours: Array
    """(rows, 3): the offsets in z, y and x of the other lines nearby."""


class LineFit(NamedTuple):
    """In spaxels and channels. Positions are offsets from the centre of the box."""

    x: float
    y: float
    position_error: float
    z: float
    z_error: float
    flux: float
    flux_error: float
    width: float
    width_error: float
    size: float
    size_error: float
    coverage: float
    """The share of the line's flux that falls on valid voxels."""
    blended: bool
    at_bound: bool


def fit_line(flux: Floats, weight: Floats, guess: Guess, correlation: Correlation) -> LineFit | None:
    """Measure the line at the centre of a box, or return None if the data do not allow it."""
    try:
        with np.errstate(all="ignore"):
            fit = _fit_line(flux, weight, guess, correlation)
    except np.linalg.LinAlgError:
        return None
    return fit if fit and np.isfinite(fit).all() else None


def _fit_line(flux: Floats, weight: Floats, guess: Guess, correlation: Correlation) -> LineFit | None:
    nz, side, _ = flux.shape
    c_z, c_y, c_x = (_matrix(lags, n) for lags, n in zip(correlation, flux.shape, strict=True))
    spaxels, in_line, beside = _share_out(guess, side)
    w = weight.reshape(nz, -1).astype(float)
    has_data = w > 0
    if spaxels is not None:
        w *= spaxels
    weighted = w * flux.reshape(nz, -1)

    offsets = np.arange(nz) - nz // 2
    line = np.exp(-0.5 * (offsets * FWHM_PER_SIGMA / guess.width) ** 2)
    if len(in_line):
        line *= np.abs(offsets) < np.abs(offsets[:, None] - in_line).min(axis=1)
    image_weight = line**2 @ w
    image_sigma = _inverse(np.sqrt(image_weight))
    spatial = _fit_image((line @ weighted) * image_sigma**2, image_weight, guess, side)
    peak = spatial.values[0]
    if not peak > 0:
        return None
    total, by_shape = moffat_total(spatial.values)
    profile = spatial.jacobian[0] / total

    def image_variance(influence: Array) -> Array:
        maps = (influence * image_sigma).reshape(-1, side, side)
        return (maps * (c_y @ maps @ c_x)).sum(axis=(1, 2))

    # Each channel has a pedestal of its own, which takes up sky residuals and the light of large neighbours.
    basis = np.stack([np.ones(side * side), profile, profile**2], axis=1)
    (w0, w1, w2), (d0, d1) = (w @ basis).T, (weighted @ basis[:, :2]).T
    mean = w1 * _inverse(w0)
    information = np.where(w2 - w1 * mean > 1e-3 * w2, w2 - w1 * mean, 0)
    spectrum = (d1 - d0 * mean) * _inverse(information)

    # How the image's flux responds to each spaxel: with the shape held, and through the shape.
    held = image_weight * (profile - image_weight @ profile / image_weight.sum())
    held_information = held @ profile
    held /= held_information
    through_shape = spatial.influence[0] / peak + by_shape @ spatial.influence - held / (peak * total)
    variances = image_variance(np.vstack([held, through_shape, spatial.influence[1:4]]))
    sigma = np.sqrt(_inverse(information) * variances[0] * held_information)
    whitened = line * np.sqrt(information)
    held_variance, shape_variance, x_variance, y_variance, size_variance = variances * (
        whitened @ c_z @ whitened / (whitened @ whitened)
    )

    first, last = _own_channels(spectrum, in_line + nz // 2)
    spectral = _fit_spectrum(spectrum, sigma, guess, first, last)
    start, stop = _window(spectrum, sigma, spectral, first, last)
    line_flux, response = _integrate(spectrum, sigma, spectral, start, stop)
    whitened = np.vstack([response, spectral.influence[1:]]) * sigma
    flux_variance, z_variance, width_variance = (whitened * (whitened @ c_z)).sum(axis=1)

    size, sigma_z = 2 * np.exp(spatial.values[3]), np.exp(spectral.values[2])
    line_flux /= 1 + _NOISE_BIAS * min(held_variance / (peak * total) ** 2, 1 / 16)
    shape_variance += (_PROFILE_ERROR * max(1 - (guess.fsf / size) ** 2, 0)) ** 2
    return LineFit(
        x=spatial.values[1] - side // 2,
        y=spatial.values[2] - side // 2,
        position_error=np.sqrt((x_variance + y_variance) / 2),
        z=spectral.values[1] - nz // 2,
        z_error=np.sqrt(z_variance),
        flux=line_flux,
        flux_error=np.sqrt(flux_variance + line_flux**2 * shape_variance),
        width=FWHM_PER_SIGMA * sigma_z,
        width_error=FWHM_PER_SIGMA * sigma_z * np.sqrt(width_variance),
        size=size,
        size_error=size * np.sqrt(size_variance),
        coverage=spectral.jacobian[0] @ (has_data @ profile) / (spectral.jacobian[0].sum() * profile.sum()),
        blended=bool(start == first > 0 or stop == last < nz or (beside < 2.5 * size).any()),
        at_bound=bool(spatial.at_bound[1:4].any() or spectral.at_bound.any()),
    )


@lru_cache(256)
def _matrix(lags: tuple[float, ...], size: int) -> Array:
    steps = np.arange(size)
    return np.append(lags, np.zeros(size))[np.abs(steps[:, None] - steps)]


def _inverse(values: Array) -> Array:
    return np.where(values > 0, 1 / values, 0)


def _share_out(guess: Guess, side: int) -> tuple[NDArray[np.bool_] | None, Array, Array]:
    """Sort the neighbours into lines of the same spectrum, and lines beside this one on the sky.

    Returns the spaxels nearer to this line than to those beside it (None for all), the offsets in z of the
    first kind, and the distances of the second.
    """
    dz, dy, dx = guess.neighbours.T
    distance = np.hypot(dx, dy)
    in_line = (
        (distance < 1.5 * guess.size) & (np.abs(dz) / guess.width > distance / guess.size) & (abs(dz) > 1)
    )
    beside = ~in_line & (np.abs(dz) < 2.5 * guess.width) & (distance > 2)
    if not beside.any():
        return None, dz[in_line], distance[beside]
    y, x = np.indices((side, side)).reshape(2, -1, 1) - side // 2
    nearer = (x * dx[beside] + y * dy[beside] <= distance[beside] ** 2 / 2).all(axis=1)
    return nearer, dz[in_line], distance[beside]


def _fit_image(image: Array, weight: Array, guess: Guess, side: int) -> Fit:
    centre, shift = side // 2, max(guess.size, 2)
    wings = min(max(1 / guess.beta - _WINGS_PER_SIZE * np.log(guess.size / guess.fsf), 0.05), 0.6)
    start = np.array([1, centre, centre, np.log(guess.size / 2), wings, 0, 0, 0])
    shape = evaluate(MOFFAT, start, side * side)
    start[0] = (shape * weight) @ image / ((shape * weight) @ shape)
    root = np.diag(
        [0, 1 / shift, 1 / shift, 1 / _SIZE_PRIOR, 1 / _WINGS_PRIOR, *[1 / _ELLIPTICITY_PRIOR] * 2, 0]
    )
    root[4, 3] = _WINGS_PER_SIZE / _WINGS_PRIOR
    smallest, largest = np.log([0.2 * guess.fsf, max(0.75 * centre, guess.size)])
    low = [-np.inf, centre - shift, centre - shift, smallest, 0.03, -0.68, -0.68, -np.inf]
    high = [np.inf, centre + shift, centre + shift, largest, max(0.5, wings + 0.05), 0.68, 0.68, np.inf]
    return fit_profile(MOFFAT, image, weight, start, root.T @ root, np.array([low, high]))


def _own_channels(spectrum: Array, others: Array) -> tuple[int, int]:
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


def _fit_spectrum(spectrum: Array, sigma: Array, guess: Guess, first: int, last: int) -> Fit:
    centre, log_sigma, shift = len(spectrum) // 2, np.log(guess.width / FWHM_PER_SIGMA), max(guess.width, 3)
    weight = np.zeros(len(spectrum))
    weight[first:last] = _inverse(sigma[first:last] ** 2)
    start = np.array([1, centre, log_sigma])
    shape = evaluate(GAUSSIAN, start, len(spectrum))
    start[0] = (shape * weight) @ spectrum / ((shape * weight) @ shape)
    low, high = (
        [-np.inf, centre - shift, min(np.log(0.4), log_sigma)],
        [np.inf, centre + shift, np.log(centre / 3)],
    )
    prior = np.diag([0, shift**-2, _WIDTH_PRIOR**-2])
    return fit_profile(GAUSSIAN, spectrum, weight, start, prior, np.array([low, high]))


def _window(spectrum: Array, sigma: Array, fit: Fit, first: int, last: int) -> tuple[int, int]:
    """The channels to sum: the Gaussian's extent, and any tail or second peak that continues it."""
    centre, width = fit.values[1], np.exp(fit.values[2])
    reach, step = 2.7 * width, max(2, round(width))
    start, stop = max(first, round(centre - reach)), min(last, round(centre + reach) + 1)

    def significant(low: int, high: int) -> bool:
        return bool(spectrum[low:high].sum() > 2 * np.sqrt(sigma[low:high] @ sigma[low:high]))

    while start > first and significant(max(first, start - step), start):
        start = max(first, start - step)
    while stop < last and significant(stop, min(last, stop + step)):
        stop = min(last, stop + step)
    return start, stop


def _integrate(spectrum: Array, sigma: Array, fit: Fit, start: int, stop: int) -> tuple[float, Array]:
    """The flux, and its response to each channel.

    The Gaussian stands in for the data outside the window, in gaps, and in part on sky lines.
    """
    weight = _inverse(sigma**2)
    trust = np.zeros(len(spectrum))
    shape = fit.jacobian[0]
    trust[start:stop] = np.minimum(1, 3 * weight[start:stop] * shape.sum() / (shape @ weight))
    response = trust + (fit.jacobian @ (1 - trust)) @ fit.influence
    flux = trust @ spectrum + (1 - trust) @ fit.model

    # A continuum estimate is drawn up by the line itself. The line-free channels measure by how much.
    busy = np.abs(spectrum) > 3.5 * sigma
    busy[start:stop] = True
    weight[np.convolve(busy, np.ones(5), "same") > 0] = 0
    if np.count_nonzero(weight) >= max(8, stop - start):
        baseline = weight * response.sum() / weight.sum()
        flux, response = flux - baseline @ spectrum, response - baseline
    return float(flux), response
