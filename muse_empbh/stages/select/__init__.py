"""Decide which maxima are detections, by empBH and by ORIGIN's N1/N0 rule, and which are obvious."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.fdr import resolution_floor, rule_of_thumb
from muse_empbh.fdr._rules import empbh_rule, volume_rule
from muse_empbh.fdr._strongest import strongest_discoveries
from muse_empbh.parameters import Parameters
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Extrema, Peaks, Summary
from muse_empbh.stages.select.obvious import obvious_score

__all__ = ["SelectParameters", "Selection", "select"]


class SelectParameters(Parameters):
    """The level and the rule of the test."""

    alpha: float = Field(0.2, gt=0, lt=1, description="The target false discovery rate.")
    method: Literal["empbh", "origin"] = Field(
        "empbh", description="The rule that fills LINES. Only empbh has a finite-sample guarantee."
    )
    candidates: int = Field(
        50, ge=1, le=100_000, description="How many of the strongest maxima that were not kept are listed."
    )
    obvious: float | None = Field(
        1.5,
        gt=1,
        description="Also keep a maximum this many times the highest null score, or more under heavy tails.",
    )
    min_score: float | None = Field(
        None, gt=0, description="Keep no maximum under this score. The recipes that filter set it to 3."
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
    """The sample sizes and volumes, and the count and any threshold of each rule, the obvious one too."""
    notes: tuple[str, ...] = ()


@in_phase(Phase.TEST)
def select(extrema: Extrema, params: SelectParameters = SelectParameters()) -> Selection:
    """Apply empBH and ORIGIN's N1/N0 rule to the maxima.

    Parameters
    ----------
    extrema : Extrema
        Its ``minima`` are the null sample. Each maximum is one hypothesis: a line, or a whole source.
    params : SelectParameters
        The level, and the rule that decides.

    Returns
    -------
    Selection
        Its p-values, q-values and counts are those of `muse_empbh.fdr.empbh` and
        `muse_empbh.fdr.origin_rule` on all the scores. Its list also obeys ``obvious`` and ``min_score``.

    Examples
    --------
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> from muse_empbh.simulate import simulate
    >>> mock = simulate((400, 32, 32), seed=1, emitters=12, min_snr=9)
    >>> extrema = run_stages(mock.cube, load_recipe(), until="null")["extrema"]
    >>> select(extrema, SelectParameters(alpha=0.2)).count >= 12
    True
    """
    test, null, alpha = extrema.maxima.score, extrema.minima.score, params.alpha
    m, n = len(test), len(null)
    volumes = {"test_volume": extrema.test_volume, "null_volume": extrema.null_volume}
    rules = {"empbh": empbh_rule(m, n), "origin": volume_rule(m, n, **volumes)}
    bar = obvious_score(null, m, params.obvious, params.min_score, alpha) if params.obvious else np.inf
    obvious = int(np.count_nonzero(test > bar))
    spare = obvious + params.candidates
    rows, outcomes = strongest_discoveries(test, null, alpha, list(rules.values()), spare)
    found, peaks = dict(zip(rules, outcomes, strict=True)), extrema.maxima[rows]
    order = np.lexsort((peaks.x, peaks.y, peaks.z, -peaks.score))

    summary: Summary = {"m": m, "n": n, **volumes}
    for name, outcome in found.items():
        summary[f"{name}_count"] = outcome.count
        if outcome.count:
            summary[f"{name}_threshold"] = outcome.threshold

    empbh, best_null = found["empbh"], null.max(initial=-np.inf)
    floored = 0 if empbh.count or not n else int(np.count_nonzero(peaks.score > best_null))
    floor = resolution_floor(m, n, alpha)
    summary |= {"floor": floor, "floored": floored, "advised_n": rule_of_thumb(m, alpha, empbh.count)}
    summary["obvious_count"] = obvious
    if np.isfinite(bar):
        summary["obvious_threshold"] = bar

    notes, count = [], found[params.method].count
    if count and params.min_score and found[params.method].threshold < params.min_score:
        count = int(np.count_nonzero(peaks.score >= params.min_score))
        if params.method == "empbh":  # the shorter list must meet the rule too, or the proof would not hold
            meets = empbh.pvalues[order[:count]] * m <= alpha * np.arange(1, count + 1)
            count = int(np.flatnonzero(meets).max(initial=-1)) + 1
        notes.append(
            f"The rule would keep maxima that score as little as {found[params.method].threshold:.2g}, as "
            f"noise does. Those under select.min_score = {params.min_score:g} are left out."
        )
    if m and not n:
        notes.append("The null sample is empty, so nothing can be detected. Check --segmap and --mask.")
    elif floored and not obvious and params.method == "empbh":
        notes.append(_floor_message(floored, floor, alpha, peaks.score.max(), best_null))

    count = max(count, obvious)
    listed = order[: count + params.candidates]
    pvalues, qvalues = empbh.pvalues[listed], empbh.qvalues[listed]
    origin_qvalues = found["origin"].qvalues[listed]
    return Selection(peaks[listed], count, pvalues, qvalues, origin_qvalues, params, summary, tuple(notes))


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
