"""The files of ``crossval``, written straight into a folder that `output_folder` gave."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table

from muse_empbh._legacy.names import forward
from muse_empbh.catalogue.table_files import CREATOR, write_tables
from muse_empbh.compare.result import write_comparison
from muse_empbh.cube import Cube, sky_position
from muse_empbh.origin._page import write_page
from muse_empbh.origin._rules import AppliedRules
from muse_empbh.origin.conversion import as_result
from muse_empbh.origin.figures import crossval_figure
from muse_empbh.pipeline._result import write_files

__all__ = ["CROSSVAL_FILES", "write_crossval"]
__getattr__ = forward(__name__)

CROSSVAL_FILES = ("crossval.fits", "crossval.png", "crossval.html")

_CROSSVAL_KEYWORDS = {
    "BRANCH": ("branch", "ORIGIN's branch: faint or bright"),
    "ALPHA": ("alpha", "target false discovery rate"),
    "NTEST": ("m", "m: maxima tested"),
    "NNULL": ("n", "n: size of the null sample"),
    "SAMPRAT": ("sample_ratio", "m/(n+1)"),
    "VOLRAT": ("volume_ratio", "N1/N0, as ORIGIN counts it"),
    "NEMPBH": ("empbh_count", "maxima kept by empBH"),
    "THREMPBH": ("empbh_threshold", "lowest score empBH keeps; blank if none"),
    "VEMPBH": ("empbh_exceeding", "V: null scores at or above THREMPBH"),
    "NORIGIN": ("origin_rule_count", "maxima kept by the N1/N0 rule"),
    "THRORIG": ("origin_rule_threshold", "lowest score N1/N0 keeps; blank if none"),
    "VORIGIN": ("origin_rule_exceeding", "V: null scores at or above THRORIG"),
    "RUNPURE": ("run_purity", "purity asked of the run"),
    "NRUN": ("run_count", "the run's own detections"),
    "THRRUN": ("run_threshold", "the run's threshold; blank if none"),
    "PVALOK": ("pval_reproduced", "our counts reproduce the Pval table"),
}


def write_crossval(validation: AppliedRules, folder: Path) -> None:
    """The usual result, each branch's rows and Pval table beside ORIGIN's, any comparison, and the page."""
    result = as_result(validation)
    write_files(result, folder, report=False)
    rows, tables = {}, {}
    for each in filter(None, (validation, validation.other)):
        name, suffix = each.run.branch, "" if each is validation else f"_{each.run.branch.upper()}"
        rows[name] = tables[f"ROWS{suffix}"] = _with_coordinates(each.rows, result.grid)
        rows[name].meta.update(
            {key: value for key, (value, _) in _cards(each).items() if value not in (None, np.inf)}
        )
        tables[f"PVAL{suffix}"] = each.pval
    write_tables(folder / "crossval.fits", _cards(validation), tables)
    crossval_figure(validation).savefig(folder / "crossval.png", metadata={"Software": CREATOR})
    if validation.comparison:
        write_comparison(validation.comparison, folder)
    write_page(validation, rows, folder / "crossval.html")


def _cards(validation: AppliedRules) -> dict[str, tuple[Any, str]]:
    summary = validation.summary
    return {key: (summary[name], comment) for key, (name, comment) in _CROSSVAL_KEYWORDS.items()}


def _with_coordinates(rows: Table, grid: Cube) -> Table:
    ra, dec = sky_position(grid.wcs, rows["X_PIX"], rows["Y_PIX"])
    position = [
        Column(ra, "RA", unit=units.deg, description="Right ascension of the peak spaxel"),
        Column(dec, "DEC", unit=units.deg, description="Declination of the peak spaxel"),
        Column(grid.wavelength[rows["Z_PIX"]], "LBDA_OBS", unit=units.AA, description="Of the peak channel"),
    ]
    return Table([*position, *rows.itercols()])
