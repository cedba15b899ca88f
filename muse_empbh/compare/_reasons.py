"""What a result of ours says about the lines that only the other catalogue has."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Column, Table

from muse_empbh.catalogue.result import ResultData
from muse_empbh.compare.line_lists import LineList
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.resources import Resources

if TYPE_CHECKING:
    from muse_empbh.pipeline import Result

_COLUMNS = {
    "REASON": ("REASON", str, "Why our catalogue lacks it, as explain says"),
    "OUR_SCORE": (
        "SCORE",
        float,
        "Of our peak there before any veto; without a peak, that of the voxel",
    ),
    "OUR_QVALUE": ("QVALUE", float, "Smallest alpha at which we would keep that peak"),
    "OUR_FLUX": ("FLUX", float, "Flux of a line there; NaN without the cube"),
    "OUR_FLUX_ERR": ("FLUX_ERR", float, "Its 1-sigma error"),
    "OUR_LINE_ID": ("LINE_ID", np.int32, "ID of the row of LINES that it is part of; 0 for none"),
    "EXPLANATION": ("TEXT", str, "All of this in words"),
}


def our_result(given: Any, lines: LineList) -> Result | None:
    """The result that a side's lines are from, if they are from a whole one."""
    if isinstance(given, ResultData):
        return given  # type: ignore[return-value]
    if not (
        lines.path and lines.path.name == "catalogue.fits" and lines.path.with_name("extrema.fits").is_file()
    ):
        return None
    from muse_empbh.pipeline import read_result

    try:
        return read_result(lines.path)
    except InputError as error:
        warnings.warn(
            f"No reasons are given for the rows that it lacks: {error}", MuseEmpbhWarning, stacklevel=3
        )
        return None


def reasons(result: Result, theirs: Table, tolerance: float, cube: Any, resources: Resources) -> Table:
    """A row for each of ``theirs``, which has ``RA``, ``DEC`` and ``LBDA``."""
    from muse_empbh.explain import explain

    if not len(theirs):
        return Table([Column([], name, kind, description=text) for name, (_, kind, text) in _COLUMNS.items()])
    # ORIGIN moves some lines a few channels beyond the cube's ends.
    given, ends = theirs["LBDA"].value, result.grid.wavelength[[0, -1]]
    wavelength = np.where(np.abs(given - given.clip(*ends)) <= tolerance, given.clip(*ends), given)
    found = explain(result, theirs["RA", "DEC"], wavelength, cube=cube, resources=resources).table
    found["SCORE"] = np.where(np.isnan(found["SCORE"]), found["SCORE_HERE"], found["SCORE"])
    return Table([Column(found[own], name, description=text) for name, (own, _, text) in _COLUMNS.items()])
