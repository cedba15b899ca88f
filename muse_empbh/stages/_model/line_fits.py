"""The lines of each source: the shape of those that were detected, and the flux of all.

A detected line is first described without regard to what it is: by a Gaussian, a skewed one, and two peaks.
Each source's strongest line is then fitted as what it is, and gives the others their redshift and width.
"""

from typing import NamedTuple

import numpy as np

from muse_empbh.stages._model.least_squares import Prior
from muse_empbh.stages._model.line_profile import (
    CENTRE,
    FLUX,
    LEVEL,
    LOG_SIGMA,
    OFFSET,
    PARAMETERS,
    SHARE,
    SKEW,
)
from muse_empbh.stages._model.records import Array, Lines, Mask, Rows, put, take
from muse_empbh.stages._model.windows import HALVES, Found, Partners, Windows
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA

_VISIBLE = 3.0
"""A line with less than this S/N, of either sign, keeps the centre and width that it was given."""
_WIDTH_SPREAD, _NARROWEST = 0.7, 0.4
"""The prior spread of ln(width), which is a factor of 2, and the least σ in channels."""
_SKEW_SPREAD, _MOST_SKEW = 0.7, 0.9
"""The prior spread of the asymmetry, and its bound."""
_FURTHEST, _SAME_LINE = 900, 600
"""A second peak is sought within this many km/s. It adds to the flux within that many, or if the line is
Lyα."""
_HINT, _SECOND_PEAK = 2.5, 16
"""A second peak is tried if it has this S/N, and kept if it lowers χ² by that much."""
_LYMAN_SKEW = 0.35, 0.3
"""The prior mean and spread of the asymmetry of Lyα."""
_BLUE_SHARE, _BLUE_OFFSET = (0.03, 0.12), (-450, 120)
"""The same of the share of its flux in a blue peak, and of that peak's distance in km/s."""
_DOUBLET_SPREAD = 0.07
"""The share of a doublet's red member varies by this much with the density of the gas."""
_ALIKE = 20, 0.12
"""Two lines of one source differ by about this many km/s in velocity, and by that share in width."""
_ROUNDS = 3
"""Lines that overlap are fitted this often, each with the others' latest models subtracted."""


class Shapes(NamedTuple):
    """A detected line, whatever it is. The values are NaN if it is too faint."""

    centre: Array
    centre_error: Array
    width: Array
    width_error: Array
    asymmetry: Array
    asymmetry_error: Array
    separation: Array
    separation_error: Array


class Fluxes(NamedTuple):
    """A line, as what it is taken to be."""

    flux: Array
    variance: Array
    level: Array
    """The continuum under it, and for Lyα that on its red side."""
    level_error: Array
    centre: Array
    """That of its main peak, or the middle of a doublet."""
    centre_error: Array
    """It is NaN where the centre was not fitted."""
    sigma: Array
    sigma_error: Array
    coverage: Array
    crowded: Mask
    at_bound: Mask


def fit_lines(
    spectra: np.ndarray, lines: Lines, partners: Partners, speed: Array, lags: Array
) -> tuple[Shapes, Fluxes]:
    """``speed`` is the width of a channel at each line in km/s, and ``lags`` the correlation of the noise."""
    windows, count = Windows(spectra, lines, partners, lags), len(lines.site)
    guess = np.zeros((count, PARAMETERS))
    guess[:, CENTRE], guess[:, LOG_SIGMA] = lines.peak, np.log(lines.width / FWHM_PER_SIGMA)
    windows.half[:] = _half_for(lines.width)
    listed = np.flatnonzero(lines.listed)
    first = windows.fit(listed, Prior.about(guess[listed]))
    windows.values[listed] = first.values
    # A line that is far wider than the guess makes its own baseline look rough.
    seen = listed[first.flux**2 * first.roughness > _VISIBLE**2 * first.flux_variance]
    windows.values[np.setdiff1d(listed, seen), FLUX] = 0

    shapes = Shapes(*np.full((len(Shapes._fields), count), np.nan))
    overlapping = np.isin(np.arange(count), partners.own[np.isin(partners.other, seen)])
    put(shapes, seen, _describe(windows, seen, guess[seen], overlapping[seen], speed[seen]))

    described, is_seen = windows.values.copy(), np.isin(np.arange(count), seen)
    leads = np.flatnonzero(lines.lead == np.arange(count))
    others, found = np.setdiff1d(np.arange(count), leads), Found.blank(count)
    again = np.ones(count, bool)
    for _ in range(_ROUNDS):
        for rows in (leads[again[leads]], others[again[others]]):
            prior = _prior(rows, lines, np.where(is_seen[:, None], described, guess), found, shapes, speed)
            windows.half[rows] = np.maximum(
                windows.half[rows], _half_for(FWHM_PER_SIGMA * np.exp(prior.mean[:, LOG_SIGMA]))
            )
            put(found, rows, windows.fit(rows, prior))
            windows.values[rows] = found.values[rows]
            windows.values[
                rows[~(found.flux[rows] > _VISIBLE * np.sqrt(found.flux_variance[rows]))], FLUX
            ] = 0
        # Only a line that another reaches into, or whose strongest line has moved, changes in the next round.
        reach = _VISIBLE * np.exp(windows.values[:, LOG_SIGMA]) + np.abs(windows.values[:, OFFSET])
        own, other = (rows[windows.values[partners.other, FLUX] != 0] for rows in partners[:2])
        close = np.abs(windows.values[own, CENTRE] - windows.values[other, CENTRE]) < 2 * (
            reach[own] + reach[other]
        )
        again = np.isin(np.arange(count), own[close | ~lines.listed[other]])

    values, errors, fitted = found.values, found.errors, np.where(is_seen, 1, np.nan)
    sigma, known = np.exp(values[:, LOG_SIGMA]), np.where(np.isfinite(found.flux), 1, np.nan)
    return shapes, Fluxes(
        flux=found.flux,
        variance=found.flux_variance,
        level=known * values[:, LEVEL],
        level_error=known * errors[:, LEVEL],
        centre=values[:, CENTRE] + lines.split / 2,
        centre_error=fitted * errors[:, CENTRE],
        sigma=sigma,
        sigma_error=fitted * sigma * errors[:, LOG_SIGMA],
        coverage=found.coverage,
        crowded=found.crowded,
        at_bound=found.at_bound,
    )


def _half_for(fwhm: Array) -> Rows:
    return HALVES[np.searchsorted(HALVES, 3.5 * fwhm).clip(max=len(HALVES) - 1)]


def _loose(mean: Array, half: Rows) -> Prior:
    """A prior that frees the centre and the width."""
    prior, shift = Prior.about(mean), np.maximum(FWHM_PER_SIGMA * np.exp(mean[:, LOG_SIGMA]), 3)
    prior.free(CENTRE, shift, mean[:, CENTRE] - shift, mean[:, CENTRE] + shift)
    prior.free(LOG_SIGMA, _WIDTH_SPREAD, np.minimum(np.log(_NARROWEST), mean[:, LOG_SIGMA]), np.log(half / 4))
    return prior


def _describe(windows: Windows, rows: Rows, guess: Array, overlapping: Mask, speed: Array) -> Shapes:
    """Fit a Gaussian, a skewed one and two peaks, and leave the best of them in ``windows``."""
    gaussian, again = windows.fit(rows, _loose(guess, windows.half[rows])), np.ones(len(rows), bool)
    for _ in range(_ROUNDS):
        windows.values[rows] = gaussian.values
        # A line that is much wider than the guess had its own wings left out, and may need a longer window.
        log_sigma = gaussian.values[:, LOG_SIGMA]
        wider = log_sigma - 2 * gaussian.errors[:, LOG_SIGMA] > guess[:, LOG_SIGMA] + _WIDTH_SPREAD / 2
        guess[wider], again = gaussian.values[wider], wider | overlapping
        windows.half[rows[wider]] = _half_for(FWHM_PER_SIGMA * np.exp(log_sigma[wider]))
        put(gaussian, again, windows.fit(rows[again], _loose(guess[again], windows.half[rows[again]])))

    prior = _loose(gaussian.values, windows.half[rows])
    prior.free(SKEW, _SKEW_SPREAD, -_MOST_SKEW, _MOST_SKEW)
    single = windows.fit(rows, prior, _FURTHEST / speed)

    tried = np.flatnonzero(single.hint_snr > _HINT)
    double = _two_peaks(
        windows, rows[tried], take(single, tried), take(gaussian, tried), guess[tried], speed[tried]
    )
    sigma, share, offset = np.exp(double.values[:, LOG_SIGMA]), *double.values[:, [SHARE, OFFSET]].T
    # Two Gaussians have a dip between them only if they lie further apart than this.
    dips = np.abs(offset) > sigma * (1 + double.values[:, SKEW] * np.sign(offset)) * (
        2 + np.abs(np.log(share / (1 - share))) / 1.5
    )
    kept = dips & (single.cost[tried] - double.cost > _SECOND_PEAK) & ~double.at_bound
    separation, separation_error = np.full((2, len(rows)), np.nan)
    separation[tried[kept]], separation_error[tried[kept]] = np.abs(offset[kept]), double.errors[kept, OFFSET]
    put(single, tried[kept], take(double, kept))
    windows.values[rows] = single.values

    width = FWHM_PER_SIGMA * np.exp(gaussian.values[:, LOG_SIGMA])
    return Shapes(
        gaussian.values[:, CENTRE],
        gaussian.errors[:, CENTRE],
        width,
        width * gaussian.errors[:, LOG_SIGMA],
        single.values[:, SKEW],
        single.errors[:, SKEW],
        separation,
        separation_error,
    )


def _two_peaks(
    windows: Windows, rows: Rows, single: Found, gaussian: Found, guess: Array, speed: Array
) -> Found:
    """The first peak starts at the line's voxel, and the second where one peak leaves the most light."""
    mean, second = guess.copy(), single.values[:, CENTRE] + single.hint
    # Where one wide peak has covered both, the light that is left may be the first's.
    mirrored = np.abs(second - guess[:, CENTRE]) < 2
    second[mirrored] = (2 * gaussian.values[:, CENTRE] - guess[:, CENTRE])[mirrored]
    mean[:, OFFSET], mean[:, SHARE] = second - guess[:, CENTRE], 0.3
    mean[:, LOG_SIGMA] = np.log(
        np.clip(np.abs(mean[:, OFFSET]) / 4, 1, np.exp(single.values[:, LOG_SIGMA]) + 1)
    )
    prior = _loose(mean, windows.half[rows])
    prior.free(SKEW, _SKEW_SPREAD, -_MOST_SKEW, _MOST_SKEW)
    prior.free(SHARE, 0.5, 0.02, 0.9)
    prior.free(OFFSET, 3, -_FURTHEST / speed, _FURTHEST / speed)
    return windows.fit(rows, prior, _FURTHEST / speed)


def _prior(rows: Rows, lines: Lines, described: Array, found: Found, shapes: Shapes, speed: Array) -> Prior:
    """What is known of some lines as what they are. ``found`` holds the strongest lines, if these are not."""
    own, lead, mean, lsf = take(lines, rows), lines.lead[rows], described[rows].copy(), lines.lsf
    seen, doublet, lyman = np.isfinite(shapes.centre[rows]), own.split > 0, own.lyman_alpha
    two_peaks = (
        (mean[:, SHARE] > 0) & ~doublet & (lyman | (np.abs(mean[:, OFFSET]) * speed[rows] < _SAME_LINE))
    )
    mean[~two_peaks, SHARE:] = 0
    mean[:, SKEW] = np.where(two_peaks, mean[:, SKEW], np.where(lyman, _LYMAN_SKEW[0], 0))
    plain = seen & ~lyman & (described[rows, SHARE] == 0)
    mean[plain, CENTRE] = shapes.centre[rows[plain]]

    # A line follows the strongest, unless its own Gaussian clearly has another width or velocity.
    shift = (
        (found.values[lead, CENTRE] + lines.split[lead] / 2 - lines.centre[lead]) * speed[lead] / speed[rows]
    )
    dispersion = (np.exp(2 * found.values[lead, LOG_SIGMA]) - lsf[lead] ** 2) * speed[lead] ** 2
    variance = np.maximum(lsf[rows] ** 2 + dispersion / speed[rows] ** 2, (0.7 * lsf[rows]) ** 2)
    # Scattering widens Lyα alone, so it says nothing of the others' width.
    variance = np.where(lines.lyman_alpha[lead], (own.width / FWHM_PER_SIGMA) ** 2, variance)
    alone = np.sqrt(np.maximum((shapes.width[rows] / FWHM_PER_SIGMA) ** 2 - own.split**2 / 4, _NARROWEST**2))
    spread = np.hypot(shapes.width_error[rows] / shapes.width[rows], _ALIKE[1])
    offset = np.abs(shapes.centre[rows] - own.centre - shift) - own.split / 2
    differs = np.abs(np.log(alone / np.sqrt(variance))) > 3 * spread
    differs |= offset > np.hypot(np.sqrt(variance), 3 * shapes.centre_error[rows])
    follows = (lead != rows) & ~differs & ~(seen & lyman)
    mean[:, LOG_SIGMA] = np.where(seen & doublet, np.log(np.maximum(alone, lsf[rows])), mean[:, LOG_SIGMA])
    mean[follows, LOG_SIGMA] = np.log(variance + ~seen * own.blur**2)[follows] / 2
    mean[seen & doublet, CENTRE] = own.centre[seen & doublet]
    mean[follows, CENTRE] = (own.centre + shift)[follows]
    mean[doublet, CENTRE] -= own.split[doublet] / 2
    mean[doublet, SHARE], mean[doublet, OFFSET] = own.red_share[doublet], own.split[doublet]
    blue = seen & lyman & ~two_peaks
    mean[blue, SHARE], mean[blue, OFFSET] = _BLUE_SHARE[0], _BLUE_OFFSET[0] / speed[rows[blue]]

    prior = _loose(mean, np.full(len(rows), HALVES[-1]))
    leeway = np.hypot(own.blur, _ALIKE[0] / speed[rows] + 0.2 * np.sqrt(variance))
    prior.spread[follows, CENTRE] = leeway[follows]
    prior.spread[follows, LOG_SIGMA] = _ALIKE[1]
    prior.free(SKEW, (lyman | two_peaks) * _LYMAN_SKEW[1], -_MOST_SKEW, _MOST_SKEW)
    prior.free(
        SHARE, np.select([doublet, lyman | two_peaks], [_DOUBLET_SPREAD, _BLUE_SHARE[1]], 0), -0.5, 0.95
    )
    prior.free(OFFSET, (lyman | two_peaks) * _BLUE_OFFSET[1] / speed[rows])
    prior.spread[~seen] = 0
    return prior
