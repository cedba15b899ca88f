"""The stage ``select``: the function that a recipe runs, and what it makes."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.model import Cube
from muse_empbh.fdr import resolution_floor, rule_of_thumb
from muse_empbh.fdr._bound import most_false
from muse_empbh.fdr._reality import Reality, estimate_reality
from muse_empbh.fdr._rules import empbh_rule, volume_rule
from muse_empbh.fdr._strongest import strongest_discoveries
from muse_empbh.stages.hypotheses import Hypotheses, has_sources, hypotheses
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Extrema, Noise, Peaks, SavedNoise, Scope, Summary
from muse_empbh.stages.select.obvious import obvious_score
from muse_empbh.stages.select.parameters import SelectParameters
from muse_empbh.stages.select.scope import make_scope, volumes


@dataclass(frozen=True, eq=False)
class Selection:
    """The strongest maxima, in descending order: the ``count`` detections, then the candidates."""

    peaks: Peaks
    count: int
    pvalues: NDArray[np.float64]
    qvalues: NDArray[np.float64]
    """The q-values of empBH."""
    origin_qvalues: NDArray[np.float64]
    """The q-values of the N1/N0 rule, which are one minus its purity."""
    params: SelectParameters
    summary: Summary
    """The sample sizes and volumes, and the count and any threshold of each rule, the obvious one too."""
    notes: tuple[str, ...] = ()
    scope: Scope = field(default_factory=Scope)
    curves: dict[bool, Reality] = field(default_factory=dict)
    """For `reality`: that of the lines under False, and that of the sources under True."""

    def reality(self, scores: ArrayLike, per_source: bool) -> NDArray[np.float64]:
        """The estimated probability that a line, or a source, with each score is real; NaN if unknown."""
        curve = self.curves.get(per_source)
        return np.full(np.shape(scores), np.nan) if curve is None else curve(scores)


@in_phase(Phase.TEST)
def select(
    extrema: Extrema,
    params: SelectParameters = SelectParameters(),
    source: Cube | None = None,
    background: Background | None = None,
    noise: Noise | SavedNoise | None = None,
) -> Selection:
    """Apply empBH and ORIGIN's N1/N0 rule to the maxima.

    Parameters
    ----------
    extrema : Extrema
        Its ``minima`` are the null sample. Each maximum is one hypothesis, or each that leads a source.
    params : SelectParameters
        The level, the rule that decides, and what is tested.
    source : Cube, optional
        Its grid is needed to test a part.
    background : Background, optional
        It gives a part's share of the null sample's volume.
    noise : Noise, optional
        With it, a narrow range of wavelength borrows null scores from channels whose noise is like its own.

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
    scope = make_scope(params, extrema, source, noise.spectrum if noise else None)
    sizes = volumes(extrema, scope, source.shape[0] if source else 1, background)
    outcomes, curves, counts = {}, {}, {}
    for per_source in (False, True) if has_sources(extrema) or scope.per_source else (False,):
        tested = hypotheses(extrema, replace(scope, per_source=per_source))
        outcomes[per_source] = _test(tested, sizes, params)
        curves[per_source] = estimate_reality(tested.test, tested.null, outcomes[per_source].count)
        counts["kept_per_source" if per_source else "kept_per_line"] = outcomes[per_source].count
    selection = outcomes[scope.per_source]
    return replace(selection, summary=selection.summary | counts, scope=scope, curves=curves)


def _test(tested: Hypotheses, volumes: dict[str, int], params: SelectParameters) -> Selection:
    test, null, alpha = tested.test, tested.null, params.alpha
    m, n = len(test), len(null)
    rules = {"empbh": empbh_rule(m, n), "origin": volume_rule(m, n, **volumes)}
    bar = obvious_score(null, m, params.obvious, params.min_score, alpha) if params.obvious else np.inf
    obvious = int(np.count_nonzero(test > bar))
    spare = obvious + params.candidates
    rows, outcomes = strongest_discoveries(test, null, alpha, list(rules.values()), spare)
    found, peaks = dict(zip(rules, outcomes, strict=True)), tested.maxima[rows]
    scores = tested.score_of(peaks)
    order = replace(peaks, score=scores).ranking()

    summary: Summary = {"m": m, "n": n, **volumes}
    for name, outcome in found.items():
        summary[f"{name}_count"] = outcome.count
        if outcome.count:
            summary[f"{name}_threshold"] = outcome.threshold
            summary[f"{name}_exceeding"] = int(np.count_nonzero(null >= outcome.threshold))

    empbh, best_null = found["empbh"], null.max(initial=-np.inf)
    floored = 0 if empbh.count or not n else int(np.count_nonzero(scores > best_null))
    floor = resolution_floor(m, n, alpha)
    summary |= {"floor": floor, "floored": floored, "advised_n": rule_of_thumb(m, alpha, empbh.count)}
    summary["obvious_count"] = obvious
    if np.isfinite(bar):
        summary["obvious_threshold"] = bar

    notes, count = [], found[params.method].count
    if count and params.min_score and found[params.method].threshold < params.min_score:
        count = int(np.count_nonzero(scores >= params.min_score))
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
        notes.append(_floor_message(floored, floor, alpha))

    count = max(count, obvious)
    exceeding = int(np.count_nonzero(null >= scores[order[count - 1]])) if count else 0
    summary["most_false"] = most_false(count, exceeding, m, n)
    listed = order[: count + params.candidates]
    pvalues, qvalues = empbh.pvalues[listed], empbh.qvalues[listed]
    origin_qvalues = found["origin"].qvalues[listed]
    return Selection(peaks[listed], count, pvalues, qvalues, origin_qvalues, params, summary, tuple(notes))


def _floor_message(floored: int, floor: int, alpha: float) -> str:
    subject = "1 maximum beats" if floored == 1 else f"{floored} maxima beat"
    return (
        f"The catalogue is empty because of the resolution floor. {subject} every null score, but at alpha = "
        f"{alpha:g} a null sample of this size lets empBH keep no line or at least {floor}. See CANDIDATES. "
        "To lower the floor, enlarge the null sample with --differences N of your exposures, --null-cube "
        "FILE or --recipe blackbox."
    )
