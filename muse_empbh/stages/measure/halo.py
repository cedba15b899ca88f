"""The total flux of a line that may have a halo, from the radial profile of its narrow-band image.

The profile is compared with a grid of shapes: a Moffat core of any size, with or without an exponential halo.
The flux is the median over that grid, each shape counted by its likelihood and its prior. A faint point
source thus keeps the small error of a point source, and a halo is counted as far as the data show it.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.jit import kernel, uint64
from muse_empbh.stages._numerics.discs import disc_profile
from muse_empbh.stages.measure.models import WINGS_START, wings_at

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
    sizes, weight = size * _SIZES, rings.weight / (1 + rings.weight * (_MISFIT * rings.value) ** 2)
    wings = np.clip(wings_at(sizes, fsf, beta) + _WINGS[:, None], *WINGS_START)[..., None].astype(np.float32)
    steep = (2**wings - 1) * 4 / sizes[:, None].astype(np.float32) ** 2
    cores = np.exp(-np.log(1 + steep * rings.radius.astype(np.float32) ** 2) / wings) * (
        (1 / wings - 1) * steep / np.pi
    )
    table = _halo_table(round(fsf, 1), round(beta, 1), round(typical_scale, 1))
    halos = table[
        :, np.minimum(np.rint(np.arcsinh(rings.radius) / _RADIUS_STEP).astype(int), table.shape[1] - 1)
    ]
    cores, halos, data = (
        (a - (a @ weight)[..., None] / weight.sum()) * np.sqrt(weight)
        for a in (cores.reshape(-1, len(weight)), halos, rings.value)
    )

    # The shapes are each core alone, then a table of (sizes, scales, shares).
    products = cores @ data, (cores**2).sum(1), halos @ data, (halos**2).sum(1), cores[: len(sizes)] @ halos.T
    flux, evidence = np.empty((2, len(cores) + products[-1].size * len(_SHARES)))
    _fit_shapes(*products, _SHARES, flux, evidence)
    odds = np.exp(evidence - evidence.max()) * _prior(np.log(sizes / fsf))
    odds /= odds.sum()
    if not np.isfinite(odds[0]):
        return Total(np.nan, 0, Halo())

    likely = odds > _NEGLIGIBLE * odds.max()
    low, median, high = _quantiles(flux[likely], odds[likely])
    halo, by_halo = Halo(), odds[len(cores) :].reshape(len(sizes), len(_SCALES), -1).sum(axis=0)
    if by_halo.sum() > _SEEN:
        # Half a step of the grid is the least error.
        shares = _moments(_SHARES, by_halo.sum(axis=0), np.diff(_SHARES)[0] / 2)
        log, error = _moments(
            np.log(typical_scale * _SCALES), by_halo.sum(axis=1), np.diff(np.log(_SCALES))[0] / 2
        )
        halo = Halo(*shares, np.exp(log), np.exp(log) * error)
    # A halo that might lurk under a point draws out the upper side, which counts as far as it is likely.
    error = (median - low + by_halo.sum() * (high - median)) / (1 + by_halo.sum()) / median
    return Total(median, error**2 + (_HALO_ERROR * by_halo.sum(axis=0) @ _SHARES) ** 2, halo)


@kernel
def _fit_shapes(
    on_core: Array,
    core_power: Array,
    on_halo: Array,
    halo_power: Array,
    mixed: Array,
    shares: Array,
    flux: Array,
    evidence: Array,
) -> None:
    """Each shape's best flux and log-likelihood, from the products of its parts and the data."""
    for k in range(len(on_core)):
        flux[k] = on_core[k] / core_power[k]
        evidence[k] = 0.5 * flux[k] * abs(on_core[k])
    for core in range(len(mixed)):
        for scale in range(len(on_halo)):
            first = uint64(len(on_core) + (core * len(on_halo) + scale) * len(shares))
            for j in range(uint64(len(shares))):
                share = shares[j]
                overlap = (1 - share) * on_core[core] + share * on_halo[scale]
                power = (1 - share) ** 2 * core_power[core] + share**2 * halo_power[scale]
                flux[first + j] = overlap / (power + 2 * share * (1 - share) * mixed[core, scale])
                evidence[first + j] = 0.5 * flux[first + j] * abs(overlap)


def _prior(log_size: Array) -> Array:
    """The prior probability of each shape, up to a factor."""
    point, resolved = (_bell(log_size, *law) / law[1] * _SIZE_STEPS for law in (_POINT, _RESOLVED))
    bare, in_halo = (share * point + (1 - share) * resolved for share in _POINTS)
    return np.append((1 - _WITH_HALO) * np.outer(_WINGS_PRIOR, bare), np.outer(in_halo, _halo_prior()))


@cache
def _halo_prior() -> Array:
    halos = np.outer(_bell(np.log(_SCALES), 0, _SCALE_PRIOR), _bell(_SHARES, *_SHARE_PRIOR))
    return _WITH_HALO * halos / halos.sum()


def _bell(values: Array, mean: float, sigma: float) -> Array:
    return np.exp(-0.5 * ((values - mean) / sigma) ** 2)


def _quantiles(values: Array, weights: Array) -> Array:
    low, step = values.min(), np.ptp(values) / _FLUX_BINS or 1
    counts = np.bincount(((values - low) / step).astype(int), weights)
    used = np.flatnonzero(counts)
    return low + step * np.interp(_ONE_SIGMA, (np.cumsum(counts) - counts / 2)[used] / counts.sum(), used)


def _moments(values: Array, weights: Array, least_error: float) -> tuple[float, float]:
    mean = float(values @ weights / weights.sum())
    return mean, float(np.sqrt((values - mean) ** 2 @ weights / weights.sum() + least_error**2))


@lru_cache(256)
def _halo_table(fsf: float, beta: float, typical_scale: float) -> Array:
    """(scales, radii): the surface brightness of each halo."""
    coarse, fine = np.linspace(0, 5, 50), np.arange(0, 5, _RADIUS_STEP)
    logs = np.log([disc_profile(np.sinh(coarse), typical_scale * scale, fsf, beta) for scale in _SCALES])
    return np.exp([np.interp(fine, coarse, row) for row in logs])
