"""The profiles that a source's strongest line may have, and how well each fits it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._model.priors import COUNT_SLOPE, LYMAN_ALPHA, RED_SHARE, SPLIT, Axis, Priors
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.rest_lines import LIGHT_SPEED

Array = NDArray[np.float64]

HALF, SHIFTS = 32, 5
"""Channels to each side: of a profile, and of the peak within which its centre is sought."""
MARGIN = HALF + SHIFTS + 1
"""Channels without data at each end of a spectrum, so that no window reaches beyond it."""
OFFSETS = 2 * (2 * SHIFTS + 1)
"""Places of the centre, half a channel apart."""
NARROW = (15, 30, 45, 65, 95, 135, 195, 280, 450, 800)
"""These velocity dispersions, in km/s, are tried for every peak."""
_WIDTH_SCATTER, _ANY_WIDTH = 0.45, 0.004
"""Of the logarithm of a type's dispersion; and the weight of any width over that of the median."""
_DOUBLET_RATIOS = (0.8, 1.05)
"""Factors on a doublet's usual ratio, for denser and thinner gas."""
_SKEWS = (0.25, 0.7)
"""Of Lyα: (red − blue) / (red + blue) of the half-widths, before the instrument blurs them."""
_BLUE_PEAKS, _DOUBLE = tuple(itertools.product((280, 400, 550, 750), (0.2, 0.6))), 0.3
"""How far its blue peak lies in km/s, with its height over the red one's; and how often it has one."""
_WAVELENGTH_STEP = 0.03
"""In the logarithm. One set of profiles serves this range, over which a doublet barely changes."""
_MISFIT, _MISFIT_TAIL = 5.0, 2.0
"""The loss of log-likelihood, against the best profile, beyond which it grows only as this many times its own
logarithm: a neighbouring line or odd kinematics may be the cause, and the other lines must still decide."""


class Shapes(NamedTuple):
    """Profiles of unit flux, in families: single lines, each close doublet, and Lyα."""

    profiles: Floats
    """(ranges, 2, taps, shapes): centred on a channel, and half a channel above it."""
    range_of: NDArray[np.intp]
    """For each channel."""
    family: NDArray[np.intp]
    """For each line, the family of its shapes."""
    dispersion: Array
    prior: Floats
    """(families, types, shapes). It sums to 1 over each family's own shapes, and is 0 for the others."""


class ShapeFits(NamedTuple):
    """For each peak, and then for each family of shapes. The means are over its shapes and places."""

    snr: Array
    """That of the best shape of all."""
    trust: Array
    """How much a gain in χ² / 2 counts at that S/N."""
    any_shape: Array
    """The mean likelihood of all the shapes, over that of the best."""
    evidence: Array
    """(peaks, families, types): the same, with each type's prior."""
    offset: Array
    """The mean centre, in channels from the peak."""
    offset_error: Array
    dispersion: Array
    flux: Array
    error: Array


class _Shape(NamedTuple):
    dispersion: float
    weight: float
    peaks: list[tuple[float, float, float]]
    """The velocity, height and skew of each."""


def _doublets(widths: Sequence[float], split: float, red_share: float) -> list[_Shape]:
    if not split:
        return [_Shape(width, 1, [(0, 1, 0)]) for width in widths]
    return [
        _Shape(width, 1, [(-split / 2, 1, 0), (split / 2, factor * red_share / (1 - red_share), 0)])
        for width in widths
        for factor in _DOUBLET_RATIOS
    ]


def _lyman_alpha(widths: Sequence[float]) -> list[_Shape]:
    single = [_Shape(w, (1 - _DOUBLE) / len(_SKEWS), [(0, 1, skew)]) for w in widths[1:] for skew in _SKEWS]
    weight, skew = _DOUBLE / len(_BLUE_PEAKS), sum(_SKEWS) / len(_SKEWS)
    return single + [
        _Shape(width, weight, [(0, 1, skew), (-distance, height, -skew)])
        for width in widths[2:7]
        for distance, height in _BLUE_PEAKS
    ]


def make_shapes(priors: Priors, axis: Axis, widths: Sequence[float] = NARROW) -> Shapes:
    """The shapes with these velocity dispersions, in km/s, as the cube's channels sample them."""
    pairs = zip((SPLIT * LIGHT_SPEED).tolist(), RED_SHARE.tolist(), strict=True)
    keys = [None if line == LYMAN_ALPHA else pair for line, pair in enumerate(pairs)]
    families = {key: _doublets(widths, *key) if key else _lyman_alpha(widths) for key in dict.fromkeys(keys)}
    shapes = [shape for family in families.values() for shape in family]
    member = np.repeat(np.eye(len(families)), [len(family) for family in families.values()], axis=1)
    dispersion = np.array([shape.dispersion for shape in shapes]) / LIGHT_SPEED
    usual = np.exp(-0.5 * (np.log(dispersion / priors.dispersion[:, None]) / _WIDTH_SCATTER) ** 2)
    prior = member[:, None] * (usual + _ANY_WIDTH) * [shape.weight for shape in shapes]
    prior /= prior.sum(axis=2, keepdims=True)

    _, range_of = np.unique(
        (axis.log_wavelength - axis.log_wavelength[0]) // _WAVELENGTH_STEP, return_inverse=True
    )
    speed, blur = (
        (np.bincount(range_of, values) / np.bincount(range_of))[:, None, None]
        for values in (axis.step * LIGHT_SPEED, axis.lsf)
    )
    channels = np.arange(-HALF, HALF + 1) - np.array([[0], [0.5]])
    profiles = np.zeros((len(speed), len(shapes), *channels.shape))
    for profile, shape in zip(profiles.swapaxes(0, 1), shapes, strict=True):
        for velocity, height, skew in shape.peaks:
            distance = channels - velocity / speed
            sigma = np.hypot(blur, shape.dispersion * (1 + skew * np.sign(distance)) / speed)
            profile += height * np.exp(-0.5 * np.minimum((distance / sigma) ** 2, 30))
    by_tap = np.moveaxis(profiles / profiles.sum(axis=3, keepdims=True), 1, 3)
    family = np.array([list(families).index(key) for key in keys])
    return Shapes(
        np.ascontiguousarray(by_tap, np.float32), range_of, family, dispersion, prior.astype(np.float32)
    )


def fit_shapes(
    shapes: Shapes, signal: Floats, weight: Floats, channel: NDArray[np.intp]
) -> tuple[Floats, Floats]:
    """Each shape's S/N and flux error at each place, as (peaks, `OFFSETS`, shapes).

    ``signal`` is the flux over its variance, in the `MARGIN` channels on each side of each peak.
    """
    total, power = np.empty((2, len(channel), OFFSETS, len(shapes.dispersion)), np.float32)
    windows = [
        sliding_window_view(values[:, 1:-1], 2 * HALF + 1, axis=1).copy() for values in (signal, weight)
    ]
    for index in np.unique(shapes.range_of[channel]):
        rows = np.flatnonzero(shapes.range_of[channel] == index)
        for half, profiles in enumerate(shapes.profiles[index]):
            total[rows, half::2] = windows[0][rows] @ profiles
            power[rows, half::2] = windows[1][rows] @ profiles**2
    error = np.sqrt(reciprocal(power))
    return total * error, error


def weigh_shapes(shapes: Shapes, snr: Floats, error: Floats, unit: Array, trusted_snr: float) -> ShapeFits:
    """Sum the likelihood of the fits, each with its flux summed over the counts of sources.

    ``unit`` is a typical error. Above ``trusted_snr``, a real line's departures from all of our shapes
    outweigh the noise.
    """
    squares = np.square(np.maximum(snr, 0))
    top = squares.max(axis=1, keepdims=True)
    best = top.max(axis=2, keepdims=True)
    trust = 1 / (1 + best / np.float32(trusted_snr**2))
    misfit = trust * (best - top) / 2
    misfit = np.minimum(
        misfit, _MISFIT + _MISFIT_TAIL * np.log1p(np.maximum(misfit - _MISFIT, 0) / _MISFIT_TAIL)
    )
    rarity = np.float32(COUNT_SLOPE) * np.log(
        np.maximum(error / unit.astype(np.float32)[:, None, None], 1e-3)
    )
    likelihood = np.exp(-np.minimum(misfit + trust / 2 * (top - squares) + rarity, 50)) * (snr > 0)

    by_shape, (families, kinds, _) = likelihood.sum(axis=1), shapes.prior.shape
    evidence = (by_shape[:, None] @ shapes.prior.reshape(families * kinds, -1).T).reshape(-1, families, kinds)
    offsets = (np.arange(OFFSETS) / 2 - SHIFTS).astype(np.float32)
    weighted = likelihood * error
    terms = [offsets @ likelihood, offsets**2 @ likelihood, by_shape * np.log(shapes.dispersion)]
    terms += [(weighted * snr).sum(axis=1), weighted.sum(axis=1)]
    sums = (np.stack(terms, axis=1) @ shapes.prior.mean(axis=1, dtype=float).T).swapaxes(0, 1)
    offset, square, log_dispersion, flux, mean_error = sums * reciprocal(evidence.mean(axis=2, dtype=float))
    return ShapeFits(
        np.sqrt(best[:, 0, 0], dtype=float),
        trust[:, 0, 0].astype(float),
        by_shape.mean(axis=1, dtype=float),
        evidence.astype(float),
        offset,
        np.sqrt(np.maximum(square - offset**2, 0)),
        np.exp(np.minimum(log_dispersion, np.log(shapes.dispersion.max()))),
        flux,
        mean_error,
    )
