"""Sky residuals as a few spectra, each with its own pattern over the field.

The fit is made on cells of a few spaxels, about the size of the FSF, in units of their noise. It sees
only channels with sky lines, and keeps only spectra that span several of them, so that an emission line,
however bright or extended, does not become one.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh.cube.model import Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, evenly, row_median

OUTLIER = 3.0
"""Standard deviations from the model at which a cell holds something else, such as a line. Fitted."""

_TRAINING_CELLS = 2000
"""Sky cells from which the spectra are learnt. More cost time, and only add weaker patterns."""
_CELLS_PER_COMPONENT = 4
"""Cells, and channels, needed for each spectrum. With fewer, the model would fit the noise."""
_BATCH = 64
"""Cells fitted at a time, so that their spectra stay in the processor's cache."""
_ROWS = 256
"""Of a matrix, for one thread at a time. It is fixed, since a product's rounding depends on it."""
_ECHO_CHANNELS = 256
"""Channels in a stretch of `continuum_echo`: a third of the stiff fit, and far more than a line. Fitted."""
_NOISE_EDGE = 1.15
"""Factor by which correlated noise lifts the largest singular value above √rows + √columns. Fitted."""
_LINE_REACH = 12
"""Channels on each side that one emission line can fill: about 600 km/s at 7500 Å."""
_FEW_LINES, _LEAST_SHARE = 4, 0.35
"""Lines, and the share of a spectrum's power that must lie outside them, or it may be a galaxy's. Fitted."""
_BRIGHT = 8
"""Standard deviations of its channel from which a line in one cell may shape a spectrum. Fitted."""


def learn_spectra(
    cells: Floats, sky_cells: NDArray[np.intp], channels: NDArray[np.intp], most: int, resources: Resources
) -> Floats:
    """Orthonormal spectra (components, channels) above the noise in ``cells`` (channels, cells)."""
    data = _without_galaxies(cells.take(evenly(sky_cells, _TRAINING_CELLS), axis=1), channels, resources)
    most = min(most, min(data.shape) // _CELLS_PER_COMPONENT)
    if most < 1:
        return np.zeros((0, len(channels)), np.float32)
    spectra = _leading_spectra(_by_rows(_clipped, data, resources), most, channels, resources)
    # Clipping distorts strong patterns: learn again, clipping only what the first fit cannot explain.
    for _ in range(2 if len(spectra) else 0):
        model = spectra.T @ fit_amplitudes(data, spectra, resources)
        spectra = _leading_spectra(
            model + _by_rows(_clipped, data - model, resources), most, channels, resources
        )
    return spectra


def fit_amplitudes(cells: Floats, spectra: Floats, resources: Resources) -> Floats:
    """The amplitude (components, cells) of each spectrum in each cell, with little regard for outliers."""

    def fit(first: int) -> Floats:
        data = np.ascontiguousarray(cells[:, first : first + _BATCH])
        amplitudes = np.zeros((len(spectra), data.shape[1]), np.float32)
        for limit in (8 * OUTLIER, 4 * OUTLIER, 2 * OUTLIER, OUTLIER, OUTLIER, OUTLIER):
            residual = data - spectra.T @ amplitudes
            amplitudes += spectra @ residual.clip(-limit, limit, out=residual)
        return amplitudes

    return np.hstack(resources.map(fit, range(0, cells.shape[1], _BATCH)))


def continuum_echo(cells: Floats, amplitudes: Floats, between: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """What the patterns leave in the channels ``between`` the sky lines, by having biased the continuum fit.

    Returns which channels belong to each long stretch, (channels, stretches), and the mixture of patterns
    in it, (stretches, components). Averaged over a stretch, a line is lost in the noise.
    """
    stretch = np.arange(len(cells)) // _ECHO_CHANNELS
    members = (stretch[:, None] == np.arange(stretch[-1] + 1)) & between[:, None]
    members = members[:, members.sum(axis=0) > 2 * _LINE_REACH].astype(np.float32)
    means = (members / members.sum(axis=0)).T @ np.clip(cells, -OUTLIER, OUTLIER)
    return members, means @ amplitudes.T @ np.linalg.pinv(amplitudes @ amplitudes.T)


def _without_galaxies(cells: Floats, channels: NDArray[np.intp], resources: Resources) -> Floats:
    """Leave out the cells with a few bright lines. A bad slice, which has many, stays.

    A galaxy's gas reaches beyond its continuum. Mixed with a spectrum of the sky, its own would pass for one.
    """
    if not cells.size:
        return cells
    power = _by_rows(lambda rows: (rows / _scatter(rows)) ** 2, cells, resources)
    bright = np.flatnonzero(power.max(axis=0) > _BRIGHT**2)
    return np.delete(cells, [k for k in bright if not _is_spread_out(power[:, k] - 1, channels)], axis=1)


def _by_rows(function: Callable[[Floats], Floats], matrix: Floats, resources: Resources) -> Floats:
    return np.vstack(resources.map(function, np.split(matrix, range(_ROWS, len(matrix), _ROWS))))


def _scatter(cells: Floats) -> Floats:
    """(channels, 1): each one's standard deviation over the cells, and at least that of noise."""
    return np.maximum(SIGMA_PER_MAD * row_median(np.abs(cells)), 1)[:, None].astype(np.float32)


def _clipped(cells: Floats) -> Floats:
    limit = OUTLIER * _scatter(cells)
    return np.clip(cells, -limit, limit)


def _leading_spectra(data: Floats, most: int, channels: NDArray[np.intp], resources: Resources) -> Floats:
    def product(left: Floats, right: Floats) -> Floats:
        return _by_rows(lambda rows: rows @ right, left, resources)

    basis = np.random.default_rng(0).standard_normal((len(data), most + 8), np.float32)
    for _ in range(4):  # subspace iteration
        basis = np.linalg.qr(product(data, product(data.T, basis)))[0]
    reduced = product(data.T, basis).T.astype(float)
    power, rotation = np.linalg.eigh(reduced @ reduced.T)
    edge = _NOISE_EDGE * (np.sqrt(data.shape[0]) + np.sqrt(data.shape[1]))
    spectra = (basis @ rotation[:, power > edge**2]).T[::-1][:most]

    return np.ascontiguousarray(spectra[[_is_spread_out(s**2, channels) for s in spectra]], np.float32)


def _is_spread_out(by_channel: NDArray[np.floating], channels: NDArray[np.intp]) -> bool:
    """Whether a fair share of the power is left after taking out the few strongest lines."""
    power = np.bincount(channels, by_channel)
    for _ in range(_FEW_LINES):
        peak = int(ndimage.uniform_filter1d(power, 2 * _LINE_REACH + 1, mode="constant").argmax())
        power[max(peak - _LINE_REACH, 0) : peak + _LINE_REACH + 1] = 0
    return bool(power.sum() > _LEAST_SHARE * by_channel.sum())
