"""A selection as the LINES and CANDIDATES tables."""

import numpy as np
from astropy.table import Table

from muse_empbh.catalogue.columns import described
from muse_empbh.cube import Cube, sky_position
from muse_empbh.stages.products import Template
from muse_empbh.stages.select import Selection

__all__ = ["line_tables"]


def line_tables(selection: Selection, grid: Cube, templates: tuple[Template, ...]) -> tuple[Table, Table]:
    """The detections and the candidates. Their IDs run on from one table to the other."""
    peaks, alpha = selection.peaks, selection.params.alpha
    ra, dec = sky_position(grid.wcs, peaks.x, peaks.y)
    columns: dict[str, object] = {
        "ID": np.arange(1, len(peaks) + 1, dtype=np.int32),
        "SOURCE_ID": np.zeros(len(peaks), np.int32),
        "RA": ra,
        "DEC": dec,
        "LBDA_OBS": grid.wavelength[peaks.z],
        "X_PIX": peaks.x.astype(np.int32),
        "Y_PIX": peaks.y.astype(np.int32),
        "Z_PIX": peaks.z.astype(np.int32),
        "SCORE": peaks.score,
        "PVALUE": selection.pvalues,
        "QVALUE": selection.qvalues,
        "PURITY": 1 - selection.origin_qvalues,
        "EMPBH": selection.qvalues <= alpha,
        "ORIGIN": selection.origin_qvalues <= alpha,
        "FLAGS": np.zeros(len(peaks), np.int16),
    }
    if templates:
        columns["TEMPLATE_FWHM"] = np.array([t.line_fwhm for t in templates], float)[peaks.template]
        columns["TEMPLATE_SIZE"] = np.array([t.size for t in templates], float)[peaks.template]
    table = described(columns)
    lines, candidates = table[: selection.count].copy(), table[selection.count :].copy()
    candidates.remove_columns(["SOURCE_ID", "FLAGS"])
    return lines, candidates
