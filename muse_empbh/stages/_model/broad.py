"""Quasars. The continuum takes most of a broad line, and what it leaves breaks up into several peaks.

So the continuum is put back, and the spectrum is weighed again in wide bins above a much stiffer baseline.
That names the peak and groups it with the others, but never enters its score.
"""

import numpy as np
from astropy.table import Table
from scipy import ndimage

from muse_empbh.cube.model import Floats
from muse_empbh.stages._model.line_shapes import MARGIN, fit_shapes, weigh_shapes
from muse_empbh.stages._model.posterior import TRUSTED_SNR, Model, Posterior, weigh
from muse_empbh.stages._model.priors import Axis
from muse_empbh.stages._model.records import Rows, take
from muse_empbh.stages._numerics.robust import reciprocal, row_median
from muse_empbh.stages.rest_lines import LIGHT_SPEED

BROAD = 700 / LIGHT_SPEED
"""A line is broad from this velocity dispersion, which is a FWHM of 1,650 km/s. Hα and [N II] together have
less."""
_WIDTHS, _USUAL_WIDTH = (200, 400, 600, 850, 1200, 1700, 2400, 3400), 1500
"""These velocity dispersions are tried, in km/s, and that is a quasar's usual one."""
_BIN, _BASELINE = 500 / LIGHT_SPEED, 40
"""A bin is this wide, and the baseline is the median of that many bins on each side."""
_CORE = 3
"""The bins within this many of a peak say whether it is worth trying as a broad line."""
_GAIN = 1.4
"""A broad profile must have this many times the S/N of any narrow one there. A line of 2,000 km/s has 1.8
times."""
_NARROW = np.exp(-0.5 * (np.arange(-6, 7) / 2.5) ** 2)
"""This is that narrow profile."""
_CONTINUUM_FEATURES = 0.05
"""A bin of any continuum departs from the baseline by about this share, which counts as noise."""
_LEAST_SNR = 6
"""A broad line needs this S/N against both the noise and those features."""


class BroadLines:
    """Finds the peaks that lie on broad lines, in spectra with this ``axis``."""

    def __init__(self, axis: Axis, quasars: Table) -> None:
        self._bin = max(round(_BIN / float(np.median(axis.step))), 1)
        self._starts = np.arange(0, len(axis.step), self._bin)
        self.centres = np.minimum(self._starts + (self._bin - 1) / 2, len(axis.step) - 1)
        log_wavelength, step = (np.interp(self.centres, np.arange(len(v)), v) for v in axis[:2])
        quasars = quasars.copy()
        quasars["DISPERSION"] = _USUAL_WIDTH
        self._model = Model.of(
            Axis(log_wavelength, step * self._bin, np.full(len(step), 0.5)), quasars, _WIDTHS
        )

    def find(
        self, signal: Floats, weight: Floats, continuum: Floats, channel: Rows
    ) -> tuple[Rows, Posterior]:
        """The rows whose peak is part of a broad line; and what that line may be.

        ``continuum`` is what was subtracted from each spectrum, at the `centres` of the bins.
        """
        near = (
            np.arange(len(channel))[:, None],
            (channel[:, None] + MARGIN + np.arange(-4 * _CORE * self._bin, 4 * _CORE * self._bin + 1)).clip(
                0, signal.shape[1] - 1
            ),
        )
        narrow, narrow_power = (
            ndimage.correlate1d(v[near], _NARROW**n, mode="constant")
            for n, v in enumerate((signal, weight), 1)
        )
        snr = (narrow * np.sqrt(reciprocal(narrow_power))).max(axis=1)
        total, power = (np.add.reduceat(v[:, MARGIN:-MARGIN], self._starts, axis=1) for v in (signal, weight))
        flux, place = np.where(power > 0, total * reciprocal(power) + continuum, np.nan), channel // self._bin

        around = (
            np.arange(len(place))[:, None],
            (place[:, None] + np.arange(-_BASELINE, _BASELINE + 1)).clip(0, flux.shape[1] - 1),
        )
        core = np.s_[:, _BASELINE - _CORE : _BASELINE + _CORE + 1]
        excess = np.nansum(
            (flux[around][core] - row_median(flux[around])[:, None]) * power[around][core], axis=1
        )
        rows = np.flatnonzero(excess > np.maximum(snr, _LEAST_SNR) * np.sqrt(power[around][core].sum(axis=1)))
        if not len(rows):
            return rows, Posterior.blank(0)

        flux, power, place, bins = flux[rows], power[rows], place[rows], np.arange(flux.shape[1])
        filled = np.array(
            [np.interp(bins, bins[valid], f[valid]) for f, valid in zip(flux, power > 0, strict=True)]
        )
        baseline = np.array([ndimage.median_filter(f, 2 * _BASELINE + 1, mode="mirror") for f in filled])
        rough = power / (1 + power * (_CONTINUUM_FEATURES * baseline) ** 2)
        around = np.arange(len(rows))[:, None], place[:, None] + np.arange(2 * MARGIN + 1)

        def spectra(weights: np.ndarray) -> Floats:
            return np.pad(
                [(filled - baseline) * weights, weights], [(0, 0), (0, 0), (MARGIN, MARGIN)]
            ).astype(np.float32)

        shapes, (signal, weight) = self._model.shapes, spectra(rough)
        plain_signal, plain_weight = spectra(power)
        best = fit_shapes(shapes, plain_signal[around], plain_weight[around], place)[0].max(axis=(1, 2))
        fitted, error = fit_shapes(shapes, signal[around], weight[around], place)
        fits = weigh_shapes(shapes, fitted, error, np.sqrt(reciprocal(rough.mean(axis=1))), TRUSTED_SNR)
        found = weigh(self._model, signal, weight, place, fits, np.zeros((len(rows), 2, 2)))
        found.fluxes[:] *= self._bin
        width = found.dispersion[np.arange(len(rows)), found.line[:, 0]]
        broad = (best > _GAIN * snr[rows]) & (fits.snr > _LEAST_SNR) & (width > BROAD)
        return rows[broad], take(found, broad)
