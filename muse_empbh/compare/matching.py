"""Match two line catalogues in sky position and wavelength."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.compare.line_lists import LineList, TableOptions, read_lines
from muse_empbh.compare.result import Comparison
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.parameters import in_unit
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
) -> Comparison:
    """Pair the lines of two catalogues one to one, the closest pairs first.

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
    near_a, near_b, distance = _close_pairs(first, second, radius, tolerance)
    if not len(near_a) and (gap := _gap(first, second, radius)):
        warnings.warn(
            f"{first.name} and {second.name} do not overlap on the sky: their closest rows are {gap} apart. "
            "Check that they are of one field, and that the positions are in the columns and units read.",
            MuseEmpbhWarning,
            stacklevel=2,
        )
    chosen = _closest_first(near_a, near_b, distance)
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
    return Comparison(described_table(matched), only_a, only_b, first, second, radius, tolerance)


def _close_pairs(
    a: LineList, b: LineList, radius: float, tolerance: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Every pair within both limits, and its distance in units of them."""
    from astropy.coordinates import search_around_sky

    in_a, in_b = a.compared, b.compared
    if not (len(in_a) and len(in_b)):
        return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
    near_a, near_b, separation, _ = search_around_sky(a.sky(in_a), b.sky(in_b), radius * units.arcsec)
    rows_a, rows_b = in_a[near_a], in_b[near_b]
    shift = np.abs(b.wavelength[rows_b] - a.wavelength[rows_a])
    close = shift <= tolerance * (1 + 1e-9)  # a whole number of channels must not fall to rounding
    return rows_a[close], rows_b[close], np.hypot(separation.arcsec / radius, shift / tolerance)[close]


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


def _closest_first(rows_a: NDArray, rows_b: NDArray, distance: NDArray) -> NDArray[np.intp]:
    """Which pairs to keep so that no row is used twice, in the order of A."""
    chosen: dict[int, int] = {}
    taken: set[int] = set()
    for pair in np.lexsort((rows_b, rows_a, distance)):
        if rows_a[pair] not in chosen and rows_b[pair] not in taken:
            chosen[rows_a[pair]] = pair
            taken.add(rows_b[pair])
    return np.array([chosen[row] for row in sorted(chosen)], np.intp)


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
