"""The total flux of a line that may have a halo, from the radial profile of its narrow-band image.

The profile is compared with a grid of shapes: a Moffat core of any size, with or without an exponential halo.
The flux is the median over that grid, each shape counted by its likelihood and its prior. A faint point
source thus keeps the small error of a point source, and a halo is counted as far as the data show it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.jit import kernel, part, uint64
from muse_empbh.stages._numerics.algebra import dot, total
from muse_empbh.stages._numerics.discs import disc_profile
from muse_empbh.stages.annotate.measure.models import WINGS_START, wings_at

Array = NDArray[np.float64]

_SIZES = np.exp(0.13 * np.sinh(np.arange(-26, 17) / 10))
"""FWHM of the cores over that of the fitted Moffat profile: from 0.42 to 1.4, and most finely spaced near
1."""
_SIZE_STEPS = np.gradient(np.log(_SIZES))
_WINGS = np.array([0.0, -0.25, -0.16, -0.1, -0.06, -0.03, -0.015, 0.02, 0.05])
"""What the cores add to the 1/β that is usual at their size. Only the first is tried with a halo."""
_WINGS_PRIOR = np.array([0.4, 0.01, 0.03, 0.06, 0.1, 0.13, 0.14, 0.09, 0.04])
"""How common each of them is. Fitted."""
_SCALES, _SCALE_PRIOR = np.geomspace(0.35, 2.9, 8), 0.42
"""Scale lengths of the halos over the typical one, and the standard deviation of their logarithm."""
_SHARES, _SHARE_PRIOR = np.linspace(0.07, 0.91, 13), (0.65, 0.18)
"""Shares of the flux in the halo, and their mean and standard deviation among Lyα emitters."""
_HALO_PRIOR = np.outer(
    np.exp(-0.5 * (np.log(_SCALES) / _SCALE_PRIOR) ** 2),
    np.exp(-0.5 * ((_SHARES - _SHARE_PRIOR[0]) / _SHARE_PRIOR[1]) ** 2),
)
_HALO_PRIOR /= _HALO_PRIOR.sum()
_WITH_HALO = 0.5
"""The prior probability of a halo. Fitted, so that points and halos are both measured without bias."""
_POINT, _RESOLVED = (0.0, 0.05), (0.35, 0.55)
"""The mean and standard deviation of ln(core / FSF) for a core that is nearly a point, and for any other."""
_POINTS = (0.75, 0.97)
"""The share of the cores that are nearly points: without a halo, and with one. Fitted."""
_MISFIT = 0.025
"""Share of the light in a ring by which a real profile differs from the nearest on the grid. Fitted."""
_HALO_ERROR = 0.06
"""Share of a halo's flux that is unknown because it is never quite exponential. Fitted."""
_SEEN = 0.95
"""The probability of a halo from which its share and scale are given."""
_NEGLIGIBLE, _FLUX_BINS = 1e-5, 2000
"""Odds, over the best, under which a shape is passed over; and bins in which the others' fluxes are
counted."""
_HOPELESS = 100
"""Loss of log-likelihood, against the best shape, that no prior makes up for."""
_RADIUS_STEP = 0.004
"""Of arcsinh(radius), in the table of the halos: under 1 % of their brightness, where that matters."""
_ONE_SIGMA = (0.159, 0.5, 0.841)
"""Quantiles: the median, and a standard deviation to each side of it."""


class Rings(NamedTuple):
    """The mean of an image in rings about a line, in spaxels."""

    radius: Array
    value: Array
    weight: Array
    """The inverse variance of ``value``."""


class Halo(NamedTuple):
    """NaN unless the data show a halo. The scale length is in spaxels."""

    share: float = np.nan
    share_error: float = np.nan
    scale: float = np.nan
    scale_error: float = np.nan


class Total(NamedTuple):
    """A flux in the image's unit."""

    flux: float
    shape_variance: float
    """The relative variance of the flux that comes from not knowing the shape."""
    halo: Halo


def total_flux(rings: Rings, size: float, fsf: float, beta: float, typical_scale: float) -> Total:
    """The flux of a line whose Moffat fit has the FWHM ``size``. The rings stand on an unknown pedestal."""
    table = _halo_table(round(fsf, 1), round(beta, 1), round(typical_scale, 1))
    flux, evidence = _fit_shapes(rings, size, fsf, beta, table)
    by_halo = np.zeros((len(_SCALES), len(_SHARES)))
    low, median, high, chance, in_halo = _weigh_shapes(flux, evidence, size / fsf, by_halo)
    if math.isnan(median):
        return Total(np.nan, 0, Halo())

    halo = Halo()
    if chance > _SEEN:
        # Half a step of the grid is the least error.
        shares = _moments(_SHARES, by_halo.sum(axis=0), np.diff(_SHARES)[0] / 2)
        log, error = _moments(
            np.log(typical_scale * _SCALES), by_halo.sum(axis=1), np.diff(np.log(_SCALES))[0] / 2
        )
        halo = Halo(*shares, np.exp(log), np.exp(log) * error)
    # A halo that might lurk under a point draws out the upper side, which counts as far as it is likely.
    error = np.divide(median - low + chance * (high - median), (1 + chance) * median)
    return Total(median, error**2 + (_HALO_ERROR * in_halo) ** 2, halo)


@kernel
def _fit_shapes(
    rings: Rings, fitted_size: float, fsf: float, beta: float, table: Array
) -> tuple[Array, Array]:
    """Each shape's best flux and log-likelihood: for each size its bare cores, then (scales, shares)."""
    radius, value, weight = rings
    shapes = len(_SIZES) * (len(_WINGS) + len(_SCALES) * len(_SHARES))
    flux, evidence = np.empty(shapes), np.empty(shapes)
    work = np.empty((len(table) + 3, len(radius)))
    root, data, core, halos = work[0], work[1], work[2], work[3:]
    for k in range(len(radius)):
        root[k], data[k] = math.sqrt(1 / (1 / weight[k] + (_MISFIT * value[k]) ** 2)), value[k]
        place = min(int(math.asinh(radius[k]) / _RADIUS_STEP + 0.5), table.shape[1] - 1)
        for scale in range(len(halos)):
            halos[scale, k] = table[scale, place]
    _whiten(data, root)
    for scale in range(len(halos)):
        _whiten(halos[scale], root)

    shape = 0
    for factor in _SIZES:
        size, on_core, core_power = factor * fitted_size, 0.0, 0.0
        usual = wings_at(size, fsf, beta)
        for change in range(len(_WINGS) - 1, -1, -1):  # the usual core comes last, and gets the halos
            wings = min(max(usual + _WINGS[change], WINGS_START[0]), WINGS_START[1])
            steep = (2.0**wings - 1) * 4 / (size * size)
            for k in range(len(radius)):
                fall = np.float32(1 + steep * radius[k] * radius[k]) ** np.float32(-1 / wings)
                core[k] = fall * (1 / wings - 1) * steep / math.pi
            _whiten(core, root)
            on_core, core_power = dot(core, data), dot(core, core)
            flux[shape + change] = on_core / core_power
            evidence[shape + change] = 0.5 * flux[shape + change] * abs(on_core)
        shape += len(_WINGS)
        for scale in range(len(halos)):
            halo = halos[scale]
            on_halo, halo_power, mixed = dot(halo, data), dot(halo, halo), dot(halo, core)
            for j in range(len(_SHARES)):
                share, rest = _SHARES[j], 1 - _SHARES[j]
                overlap = rest * on_core + share * on_halo
                flux[shape] = overlap / (
                    rest * (rest * core_power + 2 * share * mixed) + share * share * halo_power
                )
                evidence[shape] = 0.5 * flux[shape] * abs(overlap)
                shape += 1
    return flux, evidence


@part
def _whiten(profile: Array, root: Array) -> None:
    """Take out the pedestal, and multiply by the ``root`` of each ring's weight."""
    for k in range(uint64(len(root))):
        profile[k] *= root[k]
    pedestal = dot(profile, root) / dot(root, root)
    for k in range(uint64(len(root))):
        profile[k] -= pedestal * root[k]


@kernel
def _weigh_shapes(flux: Array, odds: Array, over_fsf: float, by_halo: Array) -> tuple[float, ...]:
    """The flux at `_ONE_SIGMA` or NaN, the probability of a halo, and its expected share of the flux.

    The log-likelihoods become ``odds``, and ``by_halo`` takes those of each scale and share.
    """
    best, most, shape = -np.inf, 0.0, 0
    for k in range(len(odds)):
        best = max(best, odds[k])
    for k in range(len(odds)):
        odds[k] = 0.0 if best - odds[k] > _HOPELESS else math.exp(odds[k] - best)
    for size in range(len(_SIZES)):
        point = _gaussian(math.log(over_fsf * _SIZES[size]), _POINT) * _SIZE_STEPS[size]
        resolved = _gaussian(math.log(over_fsf * _SIZES[size]), _RESOLVED) * _SIZE_STEPS[size]
        bare = (1 - _WITH_HALO) * (_POINTS[0] * point + (1 - _POINTS[0]) * resolved)
        with_halo = _WITH_HALO * (_POINTS[1] * point + (1 - _POINTS[1]) * resolved)
        for change in range(len(_WINGS)):
            odds[shape] *= bare * _WINGS_PRIOR[change]
            shape += 1
        for scale in range(len(_SCALES)):
            for share in range(len(_SHARES)):
                odds[shape] *= with_halo * _HALO_PRIOR[scale, share]
                by_halo[scale, share] += odds[shape]
                shape += 1
    whole, chance, in_halo = total(odds), 0.0, 0.0
    if not 0 < whole < np.inf:
        return np.nan, np.nan, np.nan, np.nan, np.nan
    for row in by_halo:
        chance, in_halo = chance + total(row) / whole, in_halo + dot(row, _SHARES) / whole

    low, high, counts = np.inf, -np.inf, np.zeros(_FLUX_BINS + 1)
    for k in range(len(odds)):
        most = max(most, odds[k])
    for k in range(len(odds)):
        if odds[k] > _NEGLIGIBLE * most:
            low, high = min(low, flux[k]), max(high, flux[k])
    step = (high - low) / _FLUX_BINS if high > low else 1.0
    for k in range(len(odds)):
        if odds[k] > _NEGLIGIBLE * most:
            counts[int((flux[k] - low) / step)] += odds[k]
    return (
        low + step * _quantile(counts, _ONE_SIGMA[0]),
        low + step * _quantile(counts, _ONE_SIGMA[1]),
        low + step * _quantile(counts, _ONE_SIGMA[2]),
        chance,
        in_halo,
    )


@part
def _gaussian(value: float, law: tuple[float, float]) -> float:
    return math.exp(-0.5 * ((value - law[0]) / law[1]) ** 2) / law[1]


@part
def _quantile(counts: Array, level: float) -> float:
    """The bin under which this share of the counts lies, interpolated between those that hold any."""
    below, last, last_share, level = 0.0, 0, 0.0, level * total(counts)
    for k in range(len(counts)):
        if counts[k] > 0:
            share = below + counts[k] / 2
            if share >= level:
                return last + (k - last) * (level - last_share) / (share - last_share)
            below, last, last_share = below + counts[k], k, share
    return float(last)


def _moments(values: Array, weights: Array, least_error: float) -> tuple[float, float]:
    mean = float(values @ weights / weights.sum())
    return mean, float(np.sqrt((values - mean) ** 2 @ weights / weights.sum() + least_error**2))


@lru_cache(256)
def _halo_table(fsf: float, beta: float, typical_scale: float) -> Array:
    """(scales, radii): the surface brightness of each halo."""
    coarse, fine = np.linspace(0, 5, 50), np.arange(0, 5, _RADIUS_STEP)
    logs = np.log([disc_profile(np.sinh(coarse), typical_scale * scale, fsf, beta) for scale in _SCALES])
    return np.exp([np.interp(fine, coarse, row) for row in logs])
