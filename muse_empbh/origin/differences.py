"""Why empBH, the N1/N0 rule and ORIGIN's own run differ on a row.

Each cause is checked on the run before it is named. A difference that none accounts for is "unexplained".
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.fdr import Discoveries, resolution_floor
from muse_empbh.origin.run import OriginRun, recount_pval
from muse_empbh.tables.columns import described_table

__all__ = ["kept_by_run", "tabulate_rows"]

Reason = tuple[str, str]
"""A short code, and a sentence in ASCII."""

_MERGE_DISTANCE = 2.5  # step 7's default maxdist_lines, in voxels


def kept_by_run(run: OriginRun) -> NDArray[np.bool_] | None:
    """Which maxima are in Cat1 or, without it, above the stored threshold. None if the run has neither."""
    if run.listed is not None:
        return np.isin(run.maxima.index, run.listed[run.branch])
    return None if run.threshold is None else run.maxima.score > run.threshold


def tabulate_rows(run: OriginRun, empirical: Discoveries, ratio: Discoveries) -> Table:
    """The maxima that anyone kept, strongest first. IN_RUN is left out for a run without detections."""
    by_run = kept_by_run(run)
    rows = np.flatnonzero(empirical.rejected | ratio.rejected | (False if by_run is None else by_run))
    rows = rows[np.argsort(-run.maxima.score[rows], kind="stable")]
    between_rules, against_run = _between_rules(run, empirical, ratio), _against_run(run, ratio)
    reasons: list[list[Reason]] = []
    for row in rows:
        reasons.append([])
        if empirical.rejected[row] != ratio.rejected[row]:
            reasons[-1].append(between_rules)
        if by_run is not None and by_run[row] != ratio.rejected[row]:
            reasons[-1].append(against_run(int(row), by_run[row]))
    z, y, x = np.unravel_index(run.maxima.index[rows], run.shape)
    columns = {
        "X_PIX": (x * units.pix, "Column of the peak, from 0"),
        "Y_PIX": (y * units.pix, "Row of the peak, from 0"),
        "Z_PIX": (z * units.pix, "Channel of the peak, from 0"),
        "SCORE": (run.maxima.score[rows], "ORIGIN's T_GLR, or its STD on the bright branch"),
        "QVALUE": (empirical.qvalues[rows], "Smallest alpha at which empBH keeps this row"),
        "PURITY": (1 - ratio.qvalues[rows], "Highest purity at which the N1/N0 rule keeps it"),
        "EMPBH": (empirical.rejected[rows], "Kept by empBH"),
        "ORIGIN": (ratio.rejected[rows], "Kept by the N1/N0 rule"),
        **({} if by_run is None else {"IN_RUN": (by_run[rows], "Among the run's own detections")}),
        "CAUSE": (_joined(reasons, 0, ","), "Why they differ, in a word; empty where they agree"),
        "EXPLANATION": (_joined(reasons, 1, " "), "The same in full"),
    }
    table = described_table(columns)
    for name in ("X_PIX", "Y_PIX", "Z_PIX"):
        table[name] = table[name].astype(np.int32)
    return table


def _joined(reasons: list[list[Reason]], part: int, separator: str) -> NDArray[np.str_]:
    return np.array([separator.join(reason[part] for reason in row) for row in reasons], str)


def _between_rules(run: OriginRun, empirical: Discoveries, ratio: Discoveries) -> Reason:
    """Both rules cut one ranked list, so a single reason covers every row between their thresholds."""
    m, n = len(run.maxima.score), len(run.minima.score)
    ratios = f"m/(n+1) is {m / (n + 1):.3f} and N1/N0 is {run.volumes[0] / run.volumes[1]:.3f}"
    if empirical.count > ratio.count:
        return "ratio", f"empBH keeps more because {ratios}."
    floor = resolution_floor(m, n, empirical.alpha)
    if ratio.count < floor:
        return "floor", f"empBH keeps at least {floor} rows or none; the N1/N0 rule keeps {ratio.count}."
    above = int(np.count_nonzero(run.minima.score >= ratio.threshold))
    if above * m / ((n + 1) * ratio.count) <= empirical.alpha:
        return "plus-one", f"empBH counts one more than the {above} minima above {ratio.threshold:.3f}."
    return "ratio", f"empBH keeps fewer because {ratios}."


def _against_run(run: OriginRun, ratio: Discoveries) -> Callable[[int, bool], Reason]:
    """A function that says why the run and the N1/N0 rule differ on a row."""
    by_threshold = _threshold_reason(run)

    def explain(row: int, in_run: bool) -> Reason:
        score = float(run.maxima.score[row])
        if run.threshold is None:
            return "unexplained", "The run has Cat1 but no stored threshold."
        if (score > run.threshold) != in_run:
            if not in_run and run.branch == "bright" and _near_faint_detection(run, row):
                return "merged", "Step 7 drops a bright detection that lies next to a faint one."
            return "stale", f"Cat1 was not made with the stored threshold, {run.threshold:.3f}."
        if run.alpha is not None and (ratio.qvalues[row] <= float(run.alpha)) == in_run:
            return "level", f"The run's purity is {run.purity:g}; at that level the two agree."
        return by_threshold(score, in_run)

    return explain


def _threshold_reason(run: OriginRun) -> Callable[[float, bool], Reason]:
    """Why the stored threshold is not where the N1/N0 rule puts it at the run's own purity."""
    pval, stored, target = recount_pval(run), run.threshold, run.purity
    if pval is None or not len(pval) or stored is None or target is None:
        return lambda *_: ("unexplained", "The run lacks its Pval table or its purity.")
    if not pval["AGREES"].all():
        return lambda *_: ("stale", "The threshold was set on other extrema than the saved ones.")
    grid, purity = np.asarray(pval["THRESHOLD"]), np.asarray(pval["RUN_PURITY"])
    # Step 6 gives up on the last grid point alone, and otherwise interpolates as if purity always rose.
    from_step6 = np.inf if purity[-1] < target else np.interp(target, purity, grid)
    if not np.isclose(stored, from_step6, rtol=1e-9):
        return lambda *_: ("threshold", f"The run's threshold, {stored:.3f}, is not the one step 6 gives.")
    if np.isinf(stored):
        return lambda *_: ("grid-end", "ORIGIN keeps nothing if its last grid point misses the purity.")
    cell = int(np.searchsorted(grid, stored, side="right")) - 1
    low, high = grid[cell], grid[min(cell + 1, len(grid) - 1)]

    def explain(score: float, in_run: bool) -> Reason:
        if low < score <= high:
            return "grid", f"ORIGIN interpolates its threshold, {stored:.3f}, from {low:.3f} to {high:.3f}."
        if in_run:
            return "unexplained", "The run keeps a row above the grid step that holds its threshold."
        if purity[0] >= target and score <= grid[0]:
            return "grid-start", f"ORIGIN's grid starts at {grid[0]:.3f}, where the purity is already met."
        return "grid-dip", f"The purity is met again below {low:.3f}; ORIGIN stops at a higher crossing."

    return explain


def _near_faint_detection(run: OriginRun, row: int) -> bool:
    if run.listed is None:
        return False
    faint = np.column_stack(np.unravel_index(run.listed["faint"], run.shape))
    here = np.unravel_index(run.maxima.index[row], run.shape)
    return bool(np.any(np.linalg.norm(faint - here, axis=1) <= _MERGE_DISTANCE))
