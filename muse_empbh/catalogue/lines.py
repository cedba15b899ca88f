"""A selection as the LINES and CANDIDATES tables."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from muse_empbh._data import fitted
from muse_empbh.catalogue.columns import described
from muse_empbh.cube import Cube, sky_position
from muse_empbh.stages.hypotheses import with_counterparts
from muse_empbh.stages.products import Counterparts, Extrema, Peaks, Template, rows_at
from muse_empbh.stages.select import Selection

__all__ = ["line_tables"]

_PREDICTED = fitted("lines.predicted")
"""The factor on a peak's odds of being real when it lies where a real source predicts a line."""


def line_tables(
    selection: Selection, grid: Cube, templates: tuple[Template, ...], extrema: Extrema | None = None
) -> tuple[Table, Table]:
    """The detections and the candidates. Their IDs run on from one table to the other.

    A test of sources needs ``extrema``. Each that is kept gives a row for each of its lines, with the
    source's number, score, p-value and q-value.
    """
    peaks, count, alpha = selection.peaks, selection.count, selection.params.alpha
    rank, sources = np.arange(len(peaks)), peaks.source_score if selection.scope.per_source else None
    if sources is not None and extrema and extrema.members:
        members = replace(extrema.members, lines=with_counterparts(extrema.members.lines, extrema))
        kept, source = members.of(peaks[:count])
        peaks, rank, count = Peaks.concatenate([kept, peaks[count:]]), np.r_[source, rank[count:]], len(kept)
    real = selection.reality(peaks.score, per_source=False)
    if sources is not None:
        own = _PREDICTED * real / (_PREDICTED * real + 1 - real)
        real = selection.reality(sources[rank], per_source=True) * np.where(np.diff(rank, prepend=-1), 1, own)
    qvalues, origin_qvalues = selection.qvalues[rank], selection.origin_qvalues[rank]
    ra, dec = sky_position(grid.wcs, peaks.x, peaks.y)
    columns: dict[str, object] = {
        "ID": np.arange(1, len(peaks) + 1, dtype=np.int32),
        "SOURCE_ID": (np.zeros_like(rank) if sources is None else rank + 1).astype(np.int32),
        "RA": ra,
        "DEC": dec,
        "LBDA_OBS": grid.wavelength[peaks.z],
        "X_PIX": peaks.x.astype(np.int32),
        "Y_PIX": peaks.y.astype(np.int32),
        "Z_PIX": peaks.z.astype(np.int32),
        "SCORE": peaks.score,
        "PVALUE": selection.pvalues[rank],
        "QVALUE": qvalues,
        "P_REAL": real,
        "PURITY": 1 - origin_qvalues,
        "EMPBH": qvalues <= alpha,
        "ORIGIN": origin_qvalues <= alpha,
        "OBVIOUS": rank < int(selection.summary.get("obvious_count", 0)),
        "FLAGS": np.zeros(len(peaks), np.int16),
    }
    if templates:
        columns["TEMPLATE_FWHM"] = np.array([t.line_fwhm for t in templates], float)[peaks.template]
        columns["TEMPLATE_SIZE"] = np.array([t.size for t in templates], float)[peaks.template]
    if sources is not None:
        columns["SOURCE_SCORE"] = sources[rank]
    if extrema and extrema.counterparts:
        columns |= _matches(peaks, extrema.counterparts, grid.pixel_scale)
    if extrema and extrema.sightings:
        columns |= _agreement(peaks, extrema.sightings.maxima)
    table = described(columns)
    lines, candidates = table[:count].copy(), table[count:].copy()
    candidates.remove_columns(["SOURCE_ID", "OBVIOUS", "FLAGS"])
    return lines, candidates


def _matches(peaks: Peaks, found: Counterparts, pixel: float) -> dict[str, object]:
    tree = KDTree(np.column_stack([found.objects["X_PIX"], found.objects["Y_PIX"]]))
    distance, row = tree.query(np.column_stack([peaks.x, peaks.y]), distance_upper_bound=found.radius)
    return {
        "CP_ID": np.append(found.objects["ID"].value, "")[row],
        "CP_SEP": np.where(np.isfinite(distance), distance * pixel, np.nan),
        "CP_WEIGHT": found.weight[peaks.y, peaks.x],
    }


def _agreement(peaks: Peaks, seen: Table) -> dict[str, object]:
    rows = rows_at(seen, peaks)  # -1 takes the appended blank
    counts = {name: np.append(seen[name].value, np.int16(0))[rows] for name in ("N_EXP", "N_EXP_OUT")}
    return {
        **counts,
        **{name: np.append(seen[name].value, np.nan)[rows] for name in ("EXP_CHI2", "EXP_PVALUE")},
    }
