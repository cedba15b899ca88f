"""What a test compares: the lines or the sources of a part of the cube, raised by their counterparts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.stages.products import Extrema, Peaks, Samples, Scope, rows_at
from muse_empbh.stages.rest_lines import LIGHT_SPEED

_SURE, _LEEWAY = 0.9, 500 / LIGHT_SPEED
"""A source is at another redshift if it has the first probability of lying further off than the second."""
_CLASS = 0.25
"""The null sample is made to match the maxima within steps of this size in the counterparts' weight."""


class Hypotheses(NamedTuple):
    """The maxima under test and the null sample."""

    maxima: Peaks
    minima: Peaks
    per_source: bool

    @property
    def test(self) -> Floats:
        """The scores under test."""
        return self.score_of(self.maxima)

    @property
    def null(self) -> Floats:
        """The null scores."""
        return self.score_of(self.minima)

    def score_of(self, peaks: Peaks) -> Floats:
        """The score of each peak, or of the source that it leads."""
        return peaks.source_score if self.per_source and peaks.source_score is not None else peaks.score


def hypotheses(extrema: Extrema, scope: Scope) -> Hypotheses:
    """The peaks of both signs that fall within ``scope``."""
    if scope.per_source and not has_sources(extrema):
        raise InputError(
            "--per source needs the stage 'evidence', which this run did not have. Run detect on the flux "
            "cube, with the default recipe or one that lists it after 'veto'."
        )
    maxima, minima = extrema.maxima, extrema.minima
    if scope.per_source and scope.channels is not None:
        maxima, minima = _by_their_lines(extrema, scope), _as_sources(minima)
    else:
        maxima = _within(maxima, scope)
    if scope.null_channels is not None:
        minima, scope = minima[scope.null_channels[minima.z]], replace(scope, channels=None, gaps=())
    maxima, minima = _at_redshifts(maxima, extrema, scope.redshifts), _within(minima, scope)
    if extrema.counterparts is not None:
        own, null = (extrema.counterparts.weight[peaks.y, peaks.x] for peaks in (maxima, minima))
        maxima, minima = _raised(maxima, own), _raised(minima, _matched(null, own))
    return Hypotheses(maxima, minima, scope.per_source)


def has_sources(extrema: Samples) -> bool:
    """Whether both signs were grouped into sources."""
    return extrema.maxima.source_score is not None and extrema.minima.source_score is not None


def with_counterparts(peaks: Peaks, extrema: Extrema) -> Peaks:
    """Some peaks, scored as `hypotheses` scores the maxima."""
    found = extrema.counterparts
    return peaks if found is None else _raised(peaks, found.weight[peaks.y, peaks.x])


def higher_score(peaks: Peaks, extrema: Extrema) -> Floats:
    """The higher of each peak's own score and its source's, as counterparts raise them."""
    raised = with_counterparts(peaks, extrema)
    return raised.score if raised.source_score is None else np.fmax(raised.score, raised.source_score)


def _within(peaks: Peaks, scope: Scope) -> Peaks:
    inside = scope.covers(peaks.z, peaks.y, peaks.x)
    if scope.per_source and peaks.source_score is not None:
        inside &= np.isfinite(peaks.source_score)
    return peaks if inside.all() else peaks[inside]


def _by_their_lines(extrema: Extrema, scope: Scope) -> Peaks:
    """The sources with a line in the part. One whose strongest lies outside has the score of that line."""
    inside, members = _within(extrema.maxima, scope), extrema.members
    if members is None:
        return inside
    lines, leads = members.lines, members.sources
    others = scope.covers(lines.z, lines.y, lines.x) & ~scope.covers(leads.z, leads.y, leads.x)
    order = np.flatnonzero(others)[lines[others].ranking()]
    rows, first = np.unique(rows_at(extrema.maxima, leads[order]), return_index=True)
    outside = replace(extrema.maxima[rows], source_score=lines.score[order[first]])
    return Peaks.concatenate([inside, outside[rows >= 0]])


def _as_sources(minima: Peaks) -> Peaks:
    """Which source a minimum has joined is not kept, so each counts as if that lay outside the part."""
    assert minima.source_score is not None
    return replace(
        minima, source_score=np.where(np.isnan(minima.source_score), minima.score, minima.source_score)
    )


def _at_redshifts(maxima: Peaks, extrema: Extrema, redshifts: tuple[float, float] | None) -> Peaks:
    """Without the lines of the sources that surely lie at another redshift.

    No minimum is left out with them, so the null sample can only overstate how many of the rest are noise.
    """
    if redshifts is None or extrema.identities is None:
        return maxima
    sources, (low, high) = extrema.identities.sources, np.log1p(redshifts)
    stretch = np.log1p(sources["Z"].value)
    outside = (stretch < low - _LEEWAY) | (stretch > high + _LEEWAY)
    elsewhere = sources[(outside * sources["PROBABILITY"].value).sum(axis=1) > _SURE]
    rows = rows_at(maxima, elsewhere)
    if members := extrema.members:
        rows = np.r_[rows, rows_at(maxima, members.lines[rows_at(elsewhere, members.sources) >= 0])]
    return maxima[~np.isin(np.arange(len(maxima)), rows)]


def _raised(peaks: Peaks, weight: Floats) -> Peaks:
    """Half the square of an S/N is the logarithm of a likelihood ratio, to which the weight adds."""

    def raised(score: Floats) -> Floats:
        return np.where((weight > 0) & (score > 0), np.sqrt(score**2 + 2 * weight), score)

    sources = None if peaks.source_score is None else raised(peaks.source_score)
    return replace(peaks, score=raised(peaks.score), source_score=sources)


def _matched(null: Floats, tested: Floats) -> Floats:
    """The null sample's weights, with as many high ones as the maxima have.

    Counterparts lie mostly on objects, where no minima are kept. So null scores, picked at random among those
    whose weight is too common, take the weights of maxima whose weight is too rare.
    """
    if not len(null) or not len(tested):
        return null
    theirs, ours = (np.ceil(weight / _CLASS).astype(np.int16) for weight in (tested, null))
    classes = int(max(theirs.max(), ours.max())) + 1
    wanted, have = (np.bincount(c, minlength=classes) / len(c) for c in (theirs, ours))
    rng, common = np.random.default_rng(0), np.maximum(np.maximum(have, wanted), 1e-30)
    moved = rng.random(len(null), np.float32) < ((have - wanted) / common).astype(np.float32)[ours]
    donors = tested[
        rng.random(len(tested), np.float32) < ((wanted - have) / common).astype(np.float32)[theirs]
    ]
    null = null.copy()
    if len(donors):
        null[moved] = rng.choice(donors, np.count_nonzero(moved))
    return null
