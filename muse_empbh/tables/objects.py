"""A user's catalogue of objects: its positions, identifiers and redshifts. Any cell may be blank."""

import re
import warnings

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.tables.columns import find_column, numbers_and_gaps
from muse_empbh.tables.numbers import MISSING, is_number
from muse_empbh.tables.positions import degrees, usual_columns

Array = NDArray[np.float64]

_REDSHIFTS = ("zspec", "specz", "zsys", "z", "redshift", "zmuse", "zbest", "zgrism", "zphot", "photoz")
"""The usual names, by preference, in lower case and without separators."""
_ERRORS = ("{}err", "{}error", "e{}", "{}unc", "d{}", "sigma{}", "{}sigma", "err{}")
_PHOTOMETRIC_ERROR = 0.05
"""A photometric redshift that states no error gets this one, times 1 + z."""
_LOWEST, _HIGHEST = -0.01, 20
"""Catalogues write -1, -99 or 99 for no redshift."""
_MAGNITUDE = re.compile(r"mag|mag_?(auto|best|ab|tot.*|iso)|.*mag.*|(.*_)?f\d{3}(w|lp)", re.IGNORECASE)
_NOT_MAGNITUDE = re.compile(r"err|^e_|unc|sig|flag|image|magnif", re.IGNORECASE)
_NO_MAGNITUDE = 90
"""Catalogues write 99 or -99 for none."""


class ObjectList:
    """``name`` stands for the table in messages, and ``option`` says how a column is named: ``--{}=NAME``."""

    def __init__(self, table: Table, name: str, option: str) -> None:
        self.table, self.name, self._option = table, name, option

    def column(self, key: str, given: str | None, usual: list[str]) -> str:
        """The column that the user named, or else the only one with a ``usual`` name."""
        if column := find_column(self.table, [given]) if given else usual[0] if len(usual) == 1 else None:
            return column
        count = "several columns" if usual else "no column"
        problem = f"no column {given}" if given else f"{count} of {key.upper()}"
        raise InputError(
            f"{self.name} has {problem}. Name one with {self._option.format(key)}. "
            f"Its columns: {', '.join(self.table.colnames[:40])}."
        )

    def sky(self, ra: str | None, dec: str | None) -> tuple[Array, Array]:
        """Right ascension and declination in degrees, both NaN in a row that lacks either."""
        ra = self.column("ra", ra, usual_columns(self.table, "right ascension"))
        dec = self.column("dec", dec, usual_columns(self.table, "declination"))
        placed = ~(self._blank(ra) | self._blank(dec))
        longitude = degrees(self.table, ra, "hourangle", placed, self.name)
        latitude = degrees(self.table, dec, "deg", placed, self.name)
        if np.any(np.abs(latitude) > 90):
            raise InputError(
                f"{self.name}: {dec} goes beyond ±90°. Name the column with {self._option.format('dec')}."
            )
        return longitude, latitude

    def identifiers(self, rows: int) -> NDArray[np.str_]:
        """As text. Without a column of them they count from 1, and a blank one is "row" and that count."""
        counted = np.arange(1, rows + 1).astype(str)
        if not (column := find_column(self.table, ["ID", "NUMBER", "NAME"])):
            return counted
        given = np.asarray(self.table[column]).ravel().astype(str)
        return np.where(self._blank(column), np.char.add("row ", counted), given)

    def numbers(self, column: str) -> Array:
        """A column with NaN in its blank cells, and in those that hold text such as >29.5, with a warning."""
        own = self.table[[column]]
        if own[column].dtype.kind in "SU":
            cells = np.char.strip(np.asarray(own[column]).astype(str).ravel())
            odd = ~self._blank(column) & [not is_number(cell) for cell in cells.tolist()]
            if odd.any():
                warnings.warn(
                    f"{self.name}: column {column} is not a number in {odd.sum()} of {len(odd)} rows, first "
                    f"in row {odd.argmax() + 1} ('{cells[odd][0][:60]}'). Those cells count as blank.",
                    MuseEmpbhWarning,
                    stacklevel=2,
                )
            own = Table({column: np.where(odd | self._blank(column), "", cells)})
        values, missing = numbers_and_gaps(own, column, self.name)
        return np.where(missing, np.nan, values)

    def holds_numbers(self, column: str) -> bool:
        """Whether a column is of numbers, or of text in which some cell is a number."""
        values = np.asarray(self.table[column])
        if values.dtype.kind in "SU":
            return any(is_number(cell.strip()) for cell in values.astype(str).ravel().tolist())
        return values.dtype.kind in "fiu"

    def magnitudes(self, rows: int, given: str | None) -> Array:
        """From the column that the user named, or else the fullest with a likely name. NaN where unknown."""
        likely = [
            name
            for name, column in self.table.columns.items()
            if _MAGNITUDE.fullmatch(name) and not _NOT_MAGNITUDE.search(name)
            if column.size == rows and self.holds_numbers(name)
        ]
        columns = [np.full(rows, np.nan)]
        for name in [self.column("magnitude", given, [])] if given else likely:
            values = self.numbers(name)
            columns.append(np.where(np.abs(values) > _NO_MAGNITUDE, np.nan, values))
        return max(columns, key=lambda values: np.count_nonzero(np.isfinite(values)))

    def redshifts(self, rows: int, given: str | None, error: str | None) -> tuple[Array, Array, list[str]]:
        """Each row's redshift and error, or NaN; and the columns that gave some.

        Of several columns, each row takes the first that it has a value in, the spectroscopic ones first.
        """
        bare = {re.sub(r"[\W_]", "", name.casefold()): name for name in self.table.colnames}
        usual = [bare[word] for word in _REDSHIFTS if word in bare]
        columns = [] if given == "none" else [self.column("redshift", given, [])] if given else usual
        z, errors, used = np.full(rows, np.nan), np.full(rows, np.nan), list[str]()
        for column in columns:
            values, word = self.numbers(column), re.sub(r"[\W_]", "", column.casefold())
            new = np.isnan(z) & (values > _LOWEST) & (values < _HIGHEST)
            if np.sum((values >= _HIGHEST) & (values < 90)) > np.sum(new):
                raise InputError(
                    f"{self.name}: column {column} holds no redshifts, since most values exceed {_HIGHEST}. "
                    f"Name the right one, or none, with {self._option.format('redshift')}."
                )
            words = [form.format(each) for each in (word, *["z"] * (not used)) for form in _ERRORS]
            stated = self.column("redshift-error", error, []) if error and not used else None
            stated = stated or next((bare[each] for each in words if each in bare), None)
            own = self.numbers(stated) if stated else np.full(rows, np.nan)
            usual_error = _PHOTOMETRIC_ERROR * (1 + values) if "phot" in word else np.nan
            z[new], errors[new] = values[new], np.where(own >= 0, own, usual_error)[new]
            if new.any():
                used.append(column)
        return z, errors, used

    def _blank(self, column: str) -> NDArray[np.bool_]:
        values = np.asarray(self.table[column])
        if values.dtype.kind == "f":
            empty = np.isnan(values)
        else:
            empty = np.isin(np.char.lower(np.char.strip(values.astype(str))), list(MISSING))
        return (np.ma.getmaskarray(self.table[column]) | empty).ravel()
