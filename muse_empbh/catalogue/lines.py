"""A selection as the LINES and CANDIDATES tables."""

import numpy as np
from astropy.table import Table

from muse_empbh.catalogue.columns import described
from muse_empbh.cube import Cube, sky_position
from muse_empbh.stages.products import Members, Peaks, Template
from muse_empbh.stages.select import Selection

__all__ = ["line_tables"]


def line_tables(
    selection: Selection, grid: Cube, templates: tuple[Template, ...], members: Members | None = None
) -> tuple[Table, Table]:
    """The detections and the candidates. Their IDs run on from one table to the other.

    With ``members`` the selection is one of sources. Each that is kept gives a row for each of its lines,
    with the source's number, p-value and q-value.
    """
    peaks, count, alpha = selection.peaks, selection.count, selection.params.alpha
    rank = np.arange(len(peaks))
    if members is not None:
        kept, source = members.of(peaks[:count])
        peaks, rank, count = Peaks.concatenate([kept, peaks[count:]]), np.r_[source, rank[count:]], len(kept)
    qvalues, origin_qvalues = selection.qvalues[rank], selection.origin_qvalues[rank]
    ra, dec = sky_position(grid.wcs, peaks.x, peaks.y)
    columns: dict[str, object] = {
        "ID": np.arange(1, len(peaks) + 1, dtype=np.int32),
        "SOURCE_ID": (np.zeros_like(rank) if members is None else rank + 1).astype(np.int32),
        "RA": ra,
        "DEC": dec,
        "LBDA_OBS": grid.wavelength[peaks.z],
        "X_PIX": peaks.x.astype(np.int32),
        "Y_PIX": peaks.y.astype(np.int32),
        "Z_PIX": peaks.z.astype(np.int32),
        "SCORE": peaks.score,
        "PVALUE": selection.pvalues[rank],
        "QVALUE": qvalues,
        "PURITY": 1 - origin_qvalues,
        "EMPBH": qvalues <= alpha,
        "ORIGIN": origin_qvalues <= alpha,
        "OBVIOUS": rank < int(selection.summary.get("obvious_count", 0)),
        "FLAGS": np.zeros(len(peaks), np.int16),
    }
    if templates:
        columns["TEMPLATE_FWHM"] = np.array([t.line_fwhm for t in templates], float)[peaks.template]
        columns["TEMPLATE_SIZE"] = np.array([t.size for t in templates], float)[peaks.template]
    table = described(columns)
    lines, candidates = table[:count].copy(), table[count:].copy()
    candidates.remove_columns(["SOURCE_ID", "OBVIOUS", "FLAGS"])
    return lines, candidates
