"""The residuals of sky lines are modelled as a few spectra, each with its own pattern over the field.

The spectra are the principal components of the sky's cells, in units of their noise. They are learnt only in
the channels with sky lines. One with only a few lines may be a galaxy's, and is dropped, so that no emission
is removed.

A large source without a continuum can still be taken for a pattern, if several of its lines fall on sky
lines and are about as strong as their residuals.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, evenly, row_median

CLIP_SIGMA = fitted("nuisance.clip_sigma")
"""A cell this many sigma from the model holds something else, such as a line."""

_TRAINING_CELLS = 2000
"""The spectra are learnt from this many sky cells. More would cost time, and add only weaker patterns."""
_CELLS_PER_COMPONENT = 4
"""Each spectrum needs this many cells and this many channels. With fewer, the model would fit the noise."""
_BATCH_CELLS = 64
"""This many cells are fitted at a time, so that their spectra stay in the processor's cache."""
_BATCH_ROWS = 256
"""A thread takes this many rows of a matrix. It is fixed, since a product's rounding depends on it."""
_STRETCH_CHANNELS = int(fitted("nuisance.stretch_channels"))
"""The continuum's bias is averaged over this many channels, which is far more than a line."""
_NOISE_EDGE = fitted("nuisance.noise_edge")
"""Correlated noise lifts the largest singular value this far above √rows + √columns."""
_LINE_REACH = 12
"""One emission line can fill this many channels on each side, which is about 600 km/s at 7500 Å."""
_FEW_LINES, _LEAST_SHARE = int(fitted("nuisance.few_lines")), fitted("nuisance.least_share")
"""A spectrum is a galaxy's if less than this share of its power lies outside that many lines."""


def learn_spectra(
    cells: Floats, sky_cells: NDArray[np.intp], channels: NDArray[np.intp], most: int, resources: Resources
) -> Floats:
    """Orthonormal spectra (components, channels) above the noise in ``cells`` (channels, cells)."""
    data = cells.take(evenly(sky_cells, _TRAINING_CELLS), axis=1)
    most = min(most, min(data.shape) // _CELLS_PER_COMPONENT)
    if most < 1:
        return np.zeros((0, len(channels)), np.float32)
    spectra = _leading_spectra(_by_rows(_clipped, data, resources), most, resources)
    return spectra[[not _has_few_lines(spectrum**2, channels) for spectrum in spectra]]


def fit_amplitudes(cells: Floats, spectra: Floats, resources: Resources) -> Floats:
    """The amplitude (components, cells) of each spectrum in each cell, with little regard for outliers."""

    def fit(first: int) -> Floats:
        data = np.ascontiguousarray(cells[:, first : first + _BATCH_CELLS])
        amplitudes = np.zeros((len(spectra), data.shape[1]), np.float32)
        # The clipping starts wide, so that a strong pattern is reached in few steps.
        for limit in np.float32(CLIP_SIGMA) * np.array([8, 4, 2, 1, 1, 1], np.float32):
            residual = data - spectra.T @ amplitudes
            amplitudes += spectra @ residual.clip(-limit, limit, out=residual)
        return amplitudes

    return np.hstack(resources.map(fit, range(0, cells.shape[1], _BATCH_CELLS)))


def continuum_bias(cells: Floats, amplitudes: Floats, between: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """What the patterns leave in the channels ``between`` the sky lines, by having biased the continuum fit.

    Returns which channels belong to each long stretch, (channels, stretches), and the mixture of patterns
    in it, (stretches, components). Averaged over a stretch, a line is lost in the noise.
    """
    stretch = np.arange(len(cells)) // _STRETCH_CHANNELS
    members = (stretch[:, None] == np.arange(stretch[-1] + 1)) & between[:, None]
    members = members[:, members.sum(axis=0) > 2 * _LINE_REACH].astype(np.float32)
    means = (members / members.sum(axis=0)).T @ np.clip(cells, -CLIP_SIGMA, CLIP_SIGMA)
    return members, means @ amplitudes.T @ np.linalg.pinv(amplitudes @ amplitudes.T)


def _by_rows(function: Callable[[Floats], Floats], matrix: Floats, resources: Resources) -> Floats:
    return np.vstack(resources.map(function, np.split(matrix, range(_BATCH_ROWS, len(matrix), _BATCH_ROWS))))


def channel_scatter(cells: Floats) -> Floats:
    """Each channel's standard deviation over the cells, as a column. It is at least that of noise."""
    return np.maximum(SIGMA_PER_MAD * row_median(np.abs(cells)), 1)[:, None].astype(np.float32)


def _clipped(cells: Floats) -> Floats:
    limit = CLIP_SIGMA * channel_scatter(cells)
    return np.clip(cells, -limit, limit)


def _leading_spectra(data: Floats, most: int, resources: Resources) -> Floats:
    """The leading left singular vectors of ``data`` that stand above those of noise.

    They come from a randomised subspace iteration, since a full SVD would take far longer.
    """

    def product(left: Floats, right: Floats) -> Floats:
        return _by_rows(lambda rows: rows @ right, left, resources)

    basis = np.random.default_rng(0).standard_normal((len(data), most + 8), np.float32)
    for _ in range(4):
        basis = np.linalg.qr(product(data, product(data.T, basis)))[0]
    reduced = product(data.T, basis).T.astype(float)
    power, rotation = np.linalg.eigh(reduced @ reduced.T)
    edge = _NOISE_EDGE * (np.sqrt(data.shape[0]) + np.sqrt(data.shape[1]))
    return np.ascontiguousarray((basis @ rotation[:, power > edge**2]).T[::-1][:most], np.float32)


def _has_few_lines(by_channel: NDArray[np.floating], channels: NDArray[np.intp]) -> bool:
    """Whether little of a spectrum's power is left after taking out its few strongest lines."""
    power = np.bincount(channels, by_channel)
    for _ in range(_FEW_LINES):
        peak = int(ndimage.uniform_filter1d(power, 2 * _LINE_REACH + 1, mode="constant").argmax())
        power[max(peak - _LINE_REACH, 0) : peak + _LINE_REACH + 1] = 0
    return bool(power.sum() <= _LEAST_SHARE * by_channel.sum())
