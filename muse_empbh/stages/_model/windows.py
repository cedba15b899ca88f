"""The fit of each line in its own window of a spectrum, with the other lines' latest models subtracted."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.scratch import release_pages
from muse_empbh.stages._model import line_profile
from muse_empbh.stages._model.least_squares import Fit, Prior, fit_many, with_residual
from muse_empbh.stages._model.line_profile import CENTRE, FLUX, LEVEL, LOG_SIGMA, OFFSET, SHARE, SKEW, SLOPE
from muse_empbh.stages._model.records import Array, Lines, Mask, Rows, batches, put
from muse_empbh.stages._numerics.profiles import smooth_variance
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, reciprocal, row_median

HALVES = np.array([64, 192, 576])
"""The channels that a window may have on each side. The first makes its baseline add 4 % to a flux's
error."""
_OWN_SIGMAS, _OWN_CHANNELS = 3.5, 1.5
"""A line owns the channels within this many σ, and that many channels more, of each of its peaks."""
_SUMMED_SIGMAS, _SUMMED_CHANNELS = 2.5, 0.5
"""A line of unknown width is summed over this shorter reach, which adds a quarter to the error of a fit."""
_OTHER_LINE = 4.0
"""Three channels that together stand out by this many times the scatter hold something else."""
_TRUSTED_SNR = 200
"""A line counts as if it had no more than this S/N, since no real one follows the model more closely."""
_ROUGH = 1.3
"""A baseline that scatters this many times more than noise does has features, and they count as noise."""
_MISFIT = fitted("spectrum.misfit")
"""The model misses about this share of a detected line's flux."""
_BATCH = 60_000
"""So many channels are fitted together."""


class Partners(NamedTuple):
    """The pairs in which the line ``other`` reaches into the window of ``own``, by rising ``own``."""

    own: Rows
    other: Rows
    leak: Array
    """The share of the other's flux that this spectrum gets, which is 1 within one spectrum."""


class Found(NamedTuple):
    """The outcome of some fits."""

    values: Array
    errors: Array
    cost: Array
    at_bound: Mask
    flux: Array
    """The fitted flux, and what the residuals add to it."""
    flux_variance: Array
    roughness: Array
    """The factor by which the features of the baseline have raised that variance."""
    coverage: Array
    """The share of the line that falls on channels with data."""
    crowded: Mask
    """Whether another line, listed or not, reaches into its own channels."""
    hint: Array
    """The offset from its centre of the highest peak that is left within ``spared`` channels."""
    hint_snr: Array

    @classmethod
    def blank(cls, count: int) -> "Found":
        """Zeros, for `put` to fill in."""
        kinds = (bool if name in ("at_bound", "crowded") else float for name in cls._fields[2:])
        return cls(*np.zeros((2, count, line_profile.PARAMETERS)), *(np.zeros(count, kind) for kind in kinds))


class Windows:
    """Holds each line's latest parameters, in ``values``, and the half-length of its window."""

    def __init__(self, spectra: Floats, lines: Lines, partners: Partners, lags: Array) -> None:
        self._spectra, self._lines, self._partners, self._lags = spectra, lines, partners, lags
        self.values = np.zeros((len(lines.site), line_profile.PARAMETERS))
        self.half = np.full(len(lines.site), HALVES[0])

    def fit(self, rows: Rows, prior: Prior, spared: Array | float = 0.0) -> Found:
        """Fit some lines. Their flux and baseline are always free, and ``prior`` gives the rest.

        Whatever stands out beyond a line's own channels, and beyond ``spared`` from its centre, is left out.
        """
        shape, spared = prior.mean.shape, np.broadcast_to(spared, len(rows))
        found = Found.blank(len(rows))
        # A fit that frees only the first few parameters is much quicker.
        free = np.select([prior.spread[:, SHARE] > 0, prior.spread[:, SKEW] > 0], [shape[1], SKEW + 1], SKEW)
        free[~prior.spread[:, CENTRE:].any(axis=1)] = CENTRE
        for kind in batches(self.half[rows] * 10 + free, len(rows)):
            for part in np.array_split(kind, 1 + len(kind) * 2 * self.half[rows[kind[0]]] // _BATCH):
                put(found, part, self._fit(rows[part], prior.take(part), free[part[0]], spared[part]))
        return found

    def _fit(self, rows: Rows, prior: Prior, free: int, spared: Array) -> Found:
        middle, half = np.rint(prior.mean[:, CENTRE]).astype(np.intp), self.half[rows[0]]
        steps = np.broadcast_to(np.arange(-half, half + 1, dtype=np.float32), (len(rows), 2 * half + 1))
        data, weight, others = self._cut(rows, middle, steps)
        for values in (prior.mean, prior.low, prior.high):
            values[:, CENTRE] -= middle
        # The forest absorbs the continuum on the blue side of Lyα, so there the baseline has a step.
        ramp = np.where(self._lines.lyman_alpha[rows, None], np.minimum(np.sign(steps), 0), steps / half)
        ramp = ramp.astype(np.float32)

        def evaluate(values: Array, some: Rows, count: int) -> tuple[Floats, Floats]:
            full = np.hstack([values, prior.mean[some, values.shape[1] :]])
            return line_profile.evaluate(full, steps[some], ramp[some], count)

        def solve(count: int, trust: Floats) -> Fit:
            own = Prior(*(values[:, :count] for values in prior))
            return fit_many(lambda v, some: evaluate(v, some, count), data, trust, own, count == CENTRE)

        level = np.nan_to_num(row_median(np.where(weight > 0, data, np.nan)))
        scale = 1e3 * (np.abs(data).max(axis=1) + np.sqrt(reciprocal(weight.max(axis=1))))
        prior.mean[:, :CENTRE] = np.outer(level, [0, 1, 0])
        prior.spread[:, :CENTRE] = scale[:, None] * [half, 1, 1]
        own = _own_channels(prior.mean, steps)
        beside = ~own & (np.abs(steps) > spared[:, None])
        first = solve(
            CENTRE, weight * ~_outliers(data - level[:, None].astype(np.float32), weight, beside)[0]
        )
        odd, scatter = _outliers(data - first.model, weight, beside)

        prior.mean[:, :CENTRE] = first.values
        correlated = smooth_variance(np.exp(prior.mean[:, LOG_SIGMA]), self._lags)
        roughness = np.where(scatter > _ROUGH, scatter**2, 1)
        weight = (weight * ~odd / (correlated * roughness)[:, None]).astype(np.float32)
        tempering = 1 / (1 + (first.values[:, FLUX] * reciprocal(first.errors[:, FLUX]) / _TRUSTED_SNR) ** 2)
        fit = solve(free, weight * tempering[:, None].astype(np.float32))

        values, errors = prior.mean.copy(), np.zeros(prior.mean.shape)
        values[:, :free], errors[:, :free] = fit.values, fit.errors
        errors[:, LEVEL : SLOPE + 1] *= np.sqrt(tempering)[:, None]
        own, residual, shape = _own_channels(values, steps), data - fit.model, fit.jacobian[:, FLUX]
        excess, noise = ((own & (weight > 0)) * terms for terms in (residual, reciprocal(weight)))
        misfit = (free > CENTRE) * (_MISFIT * values[:, FLUX]) ** 2
        added, doubt = with_residual(excess.sum(axis=1, dtype=float), noise.sum(axis=1, dtype=float), misfit)
        coverage = (shape * (weight > 0)).sum(axis=1) * reciprocal(shape.sum(axis=1))
        variance = errors[:, FLUX] ** 2 + doubt
        # Where no line of a source was seen, nothing gives the width, and a fit of the wrong one is biased.
        if (summed := ~self._lines.listed[self._lines.lead[rows]]).any():
            box = _own_channels(values, steps, _SUMMED_SIGMAS, _SUMMED_CHANNELS) & (weight > 0)
            added[summed], variance[summed] = (
                part[summed] for part in _plain_sum(fit, residual, weight, box)
            )
        known = np.where(errors[:, FLUX] < 0.1 * prior.spread[:, FLUX], 1, np.nan) * np.where(
            coverage > 0.02, 1, np.nan
        )

        hints = _three_channels(residual, weight) * (
            np.abs(steps - values[:, CENTRE, None]) <= spared[:, None]
        )
        near = ndimage.binary_dilation(own, [[True] * 3])
        crowded = (near & odd).any(axis=1) | (
            (own * np.abs(others)).sum(axis=1) > 0.02 * np.abs(values[:, FLUX])
        )
        hint = hints.argmax(axis=1) - half - values[:, CENTRE]
        values[:, CENTRE] += middle
        return Found(
            values=values,
            errors=errors,
            cost=fit.cost,
            at_bound=np.sum(fit.at_bound, axis=1) > 0,
            flux=known * (values[:, FLUX] + added),
            flux_variance=known * variance,
            roughness=roughness,
            coverage=coverage,
            crowded=crowded,
            hint=hint,
            hint_snr=hints.max(axis=1),
        )

    def _cut(self, rows: Rows, middle: Rows, steps: Floats) -> tuple[Floats, Floats, Floats]:
        """The windows without the other lines, their weights, and the light of those lines."""
        channels, site = middle[:, None] + steps.astype(np.intp), self._lines.site[rows, None]
        inside = channels.clip(0, self._spectra.shape[2] - 1)
        data, weight = self._spectra[site, 0, inside], self._spectra[site, 1, inside] * (inside == channels)
        release_pages()

        place = np.full(len(self.values), -1)
        place[rows] = np.arange(len(rows))
        own, other, leak = self._partners
        pairs = (place[own] >= 0) & (self.values[other, FLUX] != 0)
        own, values = place[own[pairs]], self.values[other[pairs]]
        values[:, FLUX] *= leak[pairs]
        values[:, CENTRE] -= middle[own]
        others = np.zeros_like(data)
        np.add.at(others, own, line_profile.line_light(values, steps[own]))
        return (data - others) * (weight > 0), weight, others


def _plain_sum(fit: Fit, residual: Floats, weight: Floats, box: Mask) -> tuple[Array, Array]:
    """What the residuals in a ``box`` add to a fitted flux, and the variance of the two together."""
    # The residuals are independent of the fit, which has taken this much of their sum's variance.
    taken = fit.variance((fit.jacobian * box[:, None]).sum(axis=2, dtype=float))
    noise = (box * reciprocal(weight)).sum(axis=1, dtype=float)
    return (box * residual).sum(axis=1, dtype=float), fit.errors[:, FLUX] ** 2 + np.maximum(noise - taken, 0)


def _own_channels(
    values: Array, steps: Floats, sigmas: float = _OWN_SIGMAS, channels: float = _OWN_CHANNELS
) -> Mask:
    sigma, skew = sigmas * np.exp(values[:, LOG_SIGMA]), values[:, SKEW]
    second = values[:, CENTRE] + values[:, OFFSET] * (values[:, SHARE] != 0)
    mirrored = np.where(values[:, SHARE] != 0, -skew, skew)
    low = np.minimum(values[:, CENTRE] - sigma * (1 - skew), second - sigma * (1 - mirrored))
    high = np.maximum(values[:, CENTRE] + sigma * (1 + skew), second + sigma * (1 + mirrored))
    return (steps > low[:, None] - channels) & (steps < high[:, None] + channels)


def _three_channels(residual: Floats, weight: Floats) -> Floats:
    """The S/N of a narrow line at each channel."""
    signal, power = (
        ndimage.correlate1d(v, [t, 1, t], mode="constant")
        for v, t in ((residual * weight, 0.5), (weight, 0.25))
    )
    return signal * np.sqrt(reciprocal(power))


def _outliers(residual: Floats, weight: Floats, beside: Mask) -> tuple[Mask, Array]:
    """The channels ``beside`` a line that hold something else, and their scatter over their noise."""
    snr = np.abs(_three_channels(residual, weight))
    scatter = np.fmax(SIGMA_PER_MAD * row_median(np.where(beside & (weight > 0), snr, np.nan)), 1)
    return ndimage.binary_dilation(
        beside & (snr > _OTHER_LINE * scatter[:, None]), [[True] * 5]
    ) & beside, scatter
