"""A line's narrow-band image, fitted with an elliptical Moffat profile, and the spectrum it extracts."""

import math

import numpy as np
from numpy.typing import NDArray

from muse_empbh.jit import allocating_part, kernel
from muse_empbh.stages._numerics.algebra import dot, inverse, total, variance_of
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.annotate.measure.models import (
    MOFFAT,
    WINGS_START,
    amplitude,
    evaluate,
    fit_profile,
    moffat_total,
    wings_at,
)
from muse_empbh.stages.annotate.measure.neighbours import NEIGHBOUR_WIDTHS
from muse_empbh.stages.annotate.measure.records import Guess, Image, Spectrum
from muse_empbh.stages.annotate.measure.voxels import Voxels, collapse, extract, middle_of, occupy, side_of

Array = NDArray[np.float64]

_SIZE_PRIOR, _WINGS_PRIOR, _ELLIPTICITY_PRIOR = 0.5, 0.03, 0.12
"""Standard deviations of ln(size), 1/β and each ellipticity before the fit. Fitted, on injected lines.

They keep a faint line's shape sensible, and a bright line overrides them.
"""
_WINGS_BOUNDS = (0.03, 0.5)
"""The range of 1/β in which a fit may end. Beyond, most of the flux would be extrapolated."""
_MOST_ELLIPTICITY = 0.68
"""Bound on each of the two ellipticities, under 1/√2 so that together they still make an ellipse."""
_SMALLEST, _LARGEST, _LARGEST_RIGID = 0.2, 0.75, 0.6
"""Bounds on the HWHM, as shares of the FSF's FWHM, of the box's reach, and of the guessed FWHM. Fitted."""
_OWN_WIDTHS = 1.5
"""FWHM on each side of the line that give no baseline. Fitted."""
_BUSY_SNR = 5
"""S/N of one channel from which it holds an unlisted line, and gives no baseline."""


@kernel
def measure_image(
    box: Voxels, to_neighbour: Array, guess: Guess, correlation: Array
) -> tuple[Image, Spectrum] | None:
    """None unless the box shows emission at its centre. ``correlation`` is that of `Noise`."""
    nz, side = len(box.flux), 2 * guess.reach + 1
    voxels, parameters, start = middle_of(box, side), _parameters(guess), np.empty(8)
    for i in range(len(start)):
        start[i] = parameters[i, 0]
    profile = evaluate(MOFFAT, start, side * side)
    spectrum, information, _ = extract(voxels, profile)
    line, quiet, root = np.zeros(nz), np.empty(nz, np.bool_), np.empty(nz)
    for z in range(nz):
        quiet[z], root[z] = information[z] > 0, math.sqrt(information[z])
    for z in range(nz):
        widths = abs(z - nz // 2) / guess.width
        if abs(z - nz // 2) < to_neighbour[z]:
            line[z] = math.exp(-0.5 * (widths * FWHM_PER_SIGMA) ** 2)
        taken = widths < _OWN_WIDTHS or to_neighbour[z] <= NEIGHBOUR_WIDTHS * guess.width
        if taken or abs(spectrum[z]) * root[z] > _BUSY_SNR:
            occupy(quiet, z, z + 1)

    images = collapse(voxels, line, quiet, nz, nz)
    image, weight = images[0], images[1]
    parameters[0, 0] = amplitude(profile, image, weight)
    fit = fit_profile(MOFFAT, image, weight, parameters)
    if not (fit.determined and fit.values[0] > 0):
        return None
    integral, held = moffat_total(fit.values), np.empty(len(image))
    for k in range(len(image)):
        profile[k] = fit.jacobian[0, k] / integral
    mean = dot(weight, profile) / total(weight)
    for k in range(len(image)):
        held[k] = weight[k] * (profile[k] - mean)
    held_weight = dot(held, profile)
    for k in range(len(image)):
        held[k] /= held_weight

    along_z = variance_of(line, root, correlation[0]) / variance_of(line, root, correlation[0, :1])
    across = _variance(held, weight, correlation)
    faintness = along_z * across / (fit.values[0] * integral) ** 2
    position = _variance(fit.influence[1], weight, correlation) + _variance(
        fit.influence[2], weight, correlation
    )
    log_size = _variance(fit.influence[3], weight, correlation)
    at_bound = fit.at_bound[1] or fit.at_bound[2] or fit.at_bound[3]
    spectrum, sigma, seen = extract(voxels, profile)
    for z in range(nz):
        sigma[z] = math.sqrt(inverse(sigma[z]) * across * held_weight)
    return (
        Image(
            fit.values,
            at_bound,
            total(profile),
            faintness,
            held,
            quiet,
            along_z * position / 2,
            along_z * log_size,
        ),
        Spectrum(spectrum, sigma, seen),
    )


@allocating_part
def _parameters(guess: Guess) -> Array:
    """As `fit_profile` takes them."""
    centre, shift, wings = (
        float(guess.reach),
        max(guess.size, 2.0),
        wings_at(guess.size, guess.fsf, guess.beta),
    )
    reach, largest = shift, max(_LARGEST * centre, guess.size)
    if guess.rigid:
        reach, largest = shift / 2, _LARGEST_RIGID * guess.size
    position = centre, centre - reach, centre + reach, shift
    ellipticity = 0.0, -_MOST_ELLIPTICITY, _MOST_ELLIPTICITY, _ELLIPTICITY_PRIOR
    return np.array(
        (
            (1.0, -np.inf, np.inf, np.inf),
            position,
            position,
            (math.log(guess.size / 2), math.log(_SMALLEST * guess.fsf), math.log(largest), _SIZE_PRIOR),
            (wings, _WINGS_BOUNDS[0], max(_WINGS_BOUNDS[1], wings + WINGS_START[0]), _WINGS_PRIOR),
            ellipticity,
            ellipticity,
            (0.0, -np.inf, np.inf, np.inf),
        )
    )


@allocating_part
def _variance(response: Array, weight: Array, correlation: Array) -> float:
    """That of Σ response × image, for a flat image with this weight."""
    side, lags = side_of(weight), correlation.shape[1]
    width, variance = side + lags, 0.0  # with empty columns, so that no lag reaches the next row
    whitened = np.zeros(side * width)
    for y in range(side):
        for x in range(side):
            whitened[y * width + x] = response[y * side + x] * math.sqrt(inverse(weight[y * side + x]))
    for dy in range(lags):
        for dx in range(1 - lags if dy else 0, lags):
            factor = correlation[1, dy] * correlation[2, abs(dx)] * (2 if dy or dx else 1)
            variance += factor * dot(whitened[dy * width + dx :], whitened)
    return variance
