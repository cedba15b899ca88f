"""The one posterior of the redshift: every identification of a peak, weighed on its whole spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.stages._model.companions import (
    UNSEEN,
    dispersion_of_others,
    likelihood_ratio,
    measure_companions,
)
from muse_empbh.stages._model.continuum_odds import continuum_likelihood, forest
from muse_empbh.stages._model.line_shapes import NARROW, ShapeFits, Shapes, make_shapes
from muse_empbh.stages._model.priors import (
    BLUR,
    COUNT_SLOPE,
    LOG_REST,
    LYMAN_ALPHA,
    SHIFT,
    Axis,
    Priors,
    make_priors,
)
from muse_empbh.stages._model.records import Array, Rows
from muse_empbh.stages._numerics.robust import reciprocal

OPTIONS = 6
"""So many identifications are kept for each peak."""
TRUSTED_SNR = fitted("posterior.trusted_snr")
"""Above this S/N, a real profile's departures from all of ours outweigh the noise."""
BROAD_SIGMAS = 3
"""A line's profile, and so the peaks on a broad one, reach this many of its σ."""
_LIMIT = 5.0
"""A survey's counts, and so the types' shares, are reckoned at this S/N."""
_LEADING = 0.15
"""A line with this ratio may be the strongest seen, when a sky line or the cube's end hides the others. It
falls with the square of the S/N over `_LIMIT`, since few peaks are bright and they are worth the time."""
_UNKNOWN = fitted("posterior.unknown")
"""This share of the sources is of no type that we know, and has one line of any shape."""
_TEMPERING = fitted("posterior.tempering")
"""The weights of the redshifts are raised to this power, since priors and profiles are never right."""


class Model(NamedTuple):
    """All that is known before a spectrum is seen."""

    priors: Priors
    shapes: Shapes
    axis: Axis

    @classmethod
    def of(cls, axis: Axis, types: Table, widths: Sequence[float] = NARROW) -> "Model":
        """That of these types of galaxy, with lines of these velocity dispersions in km/s."""
        priors = make_priors(axis.log_wavelength, types)
        return cls(priors, make_shapes(priors, axis, widths), axis)


class Posterior(NamedTuple):
    """What each peak may be."""

    evidence: Array
    """The sum over all cases, without the continuum, over the likelihood of the best profile alone."""
    line: Rows
    """(peaks, `OPTIONS`): the rest lines that it may be, likeliest first, or -1."""
    probability: Array
    stretch: Array
    """ln(1 + z) for each of them."""
    ratio: Floats
    """(peaks, lines): each line's usual flux over the peak's, in the likeliest case."""
    dispersion: Floats
    """(peaks, lines): each line's velocity dispersion there."""
    fluxes: Floats
    """(peaks, lines, 2): each line's flux and error there, or NaN."""

    @classmethod
    def blank(cls, count: int) -> "Posterior":
        """That of peaks which fit no type of galaxy."""
        options, lines = (count, OPTIONS), (count, len(LOG_REST))
        return cls(
            evidence=np.zeros(count),
            line=np.full(options, -1),
            probability=np.zeros(options),
            stretch=np.full(options, np.nan),
            ratio=np.zeros(lines, np.float32),
            dispersion=np.zeros(lines, np.float32),
            fluxes=np.full((*lines, 2), np.nan, np.float32),
        )


def weigh(
    model: Model, signal: Floats, weight: Floats, channel: Rows, fits: ShapeFits, bands: Array
) -> Posterior:
    """Try each peak as each line that can lead a spectrum, in each type of galaxy.

    ``signal`` is each spectrum's flux over its variance, and ``bands`` the continuum of `measure_bands`.
    """
    priors, shapes, axis = model
    brightness = np.maximum(fits.snr / _LIMIT, 1)[:, None, None]
    prior = (
        priors.abundance[channel]
        * brightness ** (COUNT_SLOPE - priors.slope)
        * fits.evidence[:, shapes.family]
    )
    prior *= priors.ratio.T * brightness**2 >= _LEADING
    peak, lead = np.nonzero(prior.any(axis=2))
    prior, family, step = prior[peak, lead], shapes.family[lead], axis.step[channel[peak]]

    stretch = axis.log_wavelength[channel[peak]] + fits.offset[peak, family] * step - LOG_REST[lead]
    measured, error, own = (values[peak, family] for values in (fits.flux, fits.error, fits.dispersion))
    snr = measured * reciprocal(error)
    # There are more faint sources to scatter up than bright ones to scatter down.
    flux = error * np.maximum(snr - (COUNT_SLOPE + 1) * reciprocal(snr), snr / 2)
    # A line that could lie a little to either side is measured as if it were that much wider.
    others = dispersion_of_others(lead, own)
    blurred = np.sqrt(others**2 + BLUR[lead] ** 2 + (fits.offset_error[peak, family] * step) ** 2)
    per_lead = (prior > 0) * reciprocal(priors.ratio.T[lead])
    wanted = (per_lead @ priors.ratio) * fits.snr[peak, None] > UNSEEN
    # What lies under the peak's own profile, as the other half of a quasar's Mg II does, is no second line.
    wanted &= np.abs(LOG_REST - LOG_REST[lead, None]) > BROAD_SIGMAS * others[:, None]
    total, power = measure_companions(axis, signal, weight, peak, stretch - SHIFT[lead], blurred, wanted)

    evidence, posterior = np.zeros((2, *prior.shape))
    drop = np.where(lead == LYMAN_ALPHA, forest(np.expm1(stretch)), 1)
    for kind, ratio in enumerate(priors.ratio):
        own_cases = np.flatnonzero(prior[:, kind])
        some, line = peak[own_cases], lead[own_cases]
        odds = likelihood_ratio(
            ratio, line, flux[own_cases], fits.snr[some], total[own_cases], power[own_cases]
        )
        level = (flux * step)[own_cases] * np.exp(LOG_REST[line]) / priors.equivalent_width[kind, line]
        evidence[own_cases, kind] = prior[own_cases, kind] * odds
        posterior[own_cases, kind] = evidence[own_cases, kind] * continuum_likelihood(
            bands[some], level, drop[own_cases]
        )

    found, count = Posterior.blank(len(channel)), len(channel)
    found.evidence[:] = np.bincount(peak, evidence.sum(axis=1), count)
    weights, case_of = np.zeros((count, len(LOG_REST))), np.zeros((count, len(LOG_REST)), np.intp)
    weights[peak, lead], case_of[peak, lead] = posterior.sum(axis=1) ** _TEMPERING, np.arange(len(lead))
    # The lines alone say whether the source is of a known type, and the continuum helps to say of which.
    explained = np.bincount(peak, evidence.sum(axis=1) ** _TEMPERING, count)
    explained = explained * reciprocal(explained + (_UNKNOWN * fits.any_shape) ** _TEMPERING)
    line = np.argsort(-weights, axis=1, kind="stable")[:, :OPTIONS]
    shares = np.take_along_axis(weights, line, axis=1) * reciprocal(weights.sum(axis=1))[:, None]
    found.probability[:] = explained[:, None] * shares
    rows, rank = np.nonzero(found.probability > 0)
    found.line[rows, rank] = line[rows, rank]
    found.stretch[rows, rank] = stretch[case_of[rows, line[rows, rank]]]

    known = np.flatnonzero(found.line[:, 0] >= 0)
    best = case_of[known, line[known, 0]]
    ratio = priors.ratio[posterior[best].argmax(axis=1)]
    found.ratio[known] = ratio / ratio[np.arange(len(known)), lead[best], None]
    found.dispersion[known] = others[best, None]
    found.dispersion[known, lead[best]] = own[best]
    total, power = measure_companions(
        axis, signal, weight, known, (stretch - SHIFT[lead])[best], blurred[best], ratio > 0
    )
    power[power == 0] = np.nan
    found.fluxes[known] = np.stack([total / power, power**-0.5], axis=2)
    found.fluxes[known, lead[best]] = np.column_stack([measured[best], error[best]])
    return found
