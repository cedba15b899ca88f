"""Sky positions and wavelengths from anybody's line catalogue."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.compare._own_columns import own_columns, source_labels, source_table, with_redshifts
from muse_empbh.compare.columns import PLAUSIBLE, choose_columns
from muse_empbh.errors import InputError
from muse_empbh.tables import find_column, read_table
from muse_empbh.tables.columns import numbers_and_gaps
from muse_empbh.tables.positions import converted, degrees, stated_unit

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

_IN_FOLDER = ("catalogue.fits", "survey.fits", "Cat3_lines.fits", "Cat1.fits")
_NOT_MERGED = -9999  # in the merged_in column of ORIGIN's Cat3_lines

MERGED = "merged into another line (merged_in)"
NO_WAVELENGTH = "without a wavelength"


@dataclass(frozen=True)
class TableOptions:
    """How to read a catalogue where it does not say itself."""

    columns: Sequence[str] | None = None
    """The names of right ascension, declination and wavelength."""
    unit: str | None = None
    """Of the wavelengths. It overrides the table's."""
    hdu: int | str | None = None
    """The FITS extension; by default LINES, or the only table."""
    decimal: str | None = None
    """The decimal mark of a text file."""


@dataclass(frozen=True, eq=False)
class LineList:
    """Degrees and Å, for every row of the table. They may be NaN in a row that is left out."""

    name: str
    path: Path | None
    columns: tuple[str, ...]
    ra: NDArray[np.float64]
    dec: NDArray[np.float64]
    wavelength: NDArray[np.float64]
    ids: NDArray | None
    left_out: dict[str, NDArray[np.intp]] = field(default_factory=dict)
    """The rows that are not compared, by the reason."""
    own: Table = field(default_factory=Table)
    """The table's other columns."""
    source_ids: NDArray | None = None
    """The source of each line, if the table says."""
    sources: Table | None = None
    """The table of those sources, in a result of ours or of ORIGIN's."""

    @property
    def compared(self) -> NDArray[np.intp]:
        """The other rows."""
        return np.delete(np.arange(len(self.ra)), np.concatenate([np.empty(0, int), *self.left_out.values()]))

    def own_at(self, rows: NDArray) -> Table:
        """Some rows of ``own``, which may have no column."""
        return self.own[rows] if self.own.columns else self.own

    def sky(self, rows: Any = slice(None)) -> SkyCoord:
        """The positions of some rows. Every catalogue is taken to be in the same frame."""
        from astropy.coordinates import SkyCoord

        return SkyCoord(self.ra[rows], self.dec[rows], unit="deg")


def read_lines(source: Any, side: str, options: TableOptions) -> LineList:
    """Read a file, a result folder, a Table or a Result. ``side`` is "a" or "b", as in the options' names."""
    table, path = getattr(source, "lines", source), None
    if isinstance(source, str | os.PathLike):
        path = _table_file(Path(source).expanduser())
        table = read_table(
            path, hdu=options.hdu, prefer=("LINES",), decimal=options.decimal, hdu_option=f"--hdu-{side}"
        )
    if not isinstance(table, Table):
        raise InputError(f"{side.upper()} is a {type(source).__name__}. Give a path, a Table or a Result.")
    name = str(path or f"table {side.upper()}")
    ra, dec, wave = columns = choose_columns(table, options.columns, name, side)
    wavelength = _angstroms(table, wave, options.unit, name, side)
    merged = _merged(table, name) | np.zeros(len(wavelength), bool)
    reasons = {MERGED: merged, NO_WAVELENGTH: np.isnan(wavelength) & ~merged}
    needed = ~(merged | np.isnan(wavelength))
    declination = degrees(table, dec, "deg", needed, name)
    if np.any(np.abs(declination) > 90):
        raise InputError(f"{name}: {dec} goes beyond ±90°. Name the right columns with --columns-{side}.")
    identifier = find_column(table, ["ID"])
    source_ids = source_labels(table)
    sources = source_table(source, path) if str(options.hdu or "LINES").upper() == "LINES" else None
    return LineList(
        name=name,
        path=path,
        columns=columns,
        ra=degrees(table, ra, "hourangle", needed, name) % 360,
        dec=declination,
        wavelength=wavelength,
        ids=None if identifier is None else table[identifier].value,
        left_out={reason: np.flatnonzero(rows) for reason, rows in reasons.items() if rows.any()},
        own=with_redshifts(own_columns(table, [*columns, identifier], name), source_ids, sources),
        source_ids=source_ids,
        sources=sources,
    )


def _table_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    for name in _IN_FOLDER:
        for candidate in (path / name, path / f"{name}.gz"):
            if candidate.is_file():
                return candidate
    raise InputError(f"{path} holds none of {', '.join(_IN_FOLDER)}. Give the path of a table.")


def _merged(table: Table, name: str) -> NDArray[np.bool_] | bool:
    """The rows that ORIGIN keeps in its table but does not count as lines."""
    column = find_column(table, ["merged_in"])
    if column is None or table[column].dtype.kind not in "fiu":
        return False
    into, missing = numbers_and_gaps(table, column, name)
    return (into != _NOT_MERGED) & ~missing


def _angstroms(table: Table, column: str, unit: str | None, name: str, side: str) -> NDArray[np.float64]:
    """NaN where there is none, which catalogues also write as 0 or -99."""
    unit = unit or stated_unit(table, column)
    values = converted(table, column, unit or "Angstrom", units.AA, name)
    values[values <= 0] = np.nan
    if len(values) and np.isnan(values).all():
        raise InputError(
            f"{name}: column {column} holds no wavelength in any row. Name another with --columns-{side}."
        )
    if unit is None and len(values) and not PLAUSIBLE[0] < (median := np.nanmedian(values)) < PLAUSIBLE[1]:
        raise InputError(
            f"{name}: column {column} has no unit, and its median, {median:g}, is not an optical wavelength "
            f"in Å. Give the unit, as in --unit-{side} nm."
        )
    return values
