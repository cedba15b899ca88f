"""The test of the targets: each kind against its own null sample, and all at one level.

The null sample is the same score at null positions on the empty sky. That is fair for three reasons. The
targets were chosen without the cube, so an empty one is a random place in the noise. A null position has the
depth and the redshift of the target that it stands for, and so meets the same sky lines. And where the two
differ, that counts against the target: a faint galaxy on a null position only raises the null sample, and a
share of a target's continuum and of its neighbours' lines is added to its noise.
"""

from typing import NamedTuple

import numpy as np

from muse_empbh.extract._blank import Blank
from muse_empbh.extract._scene import Scene, make_scene
from muse_empbh.extract._scores import line_scores, on_continuum, peak_scores
from muse_empbh.extract._search import Search
from muse_empbh.extract._sources import Expected
from muse_empbh.fdr import empbh
from muse_empbh.fdr._pooling import pooled_qvalues
from muse_empbh.pipeline.runner import Progress
from muse_empbh.stages._model.records import Array, Mask, Rows
from muse_empbh.stages.products import rows_at
from muse_empbh.stages.select.obvious import obvious_score

_MOST_BLANK = 1200
"""Spectra are extracted at no more than so many null positions."""


class Asked(NamedTuple):
    """The distinct places, as rows of y and x; and for each row of the catalogue, the rest."""

    places: Array
    place: Rows
    """It is -1 for a row that lies on no data."""
    stretch: Array
    """ln(1 + z), where the redshift is known, and otherwise NaN."""
    spread: Array
    """Its error."""


class Kind(NamedTuple):
    """The targets with a known redshift, or those without, and their null sample."""

    rows: Rows
    score: Array
    null: Array


class Tested(NamedTuple):
    """The arrays have a value for each row of the catalogue, which is NaN or -1 where it was not tested."""

    scene: Scene
    without: Kind
    known: Kind
    score: Array
    pvalues: Array
    qvalues: Array
    peak: Rows
    """The row among the maxima of the peak that gave its profile, or else its score."""


def judge_targets(search: Search, asked: Asked, expected: Expected, progress: Progress) -> Tested:
    """Extract the spectra, and score the targets and the null positions."""
    (places, place, stretch, spread), blank = asked, Blank.of(search)
    known, without = (np.flatnonzero((place >= 0) & own) for own in (np.isfinite(stretch), np.isnan(stretch)))
    few = blank.thinned(_MOST_BLANK)
    drawn, position = few.draws(places[place[known]], stretch[known])
    used, position = np.unique(position, return_inverse=True)
    progress("spectra")
    scene = make_scene(search, places, expected, few.places[used])

    progress("test")
    sites, rows = np.r_[place[known], len(places) + position], np.r_[known, known[drawn]]
    by_lines = Kind(known, *np.split(line_scores(scene, sites, stretch[rows], spread[rows]), [len(known)]))
    maxima, peak = search.extrema.maxima, np.full(len(place), -1)
    own, best = peak_scores(search, maxima, places)
    own, best = own[place[without]], best[place[without]]
    own[best >= 0] *= on_continuum(scene, place[without[best >= 0]], maxima.z[best[best >= 0]])
    by_peaks = Kind(
        without, own, peak_scores(search, search.extrema.minima, _around(blank, asked, without))[0]
    )
    profiled = np.append(scene.sources.peak, -1)[place]
    peak[without], peak[profiled >= 0] = best, rows_at(maxima, scene.sources.peaks[profiled[profiled >= 0]])

    kinds, (score, pvalues, qvalues) = (by_peaks, by_lines), np.full((3, len(place)), np.nan)
    for kind in kinds:
        score[kind.rows] = np.where(np.isfinite(kind.score), kind.score, np.nan)
        pvalues[kind.rows] = empbh(kind.score, kind.null, 0.5).pvalues  # which hold at any level
    sizes = [len(kind.rows) for kind in kinds], [len(kind.null) for kind in kinds]
    qvalues[np.r_[without, known]] = pooled_qvalues([pvalues[kind.rows] for kind in kinds], *sizes)
    return Tested(scene, by_peaks, by_lines, score, pvalues, qvalues, peak)


def obvious(search: Search, peak: Rows, alpha: float) -> Mask:
    """Whether each of these maxima towers over the noise, by the rule of the blind search."""
    (maxima, minima), test = (
        (search.extrema.maxima, search.extrema.minima),
        search.products["recipe"]["select"].params,
    )
    if not test.obvious:
        return np.zeros(len(peak), bool)
    null = minima.score[search.sky[minima.y, minima.x]]
    return (peak >= 0) & (
        maxima.score[peak] > obvious_score(null, len(maxima), test.obvious, test.min_score, alpha)
    )


def by_chance(search: Search, asked: Asked, kind: Kind, detected: Mask) -> float:
    """About how many targets without a redshift were detected by the line of a source that is no target."""
    if not (kept := detected[kind.rows]).any() or not len(kind.null):
        return 0.0
    around, least = _around(Blank.of(search), asked, kind.rows), kind.score[kept].min()
    scores = peak_scores(search, search.extrema.maxima, around, rivals=asked.places)[0]
    return round(float(max(np.mean(scores >= least) - np.mean(kind.null >= least), 0) * np.sum(~kept)), 1)


def _around(blank: Blank, asked: Asked, rows: Rows) -> Array:
    """The null positions of these rows, each once."""
    return blank.places[np.unique(blank.nearest(asked.places[asked.place[rows]]))]
