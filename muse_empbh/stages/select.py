"""Decide which maxima are detections, by empBH and by ORIGIN's N1/N0 rule."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.model import Floats
from muse_empbh.fdr import origin_rule, resolution_floor, rule_of_thumb
from muse_empbh.parameters import Parameters
from muse_empbh.stages.products import Extrema, Peaks, Summary

__all__ = ["SelectParameters", "Selection", "select"]

_BLOCK = 1 << 14
"""Scores handled at a time."""


class SelectParameters(Parameters):
    """The level and the rule of the test."""

    alpha: float = Field(0.2, gt=0, lt=1, description="The target false discovery rate.")
    method: Literal["empbh", "origin"] = Field(
        "empbh", description="The rule that fills LINES. Only empbh has a finite-sample guarantee."
    )
    candidates: int = Field(
        50, ge=1, le=100_000, description="How many of the strongest maxima that were not kept are listed."
    )


@dataclass(frozen=True, eq=False)
class Selection:
    """The strongest maxima, in descending order: the ``count`` detections, then the candidates."""

    peaks: Peaks
    count: int
    pvalues: NDArray[np.float64]
    qvalues: NDArray[np.float64]
    """By empBH."""
    origin_qvalues: NDArray[np.float64]
    """By the N1/N0 rule: one minus its purity."""
    params: SelectParameters
    summary: Summary
    """The sample sizes and volumes, and each rule's count and, if it keeps anything, threshold."""
    notes: tuple[str, ...] = ()


def select(extrema: Extrema, params: SelectParameters = SelectParameters()) -> Selection:
    """Apply both rules to the maxima, with ``extrema.minima`` as the null sample.

    The values are those of `fdr.empbh` and `fdr.origin_rule` on all the scores. Only the strongest get
    them, which spares several arrays of tens of millions of rows.
    """
    test, null = np.sort(extrema.maxima.score), np.sort(extrema.minima.score)
    m, n, alpha = len(test), len(null), params.alpha
    # empBH is the N1/N0 rule with one more null score, infinitely high, and volumes m and n + 1.
    rules = {"empbh": (1, m, n + 1)}
    rules["origin"] = (0, extrema.test_volume, extrema.null_volume) if n else rules["empbh"]

    lowest = _lowest_estimates(test, null, list(rules.values()))
    within_reach = np.flatnonzero(lowest.min(axis=1) <= alpha * (1 + 1e-9))
    blocks = within_reach.max(initial=-1) + 1 + math.ceil(params.candidates / _BLOCK)
    cut = test[max(m - blocks * _BLOCK, 0)] if m else np.inf
    peaks = extrema.maxima[np.flatnonzero(extrema.maxima.score >= cut)]
    peaks = peaks[np.lexsort((peaks.x, peaks.y, peaks.z, -peaks.score))]

    summary: Summary = {"m": m, "n": n, "test_volume": extrema.test_volume}
    summary["null_volume"] = extrema.null_volume
    qvalues, counts = {}, {}
    for column, (name, (extra, *volumes)) in enumerate(rules.items()):
        # The -inf keeps the tail of the null sample from being empty, and reaches no score.
        tail = np.concatenate([[-np.inf] + [np.inf] * extra, null[null.searchsorted(cut) :]])
        found = origin_rule(peaks.score, tail, alpha, *volumes)
        qvalues[name] = np.minimum(found.qvalues, lowest[blocks:, column].min(initial=1))
        summary[f"{name}_count"] = counts[name] = found.count
        if found.count:
            summary[f"{name}_threshold"] = found.threshold

    exceeding = n - null.searchsorted(peaks.score)
    floored = 0 if counts["empbh"] or not n else int(np.count_nonzero(exceeding == 0))
    floor = resolution_floor(m, n, alpha)
    summary |= {"floor": floor, "floored": floored, "advised_n": rule_of_thumb(m, alpha, counts["empbh"])}
    notes = []
    if m and not n:
        notes.append("The null sample is empty, so nothing can be detected. Check --segmap and --mask.")
    elif floored and params.method == "empbh":
        notes.append(_floor_message(floored, floor, alpha, peaks.score[0], null[-1]))

    rows = slice(counts[params.method] + params.candidates)
    pvalues = (exceeding[rows] + 1) / (n + 1)
    return Selection(
        peaks[rows],
        counts[params.method],
        pvalues,
        qvalues["empbh"][rows],
        qvalues["origin"][rows],
        params,
        summary,
        tuple(notes),
    )


def _lowest_estimates(test: Floats, null: Floats, rules: list[tuple[int, int, int]]) -> NDArray[np.float64]:
    """(blocks, rules): the lowest FDP estimate within each block of the sorted scores, strongest first."""
    lowest = np.empty((math.ceil(len(test) / _BLOCK), len(rules)))
    for block, stop in enumerate(range(len(test), 0, -_BLOCK)):
        scores = test[max(stop - _BLOCK, 0) : stop]
        first, last = null.searchsorted(scores[[0, -1]])
        exceeding = len(null) - first - null[first:last].searchsorted(scores)
        kept = block * _BLOCK + np.arange(len(scores), 0, -1.0)
        lowest[block] = [((exceeding + extra) / kept).min() * n1 / n0 for extra, n1, n0 in rules]
    return lowest


def _floor_message(floored: int, floor: int, alpha: float, best: float, best_null: float) -> str:
    subject = "1 maximum is" if floored == 1 else f"{floored} maxima are"
    return (
        f"The catalogue is empty because of the resolution floor. {subject} stronger than every null score "
        f"(best {best:.1f}, against {best_null:.1f}), but with a null sample of this size empBH at alpha = "
        f"{alpha:g} can only return no line or at least {floor}, however bright they are. Noise alone often "
        "leads by a little; a wide lead suggests a real line. See CANDIDATES. To lift the floor, enlarge the "
        "null sample with --null-cube FILE or --recipe blackbox, or raise --alpha. --method origin has no "
        "floor, and no guarantee."
    )
