"""A blind inspection: the peaks and troughs that are shown, and empBH on their grades.

A grade is a score like any other, so long as nothing tells the inspector a noise peak from a negated trough.
The decoys therefore come from the whole field, and not from the null sample, which avoids the objects. Only
at the centres of bright objects are the troughs mostly absorption lines, and no sample of the noise. There
the test assumes the worst: that every noise peak was given the top grade.

How deep the inspection goes is found from below, as empBH's own threshold is, which leaves its proof intact.
A cut at a fixed distance under the catalogue's threshold would depend on the signs of the peaks above it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from muse_empbh.catalogue.result import ResultData
from muse_empbh.errors import InputError
from muse_empbh.fdr import empbh
from muse_empbh.inspection.subjects import Subject, by_owner, likely_of, lines_of
from muse_empbh.pipeline._steps import scoring_steps
from muse_empbh.pipeline.reselection import recipe_of
from muse_empbh.stages._numerics.scale import scale_of_noise, signed, snr_of_noise
from muse_empbh.stages.annotate.sources.redshifts import best_redshifts
from muse_empbh.stages.hypotheses import higher_score, with_counterparts
from muse_empbh.stages.line_table import fsf_spaxels
from muse_empbh.stages.products import Peaks, Troughs, rows_at

TOP_GRADE = 3
_DEEPER = 0.25
"""The inspection reaches as far as empBH does at α plus this share of 1 - α."""
_CROWDED = 3
"""A line within this many FWHM of a stronger source is not shown as a weaker source's."""
_NOISE_PEAKS = 20
"""It also reaches the score of this many peaks of Gaussian noise, however many artefacts there are."""
_NOISE_SNR = (2.8, 3.7)
"""About the S/N under which 90 % and 99 % of the noise peaks lie. These must not follow the filter's bank:
a stored inspection is only finished as long as the same peaks are drawn for it."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the grades gave. Each array has a value for every subject, which is False or NaN for a decoy."""

    decoy: NDArray[np.bool_]
    accepted: NDArray[np.bool_]
    """Graded 1 or more. This alone may be True of a decoy."""
    empbh: NDArray[np.bool_]
    obvious: NDArray[np.bool_]
    """Accepted, and far above every null score."""
    pvalues: NDArray[np.float64]
    qvalues: NDArray[np.float64]

    @property
    def kept(self) -> NDArray[np.bool_]:
        """The vetted list."""
        return self.empbh | self.obvious


@dataclass(frozen=True, eq=False)
class Draw:
    """The sources of both signs that score at least ``cut``, from the strongest down."""

    result: ResultData
    peaks: Peaks
    sign: NDArray[np.int8]
    counted: NDArray[np.bool_]
    """The decoys that are in the null sample: those that cannot be absorption lines."""
    stand_in: NDArray[np.bool_]
    """Those of them that stand in for the noise on bright objects, and so take the top grade."""
    cut: float
    tested: int
    """m: all the sources that maxima lead."""
    null: int
    """n: all those that minima lead, and that would be counted."""

    @property
    def subjects(self) -> list[Subject]:
        """Each with its strongest line alone, which needs no cube."""
        leads = lines_of(self.peaks, self.result.extrema.templates)
        rows = zip(leads, _source_scores(self.peaks).tolist(), self.sign.tolist(), strict=True)
        return [Subject((lead,), score, (), sign) for lead, score, sign in rows]

    def with_own_lines(self) -> list[Subject]:
        """`subjects` with the weaker lines on them, by one rule for both signs, and with no redshift.

        The run's own grouping is stored for the maxima alone, and its redshifts rest on the whole spectrum.
        """
        extrema, subjects = self.result.extrema, self.subjects
        troughs = _troughs(self.result).strongest
        for sign, side in ((1, extrema.maxima), (-1, troughs)):
            side = side[side.score >= troughs.score.min(initial=np.inf)]
            side = side[side.ranking()]
            leads, joined = (side[np.isnan(_source_scores(side)) == wanted] for wanted in (False, True))
            fwhm = fsf_spaxels(self.result.grid, joined.z, joined.y, joined.x)
            shown = {subject.lead[:3]: row for row, subject in enumerate(subjects) if subject.sign == sign}
            for line, radius in zip(lines_of(joined, extrema.templates), fwhm, strict=True):
                distance = np.hypot(leads.y - float(line.y), leads.x - float(line.x))
                # Only the strongest source nearby may own it, or noise would borrow a galaxy's lines.
                for first in np.flatnonzero(distance < _CROWDED * radius)[:1]:
                    row = shown.get((leads.z[first], leads.y[first], leads.x[first]))
                    if row is not None and distance[first] <= radius:
                        subjects[row] = replace(subjects[row], lines=(*subjects[row].lines, line))
        return subjects

    def revealed(self) -> list[Subject]:
        """`subjects` once the grades are final: each peak with the run's own lines and redshifts."""
        extrema, subjects, peaks = self.result.extrema, self.subjects, self.peaks[self.sign > 0]
        assert extrema.members
        assert extrema.identities
        lines, owner = extrema.members.of(peaks)
        owned = by_owner(lines_of(lines, extrema.templates), owner, len(peaks))
        likely = likely_of(best_redshifts(extrema.identities, rows_at(extrema.identities.sources, peaks)))
        for k, row in enumerate(np.flatnonzero(self.sign > 0)):
            subjects[row] = replace(subjects[row], lines=owned[k], likely=likely[k])
        return subjects

    def test(self, grades: NDArray[np.integer]) -> Outcome:
        """empBH on the grades, with the score breaking ties.

        What is not accepted, or was not shown, ties at the bottom and is never kept.
        """
        decoy, accepted = self.sign < 0, grades > 0
        rank = np.unique(_source_scores(self.peaks), return_inverse=True)[1]
        grades = np.where(self.stand_in, TOP_GRADE, grades)
        merit = np.where(grades > 0, grades * len(rank) + rank, 0)
        test, null = (
            np.pad(merit[side], (0, size - side.sum()))
            for side, size in ((~decoy, self.tested), (self.counted, self.null))
        )
        found = empbh(test, null, self.result.header["ALPHA"])
        pvalues, qvalues = np.full((2, len(merit)), np.nan)
        pvalues[~decoy], qvalues[~decoy] = (each[: np.sum(~decoy)] for each in (found.pvalues, found.qvalues))
        lines = self.result.lines
        obvious = accepted & ~decoy & (rows_at(lines[lines["OBVIOUS"]], self.peaks) >= 0)
        return Outcome(decoy, accepted, qvalues <= found.alpha, obvious, pvalues, qvalues)


def draw(result: ResultData) -> Draw:
    """Choose what a blind inspection of ``result`` shows."""
    extrema, troughs = result.extrema, _troughs(result)
    maxima, minima = (side[np.isfinite(_source_scores(side))] for side in (extrema.maxima, troughs.strongest))
    inside, clear = result.scope.covers(maxima.z, maxima.y, maxima.x), ~troughs.absorbing[maxima.y, maxima.x]
    joined = troughs.strongest[np.isnan(_source_scores(troughs.strongest))]
    # Only the strongest minima are stored. A part of the cube holds the same share of them as of the maxima.
    everywhere = troughs.count - np.count_nonzero(~troughs.absorbing[joined.y, joined.x])
    tested, null = int(inside.sum()), round(float(everywhere * np.sum(inside & clear) / max(clear.sum(), 1)))

    least = float(higher_score(troughs.strongest, extrema).min(initial=np.inf))
    peaks, sign = _merged(result, maxima, minima, least)
    scores, counted = _source_scores(peaks), (sign < 0) & ~troughs.absorbing[peaks.y, peaks.x]
    # A cut that is found from below, as empBH's threshold is, leaves the proof intact. One at a fixed
    # distance under that threshold would not, since it depends on the signs above it.
    false, alpha = (np.cumsum(counted) + 1) * tested / (null + 1), result.header["ALPHA"]
    within = false <= (alpha + _DEEPER * (1 - alpha)) * np.cumsum(sign > 0)
    scale = scale_of_noise((extrema.maxima, extrema.minima), _NOISE_SNR)
    usual = scale.score(snr_of_noise(tested, _NOISE_PEAKS, _NOISE_SNR))
    cut = max(float(scores[within].min(initial=usual)), least)
    shown, counted = (scores >= cut) & (sign > 0), (scores >= cut) & counted

    # Bright objects show as many troughs as noise would put there, or a source on one would be a sure peak.
    share = np.sum(inside & ~clear) / max(tested, 1)
    absorbed = np.flatnonzero((scores >= cut) & (sign < 0) & ~counted)
    shown[absorbed[::-1][: math.ceil(counted.sum() * share / max(1 - share, 1e-9))]] = True
    shown |= counted
    stand_in = counted & (np.random.default_rng(int(result.header["DIGEST"], 16)).random(len(sign)) < share)
    return Draw(result, peaks[shown], sign[shown], counted[shown], stand_in[shown], cut, tested, null)


def _merged(result: ResultData, maxima: Peaks, minima: Peaks, least: float) -> tuple[Peaks, NDArray[np.int8]]:
    """The sources in the tested part that score at least ``least``, strongest first, and their signs."""
    sides = [with_counterparts(side, result.extrema) for side in (maxima, minima)]
    rows = [np.flatnonzero(result.scope.covers(s.z, s.y, s.x) & (_source_scores(s) >= least)) for s in sides]
    peaks, sign = signed(sides, rows)
    order = replace(peaks, score=_source_scores(peaks)).ranking()
    # Decisions are kept by place, so of a peak and a trough in one voxel only the stronger is shown.
    order = order[np.sort(np.unique(rows_at(peaks, peaks[order]), return_index=True)[1])]
    return peaks[order], sign[order]


def _source_scores(peaks: Peaks) -> NDArray[np.float32]:
    assert peaks.source_score is not None
    return peaks.source_score


def _troughs(result: ResultData) -> Troughs:
    extrema = result.extrema
    if extrema.troughs is None or extrema.identities is None or extrema.members is None:
        raise InputError(
            "--blind needs the troughs of the whole field and the evidence of their spectra, which this "
            "result lacks. Inspect it without --blind, or run detect again with the default recipe."
        )
    recipe = recipe_of(result)
    last = scoring_steps(recipe.steps)[-1].name
    if recipe.names.index(last) > recipe.names.index("null"):
        raise InputError(
            f"--blind cannot be used, since stage {last!r} never saw the troughs on the objects. "
            "List it before 'null', and run detect again."
        )
    return extrema.troughs
