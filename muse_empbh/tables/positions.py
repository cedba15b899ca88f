"""A catalogue's columns of position and wavelength: their usual names, their units, and angles as text."""

import re

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.errors import InputError
from muse_empbh.tables.columns import numbers_and_gaps, refuse_gaps

UNIT_ALIASES = {
    **dict.fromkeys(("a", "aa", "å", "ang", "angstrom", "angstroms", "ångström"), "Angstrom"),
    **dict.fromkeys(("um", "µm", "μm", "micron", "microns"), "um"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("h", "hr", "hour", "hours"), "hourangle"),
    **{name: name for name in ("nm", "m", "rad")},
}
# By preference, in lower case and without separators or unit. The last of each are LSDCat's.
USUAL_NAMES = {
    "right ascension": "ra raj2000 ra2000 raicrs alphaj2000 rightascension ra1mom rapeaksn "
    "rasn raflux rasflux",
    "declination": "dec de decl dej2000 decj2000 dec2000 deicrs deltaj2000 declination dec1mom decpeaksn "
    "decsn decflux decsflux",
    "wavelength": "lbdaobs lbda lambdaobs lambda waveobs wavelengthobs obswavelength observedwavelength "
    "wavelength wave wl λ lambda1mom lambdapeaksn lambdasn lambdaflux lambdasflux",
}
_SEXAGESIMAL = re.compile(r"[-+−]?\d+ *[:hd° ] *\d+")


def stated_unit(table: Table, column: str) -> str | None:
    """The unit that the file or the column's name gives."""
    return str(table[column].unit or "") or _split_unit(column)[1]


def _split_unit(column: str) -> tuple[str, str | None]:
    """The bare name and the unit of a column called RA (deg), wave [nm] or wave_nm."""
    if bracketed := re.fullmatch(r"(.+?)\s*[\[(](.+)[\])]", column.strip()):
        name, unit = bracketed.groups()
        return name, None if unit.casefold() in ("j2000", "icrs", "air", "vac", "hms", "dms") else unit
    suffixed = re.fullmatch(r"(.+?)[\s_/]+([^\s_/]+)", column.strip())
    if suffixed and suffixed[2].casefold() in UNIT_ALIASES:
        return suffixed[1], suffixed[2]
    return column, None


def usual_columns(table: Table, what: str) -> list[str]:
    """The columns with the most preferred of the usual names."""
    bare = {column: re.sub(r"[\W_]", "", _split_unit(column)[0].casefold()) for column in table.colnames}
    wanted = next((word for word in USUAL_NAMES[what].split() if word in bare.values()), None)
    return [column for column, word in bare.items() if word == wanted]


def converted(table: Table, column: str, unit: str, target: units.UnitBase, name: str) -> NDArray:
    """With NaN for an empty cell."""
    values, missing = numbers_and_gaps(table, column, name)
    values = np.where(missing, np.nan, values.astype(float))
    if np.isinf(values).any():
        raise InputError(f"{name}: column {column} holds an infinite value. Mend or remove that row.")
    try:
        return values * units.Unit(UNIT_ALIASES.get(unit.casefold(), unit)).to(target)
    except ValueError:
        raise InputError(
            f"{name}: column {column} is in '{unit}', which is not a unit of {target.physical_type}. "
            "Correct the unit, or choose another column."
        ) from None


def degrees(
    table: Table, column: str, sexagesimal_unit: str, needed: NDArray[np.bool_], name: str
) -> NDArray[np.float64]:
    """The angles of the needed rows, and NaN in the others."""
    from astropy.coordinates import Angle

    cells, rows = np.asarray(table[column]).ravel(), np.flatnonzero(needed)
    cells = np.char.strip(cells.astype(str)) if cells.dtype.kind in "SU" else cells
    if not (cells.dtype.kind == "U" and len(rows) and _SEXAGESIMAL.match(cells[rows[0]])):
        angles = converted(table, column, stated_unit(table, column) or "deg", units.deg, name)
        refuse_gaps(np.isnan(angles) & needed, column, name)
        return np.where(needed, angles, np.nan)
    angles = np.full(len(cells), np.nan)
    for row, cell in zip(rows, cells[rows], strict=True):
        try:
            if not _SEXAGESIMAL.match(cell):
                raise ValueError(cell)
            angles[row] = Angle(cell.replace(",", "."), unit=sexagesimal_unit).deg
        except ValueError:
            raise InputError(
                f"{name}: in column {column}, row {row + 1} is '{cell[:60]}', which is not a sexagesimal "
                "angle. Write every row in one form."
            ) from None
    return angles
