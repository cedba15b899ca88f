"""The test of a run in one figure, at the size and with the fonts that journals ask for."""

from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from muse_empbh.catalogue.result import ResultData
from muse_empbh.catalogue.table_files import CREATOR
from muse_empbh.report.diagnostics import plot_distributions, plot_ranked_scores
from muse_empbh.report.verdict import threshold_of
from muse_empbh.stages.hypotheses import hypotheses

_INCHES = 180 / 25.4, 68 / 25.4
"""The width is that of two columns in A&A and MNRAS."""
_STYLE = {
    "font.size": 9,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "legend.edgecolor": "none",
    "legend.framealpha": 1,
    "legend.handlelength": 1.2,
}


def write_ranked_figure(result: ResultData, path: Path, dpi: float = 100) -> None:
    """The distributions of the maxima and the null sample, and the highest of both by rank, as a PDF."""
    header, tested, threshold = result.header, hypotheses(result.extrema, result.scope), threshold_of(result)
    with style.context(["default", _STYLE]):
        figure = Figure(_INCHES, layout="constrained")
        left, right = figure.subplots(1, 2)
        ratio = header["VOLTEST"] / max(header["VOLNULL"], 1)
        plot_distributions(left, tested.test, tested.null, ratio, {"threshold": threshold})
        left.set_ylim(top=left.get_ylim()[1] ** 1.3)  # room for the legend
        above = np.count_nonzero(
            np.r_[tested.test, tested.null] >= (np.inf if threshold is None else threshold)
        )
        plot_ranked_scores(right, tested.test, tested.null, threshold, max(50, 2 * int(above)))
        left.set_title(f"(a) $m$ = {header['NTEST']:,} and $n$ = {header['NNULL']:,}", loc="left", fontsize=9)
        right.set_title(rf"(b) The cut at $\alpha$ = {header['ALPHA']:g}", loc="left", fontsize=9)
        figure.savefig(path, dpi=dpi, metadata={"Creator": CREATOR, "Title": "Ranked maxima and minima"})
