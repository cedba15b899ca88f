"""Sky positions and wavelengths from anybody's line catalogue."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.errors import InputError
from muse_empbh.tables import find_column, numeric_column, read_table

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

# By preference, in lower case and without separators or unit.
_NAMES = {
    "right ascension": "ra raj2000 ra2000 raicrs alphaj2000 rightascension ra1mom rapeaksn",
    "declination": "dec de decl dej2000 decj2000 dec2000 deicrs deltaj2000 declination dec1mom decpeaksn",
    "wavelength": "lbdaobs lbda lambdaobs lambda waveobs wavelengthobs obswavelength observedwavelength "
    "wavelength wave wl λ lambda1mom lambdapeaksn",
}
_IN_FOLDER = ("catalogue.fits", "survey.fits", "Cat3_lines.fits", "Cat1.fits")
_ALIASES = {
    **dict.fromkeys(("a", "aa", "å", "ang", "angstrom", "angstroms", "ångström"), "Angstrom"),
    **dict.fromkeys(("um", "µm", "μm", "micron", "microns"), "um"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("h", "hr", "hour", "hours"), "hourangle"),
    **{name: name for name in ("nm", "m", "rad")},
}
_SEXAGESIMAL = re.compile(r"[-+−]?\d+ *[:hd° ] *\d+")
_PLAUSIBLE = (2000.0, 30_000.0)  # Å: outside this, numbers without a unit are probably in another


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
    """Degrees and Å, in the table's order."""

    name: str
    path: Path | None
    columns: tuple[str, ...]
    ra: NDArray[np.float64]
    dec: NDArray[np.float64]
    wavelength: NDArray[np.float64]
    ids: NDArray | None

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
    ra, dec, wave = columns = _choose_columns(table, options.columns, name, side)
    declination = _degrees(table, dec, "deg", name)
    if np.any(np.abs(declination) > 90):
        raise InputError(f"{name}: {dec} goes beyond ±90°. Name the right columns with --columns-{side}.")
    identifier = find_column(table, ["ID"])
    return LineList(
        name=name,
        path=path,
        columns=columns,
        ra=_degrees(table, ra, "hourangle", name) % 360,
        dec=declination,
        wavelength=_angstroms(table, wave, options.unit, name, side),
        ids=None if identifier is None else table[identifier].value,
    )


def _table_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    for name in _IN_FOLDER:
        for candidate in (path / name, path / f"{name}.gz"):
            if candidate.is_file():
                return candidate
    raise InputError(f"{path} holds none of {', '.join(_IN_FOLDER)}. Give the path of a table.")


def _split_unit(column: str) -> tuple[str, str | None]:
    """The bare name and the unit of a column called RA (deg), wave [nm] or wave_nm."""
    if bracketed := re.fullmatch(r"(.+?)\s*[\[(](.+)[\])]", column.strip()):
        name, unit = bracketed.groups()
        return name, None if unit.casefold() in ("j2000", "icrs", "air", "vac", "hms", "dms") else unit
    suffixed = re.fullmatch(r"(.+?)[\s_/]+([^\s_/]+)", column.strip())
    return (suffixed[1], suffixed[2]) if suffixed and suffixed[2].casefold() in _ALIASES else (column, None)


def _choose_columns(table: Table, given: Sequence[str] | None, name: str, side: str) -> tuple[str, ...]:
    remedy = f"Name them with --columns-{side} RA,DEC,WAVELENGTH, from: {', '.join(table.colnames[:40])}."
    if given is not None:
        found = tuple(filter(None, (find_column(table, [column.strip()]) for column in given)))
        if len(given) != 3 or len(set(found)) != 3:
            raise InputError(f"{name}: {','.join(given)} are not three of its columns. {remedy}")
        return found
    bare = {column: re.sub(r"[\W_]", "", _split_unit(column)[0].casefold()) for column in table.colnames}
    chosen = []
    for what, known in _NAMES.items():
        wanted = next((word for word in known.split() if word in bare.values()), None)
        matching = [column for column, word in bare.items() if word == wanted]
        if len(matching) != 1:
            raise InputError(f"{name} has {'more than one' if matching else 'no'} column of {what}. {remedy}")
        chosen += matching
    return tuple(chosen)


def _stated_unit(table: Table, column: str) -> str | None:
    return str(table[column].unit or "") or _split_unit(column)[1]


def _converted(table: Table, column: str, unit: str, target: units.UnitBase, name: str) -> NDArray:
    values = numeric_column(table, column, name).astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"{name}: column {column} holds an infinite value. Mend or remove that row.")
    try:
        return values * units.Unit(_ALIASES.get(unit.casefold(), unit)).to(target)
    except ValueError:
        raise InputError(
            f"{name}: column {column} is in '{unit}', which is not a unit of {target.physical_type}. "
            "Correct the unit, or choose another column."
        ) from None


def _degrees(table: Table, column: str, sexagesimal_unit: str, name: str) -> NDArray[np.float64]:
    from astropy.coordinates import Angle

    cells = np.asarray(table[column])
    if not (cells.dtype.kind in "SU" and len(cells) and _SEXAGESIMAL.match(cells[:1].astype(str)[0].strip())):
        return _converted(table, column, _stated_unit(table, column) or "deg", units.deg, name)
    degrees = np.empty(len(cells))
    for row, cell in enumerate(np.char.strip(cells.astype(str))):
        try:
            if not _SEXAGESIMAL.match(cell):
                raise ValueError(cell)
            degrees[row] = Angle(cell.replace(",", "."), unit=sexagesimal_unit).deg
        except ValueError:
            raise InputError(
                f"{name}: in column {column}, row {row + 1} is '{cell[:60]}', which is not a sexagesimal "
                "angle. Write every row in one form."
            ) from None
    return degrees


def _angstroms(table: Table, column: str, unit: str | None, name: str, side: str) -> NDArray[np.float64]:
    unit = unit or _stated_unit(table, column)
    values = _converted(table, column, unit or "Angstrom", units.AA, name)
    if unit is None and len(values) and not _PLAUSIBLE[0] < (median := np.median(values)) < _PLAUSIBLE[1]:
        raise InputError(
            f"{name}: column {column} has no unit, and its median, {median:g}, is not an optical wavelength "
            f"in Å. Give the unit, as in --unit-{side} nm."
        )
    return values
