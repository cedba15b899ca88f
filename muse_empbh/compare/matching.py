"""Match two line catalogues in sky position and wavelength."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.compare._own_columns import joined
from muse_empbh.compare._pairs import close_pairs, closest_first
from muse_empbh.compare._reasons import our_result, reasons
from muse_empbh.compare._sources import compare_sources
from muse_empbh.compare.line_lists import LineList, TableOptions, read_lines
from muse_empbh.compare.result import Comparison
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.parameters import in_unit
from muse_empbh.resources import Resources
from muse_empbh.tables.columns import described_table

_FIELD_DIAGONAL = 85.0
"""Arcseconds. Rows further apart than this are not in one MUSE field."""
_OUTLINE_ROWS = 8
"""Fewer rows than this do not outline a field: by chance, they may all lie to one side of it."""
_SPACINGS = 3
"""Typical distances between a catalogue's rows, by which a lone row must miss them to lie off its field."""


def compare(
    a: Any,
    b: Any,
    radius: float = 0.8,
    tolerance: float = 5.0,
    *,
    options_a: TableOptions | None = None,
    options_b: TableOptions | None = None,
    cube: Any = None,
    resources: Resources = Resources(),
) -> Comparison:
    """Pair the lines of two catalogues one to one, the closest pairs first, and then their sources.

    If a side is a result of ours, each row that it lacks gets our score there and the reason from `explain`.

    Parameters
    ----------
    a, b : path, Table or Result
        A table file, a folder of ours or of ORIGIN's, or a table in memory.
    radius : float
        The largest separation on the sky, in arcseconds.
    tolerance : float
        The largest difference in wavelength, in Å. Air and vacuum are not converted.
    options_a, options_b : TableOptions, optional
        Column names, unit, extension or decimal mark, where a table leaves them in doubt.
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube, optional
        The cube of our result, if its file has moved. If both sides are ours, it is A's.
    resources : Resources, optional
        The threads and memory for measuring in that cube.

    Returns
    -------
    Comparison
        Rows without a wavelength, and those that ORIGIN merged into another line, are left out of it.
        ``a.left_out`` and ``b.left_out`` list them.

    Warns
    -----
    MuseEmpbhWarning
        When the catalogues do not overlap on the sky.

    Examples
    --------
    >>> ours = Table({"RA": [53.16, 53.17], "DEC": [-27.78, -27.78], "LBDA_OBS": [5000.0, 6000.0]})
    >>> theirs = Table({"ra": [53.16], "dec": [-27.7801], "wave [nm]": [500.1]})
    >>> compare(ours, theirs)
    <Comparison: 1 pairs, 1 only in A, 0 in B>
    """
    radius, tolerance = in_unit(radius, "arcsec", "radius"), in_unit(tolerance, "Angstrom", "tolerance")
    for option, value in (("radius", radius), ("tolerance", tolerance)):
        if not (math.isfinite(value) and value > 0):
            raise InputError(f"The {option} is {value}. Give a positive number.")
    first = read_lines(a, "a", options_a or TableOptions())
    second = read_lines(b, "b", options_b or TableOptions())
    near_a, near_b, distance = close_pairs(first, second, radius, tolerance)
    if not len(near_a) and (gap := _gap(first, second, radius)):
        warnings.warn(
            f"{first.name} and {second.name} do not overlap on the sky: their closest rows are {gap} apart. "
            "Check that they are of one field, and that the positions are in the columns and units read.",
            MuseEmpbhWarning,
            stacklevel=2,
        )
    chosen = closest_first(near_a, near_b, distance)
    rows_a, rows_b = near_a[chosen], near_b[chosen]
    matched = {**_identity(first, rows_a, "_A"), **_identity(second, rows_b, "_B")}
    east, north = first.sky(rows_a).spherical_offsets_to(second.sky(rows_b))
    matched |= {
        "DELTA_RA": (east.arcsec * units.arcsec, "B - A toward the east, on the sky"),
        "DELTA_DEC": (north.arcsec * units.arcsec, "B - A toward the north"),
        "DELTA_LBDA": ((second.wavelength[rows_b] - first.wavelength[rows_a]) * units.AA, "B - A"),
        "SEPARATION": (np.hypot(east.arcsec, north.arcsec) * units.arcsec, "On the sky"),
    }
    only_a, only_b = _unmatched(first, rows_a, near_a), _unmatched(second, rows_b, near_b)
    ours_a, ours_b = our_result(a, first), our_result(b, second)
    if ours_a:
        only_b = joined(only_b, reasons(ours_a, only_b, tolerance, cube, resources))
    if ours_b:
        only_a = joined(only_a, reasons(ours_b, only_a, tolerance, None if ours_a else cube, resources))
    pairs = joined(joined(described_table(matched), first.own_at(rows_a), "_A"), second.own_at(rows_b), "_B")
    sources = compare_sources(first, second, pairs, only_a, only_b)
    only_a, only_b = joined(only_a, first.own_at(only_a["ROW"])), joined(only_b, second.own_at(only_b["ROW"]))
    return Comparison(pairs, only_a, only_b, first, second, radius, tolerance, sources)


def _gap(a: LineList, b: LineList, radius: float) -> str:
    """In words, the distance between catalogues that cover different parts of the sky. Otherwise empty."""
    sky_a, sky_b = a.sky(a.compared), b.sky(b.compared)
    if not (len(sky_a) and len(sky_b)):
        return ""
    gap = sky_a.match_to_catalog_sky(sky_b)[1].arcsec.min()
    points_a, points_b = sky_a.cartesian.xyz.value.T, sky_b.cartesian.xyz.value.T
    toward_b = points_b.mean(axis=0) - points_a.mean(axis=0)
    side_by_side = (points_a @ toward_b).max() < (points_b @ toward_b).min()
    fewer, more = sorted((sky_a, sky_b), key=len)
    spacing = more[0].separation(more).arcsec.max() / math.sqrt(len(more))
    outlined = len(fewer) >= _OUTLINE_ROWS or (len(more) >= _OUTLINE_ROWS and gap > _SPACINGS * spacing)
    if gap <= radius or not (gap > _FIELD_DIAGONAL or (side_by_side and outlined)):
        return ""
    return f"{gap:.1f} arcsec" if gap < 360 else f"{gap / 3600:.2f} degrees"


def _identity(lines: LineList, rows: NDArray, suffix: str = "") -> dict[str, tuple[Any, str]]:
    columns = {
        "ROW": (rows, "Row of the input table, from 0"),
        **({} if lines.ids is None else {"ID": (lines.ids[rows], "The input table's ID")}),
        "RA": (lines.ra[rows] * units.deg, "Right ascension"),
        "DEC": (lines.dec[rows] * units.deg, "Declination"),
        "LBDA": (lines.wavelength[rows] * units.AA, "Wavelength"),
    }
    return {name + suffix: column for name, column in columns.items()}


def _unmatched(lines: LineList, matched: NDArray, near: NDArray) -> Table:
    rows = np.setdiff1d(lines.compared, matched)
    repeat = (np.isin(rows, near), "Has a counterpart, but a closer row of this table took it")
    return described_table({**_identity(lines, rows), "REPEAT": repeat})
